//! Where the low-water mark is.

use lowwater_record::Offset;
use serde::{Deserialize, Serialize};

/// A partition's low-water mark: the first offset that can still be read.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Marks {
    low: Offset,
}

impl Marks {
    pub(crate) fn low(&self) -> Offset {
        self.low
    }
}
