//! A UDP socket with the kernel's receive timestamps, the ECN bits and the count of its own drops.

use std::collections::HashMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use bytes::Bytes;
use nix::libc;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use tokio::io::unix::AsyncFd;

use crate::endpoint::{Datagram, Ecn};
use crate::{Clock, Timestamp};

/// The socket buffers to ask for. The kernel grants up to `net.core.rmem_max`.
const BUFFER_BYTES: usize = 4 << 20;
const MAX_DATAGRAM: usize = 65_536;
/// The most peers whose [`Local`] is remembered. Past it all are forgotten, and learnt again from their next datagram.
const MAX_PEERS: usize = 4_096;

/// The address of ours that a peer sends to, in the form that makes it the source of an answer.
#[derive(Debug, Clone, Copy)]
enum Local {
    V4(libc::in_pktinfo),
    V6(libc::in6_pktinfo),
}

/// A UDP socket under tokio that never waits to send: nothing may queue below the pacer.
#[derive(Debug)]
pub struct Socket {
    fd: AsyncFd<UdpSocket>,
    clock: Clock,
    data: Vec<u8>,
    control: Vec<u8>,
    locals: HashMap<SocketAddr, Local>,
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
        Ok(Self {
            fd: super::watch_readable(socket)?,
            clock,
            data: vec![0; MAX_DATAGRAM],
            control: vec![0; 256],
            locals: HashMap::new(),
        })
    }

    /// The address that it is bound to.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.fd.get_ref().local_addr()
    }

    /// Waits until there may be something to read, and then expects to be read until it is empty.
    pub async fn readable(&self) -> io::Result<()> {
        self.fd.readable().await?.clear_ready();
        Ok(())
    }

    /// The next datagram and the time that it reached the host, if one is waiting.
    pub fn try_recv(&mut self) -> io::Result<Option<(Timestamp, Datagram)>> {
        let mut slices = [IoSliceMut::new(&mut self.data)];
        let (fd, control) = (self.fd.as_raw_fd(), Some(&mut self.control[..]));
        let message = match recvmsg::<SockaddrStorage>(fd, &mut slices, control, MsgFlags::empty())
        {
            Ok(message) => message,
            Err(nix::Error::EAGAIN) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let (mut arrival, mut ecn, mut local) = (self.clock.now(), Ecn::NotEct, None);
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::ScmTimestampns(wall) => {
                    let nanos = Duration::from(wall).as_nanos() as i64;
                    let stamped = Timestamp::from_nanos(nanos + self.clock.wall_clock_correction());
                    arrival = arrival.min(stamped);
                }
                ControlMessageOwned::Ipv4Tos(tos) => ecn = Ecn::from_bits(tos),
                ControlMessageOwned::Ipv6TClass(class) => ecn = Ecn::from_bits(class as u8),
                // The way out is left to the routing table.
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    local = Some(Local::V4(libc::in_pktinfo {
                        ipi_ifindex: 0,
                        ..info
                    }));
                }
                ControlMessageOwned::Ipv6PacketInfo(mut info) => {
                    let address = Ipv6Addr::from(info.ipi6_addr.s6_addr);
                    if !address.is_unicast_link_local() {
                        info.ipi6_ifindex = 0;
                    }
                    if !address.is_multicast() {
                        local.get_or_insert(Local::V6(info));
                    }
                }
                _ => {}
            }
        }
        let peer = message.address.as_ref().and_then(ip_address);
        let peer = peer.ok_or_else(|| io::Error::other("a datagram had no IP source address"))?;
        let length = message.bytes;
        if let Some(local) = local {
            if self.locals.len() > MAX_PEERS {
                self.locals.clear();
            }
            self.locals.insert(peer, local);
        }
        let payload = Bytes::copy_from_slice(&self.data[..length]);
        Ok(Some((arrival, Datagram { peer, ecn, payload })))
    }

    /// Sends at once, or fails.
    pub fn send(&self, datagram: &Datagram) -> io::Result<()> {
        let (tos, class) = (datagram.ecn as u8, datagram.ecn as i32);
        let ecn = match datagram.ecn {
            Ecn::NotEct => None,
            _ if datagram.peer.ip().to_canonical().is_ipv4() => Some(ControlMessage::Ipv4Tos(&tos)),
            _ => Some(ControlMessage::Ipv6TClass(&class)),
        };
        let source = self.locals.get(&datagram.peer).map(|local| match local {
            Local::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            Local::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        });
        let control: &[ControlMessage<'_>] = match (ecn, source) {
            (Some(ecn), Some(source)) => &[ecn, source],
            (Some(one), None) | (None, Some(one)) => &[one],
            (None, None) => &[],
        };
        let (data, to) = (
            [IoSlice::new(&datagram.payload)],
            SockaddrStorage::from(datagram.peer),
        );
        sendmsg(
            self.fd.as_raw_fd(),
            &data,
            control,
            MsgFlags::empty(),
            Some(&to),
        )?;
        Ok(())
    }

    /// How many datagrams the host has dropped because this socket was full.
    pub fn drops(&self) -> io::Result<u64> {
        socket_drops(self.fd.get_ref())
    }
}

fn ip_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::from(*v4));
    v4.or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)))
}

/// The kernel's count of packets dropped at a socket.
///
/// `SO_RXQ_OVFL` tells the same only with the next packet that gets in, so it misses a run's last drops.
#[allow(unsafe_code)]
pub fn socket_drops(socket: &impl AsFd) -> io::Result<u64> {
    let mut counters = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut length = size_of_val(&counters) as libc::socklen_t;
    let (fd, buffer) = (socket.as_fd().as_raw_fd(), counters.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `counters`.
    let result =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, buffer, &mut length) };
    nix::Error::result(result)?;
    Ok(counters[libc::SK_MEMINFO_DROPS as usize].into())
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn next(socket: &mut Socket) -> (Timestamp, Datagram) {
        loop {
            match socket.try_recv().unwrap() {
                Some(received) => return received,
                None => socket.readable().await.unwrap(),
            }
        }
    }

    #[tokio::test]
    async fn carries_ecn_both_ways_on_both_families() {
        let clock = Clock::start();
        let Ok(mut receiver) = Socket::bind("[::]:0".parse().unwrap(), clock) else {
            return eprintln!("skipped: this machine has no IPv6");
        };
        let port = receiver.local_addr().unwrap().port();
        for host in ["127.0.0.1", "::1"] {
            let address = |port| SocketAddr::new(host.parse().unwrap(), port);
            let Ok(mut sender) = Socket::bind(address(0), clock) else {
                return eprintln!("skipped: this machine has no {host}");
            };
            for ecn in [Ecn::NotEct, Ecn::Ect1, Ecn::Ect0, Ecn::Ce] {
                let (peer, payload) = (address(port), Bytes::from_static(b"x"));
                let sent = Datagram { peer, ecn, payload };
                sender.send(&sent).unwrap();
                let (_, echo) = next(&mut receiver).await;
                receiver.send(&echo).unwrap();
                assert_eq!(next(&mut sender).await.1, sent);
            }
        }
    }

    #[tokio::test]
    async fn a_wildcard_answers_from_the_address_that_was_written_to() {
        let clock = Clock::start();
        for wildcard in ["0.0.0.0:0", "[::]:0"] {
            let Ok(mut receiver) = Socket::bind(wildcard.parse().unwrap(), clock) else {
                return eprintln!("skipped: this machine cannot bind {wildcard}");
            };
            let mut sender = Socket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
            // By its routes alone, the kernel would answer from 127.0.0.1.
            let peer = SocketAddr::from(([127, 0, 0, 2], receiver.local_addr().unwrap().port()));
            sender
                .send(&Datagram::plain(peer, Bytes::from_static(b"x")))
                .unwrap();
            let (_, echo) = next(&mut receiver).await;
            receiver.send(&echo).unwrap();
            assert_eq!(next(&mut sender).await.1.peer, peer);
        }
    }

    #[tokio::test]
    async fn a_stalled_reader_keeps_arrival_times_and_owns_its_drops() {
        let clock = Clock::start();
        let bind = || Socket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
        let (sender, mut receiver) = (bind(), bind());
        // The kernel turns timestamping on a moment after the first socket asks for it.
        std::thread::sleep(Duration::from_millis(200));
        let datagram = Datagram::plain(receiver.local_addr().unwrap(), vec![0; 8_000].into());
        (0..2_000).for_each(|_| sender.send(&datagram).unwrap());
        std::thread::sleep(Duration::from_millis(200));
        let reading_began = clock.now();
        let arrivals: Vec<_> = std::iter::from_fn(|| receiver.try_recv().unwrap()).collect();
        assert!(arrivals[0].0 < reading_began - Duration::from_millis(100));
        assert!(arrivals.len() < 2_000);
        assert_eq!(arrivals.len() as u64 + receiver.drops().unwrap(), 2_000);
    }
}
