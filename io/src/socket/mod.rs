//! A UDP socket with the kernel's receive timestamps, the ECN bits and the count of its own drops.

mod read;
#[cfg(test)]
mod tests;
mod write;

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use nix::libc;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::unix::AsyncFd;

use rtpbed_common::endpoint::Datagram;
use rtpbed_common::{Clock, Timestamp};

/// The socket buffers to ask for. The kernel grants up to `net.core.rmem_max`.
const BUFFER_BYTES: usize = 4 << 20;
const MAX_DATAGRAM: usize = 65_536;

/// The address of ours that a peer sends to, in the form that makes it the source of an answer.
#[derive(Debug, Clone, Copy)]
enum Local {
    V4(libc::in_pktinfo),
    V6(libc::in6_pktinfo),
}

/// A UDP socket under tokio that never waits to send: nothing may queue below the pacer.
#[derive(Debug)]
pub struct Socket {
    socket: Arc<UdpSocket>,
    /// `None` while reads are batched.
    watch: Option<AsyncFd<Arc<UdpSocket>>>,
    clock: Clock,
    /// What was last read. The datagrams of a batch share it, and it is used again once they are gone.
    data: Bytes,
    control: Vec<u8>,
    locals: HashMap<SocketAddr, Local>,
    /// What is left of a batch that was read: its arrival, its datagrams end to end, and their size.
    unread: Option<(Timestamp, Datagram, usize)>,
    /// Whether the kernel stamps what is sent.
    stamps_departures: bool,
    /// The maximum number of datagrams in one read, since that was last asked for.
    largest_batch: usize,
}

impl Socket {
    /// Binds `address`. The IPv6 wildcard takes IPv4 too.
    ///
    /// On a wildcard, a peer is answered from the address that it sent to, since it takes no other for ours.
    pub fn bind(address: SocketAddr, clock: Clock) -> io::Result<Self> {
        let domain = socket2::Domain::for_address(address);
        let socket = socket2::Socket::new(domain, socket2::Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        if address.ip().is_unspecified() {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            if address.is_ipv6() {
                setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            }
        }
        socket.bind(&address.into())?;
        Self::new(socket.into(), clock)
    }

    /// Takes over a bound socket. It must be called inside a tokio runtime.
    pub fn new(socket: UdpSocket, clock: Clock) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&socket, sockopt::IpRecvTos, &true)?;
        if socket.local_addr()?.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6RecvTClass, &true)?;
        }
        setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::SndBuf, &BUFFER_BYTES)?;
        let socket = Arc::new(socket);
        Ok(Self {
            watch: Some(super::watch_readable(Arc::clone(&socket))?),
            socket,
            clock,
            data: BytesMut::zeroed(MAX_DATAGRAM).freeze(),
            control: vec![0; 256],
            locals: HashMap::new(),
            unread: None,
            stamps_departures: false,
            largest_batch: 1,
        })
    }

    /// The address that it is bound to.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// How many datagrams the host has dropped because this socket was full. A batch counts as one.
    pub fn drops(&self) -> io::Result<u64> {
        socket_drops(&self.socket)
    }
}

/// The kernel's count of packets dropped at a socket.
///
/// `SO_RXQ_OVFL` tells the same only with the next packet that gets in, so it misses a run's last drops.
#[allow(unsafe_code)]
fn socket_drops(socket: &impl AsFd) -> io::Result<u64> {
    let mut counters = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut length = size_of_val(&counters) as libc::socklen_t;
    let (fd, buffer) = (socket.as_fd().as_raw_fd(), counters.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `counters`.
    let result =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, buffer, &mut length) };
    nix::Error::result(result)?;
    Ok(counters[libc::SK_MEMINFO_DROPS as usize].into())
}
