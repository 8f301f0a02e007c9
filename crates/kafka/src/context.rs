//! What a call knows besides its request.

use std::net::SocketAddr;
use std::sync::Arc;

use kafka_protocol::protocol::StrBytes;
use lowwater_broker::Broker;

use crate::Options;
use crate::gaps::Gaps;

/// A broker as clients are told of it.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) id: i32,
    pub(crate) host: StrBytes,
    pub(crate) port: i32,
}

/// The circumstances of one request.
#[derive(Clone)]
pub(crate) struct Context {
    /// Acts as the client's user.
    pub(crate) broker: Broker,
    /// The handle that the interface was given, for talking to other nodes.
    pub(crate) operator: Arc<Broker>,
    pub(crate) options: Arc<Options>,
    /// The version of the call.
    pub(crate) version: i16,
    pub(crate) client_id: StrBytes,
    pub(crate) gaps: Arc<Gaps>,
    pub(crate) peer: SocketAddr,
    /// This broker, at the address that this client should use.
    pub(crate) node: Node,
}

impl Context {
    /// For a connection that has sent nothing yet.
    pub(crate) fn new(
        broker: &Broker,
        options: Arc<Options>,
        peer: SocketAddr,
        node: Node,
    ) -> Self {
        let (broker, operator) = (broker.clone(), Arc::new(broker.clone()));
        Self {
            broker,
            operator,
            options,
            gaps: Arc::default(),
            version: 0,
            client_id: Default::default(),
            peer,
            node,
        }
    }

    /// `None` while the founders of a cluster wait for each other.
    pub(crate) fn cluster_id(&self) -> Option<StrBytes> {
        self.broker.nodes().cluster_id(&self.options.cluster_id).map(|id| id.to_owned().into())
    }
}
