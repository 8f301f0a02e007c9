//! How a step or a check can go wrong.

use std::fmt::Debug;

use lowwater_broker::Error;

/// A promise that the broker did not keep.
#[derive(Debug, PartialEq, Eq)]
pub struct Broken(pub String);

/// Why a step or a check stopped.
#[derive(Debug)]
pub enum Stop {
    /// A fault may excuse this.
    Refused(Error),
    Broken(String),
}

pub(crate) type Verdict<T = ()> = Result<T, Stop>;

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Stop> for Broken {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Refused(error) => Self(format!("an error with no fault to excuse it: {error}")),
            Stop::Broken(promise) => Self(promise),
        }
    }
}

macro_rules! ensure {
    ($is_true:expr, $($message:tt)*) => {
        if !$is_true {
            return Err($crate::verdict::Stop::Broken(format!($($message)*)));
        }
    };
}
pub(crate) use ensure;

/// A value that one client changes. A request that got no success may take effect, early or late.
#[derive(Clone, Debug, Default)]
pub(crate) struct Register<T> {
    pub(crate) known: T,
    pub(crate) in_doubt: Vec<T>,
}

impl<T: PartialEq + Debug> Register<T> {
    pub(crate) async fn set<R>(
        &mut self,
        value: T,
        request: impl Future<Output = Result<R, Error>>,
    ) -> Verdict {
        self.in_doubt.push(value);
        request.await?;
        self.known = self.in_doubt.remove(self.in_doubt.len() - 1);
        Ok(())
    }

    /// What a start shows stands for good.
    pub(crate) fn observe(&mut self, what: &str, found: T) -> Verdict {
        ensure!(
            found == self.known || self.in_doubt.contains(&found),
            "{what} is {found:?}, not {self:?}"
        );
        *self = Self { known: found, in_doubt: Vec::new() };
        Ok(())
    }
}
