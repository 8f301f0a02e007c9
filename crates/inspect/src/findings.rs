//! What a look at a directory found.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use lowwater_record::Offset;
use serde::Serialize;

/// One thing about one file.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub file: PathBuf,
    pub byte: Option<u64>,
    /// The offsets that it touches, without `end`.
    pub offsets: Option<Range<Offset>>,
    pub what: String,
    /// What a repair does about a fault.
    pub repair: Option<String>,
}

impl Finding {
    pub(crate) fn new(file: &Path, what: impl ToString) -> Self {
        Self { file: file.into(), byte: None, offsets: None, what: what.to_string(), repair: None }
    }

    pub(crate) fn at(self, byte: u64) -> Self {
        Self { byte: Some(byte), ..self }
    }

    pub(crate) fn touching(self, offsets: Range<Offset>) -> Self {
        Self { offsets: Some(offsets).filter(|it| !it.is_empty()), ..self }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        self.byte.map_or(Ok(()), |byte| write!(f, ", byte {byte}"))?;
        if let Some(Range { start, end }) = &self.offsets {
            write!(f, ", offsets {start} to {}", end.0 - 1)?;
        }
        write!(f, ": {}", self.what)
    }
}

/// The verdict on a directory. It is sound if there are no faults.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub faults: Vec<Finding>,
    /// What is worth knowing and needs no repair.
    pub notes: Vec<Finding>,
    pub partitions: u64,
    pub segments: u64,
    pub batches: u64,
    pub records: u64,
    /// How many a start would replay.
    pub journal_entries: u64,
    /// It is that of a node of a cluster, which no repair may change.
    #[serde(skip)]
    pub is_clustered: bool,
}

impl Report {
    pub(crate) fn fault(&mut self, finding: Finding, repair: impl ToString) {
        self.faults.push(Finding { repair: Some(repair.to_string()), ..finding });
    }

    pub(crate) fn note(&mut self, file: &Path, what: impl ToString) {
        self.notes.push(Finding::new(file, what));
    }

    pub(crate) fn unknown(&mut self, file: &Path) {
        self.note(file, "it is not the broker's, and is left alone");
    }
}
