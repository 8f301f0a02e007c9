//! Shards on Raft.
