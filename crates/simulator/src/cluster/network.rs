//! Connections between machines. Like TCP's they keep their order, and lose nothing unless they end.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::BoxFuture;
use futures_util::stream;
use lowwater_cluster::NodeId;
use lowwater_peer::{Dialer, Stream};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::trace;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) fn address(node: NodeId) -> String {
    format!("node-{node}:7000")
}

/// Something wrong with the way from one machine to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trouble {
    /// No packet gets through.
    Cut,
    /// Nothing gets through on the connections that the first opens, as behind a firewall.
    Walled,
    /// Packets take up to this many milliseconds.
    Slow(u64),
}

/// What one machine has sent and received.
#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) messages: u64,
    pub(super) bytes: u64,
}

/// One end of a connection, and what is on its way there.
#[derive(Default)]
struct End {
    node: NodeId,
    /// Each with when it is due. No bytes mean that the other end has closed.
    in_flight: VecDeque<(u64, Vec<u8>)>,
    arrived: VecDeque<u8>,
    is_finished: bool,
    reader: Option<Waker>,
    /// Its process has let go of it, or has died.
    is_gone: bool,
}

/// The dialer's end is the first.
#[derive(Default)]
struct Connection {
    ends: [End; 2],
    is_reset: bool,
}

impl Connection {
    fn reset(&mut self) {
        self.is_reset = true;
        for end in &mut self.ends {
            end.in_flight.clear();
            end.reader.take().into_iter().for_each(Waker::wake);
        }
    }
}

#[derive(Default)]
struct State {
    now_ms: u64,
    rng: Rng,
    troubles: BTreeMap<(NodeId, NodeId), Vec<Trouble>>,
    listeners: BTreeMap<String, (NodeId, mpsc::UnboundedSender<(Stream, String)>)>,
    /// These machines do not even refuse a connection.
    powerless: BTreeSet<NodeId>,
    connections: BTreeMap<u64, Connection>,
    last_id: u64,
    /// The ends that something is on its way to.
    busy: BTreeSet<(u64, usize)>,
    traffic: BTreeMap<NodeId, Traffic>,
}

impl State {
    fn troubles(&self, from: NodeId, to: NodeId) -> &[Trouble] {
        self.troubles.get(&(from, to)).map_or(&[], Vec::as_slice)
    }

    /// Whether packets reach one side of a connection between these machines.
    fn reaches(&self, nodes: [NodeId; 2], side: usize) -> bool {
        !self.powerless.contains(&nodes[side])
            && !self.troubles(nodes[1 - side], nodes[side]).contains(&Trouble::Cut)
            && !self.troubles(nodes[0], nodes[1]).contains(&Trouble::Walled)
    }

    /// Sends from one side of a connection. Says whether that is still open.
    fn send(&mut self, id: u64, side: usize, bytes: Vec<u8>) -> bool {
        let is_open = |it: &&Connection| !it.is_reset && !it.ends[side].is_gone;
        let Some(connection) = self.connections.get(&id).filter(is_open) else { return false };
        let [from, to] = [side, 1 - side].map(|side| connection.ends[side].node);
        let slowness = |it: &Trouble| if let Trouble::Slow(ms) = it { *ms } else { 0 };
        let slowest_ms = self.troubles(from, to).iter().map(slowness).max().unwrap_or(0);
        let due = self.now_ms + self.rng.u64(..=slowest_ms);
        trace::mix((due, from, to, bytes.len()));
        for node in [from, to] {
            let traffic = self.traffic.entry(node).or_default();
            traffic.messages += 1;
            traffic.bytes += bytes.len() as u64;
        }
        let connection = self.connections.get_mut(&id).expect("it was just found");
        connection.ends[1 - side].in_flight.push_back((due, bytes));
        self.busy.insert((id, 1 - side));
        true
    }

    fn close(&mut self, id: u64, side: usize, says_so: bool) {
        if says_so {
            self.send(id, side, Vec::new());
        }
        let Some(connection) = self.connections.get_mut(&id) else { return };
        connection.ends[side].is_gone = true;
        if connection.ends.iter().all(|end| end.is_gone) {
            self.connections.remove(&id);
        }
    }

    /// Says whether more is on its way there.
    fn deliver(&mut self, id: u64, side: usize) -> bool {
        let Some(connection) = self.connections.get(&id) else { return false };
        if !self.reaches(connection.ends.each_ref().map(|end| end.node), side) {
            return true;
        }
        let connection = self.connections.get_mut(&id).expect("it was just found");
        while let Some((_, bytes)) =
            connection.ends[side].in_flight.pop_front_if(|(due, _)| *due <= self.now_ms)
        {
            let end = &mut connection.ends[side];
            end.is_finished |= bytes.is_empty();
            end.arrived.extend(bytes);
            end.reader.take().into_iter().for_each(Waker::wake);
            if end.is_gone {
                connection.reset();
            }
        }
        !connection.ends[side].in_flight.is_empty()
    }
}

/// The network between all machines. Clones share it.
#[derive(Clone)]
pub(super) struct Network(Arc<Mutex<State>>);

impl Network {
    pub(super) fn new(rng: Rng) -> Self {
        Self(Arc::new(Mutex::new(State { rng, ..State::default() })))
    }

    /// Gives a process that starts its address.
    pub(super) fn plug_in(&self, node: NodeId) -> lowwater_peer::Network {
        let ((listener, mut arrivals), mut state) = (mpsc::unbounded_channel(), self.0.lock());
        state.powerless.remove(&node);
        let earlier = state.listeners.insert(address(node), (node, listener));
        drop((state, earlier));
        let dialer = Arc::new(Port { network: self.clone(), node });
        let arrivals = Box::pin(stream::poll_fn(move |context| arrivals.poll_recv(context)));
        lowwater_peer::Network { dialer, arrivals }
    }

    /// Ends a process's connections. Without power its machine tells nobody.
    pub(super) fn unplug(&self, node: NodeId, has_power: bool) {
        let mut state = self.0.lock();
        let ends = state.connections.iter().flat_map(|(id, it)| {
            (0..2).filter(|side| it.ends[*side].node == node).map(|side| (*id, side))
        });
        for (id, side) in Vec::from_iter(ends) {
            state.close(id, side, has_power);
        }
        if has_power {
            state.powerless.remove(&node)
        } else {
            state.powerless.insert(node)
        };
    }

    /// Resets every connection between two machines.
    pub(super) fn drop_connections(&self, nodes: [NodeId; 2]) {
        let mut state = self.0.lock();
        let all = state.connections.values_mut();
        all.filter(|it| it.ends.iter().all(|end| nodes.contains(&end.node)))
            .for_each(Connection::reset);
    }

    pub(super) fn begin(&self, from: NodeId, to: NodeId, trouble: Trouble) {
        self.0.lock().troubles.entry((from, to)).or_default().push(trouble);
    }

    pub(super) fn end(&self, from: NodeId, to: NodeId, trouble: Trouble) {
        let mut state = self.0.lock();
        state.troubles.entry((from, to)).or_default().extract_if(.., |it| *it == trouble).next();
    }

    /// Hands over all that is due by now.
    pub(super) fn advance_to(&self, now_ms: u64) {
        let state = &mut *self.0.lock();
        state.now_ms = now_ms;
        let mut busy = std::mem::take(&mut state.busy);
        busy.retain(|(id, side)| state.deliver(*id, *side));
        state.busy = busy;
    }

    pub(super) fn traffic(&self, node: NodeId) -> Traffic {
        self.0.lock().traffic.get(&node).copied().unwrap_or_default()
    }
}

/// One process's way out.
struct Port {
    network: Network,
    node: NodeId,
}

impl Port {
    /// `None` if nothing answers.
    fn connect(&self, to: &str) -> Option<io::Result<Stream>> {
        let mut state = self.network.0.lock();
        let (node, listener) = state.listeners.get(to)?.clone();
        let nodes = [self.node, node];
        (0..2).all(|side| state.reaches(nodes, side)).then_some(())?;
        if listener.is_closed() {
            return Some(Err(ErrorKind::ConnectionRefused.into()));
        }
        state.last_id += 1;
        let (id, ends) = (state.last_id, nodes.map(|node| End { node, ..End::default() }));
        state.connections.insert(id, Connection { ends, is_reset: false });
        drop(state);
        let socket = |side| Stream::new(Socket { network: self.network.clone(), id, side });
        _ = listener.send((socket(1), address(self.node)));
        Some(Ok(socket(0)))
    }
}

impl Dialer for Port {
    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Stream>> {
        Box::pin(async move {
            let Some(answer) = self.connect(address) else {
                sleep(CONNECT_TIMEOUT).await;
                return Err(ErrorKind::TimedOut.into());
            };
            answer
        })
    }
}

struct Socket {
    network: Network,
    id: u64,
    side: usize,
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.network.0.lock().close(self.id, self.side, true);
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut state = self.network.0.lock();
        let connection = state.connections.get_mut(&self.id).filter(|it| !it.is_reset);
        let end = &mut connection.ok_or(ErrorKind::ConnectionReset)?.ends[self.side];
        if end.arrived.is_empty() && !end.is_finished {
            end.reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        let count = buffer.remaining().min(end.arrived.len());
        buffer.put_slice(&end.arrived.make_contiguous()[..count]);
        end.arrived.drain(..count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let bytes = Vec::from_iter(slices.iter().map(|it| &**it)).concat();
        let count = bytes.len();
        let is_sent = count == 0 || self.network.0.lock().send(self.id, self.side, bytes);
        Poll::Ready(if is_sent { Ok(count) } else { Err(ErrorKind::BrokenPipe.into()) })
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.network.0.lock().send(self.id, self.side, Vec::new());
        Poll::Ready(Ok(()))
    }
}
