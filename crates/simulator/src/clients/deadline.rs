//! Writes secrets that must leave every file once their deadline has been enforced, and stay gone.

use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::Timestamp;
use lowwater_disk::{SimDisk, read_file};

use crate::node::files;
use crate::verdict::{Verdict, ensure};
use crate::{DATA, Node};

pub(super) const NAME: &str = "deadline";
const LIMIT: Duration = Duration::from_secs(1);
const PREFIX: &[u8] = b"secret of ";

#[derive(Clone, Default)]
pub(crate) struct Deadline {
    is_made: bool,
    /// No secret from before this time may be anywhere.
    erased_until: Timestamp,
}

impl Deadline {
    pub(super) async fn step(&mut self, node: &Node, rng: &mut Rng) -> Verdict {
        if !self.is_made {
            let config = [("retention.max.ms", "1s"), ("compression.type", "uncompressed")];
            node.create(NAME, 1, &config).await?;
            self.is_made = true;
        }
        let now = node.now();
        match rng.u8(..4) {
            // Each node of a cluster erases in its own time.
            0 if node.is_alone() => {
                node.retention().run(NAME).await?;
                self.erased_until = now - LIMIT;
                // The next sync would cover up one that is missing here.
                self.check_disk(&node.disk.after_power_cut(rng))?;
            }
            // The time in it is an upper bound, in case the append has to wait.
            1 => {
                _ = node
                    .append(NAME, 0, &[format!("secret of {:013}", (now + LIMIT / 4).0)])
                    .await?
            }
            // Leaves the journal's copy as the only one, for a later run to erase.
            2 => {
                _ = node
                    .retention()
                    .trim(NAME, 0, node.topics().get(NAME)?.describe()[0].high, true)
                    .await?
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn check_all_gone(disk: &SimDisk) -> Verdict {
        Self { is_made: true, erased_until: Timestamp(i64::MAX) }.check_disk(disk)
    }

    pub(super) fn check_disk(&self, disk: &SimDisk) -> Verdict {
        for path in files(disk, Path::new(DATA))
            .iter()
            .filter(|it| it.starts_with("/data/journal") || it.to_string_lossy().contains(NAME))
        {
            let bytes = read_file(disk, path).unwrap_or_default();
            for at in memchr::memmem::find_iter(&bytes, PREFIX) {
                let digits =
                    bytes[at + PREFIX.len()..].get(..13).and_then(|it| str::from_utf8(it).ok());
                let time = digits.and_then(|digits| digits.parse().ok()).map(Timestamp);
                ensure!(
                    time.is_none_or(|time| time > self.erased_until),
                    "an erased secret is in {}",
                    path.display()
                );
            }
        }
        Ok(())
    }
}
