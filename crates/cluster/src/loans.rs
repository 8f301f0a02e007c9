//! What this node has pinned for bases of the cluster, until the coordinator lets go or falls silent.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use lowwater_state::{ShardId, ShardSnapshot};
use lowwater_store::{Pins, Store, StoreError};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::error::unavailable;
use crate::messages::PinRequest;
use crate::tasks::Tasks;
use crate::wire;

/// A node lets go of pins that it has not been asked about for this long.
const LAPSE_AFTER: Duration = Duration::from_secs(60);

struct Loan {
    pins: Shared<BoxFuture<'static, Result<Arc<Pins>, StoreError>>>,
    used_at: Instant,
}

pub(crate) struct Loans {
    store: Arc<Store>,
    tasks: Arc<Tasks>,
    by_base: Mutex<BTreeMap<u128, Loan>>,
}

impl Loans {
    pub(crate) fn new(store: Arc<Store>, tasks: Arc<Tasks>) -> Self {
        Self { store, tasks, by_base: Mutex::default() }
    }

    /// Takes a snapshot of each of these shards, and goes on to pin their logs.
    pub(crate) fn pin(&self, base: u128, shards: &[ShardId]) -> Bytes {
        let (mut encoded, mut files) = (Vec::new(), Vec::new());
        for shard in shards {
            let (image, captures) = ShardSnapshot::of(&self.store.shards()[*shard]);
            encoded.push(Bytes::from(image.encode()));
            files.extend(image.partitions.into_iter().zip(captures));
        }
        let pins = self.store.pin_replicas(files).map(|pins| pins.map(Arc::new)).boxed().shared();
        self.tasks.spawn(pins.clone().map(drop));
        self.by_base.lock().insert(base, Loan { pins, used_at: Instant::now() });
        wire::to_bytes(&encoded)
    }

    pub(crate) fn end_unused(&self) {
        self.by_base.lock().retain(|_, loan| loan.used_at.elapsed() < LAPSE_AFTER);
    }

    pub(crate) fn end_all(&self) {
        self.by_base.lock().clear();
    }

    pub(crate) async fn serve(&self, base: u128, request: PinRequest) -> Result<Bytes, StoreError> {
        let renew = |loan: &mut Loan| {
            loan.used_at = Instant::now();
            loan.pins.clone()
        };
        let pins = self.by_base.lock().get_mut(&base).map(renew);
        let gone = || unavailable("a node has let go of its part of this base, so take a new one");
        let pins = pins.ok_or_else(gone)?.await?;
        match request {
            PinRequest::Read { path, from, len } => return pins.read(&path, from, len).await,
            PinRequest::Release {} => _ = self.by_base.lock().remove(&base),
            PinRequest::Renew {} => {}
        }
        Ok(Bytes::new())
    }
}
