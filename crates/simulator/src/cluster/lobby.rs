//! The clients' way to the nodes. No partition comes between them, so they also meet a node that is
//! cut off from the others, and believes what is no longer so.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use fastrand::Rng;
use lowwater_broker::Error;
use lowwater_cluster::NodeId;
use tokio::runtime::Handle;

use super::trace;
use crate::Node;
use crate::verdict::Verdict;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Running,
    Paused,
    Gone,
}

/// One process, as its clients see it.
#[derive(Clone)]
pub(super) struct Door {
    pub(super) id: NodeId,
    pub(super) node: Node,
    pub(super) runtime: Handle,
    pub(super) presence: Rc<Cell<Presence>>,
}

/// A request, which runs and is dropped in its node's runtime.
struct Request<F> {
    runtime: Handle,
    work: Option<std::pin::Pin<Box<F>>>,
}

impl<F> Drop for Request<F> {
    fn drop(&mut self) {
        let _there = self.runtime.enter();
        self.work = None;
    }
}

impl Door {
    /// Looks at the node by its own clock.
    pub(super) fn look<T>(&self, look: impl FnOnce(&Node) -> T) -> T {
        let _there = self.runtime.enter();
        look(&self.node)
    }

    /// Has the node work on a request, for as long as it runs.
    pub(super) async fn call<T>(&self, work: impl AsyncFnOnce(&Node) -> Verdict<T>) -> Verdict<T> {
        let work = Some(Box::pin(work(&self.node)));
        let mut request = Request { runtime: self.runtime.clone(), work };
        // Clients are polled at every tick, so one that waits out a pause needs no waker.
        poll_fn(|context| match (self.presence.get(), &mut request.work) {
            (Presence::Running, Some(work)) => {
                trace::turn_to(Some(self.id));
                self.look(|_| work.as_mut().poll(context))
            }
            (Presence::Paused, _) => Poll::Pending,
            _ => Poll::Ready(Err(Error::Overloaded.into())),
        })
        .await
    }
}

/// The doors of the processes that have opened their directories. Clones share it.
#[derive(Clone, Default)]
pub(super) struct Lobby(Rc<RefCell<BTreeMap<NodeId, Door>>>);

impl Lobby {
    pub(super) fn open(&self, door: Door) {
        self.0.borrow_mut().insert(door.id, door);
    }

    pub(super) fn close(&self, id: NodeId) -> Option<Door> {
        self.0.borrow_mut().remove(&id)
    }

    pub(super) fn doors(&self) -> Vec<Door> {
        self.0.borrow().values().cloned().collect()
    }

    pub(super) fn any(&self, rng: &mut Rng) -> Option<Door> {
        rng.choice(self.doors())
    }

    /// One of the nodes that believe that they coordinate.
    pub(super) fn coordinator(&self, rng: &mut Rng) -> Option<Door> {
        let coordinating =
            |door: Door| Some(Door { node: door.look(Node::as_coordinator)?, ..door });
        rng.choice(Vec::from_iter(self.doors().into_iter().filter_map(coordinating)))
    }
}
