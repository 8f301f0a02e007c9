//! What a call knows besides its request.

use std::net::SocketAddr;
use std::sync::Arc;

use kafka_protocol::protocol::StrBytes;
use lowwater_broker::Broker;

use crate::Options;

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
    pub(crate) broker: Broker,
    pub(crate) options: Arc<Options>,
    /// The version of the call.
    pub(crate) version: i16,
    pub(crate) client_id: StrBytes,
    pub(crate) peer: SocketAddr,
    /// This broker, at the address that this client should use.
    pub(crate) node: Node,
}
