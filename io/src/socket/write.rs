//! Sending datagrams, and learning when they left.

use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;

use nix::libc;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, TimestampingFlag, recvmsg,
    sendmsg, setsockopt, sockopt,
};

use super::{Local, Socket};
use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::{Datagram, Ecn};

impl Socket {
    /// Sends at once, or fails.
    pub fn send(&self, datagram: &Datagram) -> io::Result<()> {
        self.send_parts(datagram, &[IoSlice::new(&datagram.payload)])
    }

    /// Has the kernel stamp each datagram as it comes to the device's queue, for [`Socket::departure`] to read.
    pub(crate) fn set_stamps_departures(&mut self, stamps: bool) {
        if std::mem::replace(&mut self.stamps_departures, stamps) != stamps {
            let wanted = libc::SOF_TIMESTAMPING_TX_SCHED | libc::SOF_TIMESTAMPING_OPT_TSONLY;
            let flags = TimestampingFlag::from_bits_retain(if stamps { wanted } else { 0 });
            // Where it is refused, no stamp is found.
            let _ = setsockopt(&self.socket, sockopt::Timestamping, &flags);
        }
    }

    /// The kernel's stamp on the datagram that was `handed` over last. One that waits for ARP has none yet.
    pub(crate) fn departure(&mut self, handed: Timestamp) -> Option<Timestamp> {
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

    /// Sends the datagrams of a [`Batch`](crate::batch::Batch) in one call, or none of them.
    pub(crate) fn send_batch(&self, datagrams: &[Datagram]) -> io::Result<()> {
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
}
