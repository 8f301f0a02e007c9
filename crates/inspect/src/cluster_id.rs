//! The file that contains the id by which Kafka clients know a data directory:
//!
//! ```text
//! lowwater-cluster-id 1 <id> <CRC-32 of the id>
//! ```

/// The file's contents for this id.
pub fn encode(id: &str) -> String {
    format!("lowwater-cluster-id 1 {id} {:08x}\n", crc32fast::hash(id.as_bytes()))
}

/// The id, unless the file is damaged.
pub fn decode(bytes: &[u8]) -> Option<&str> {
    let text = str::from_utf8(bytes).ok()?;
    text.split(' ').nth(2).filter(|id| encode(id) == text)
}
