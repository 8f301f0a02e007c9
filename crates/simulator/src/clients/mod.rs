//! The clients. Each uses topics of its own, and is also the model of what it was promised.

mod churn;
mod deadline;
mod log;
mod pipeline;
mod rounds;
mod table;

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::try_join_all;
use lowwater_broker::{Error, TransactionError};
use lowwater_disk::SimDisk;
use tokio::time::{sleep, timeout};

use self::churn::Churn;
use self::deadline::Deadline;
use self::log::Log;
use self::pipeline::Pipeline;
use self::rounds::Rounds;
use self::table::Table;
use crate::faults::Faults;
use crate::verdict::{Stop, Verdict};
use crate::{Audience, Broken, Node};

const PATIENCE: Duration = Duration::from_millis(500);

/// How a life ended, from the mildest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Ending {
    Shutdown,
    Kill,
    PowerCut,
}

#[derive(Clone)]
pub(crate) enum Client {
    Log(Log),
    Pipeline(Pipeline),
    Rounds(Rounds),
    Table(Table),
    Churn(Churn),
    Deadline(Deadline),
    Audience(Box<Audience>),
}

impl Client {
    /// How many it takes in a life.
    pub(crate) fn steps(&self) -> u32 {
        if matches!(self, Self::Audience(_)) { 40 } else { 6 }
    }

    pub(crate) fn topic(&self) -> &'static str {
        match self {
            Self::Log(it) => it.name,
            Self::Pipeline(_) => pipeline::TOPIC,
            Self::Rounds(it) => it.name,
            Self::Table(_) => table::NAME,
            Self::Churn(_) => churn::NAME,
            Self::Deadline(_) => deadline::NAME,
            Self::Audience(_) => crate::audience::TOPIC,
        }
    }

    /// Whether it has a topic for [`Self::append`].
    pub(crate) fn can_append(&self) -> bool {
        matches!(
            self,
            Self::Log(Log { is_made: true, .. }) | Self::Pipeline(Pipeline { is_made: true, .. })
        )
    }

    /// A step that any node of a cluster can serve.
    pub(crate) async fn append(&mut self, node: &Node, rng: &mut Rng) -> Verdict {
        match self {
            Self::Log(it) => it.append(node, None, rng).await,
            Self::Pipeline(it) => it.append(node, rng).await.map(drop),
            _ => Ok(()),
        }
    }

    /// Makes one request or a few. A lone broker's `faults` tell whether one that failed may stand.
    pub(crate) async fn step(
        &mut self,
        node: &Node,
        faults: Option<&Faults>,
        rng: &mut Rng,
    ) -> Verdict {
        match self {
            Self::Log(it) => it.step(node, faults, rng).await,
            Self::Pipeline(it) => it.step(node, rng).await,
            Self::Rounds(it) => it.step(node, rng).await,
            Self::Table(it) => it.step(node, rng).await,
            Self::Churn(it) => it.step(node, rng).await,
            Self::Deadline(it) => it.step(node, rng).await,
            Self::Audience(it) => it.step(node, rng).await,
        }
    }

    /// Compares a broker that has just started with the model, and resolves what was in doubt.
    async fn observe(&mut self, node: &Node, ending: Ending) -> Verdict {
        match self {
            Self::Log(it) => it.observe(node, ending).await,
            Self::Pipeline(it) => it.observe(node).await,
            Self::Rounds(it) => it.observe(node).await,
            Self::Table(it) => it.observe(node).await,
            Self::Churn(it) => it.observe(node).await,
            Self::Deadline(_) => Ok(()),
            Self::Audience(it) => it.resolve_doubts(node).await,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Clients(Vec<Client>);

impl Default for Clients {
    fn default() -> Self {
        let logs = ["fsync", "interval", "os"].map(|durability| Client::Log(Log::new(durability)));
        let rounds = [Rounds::keyed(), Rounds::held()].map(Client::Rounds);
        let others = [
            Client::Pipeline(Pipeline::default()),
            Client::Table(Table::default()),
            Client::Churn(Churn::default()),
            Client::Deadline(Deadline::default()),
        ];
        Self([&logs[..], &rounds, &others].concat())
    }
}

/// Whether a fault can be the cause of an error.
pub(crate) fn is_excusable(error: &Error) -> bool {
    matches!(
        error,
        Error::Storage(_)
            | Error::DiskFull(_)
            | Error::Stopped(_)
            | Error::Overloaded
            | Error::Unavailable(_)
            | Error::Transaction(TransactionError::Concurrent)
    )
}

/// False if it stopped at an error that the faults explain.
fn excused(verdict: Verdict, faults: &Faults) -> Result<bool, Broken> {
    match verdict {
        Ok(()) => Ok(true),
        Err(Stop::Refused(error)) if is_excusable(&error) && faults.excuse_errors() => Ok(false),
        Err(stop) => Err(stop.into()),
    }
}

impl Clients {
    /// The other clients are left out, since they count on a clock that is right.
    pub(crate) fn around(audience: Audience) -> Self {
        Self(vec![Client::Log(Log::new("fsync")), Client::Audience(Box::new(audience))])
    }

    pub(crate) fn with(mut self, audience: Audience) -> Self {
        self.0.push(Client::Audience(Box::new(audience)));
        self
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Client> {
        self.0.iter_mut()
    }

    pub(crate) fn audience(&mut self) -> Option<&mut Audience> {
        self.0.iter_mut().find_map(|client| match client {
            Client::Audience(it) => Some(&mut **it),
            _ => None,
        })
    }

    /// What must be true of the files themselves, before any start has tidied them.
    pub(crate) fn check_disk(&self, disk: &SimDisk) -> Verdict {
        self.0.iter().try_for_each(|client| match client {
            Client::Table(_) => Table::check_disk(disk),
            Client::Churn(it) => it.check_disk(disk),
            Client::Deadline(it) => it.check_disk(disk),
            Client::Log(_) | Client::Pipeline(_) | Client::Rounds(_) | Client::Audience(_) => {
                Ok(())
            }
        })
    }

    /// What must become true of each node's files once nothing is written. Deadlines count only if
    /// the clocks `are_right`.
    pub(crate) fn check_node_disk(&self, disk: &SimDisk, are_right: bool) -> Verdict {
        self.0.iter().try_for_each(|client| match client {
            Client::Churn(it) => it.check_disk(disk),
            Client::Deadline(_) if are_right => Deadline::check_all_gone(disk),
            _ => Ok(()),
        })
    }

    pub(crate) async fn observe(&mut self, node: &Node, ending: Ending) -> Verdict {
        for client in &mut self.0 {
            client.observe(node, ending).await?;
        }
        Ok(())
    }

    /// False if a fault cut the check short.
    pub(crate) async fn check(
        &mut self,
        node: &Node,
        ending: Ending,
        faults: &Faults,
    ) -> Result<bool, Broken> {
        excused(self.observe(node, ending).await, faults)
    }

    /// Runs all clients side by side, until they are done or the process has gone.
    pub(crate) async fn work(
        &mut self,
        node: &Node,
        faults: &Faults,
        rng: &mut Rng,
    ) -> Result<(), Broken> {
        let work = async |client: &mut Client, mut rng: Rng| {
            for _ in (0..client.steps()).take_while(|_| !node.disk.has_lost_power()) {
                sleep(Duration::from_millis(rng.u64(..3) * rng.u64(..40))).await;
                // A client that gives up leaves its request half way, which tests that too.
                let verdict = timeout(PATIENCE, client.step(node, Some(faults), &mut rng)).await;
                let has_succeeded =
                    excused(verdict.unwrap_or(Err(Error::Overloaded.into())), faults)?;
                if faults.will_crash() && rng.u8(..if has_succeeded { 60 } else { 2 }) == 0 {
                    faults.crash_now();
                }
            }
            Ok(())
        };
        try_join_all(self.0.iter_mut().map(|client| work(client, rng.fork()))).await.map(drop)
    }

    /// Once the faults are over, writes must have resumed by themselves.
    pub(crate) async fn check_writable(
        &mut self,
        node: &Node,
        faults: &Faults,
    ) -> Result<(), Broken> {
        let Client::Log(log) = &mut self.0[0] else { unreachable!("the first client is a log") };
        Ok(log.append(node, Some(faults), &mut Rng::with_seed(node.now().0 as u64)).await?)
    }
}
