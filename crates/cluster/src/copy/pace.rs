//! Keeping a copy to a rate that may change at any moment.

use std::num::NonZeroU64;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::pace::ROUND;

/// Says how many bytes a second may be copied now.
pub(crate) type Rate<'a> = &'a (dyn Fn() -> Option<NonZeroU64> + Sync);

pub(super) const UNLIMITED: Rate = &|| None;

/// Returns once a step that began then, and brought this much, is within the rate.
pub(super) async fn keep_to(rate: Rate<'_>, began: Instant, bytes: usize) {
    while let Some(rate) = rate() {
        let due = Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
        let Some(left) = due.checked_sub(began.elapsed()).filter(|it| !it.is_zero()) else {
            return;
        };
        sleep(left.min(ROUND)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_step_takes_its_share_of_a_second_unless_the_limit_is_lifted() {
        let began = Instant::now();
        keep_to(&|| NonZeroU64::new(100), began, 200).await;
        assert_eq!(began.elapsed().as_secs(), 2);
        keep_to(&|| NonZeroU64::new(1).filter(|_| began.elapsed().as_secs() < 3), began, 200).await;
        assert_eq!(began.elapsed().as_secs(), 3);
    }
}
