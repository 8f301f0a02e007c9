//! Makes a data directory from a stopped Kafka broker's log directory.
