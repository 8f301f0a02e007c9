//! Names that differ only in case. They are different topics, but a disk that ignores case would
//! give them the same directories, so the second is refused there.

use lowwater_retention::Quoted;

use super::Topics;
use crate::Error;

impl Topics {
    /// Whether the disk of this broker ignores case, or that of any node that it has heard from.
    fn ignores_case(&self) -> bool {
        self.store.partitions().ignores_case()
            || self.topology.nodes().iter().any(|it| it.ignores_case)
    }

    /// The same for all names that would share directories.
    pub(super) fn name_on_disk(&self, name: &str) -> String {
        if self.ignores_case() { name.to_ascii_lowercase() } else { name.to_owned() }
    }

    /// Whether a new topic may have this name. One that is being deleted still has its directories.
    pub(crate) fn check_spelling(&self, name: &str) -> Result<(), Error> {
        let is_namesake = |other: &str| other != name && other.eq_ignore_ascii_case(name);
        if self.ignores_case() && self.store.shards().catalog().keys().any(|it| is_namesake(it)) {
            let rule = "one that differs from every other topic's in more than case, since the \
                        disk ignores case";
            return Err(Error::InvalidName { kind: "topic", name: Quoted(name).to_string(), rule });
        }
        Ok(())
    }
}
