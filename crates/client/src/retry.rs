//! Trying a request again while its failure may pass.

use std::time::{Duration, Instant};

use backon::{BlockingRetryable, ExponentialBuilder};

use lowwater_command::{Error, Result, output};

const PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(20))
    .with_max_delay(Duration::from_secs(1))
    .without_max_times();

/// Gives up once `patience` has passed since the first failure, time spent in tries included.
pub fn retry<T>(
    patience: Duration,
    may_pass: impl Fn(&Error) -> bool,
    attempt: impl FnMut() -> Result<T>,
) -> Result<T> {
    let (mut failing_since, mut has_said_so) = (None, false);
    let is_worth_it = |error: &Error| {
        may_pass(error) && failing_since.get_or_insert_with(Instant::now).elapsed() < patience
    };
    let say_so = |error: &Error, _| {
        if !std::mem::replace(&mut has_said_so, true) {
            output::note(&format!("Trying again: {error}"));
        }
    };
    attempt.retry(PAUSES).when(is_worth_it).notify(say_so).call()
}
