//! The other nodes: where they are, the links to them, and what they last reported.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lowwater_peer::{CallError, Dialer, Link, Stream, Trust};
use parking_lot::{Mutex, RwLock};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout};

use crate::identity::Identity;
use crate::ids::{MemberId, NodeId};
use crate::messages::{Greeting, Request, Welcome};
use crate::report::Report;
use crate::wire;

/// How long a node has to say who it is.
const GREET_WITHIN: Duration = Duration::from_secs(1);
/// A node that has not answered for this long is taken to be out of reach.
const SILENCE: Duration = Duration::from_millis(1500);
/// Why a node whose shards do not run yet refuses.
pub(crate) const STARTING: &str = "it is starting";
const SMALL_BYTES: usize = 64 << 10;

/// Each has a connection of its own, so that a heartbeat waits behind no batch, nor that behind a copy.
#[derive(Clone, Copy)]
enum Channel {
    Small,
    Large,
    Bulk,
}

struct Route {
    address: String,
    links: [Link; 3],
}

/// What is known of a node's health.
#[derive(Clone, Default)]
pub(crate) struct Heard {
    pub(crate) report: Option<Arc<Report>>,
    pub(crate) at: Option<Instant>,
    /// Since when it has answered every time.
    pub(crate) steady_since: Option<Instant>,
    /// Why it last did not.
    pub(crate) fault: Option<String>,
    /// That was only since it is starting.
    is_starting: bool,
}

impl Heard {
    /// Its report, if it is within reach.
    pub(crate) fn live(&self) -> Option<&Arc<Report>> {
        let is_recent = self.at.is_some_and(|at| at.elapsed() < SILENCE);
        self.report.as_ref().filter(|_| is_recent && self.fault.is_none())
    }
}

pub(crate) struct Peers {
    identity: Arc<Identity>,
    address: String,
    dialer: Arc<dyn Dialer>,
    trust: Trust,
    addresses: Mutex<BTreeMap<NodeId, String>>,
    routes: RwLock<BTreeMap<MemberId, Arc<Route>>>,
    heard: RwLock<BTreeMap<MemberId, Heard>>,
}

async fn call<T: DeserializeOwned>(
    link: &Link,
    message: Vec<Bytes>,
) -> Result<(T, Bytes), CallError> {
    let reply = wire::unpack::<Result<T, String>>(link.call(message).await?);
    let (head, body) = reply.map_err(CallError::Refused)?;
    Ok((head.map_err(CallError::Lost)?, body))
}

impl Peers {
    pub(crate) fn new(
        identity: Arc<Identity>,
        address: String,
        dialer: Arc<dyn Dialer>,
        trust: Trust,
        mut addresses: BTreeMap<NodeId, String>,
    ) -> Self {
        addresses.insert(identity.me.node(), address.clone());
        let (routes, heard) = Default::default();
        Self { identity, address, dialer, trust, addresses: Mutex::new(addresses), routes, heard }
    }

    pub(crate) fn own_address(&self) -> &str {
        &self.address
    }

    pub(crate) fn address(&self, node: NodeId) -> Option<String> {
        self.addresses.lock().get(&node).cloned()
    }

    /// Notes where a node is, unless that is known.
    pub(crate) fn suggest(&self, node: NodeId, address: &str) {
        self.addresses.lock().entry(node).or_insert_with(|| address.to_owned());
    }

    /// A node has said where it is.
    pub(crate) fn relocate(&self, node: NodeId, address: &str) {
        self.addresses.lock().insert(node, address.to_owned());
        self.routes.write().retain(|member, it| member.node() != node || it.address == address);
    }

    /// Has the next call to a member greet it anew.
    pub(crate) fn hang_up(&self, member: MemberId) {
        self.routes.write().remove(&member);
    }

    fn link(&self, address: &str, to: Option<MemberId>) -> Link {
        let node = &self.identity;
        let cluster_id = || node.charter.get().map(|it| it.id.clone()).unwrap_or_default();
        let greeting = Greeting {
            from: node.me,
            address: self.address.clone(),
            to: to.map(|member| (cluster_id(), member)),
            lineage: node.lineage.clone(),
            met_at: to.and_then(|member| node.met_at(member)),
        };
        Link::new(
            self.dialer.clone(),
            self.trust.clone(),
            address.to_owned(),
            wire::to_bytes(&greeting),
        )
    }

    fn route(&self, member: MemberId) -> Result<Arc<Route>, String> {
        if let Some(route) = self.routes.read().get(&member) {
            return Ok(route.clone());
        }
        let address = self.address(member.node()).ok_or("its address is not known")?;
        let links = [(); 3].map(|()| self.link(&address, Some(member)));
        Ok(self.routes.write().entry(member).or_insert(Arc::new(Route { address, links })).clone())
    }

    /// Asks whoever is at an address, of whichever cluster.
    pub(crate) async fn ask_stranger<T: DeserializeOwned>(
        &self,
        address: &str,
        request: &Request,
    ) -> Result<T, CallError> {
        Ok(call(&self.link(address, None), wire::pack(request, None)).await?.0)
    }

    pub(crate) async fn greet(&self, address: &str) -> Result<Welcome, CallError> {
        let late = || Err(CallError::Unreachable("it does not answer".into()));
        timeout(GREET_WITHIN, self.ask_stranger(address, &Request::Hello {}))
            .await
            .unwrap_or_else(|_| late())
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        member: MemberId,
        request: &Request,
        body: Vec<Bytes>,
    ) -> Result<(T, Bytes), String> {
        let channel = match request {
            Request::Image { .. }
            | Request::Wanted(_)
            | Request::After { .. }
            | Request::Pins { .. } => Channel::Bulk,
            _ if body.iter().map(Bytes::len).sum::<usize>() > SMALL_BYTES => Channel::Large,
            _ => Channel::Small,
        };
        let route = self.route(member)?;
        call(&route.links[channel as usize], wire::pack(request, body))
            .await
            .map_err(CallError::into_reason)
    }

    pub(crate) async fn open_stream(
        &self,
        member: MemberId,
        service: u8,
    ) -> Result<Stream, String> {
        self.route(member)?.links[0].open_stream(service).await.map_err(CallError::into_reason)
    }

    pub(crate) fn heard(&self, member: MemberId) -> Heard {
        self.heard.read().get(&member).cloned().unwrap_or_default()
    }

    /// Looks at a member's report, if it is within reach.
    pub(crate) fn live<T>(&self, member: MemberId, look: impl FnOnce(&Report) -> T) -> Option<T> {
        self.heard.read().get(&member)?.live().map(|report| look(report))
    }

    /// Takes in a member's report, and logs a change of its reach. `None` is from one that is starting.
    pub(crate) fn note(&self, member: MemberId, answer: Result<Option<Arc<Report>>, String>) {
        let mut all = self.heard.write();
        let (heard, node, now) = (all.entry(member).or_default(), member.node(), Instant::now());
        match answer {
            Ok(Some(report)) => {
                heard.is_starting = false;
                if heard.fault.take().is_some() {
                    tracing::info!(node, "a node is within reach");
                }
                (heard.report, heard.at) = (Some(report), Some(now));
                heard.steady_since.get_or_insert(now);
            }
            Ok(None) => {
                (heard.fault, heard.steady_since) = (Some(STARTING.into()), None);
                heard.is_starting = true;
            }
            Err(why) => {
                if std::mem::take(&mut heard.is_starting) || heard.fault.is_none() {
                    tracing::warn!(node, ?why, "a node is out of reach");
                }
                (heard.fault, heard.steady_since) = (Some(why), None);
            }
        }
    }

    pub(crate) fn forget(&self, member: MemberId) {
        self.hang_up(member);
        self.heard.write().remove(&member);
    }

    pub(crate) fn forget_all(&self) {
        self.routes.write().clear();
        self.heard.write().clear();
    }
}
