//! A node to dial, and what the tests ask of it.

use std::cell::RefCell;
use std::fmt::Debug;
use std::io::{self, Write};
use std::sync::{Arc, Once};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use lowwater_peer::{
    CallError, Guest, Host, Link, MAX_MESSAGE_BYTES, Network, Stream, Tcp, Trust, serve,
};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinHandle;

pub const SECRET: &str = "open sesame";

pub struct Node {
    pub address: String,
    pub echo: Arc<Echo>,
    stop: oneshot::Sender<()>,
    serving: JoinHandle<()>,
}

/// Replies with the request, but see `call`.
#[derive(Default)]
pub struct Echo {
    pub greetings: Mutex<Vec<Vec<u8>>>,
    pub begun: watch::Sender<usize>,
    pub finished: watch::Sender<usize>,
    pub is_released: watch::Sender<bool>,
}

struct Porter(Arc<Echo>);

impl Host for Porter {
    fn admit(&self, greeting: &[u8]) -> Result<Arc<dyn Guest>, String> {
        self.0.greetings.lock().push(greeting.to_vec());
        match greeting.strip_prefix(b"refuse ") {
            Some(reason) => Err(String::from_utf8_lossy(reason).into()),
            None => Ok(self.0.clone()),
        }
    }
}

impl Guest for Echo {
    fn call(self: Arc<Self>, request: Bytes) -> BoxFuture<'static, Vec<Bytes>> {
        async move {
            self.begun.send_modify(|count| *count += 1);
            match &request[..] {
                b"panic" => panic!("as asked"),
                b"too much" => return too_much(),
                b"hold" => _ = self.is_released.subscribe().wait_for(|it| *it).await,
                _ => {}
            }
            self.finished.send_modify(|count| *count += 1);
            vec![request]
        }
        .boxed()
    }

    /// Sends the service, and then all that it was sent.
    fn stream(&self, service: u8, mut stream: Stream) {
        tokio::spawn(async move {
            let mut bytes = vec![service];
            stream.read_to_end(&mut bytes).await?;
            stream.write_all(&bytes).await?;
            stream.shutdown().await
        });
    }
}

impl Node {
    pub async fn start() -> Self {
        Self::start_with(Trust::new(SECRET)).await
    }

    pub async fn start_with(trust: Trust) -> Self {
        let (listener, address) = listen().await;
        static LOGGING: Once = Once::new();
        LOGGING.call_once(|| {
            tracing_subscriber::fmt().with_ansi(false).with_writer(|| ThreadLog).init()
        });
        let (echo, (stop, stopped)) = (Arc::<Echo>::default(), oneshot::channel());
        let host = Arc::new(Porter(echo.clone()));
        let serving = tokio::spawn(serve(
            Network::from(vec![listener]).arrivals,
            trust,
            host,
            stopped.map(drop),
        ));
        Self { address, echo, stop, serving }
    }

    pub fn link(&self) -> Link {
        link_to(&self.address)
    }

    pub fn link_with(&self, trust: Trust, greeting: &str) -> Link {
        Link::new(Arc::new(Tcp), trust, self.address.clone(), greeting.to_owned().into())
    }

    pub fn greetings(&self) -> usize {
        self.echo.greetings.lock().len()
    }

    pub async fn stop(self) {
        drop(self.stop);
        self.serving.await.unwrap();
    }
}

pub async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

pub fn link_to(address: &str) -> Link {
    Link::new(Arc::new(Tcp), Trust::new(SECRET), address.into(), "hello".into())
}

pub async fn say(link: &Link, words: &str) -> Result<Bytes, CallError> {
    link.call(vec![words.to_owned().into()]).await
}

pub async fn reaches(counter: &watch::Sender<usize>, count: usize) {
    let mut counter = counter.subscribe();
    let reached = tokio::time::timeout(Duration::from_secs(60), counter.wait_for(|n| *n >= count));
    reached.await.expect("the count was never reached").unwrap();
}

/// One byte more than a message may have, in little memory.
pub fn too_much() -> Vec<Bytes> {
    let mut pieces = vec![Bytes::from(vec![0; 1 << 20]); MAX_MESSAGE_BYTES >> 20];
    pieces.push("!".into());
    pieces
}

/// Bytes in which any shift shows.
pub fn pattern(length: usize) -> Bytes {
    let mut bytes = Vec::from_iter(0..251).repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes.into()
}

#[track_caller]
pub fn fails<T: Debug>(outcome: Result<T, CallError>, kind: fn(String) -> CallError, words: &str) {
    let error = outcome.unwrap_err();
    let (CallError::Unreachable(text) | CallError::Refused(text) | CallError::Lost(text)) = &error;
    assert!(error == kind(text.clone()) && text.contains(words), "{error:?} lacks {words:?}");
}

thread_local!(static LOG: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

struct ThreadLog;

impl Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| Write::write(log, bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Checks that this test has logged one line since it last looked.
#[track_caller]
pub fn logged_once(words: &str) {
    let log = String::from_utf8(LOG.take()).unwrap();
    assert!(log.lines().count() == 1 && log.contains(words), "{log:?} lacks {words:?}");
}
