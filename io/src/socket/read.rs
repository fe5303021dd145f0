//! Reading datagrams, one at a time or as the kernel has gathered them.

use std::io::{self, IoSliceMut};
use std::net::{Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use nix::libc;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};

use super::{Local, MAX_DATAGRAM, Socket};
use crate::watch_readable;
use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::{Datagram, Ecn};

/// The receive buffer of a batched flow, where the process may exceed that limit: 200 ms of 2.5 Gbit/s.
const BATCHED_BUFFER_BYTES: usize = 32 << 20;
/// The maximum number of peers whose [`Local`] is remembered. Past it all are forgotten, and learnt again from their next datagram.
const MAX_PEERS: usize = 4_096;

/// What one call has read: `length` bytes, in datagrams of `size`.
struct Read {
    arrival: Timestamp,
    peer: SocketAddr,
    ecn: Ecn,
    length: usize,
    size: usize,
}

impl Socket {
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
    pub(crate) fn set_batched_reads(&mut self, batched: bool) -> io::Result<()> {
        // Where either is refused the socket works as before, and counts what it drops.
        let _ = setsockopt(&self.socket, sockopt::UdpGroSegment, &batched);
        self.watch = None;
        match batched {
            true => _ = setsockopt(&self.socket, sockopt::RcvBufForce, &BATCHED_BUFFER_BYTES),
            false => self.watch = Some(watch_readable(Arc::clone(&self.socket))?),
        }
        Ok(())
    }

    pub(crate) fn has_batched_reads(&self) -> bool {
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

    /// The most datagrams that were read as one batch since the last call, and at least 1.
    pub(crate) fn take_largest_batch(&mut self) -> u64 {
        std::mem::replace(&mut self.largest_batch, 1) as u64
    }
}

fn ip_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::from(*v4));
    v4.or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)))
}
