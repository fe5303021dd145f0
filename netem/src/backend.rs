//! What the runner needs from a network of real sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::thread::{self, JoinHandle};

use rtpbed_common::Timestamp;
use rtpbed_common::record::{RecordSink, Status};
use socket2::{Domain, Socket, Type};

use crate::kernel::Namespace;
use crate::{End, Network};

/// Why a back end cannot run a scenario on this machine, and what to do about it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {remedy}")]
pub struct Unavailable {
    /// What is missing or cannot be done.
    pub cause: String,
    /// What would help.
    pub remedy: String,
}

impl Unavailable {
    /// A `cause`, with its `remedy`.
    pub fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        let (cause, remedy) = (cause.into(), remedy.into());
        Self { cause, remedy }
    }
}

/// A host on the test network: a place to open sockets and to start programs.
#[derive(Debug, Clone)]
pub struct Site {
    ip: IpAddr,
    pub(crate) namespace: Option<Arc<Namespace>>,
}

impl Site {
    pub(crate) fn loopback() -> Self {
        Self {
            ip: Ipv4Addr::LOCALHOST.into(),
            namespace: None,
        }
    }

    pub(crate) fn inside(namespace: &Arc<Namespace>, ip: IpAddr) -> Self {
        let namespace = Some(Arc::clone(namespace));
        Self { ip, namespace }
    }

    /// Its address, which is what decides the path that packets to it take.
    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    /// A new socket on this host, bound to its address and a free port.
    pub fn bind(&self, kind: Type) -> io::Result<Socket> {
        let address = SocketAddr::new(self.ip, 0);
        let socket = self.socket(Domain::for_address(address), kind)?;
        socket.bind(&address.into())?;
        Ok(socket)
    }

    /// A new, unbound socket of any family. In a namespace, the host's one device is `eth0`.
    pub fn socket(&self, domain: Domain, kind: Type) -> io::Result<Socket> {
        match &self.namespace {
            Some(namespace) => namespace.socket(domain, kind),
            None => Socket::new(domain, kind, None),
        }
    }

    /// Makes the TCP connections from this address to `peer` negotiate ECN (RFC 3168). Other flows are not affected.
    pub fn request_tcp_ecn(&self, peer: &Self) -> io::Result<()> {
        let namespace = self.namespace.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        crate::kernel::request_tcp_ecn(namespace, self.ip, peer.ip)
    }

    /// Makes `command` start on this host. In a namespace, it is killed when the thread that starts it ends.
    pub fn confine(&self, command: &mut Command) {
        if let Some(namespace) = &self.namespace {
            namespace.confine(command);
        }
    }

    /// The same for a program that may start others: all of them end with it, or with the thread that starts it.
    ///
    /// It has a process group of its own, which takes signals for it. Its death by a signal shows as 128 plus that.
    pub fn contain(&self, command: &mut Command) {
        self.confine(command);
        crate::kernel::contain(command);
    }
}

/// The thread that runs a back end's link.
#[derive(Debug, Default)]
pub(crate) struct LinkThread(Option<JoinHandle<Status>>);

impl LinkThread {
    pub(crate) fn spawn(work: impl FnOnce() -> Status + Send + 'static) -> io::Result<Self> {
        let thread = thread::Builder::new().name("link".into());
        Ok(Self(Some(thread.spawn(work)?)))
    }

    /// Whether it has failed or stopped, so that nothing more will arrive.
    pub(crate) fn has_ended(&self) -> bool {
        self.0.as_ref().is_some_and(JoinHandle::is_finished)
    }

    /// Waits for it, and gives its failure if it had one.
    pub(crate) fn join(self) -> io::Result<()> {
        let failure = match self.0.map(JoinHandle::join) {
            Some(Ok(status)) => status.failure,
            Some(Err(_)) => Some("the link's thread panicked".into()),
            None => None,
        };
        failure.map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }
}

/// The time up to which all that was sent into a model has come out or is lost.
///
/// A flag would not do: a link's thread that is held up would go on saying that it has nothing left.
#[derive(Debug, Clone, Default)]
pub(crate) struct Cleared {
    until: Arc<AtomicI64>,
    given_up: Arc<AtomicBool>,
}

impl Cleared {
    /// Notes the state of `network`, which has been given every packet that was sent by `seen`.
    pub(crate) fn note(&self, network: &mut Network, seen: Timestamp) {
        if self.given_up.load(Ordering::Acquire) {
            network.stop_delivering();
        }
        let until = if network.is_drained() {
            seen.nanos()
        } else {
            0
        };
        self.until.store(until, Ordering::Release);
    }

    /// Makes the model deliver nothing after the next [note](Self::note).
    pub(crate) fn give_up(&self) {
        self.given_up.store(true, Ordering::Release);
    }

    pub(crate) fn covers(&self, time: Timestamp) -> bool {
        self.until.load(Ordering::Acquire) >= time.nanos()
    }
}

/// A network that carries real packets. The runner calls these in the order given.
pub trait Backend {
    /// Whether each end has a network namespace, so that the link carries any IP traffic and can be captured on.
    fn has_namespaces(&self) -> bool;

    /// Where one end of a flow lives.
    fn site(&self, flow: usize, end: End) -> Site;

    /// Learns the addresses of a UDP flow's two sockets, and gives the one that the source must write to.
    ///
    /// A network that carries any IP traffic gives `sink`, and needs no such call for TCP.
    fn route(
        &mut self,
        _flow: usize,
        _source: SocketAddr,
        sink: SocketAddr,
    ) -> io::Result<SocketAddr> {
        Ok(sink)
    }

    /// Starts to carry packets. Schedules count from `start`, a moment from now; `link.csv` goes to `records`.
    fn start(&mut self, start: Timestamp, records: Box<dyn RecordSink>) -> io::Result<()>;

    /// Whether every packet that the sources sent before they stopped, at `stopped`, has arrived or is lost.
    fn is_drained(&self, stopped: Timestamp) -> bool;

    /// Keeps the packets that are still on their way, if it can, so that none is counted as delivered to a receiver
    /// that has stopped. It is drained once that has taken effect.
    fn stop_delivering(&self) {}

    /// Stops, completes its records and takes the network down.
    fn finish(self: Box<Self>) -> io::Result<()>;
}
