//! The names of a segment's files.
//!
//! A segment is `<base>.log`, `<base>.index` and `<base>.timeindex`. A rewritten one waits as
//! `<base>.log.<generation>.staged`, and so on, until a checkpoint has named it.

use std::fmt;

use lowwater_record::Offset;

/// Which of a segment's three files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Log,
    OffsetIndex,
    TimeIndex,
}

impl FileKind {
    pub(crate) const ALL: [Self; 3] = [Self::Log, Self::OffsetIndex, Self::TimeIndex];

    fn extension(self) -> &'static str {
        match self {
            Self::Log => "log",
            Self::OffsetIndex => "index",
            Self::TimeIndex => "timeindex",
        }
    }
}

/// The name of one file of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileName {
    pub base_offset: Offset,
    pub kind: FileKind,
    /// The generation that the file waits to become, if it is staged.
    pub staged: Option<u32>,
}

impl FileName {
    /// Reads a name back, or `None` if no segment would have such a file.
    pub fn parse(name: &str) -> Option<Self> {
        let mut parts = name.split('.');
        let base_offset = Offset(parts.next()?.parse().ok()?);
        let extension = parts.next()?;
        let kind = FileKind::ALL.into_iter().find(|kind| kind.extension() == extension)?;
        let staged = parts.next().and_then(|generation| generation.parse().ok());
        let parsed = Self { base_offset, kind, staged };
        (parsed.to_string() == name).then_some(parsed)
    }

    /// The name that the file has once it is no longer staged.
    pub fn published(self) -> Self {
        Self { staged: None, ..self }
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:020}.{}", self.base_offset.0, self.kind.extension())?;
        self.staged.map_or(Ok(()), |generation| write!(f, ".{generation}.staged"))
    }
}
