//! The one rule for fields and parameters alike: each is known, and is given at most once.

use lowwater_retention::Quoted;
use lowwater_retention::nearest;

use crate::problem::{Problem, Result};

/// What a name names, and the codes that refuse it.
pub struct Kind {
    noun: &'static str,
    unknown: &'static str,
    repeated: &'static str,
}

pub const FIELD: Kind =
    Kind { noun: "field", unknown: "unknown_field", repeated: "repeated_field" };
pub const PARAMETER: Kind =
    Kind { noun: "parameter", unknown: "unknown_parameter", repeated: "repeated_parameter" };

impl Kind {
    /// Puts each given value in the place that its name has in `known`.
    pub fn sort<T, const N: usize>(
        &self,
        known: &[&'static str; N],
        given: impl Iterator<Item = (impl AsRef<str>, T)>,
    ) -> Result<[Option<T>; N]> {
        let mut places = [const { None }; N];
        for (name, value) in given {
            let name = name.as_ref();
            let place = known.iter().position(|known| *known == name);
            if places[place.ok_or_else(|| self.unknown(name, known))?].replace(value).is_some() {
                return Err(self.repeated(name));
            }
        }
        Ok(places)
    }

    pub fn repeated(&self, name: &str) -> Problem {
        let detail = format!("the {} {} is repeated; give it once", self.noun, Quoted(name));
        Problem::bad_request(self.repeated, detail)
    }

    fn unknown(&self, name: &str, known: &[&str]) -> Problem {
        let noun = self.noun;
        let list = known.join(", ");
        let remedy = match nearest(name, known.iter().copied()) {
            Some(nearest) => format!("did you mean \"{nearest}\"? The {noun}s here are {list}"),
            None if known.is_empty() => format!("this route takes no {noun}s"),
            None => format!("the {noun}s here are {list}"),
        };
        Problem::bad_request(self.unknown, format!("unknown {noun} {}; {remedy}", Quoted(name)))
    }
}
