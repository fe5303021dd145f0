//! A UDP socket with the kernel's receive timestamps, the ECN bits and the count of its own drops.

use std::collections::HashMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use nix::libc;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, TimestampingFlag, recvmsg,
    sendmsg, setsockopt, sockopt,
};
use tokio::io::unix::AsyncFd;

use crate::endpoint::{Datagram, Ecn};
use crate::{Clock, Timestamp};

/// The socket buffers to ask for. The kernel grants up to `net.core.rmem_max`.
const BUFFER_BYTES: usize = 4 << 20;
/// The receive buffer of a dense flow, where the process may exceed that limit: 200 ms of 2.5 Gbit/s.
const DENSE_BUFFER_BYTES: usize = 32 << 20;
const MAX_DATAGRAM: usize = 65_536;
/// The most peers whose [`Local`] is remembered. Past it all are forgotten, and learnt again from their next datagram.
const MAX_PEERS: usize = 4_096;

/// The address of ours that a peer sends to, in the form that makes it the source of an answer.
#[derive(Debug, Clone, Copy)]
enum Local {
    V4(libc::in_pktinfo),
    V6(libc::in6_pktinfo),
}

/// What one call has read: `length` bytes, in datagrams of `size`.
struct Read {
    arrival: Timestamp,
    peer: SocketAddr,
    ecn: Ecn,
    length: usize,
    size: usize,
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
    /// The most datagrams in one read, since that was last asked for.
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

    /// Waits until there may be something to read, and then expects to be read until it is empty.
    pub async fn readable(&self) -> io::Result<()> {
        match &self.watch {
            Some(watch) => watch.readable().await?.clear_ready(),
            None => std::future::pending().await,
        }
        Ok(())
    }

    /// Lets the kernel hand over datagrams that arrive together as one batch, with one arrival time.
    ///
    /// The socket is then never [readable](Self::readable), and must be read at intervals: waking a reader costs
    /// whoever delivers a datagram as much as all else.
    ///
    /// It is turned off only when the socket is empty, since a batch that is read afterwards is not marked as one.
    pub(super) fn set_batched_reads(&mut self, batched: bool) -> io::Result<()> {
        // Where either is refused the socket works as before, and counts what it drops.
        let _ = setsockopt(&self.socket, sockopt::UdpGroSegment, &batched);
        self.watch = None;
        match batched {
            true => _ = setsockopt(&self.socket, sockopt::RcvBufForce, &DENSE_BUFFER_BYTES),
            false => self.watch = Some(super::watch_readable(Arc::clone(&self.socket))?),
        }
        Ok(())
    }

    pub(super) fn has_batched_reads(&self) -> bool {
        self.watch.is_none()
    }

    /// The next datagram and the time that it reached the host, if one is waiting.
    pub fn try_recv(&mut self) -> io::Result<Option<(Timestamp, Datagram)>> {
        if self.unread.is_none() {
            self.unread = self.read()?;
        }
        Ok(match &mut self.unread {
            Some((arrival, rest, size)) if rest.payload.len() > *size => {
                let payload = rest.payload.split_to(*size);
                Some((*arrival, Datagram { payload, ..*rest }))
            }
            last => last.take().map(|(arrival, last, _)| (arrival, last)),
        })
    }

    fn read(&mut self) -> io::Result<Option<(Timestamp, Datagram, usize)>> {
        let unshared = std::mem::take(&mut self.data).try_into_mut();
        let mut data = unshared.unwrap_or_else(|_| BytesMut::zeroed(MAX_DATAGRAM));
        let read = self.read_into(&mut data);
        self.data = data.freeze();
        Ok(read?.map(|read| {
            let count = read.length.div_ceil(read.size.max(1));
            self.largest_batch = self.largest_batch.max(count);
            let payload = match read.size < read.length {
                true => self.data.slice(..read.length),
                // It may be kept for long, and is not to keep the whole buffer with it.
                false => Bytes::copy_from_slice(&self.data[..read.length]),
            };
            let (peer, ecn) = (read.peer, read.ecn);
            (read.arrival, Datagram { peer, ecn, payload }, read.size)
        }))
    }

    fn read_into(&mut self, data: &mut [u8]) -> io::Result<Option<Read>> {
        let mut slices = [IoSliceMut::new(data)];
        let (fd, control) = (self.socket.as_raw_fd(), Some(&mut self.control[..]));
        let message = match recvmsg::<SockaddrStorage>(fd, &mut slices, control, MsgFlags::empty())
        {
            Ok(message) => message,
            Err(nix::Error::EAGAIN) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let (mut arrival, mut ecn, mut local) = (self.clock.now(), Ecn::NotEct, None);
        let mut size = message.bytes;
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::UdpGroSegments(segment) => size = segment.max(1) as usize,
                ControlMessageOwned::ScmTimestampns(wall) => {
                    arrival = arrival.min(self.clock.at_wall_time(wall.into()));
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
        Ok(Some(Read {
            arrival,
            peer,
            ecn,
            length,
            size,
        }))
    }

    /// Sends at once, or fails.
    pub fn send(&self, datagram: &Datagram) -> io::Result<()> {
        self.send_parts(datagram, &[IoSlice::new(&datagram.payload)])
    }

    /// Has the kernel stamp each datagram as it comes to the device's queue, for [`Socket::departure`] to read.
    pub(super) fn set_stamps_departures(&mut self, stamps: bool) {
        if std::mem::replace(&mut self.stamps_departures, stamps) != stamps {
            let wanted = libc::SOF_TIMESTAMPING_TX_SCHED | libc::SOF_TIMESTAMPING_OPT_TSONLY;
            let flags = TimestampingFlag::from_bits_retain(if stamps { wanted } else { 0 });
            // Where it is refused, no stamp is found.
            let _ = setsockopt(&self.socket, sockopt::Timestamping, &flags);
        }
    }

    /// The kernel's stamp on the datagram that was `handed` over last. One that waits for ARP has none yet.
    pub(super) fn departure(&mut self, handed: Timestamp) -> Option<Timestamp> {
        while self.stamps_departures {
            let (fd, control) = (self.socket.as_raw_fd(), Some(&mut self.control[..]));
            let message = recvmsg::<()>(fd, &mut [], control, MsgFlags::MSG_ERRQUEUE).ok()?;
            let stamp = message.cmsgs().ok()?.find_map(|control| match control {
                ControlMessageOwned::ScmTimestampns(wall) => {
                    Some(self.clock.at_wall_time(wall.into()))
                }
                _ => None,
            });
            if let Some(stamp) = stamp.filter(|stamp| *stamp >= handed) {
                return Some(stamp.min(self.clock.now()));
            }
        }
        None
    }

    /// Sends the datagrams of a [`Batch`](super::batch::Batch) in one call, or none of them.
    pub(super) fn send_batch(&self, datagrams: &[Datagram]) -> io::Result<()> {
        let parts: Vec<_> = datagrams
            .iter()
            .map(|datagram| IoSlice::new(&datagram.payload))
            .collect();
        datagrams
            .first()
            .map_or(Ok(()), |first| self.send_parts(first, &parts))
    }

    /// Sends each of `parts` as a datagram like `datagram`.
    fn send_parts(&self, datagram: &Datagram, parts: &[IoSlice<'_>]) -> io::Result<()> {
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
        let size = datagram.payload.len() as u16;
        let segments = (parts.len() > 1).then_some(ControlMessage::UdpGsoSegments(&size));
        let control: Vec<_> = [ecn, source, segments].into_iter().flatten().collect();
        let to = SockaddrStorage::from(datagram.peer);
        sendmsg(
            self.socket.as_raw_fd(),
            parts,
            &control,
            MsgFlags::empty(),
            Some(&to),
        )?;
        Ok(())
    }

    /// The most datagrams that were read as one batch since the last call, and at least 1.
    pub(super) fn take_largest_batch(&mut self) -> u64 {
        std::mem::replace(&mut self.largest_batch, 1) as u64
    }

    /// How many datagrams the host has dropped because this socket was full. A batch counts as one.
    pub fn drops(&self) -> io::Result<u64> {
        socket_drops(&self.socket)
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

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
    async fn a_batch_arrives_as_its_datagrams_however_it_is_read() {
        let clock = Clock::start();
        let bind = || Socket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
        let (sender, mut receiver) = (bind(), bind());
        let datagram = |(fill, size)| Datagram {
            peer: receiver.local_addr().unwrap(),
            ecn: Ecn::Ect1,
            payload: vec![fill; size].into(),
        };
        let batch = [(1, 1_200), (2, 1_200), (3, 7)].map(datagram);
        for batched in [true, false] {
            receiver.set_batched_reads(batched).unwrap();
            sender.send_batch(&batch).unwrap();
            // Nothing tells of a batch's arrival.
            tokio::time::sleep(Duration::from_millis(100)).await;
            for sent in &batch {
                let (_, got) = next(&mut receiver).await;
                assert_eq!((got.ecn, &got.payload), (sent.ecn, &sent.payload));
            }
            assert_eq!(receiver.try_recv().unwrap(), None);
        }
    }

    #[tokio::test]
    async fn a_departure_lies_between_the_call_and_the_arrival() {
        let clock = Clock::start();
        let bind = || Socket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
        let (mut sender, mut receiver) = (bind(), bind());
        let datagram = Datagram::plain(receiver.local_addr().unwrap(), vec![0; 1_200].into());
        sender.set_stamps_departures(true);
        // Its stamp is left unread, and must not be taken for the next one's.
        sender.send(&datagram).unwrap();
        next(&mut receiver).await;
        tokio::time::sleep(Duration::from_millis(5)).await;
        let handed = clock.now();
        // Converting a stamp between the clocks is good to some microseconds.
        let slack = Duration::from_millis(1);
        std::thread::sleep(slack);
        sender.send(&datagram).unwrap();
        let left = sender.departure(handed).unwrap();
        assert!(handed < left && left < next(&mut receiver).await.0 + slack);
        assert_eq!(
            (sender.departure(handed), sender.try_recv().unwrap()),
            (None, None)
        );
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
