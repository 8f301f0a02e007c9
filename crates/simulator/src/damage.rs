//! Flips single bits in what a history has left. Damage is reported or does no harm; it is never served.

use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::Error;
use lowwater_disk::read_file;
use tokio::time::sleep;

use crate::clients::Ending;
use crate::faults::Faults;
use crate::history::World;
use crate::node::files;
use crate::verdict::Stop;
use crate::{Broken, DATA, Node, simulate};

/// The ends of the names of each kind of file, and how much of its start may be hit.
const TARGETS: [(&str, usize); 7] = [
    (".log", usize::MAX),
    (".index", usize::MAX),
    (".timeindex", usize::MAX),
    (".keys", usize::MAX),
    ("snapshot", usize::MAX),
    (".wal", usize::MAX),
    (".wal", 88),
];

impl World {
    /// Works without faults, and is killed when the journal has vouched for all of it.
    async fn resolve_doubts(&mut self, faults: &Faults, rng: &mut Rng) -> Result<(), Broken> {
        let node =
            Node::open(self.disk.clone(), self.settings.clone(), self.now, rng.u64(..)).await;
        let node = node.map_err(|error| Broken(format!("it does not start: {error}")))?;
        self.clients.check(&node, self.ending, faults).await?;
        self.clients.work(&node, faults, rng).await?;
        node.stop_waiting();
        self.clients.check_writable(&node, faults).await?;
        sleep(Duration::from_millis(60)).await;
        (self.now, self.ending) = (node.now(), Ending::Kill);
        Ok(())
    }

    async fn check_damaged(mut self, path: &Path) -> Result<(), Broken> {
        let node = match Node::open(self.disk, self.settings, self.now, 0).await {
            Ok(node) => node,
            Err(error)
                if path.starts_with("/data/journal")
                    && error.to_string().contains("/data/journal") =>
            {
                return Ok(());
            }
            Err(error) => return Err(Broken(format!("it does not start: {error}"))),
        };
        match self.clients.observe(&node, self.ending).await {
            Err(Stop::Refused(error @ Error::Damaged(_)))
                if path.extension().is_some_and(|it| it == "log") =>
            {
                let names_file = error.to_string().contains(&*path.to_string_lossy());
                if names_file {
                    Ok(())
                } else {
                    Err(Broken(format!("another file is blamed: {error}")))
                }
            }
            observed => Ok(observed?),
        }
    }
}

/// Returns how many bits it flipped.
pub(crate) fn try_flips(mut world: World, rng: &mut Rng) -> Result<u64, Broken> {
    let faults = Faults::attach(&world.disk, rng.fork(), None);
    let confirmed = simulate(world.resolve_doubts(&faults, rng));
    world.disk = faults.detach().0;
    confirmed?;
    let (all, mut flipped) = (files(&world.disk, Path::new(DATA)), 0);
    for (ending, reach) in TARGETS {
        let candidates =
            Vec::from_iter(all.iter().filter(|path| path.to_string_lossy().ends_with(ending)));
        let Some(path) = rng.choice(candidates) else { continue };
        let bytes = read_file(&world.disk, path).unwrap_or_default();
        let Some(last) = bytes.iter().take(reach).rposition(|byte| *byte != 0) else { continue };
        let (position, copy) =
            (rng.usize(..=last), World { disk: world.disk.after_kill(), ..world.clone() });
        copy.disk.flip_bit(path, position as u64);
        let locate = |Broken(promise)| {
            Broken(format!("with byte {position} of {} flipped, {promise}", path.display()))
        };
        simulate(copy.check_damaged(path)).map_err(locate)?;
        flipped += 1;
    }
    Ok(flipped)
}
