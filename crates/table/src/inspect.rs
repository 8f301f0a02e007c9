//! What the offline tools need of a table's snapshot.

use lowwater_record::Offset;

use crate::Snapshot;

impl Snapshot {
    /// The offset below which it accounts for every record.
    pub fn covered(&self) -> Offset {
        self.covered
    }

    /// Every key in byte order, with the offset of its latest value.
    pub fn keys(&self) -> impl Iterator<Item = (&[u8], Offset)> {
        self.entries_from(&[])
    }
}
