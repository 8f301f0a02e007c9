//! The names in a data directory.

/// The directory of the journal's files and the snapshot.
pub const JOURNAL: &str = "journal";
/// The state at the last checkpoint, in [`JOURNAL`].
pub const SNAPSHOT: &str = "snapshot";
/// Has a directory of segments for each partition.
pub const TOPICS: &str = "topics";
/// Has the key indexes.
pub const TABLES: &str = "tables";
/// Has the links that keep a base's files readable.
pub const PINS: &str = "pins";
/// Has the bytes that a repair took out, and the files that a node has set aside.
pub const QUARANTINE: &str = "quarantine";
/// The file that gives way when the disk is full.
pub const BALLAST: &str = "ballast";
/// The file with the id that Kafka clients see.
pub const CLUSTER_ID: &str = "cluster-id";
/// The file that says which member of a cluster a node is, even if its journal cannot.
pub const MEMBER: &str = "member";
/// The empty file of a node that may have lost entries from the end of its journal.
pub const IN_DOUBT: &str = "in-doubt";
/// The file in a node's journal directory that says how far the journal is durable.
pub const WITNESS: &str = "witness";
/// The empty file whose lock keeps out processes on other hosts.
pub const LOCK: &str = "lock";
