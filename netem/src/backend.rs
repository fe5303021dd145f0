//! What the runner needs from a network of real sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rtpbed_common::Timestamp;
use rtpbed_common::record::Folder;
use socket2::{Domain, Socket, Type};

use crate::End;

/// A host on the test network: a place to open sockets.
#[derive(Debug, Clone)]
pub struct Site {
    ip: IpAddr,
}

impl Site {
    pub(crate) fn loopback() -> Self {
        Self {
            ip: Ipv4Addr::LOCALHOST.into(),
        }
    }

    /// A new socket on this host, bound to its address and a free port.
    pub fn bind(&self, kind: Type) -> io::Result<Socket> {
        let address = SocketAddr::new(self.ip, 0);
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        socket.bind(&address.into())?;
        Ok(socket)
    }
}

/// A network that carries real packets. The runner calls these in the order given.
pub trait Backend {
    /// Where one end of a flow lives.
    fn site(&self, flow: usize, end: End) -> Site;

    /// Learns the addresses of a UDP flow's two sockets, and gives the one that the source must write to.
    ///
    /// A network that carries any IP traffic gives `sink`, and needs no such call for TCP.
    fn route(
        &mut self,
        flow: usize,
        source: SocketAddr,
        sink: SocketAddr,
    ) -> io::Result<SocketAddr>;

    /// Starts to carry packets. Schedules count from `start`, a moment from now; `link.csv` goes to `folder`.
    fn start(&mut self, start: Timestamp, folder: Folder) -> io::Result<()>;

    /// Whether every packet that the sources sent before they stopped, at `stopped`, has arrived or is lost.
    fn is_drained(&self, stopped: Timestamp) -> bool;

    /// Stops, completes its records and takes the network down.
    fn finish(self: Box<Self>) -> io::Result<()>;
}
