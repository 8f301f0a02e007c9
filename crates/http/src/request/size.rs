//! The limit on a body, which applies after each step of decoding it.

use lowwater_retention::units::format_bytes;

use crate::Limits;
use crate::problem::{Problem, Result};

pub(super) fn check_size(limits: &Limits, bytes: u64) -> Result<()> {
    let most = limits.request_bytes as u64;
    if bytes > most {
        return Err(Problem::too_large(format!(
            "the body is over {}, the most that a request may have after decoding; \
             split it into several requests",
            format_bytes(most)
        )));
    }
    Ok(())
}
