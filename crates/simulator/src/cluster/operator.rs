//! Asks the coordinator for the changes that are wanted, until it has taken each.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::num::NonZeroU64;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use lowwater_cluster::NodeId;
use tokio::time::{sleep, timeout};

use super::lobby::Lobby;

const PATIENCE: Duration = Duration::from_secs(5);
/// Fewer staying nodes than this would leave a shard with fewer copies.
const LEAST_NODES: usize = 3;

#[derive(Clone, Copy)]
pub(super) enum Order {
    Remove(NodeId),
    Rebalance,
}

/// Those that have not been taken yet. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Orders(Rc<RefCell<VecDeque<Order>>>);

impl Orders {
    pub(super) fn give(&self, order: Order) {
        self.0.borrow_mut().push_back(order);
    }

    pub(super) fn are_taken(&self) -> bool {
        self.0.borrow().is_empty()
    }

    /// Makes one try at the first.
    pub(super) async fn pursue(&self, lobby: &Lobby, rng: &mut Rng) {
        sleep(Duration::from_millis(100)).await;
        let order = self.0.borrow().front().copied();
        let Some((order, door)) = order.zip(lobby.coordinator(rng)) else { return };
        let rate = NonZeroU64::new([0, 0, 50_000][rng.usize(..3)]);
        let ask = door.call(async |node| {
            let others =
                |id| node.nodes().list().iter().filter(|it| it.id != id && !it.is_leaving).count();
            match order {
                // A node that is to make up for it has yet to join.
                Order::Remove(id) if others(id) < LEAST_NODES => return Ok(false),
                Order::Remove(id) => node.nodes().remove(id, rate).await?,
                Order::Rebalance => node.nodes().rebalance(rate).await?,
            }
            Ok(true)
        });
        let is_taken = matches!(timeout(PATIENCE, ask).await, Ok(Ok(true)));
        let mut orders = self.0.borrow_mut();
        if is_taken { _ = orders.pop_front() } else { orders.rotate_left(1) }
    }
}
