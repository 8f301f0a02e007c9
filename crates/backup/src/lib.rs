//! Backups, the continuous archive, and restoring from them.
