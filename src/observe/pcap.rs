//! Captures as files: `sender.pcap` and `receiver.pcap`, with what that end sent and received.

use std::net::Ipv4Addr;

use etherparse::{IpEcn, IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::record::{Journal, Status};
use rtpbed_netem::End;

use crate::forward::forward;

/// The file of each [`End`].
const FILES: [&str; 2] = ["sender.pcap", "receiver.pcap"];
/// The link types, as tcpdump.org numbers them.
pub(super) const ETHERNET: u32 = 1;
const RAW_IP: u32 = 101;
/// Where each end seems to be on a link that has no devices to capture on.
const ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 18, 0, 1), Ipv4Addr::new(198, 19, 0, 1)];
const PORT: u16 = 5004;

/// Records the header of a pcap file with times in nanoseconds.
pub(super) fn begin(journal: &mut Journal, end: End, link_type: u32) {
    const MAGIC: u32 = 0xa1b2_3c4d;
    const VERSION_2_4: u32 = 4 << 16 | 2;
    let header = [MAGIC, VERSION_2_4, 0, 0, 65_535, link_type];
    journal.bytes(
        FILES[end as usize],
        header.map(u32::to_le_bytes).as_flattened(),
    );
}

pub(super) fn record(journal: &mut Journal, end: End, time: Timestamp, frame: &[u8]) {
    let (nanos, length) = (time.nanos(), frame.len() as u32);
    let header = [
        (nanos / 1_000_000_000) as u32,
        (nanos % 1_000_000_000) as u32,
        length,
        length,
    ];
    journal.bytes(
        FILES[end as usize],
        header.map(u32::to_le_bytes).as_flattened(),
    );
    journal.bytes(FILES[end as usize], frame);
}

/// An end that records its own datagrams, behind IP and UDP headers that are made up.
pub(crate) struct Recorded {
    endpoint: Box<dyn Endpoint>,
    end: End,
}

impl Recorded {
    pub(crate) fn new(mut endpoint: Box<dyn Endpoint>, end: End) -> Self {
        begin(endpoint.journal(), end, RAW_IP);
        Self { endpoint, end }
    }

    fn record(&mut self, time: Timestamp, datagram: &Datagram, leaving: bool) {
        let from = self.end as usize ^ usize::from(!leaving);
        let ip = Ipv4Header {
            ecn: IpEcn::try_new(datagram.ecn as u8).unwrap_or_default(),
            time_to_live: 64,
            protocol: IpNumber::UDP,
            source: ADDRESSES[from].octets(),
            destination: ADDRESSES[from ^ 1].octets(),
            ..Ipv4Header::default()
        };
        let mut packet = Vec::new();
        let headers = PacketBuilder::ip(IpHeaders::Ipv4(ip, Default::default())).udp(PORT, PORT);
        // No UDP payload is too long for it.
        if headers.write(&mut packet, &datagram.payload).is_ok() {
            record(self.endpoint.journal(), self.end, time, &packet);
        }
    }
}

impl Endpoint for Recorded {
    forward!(endpoint: next_deadline, close, is_finished, journal, report);

    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        self.record(arrival, &datagram, false);
        self.endpoint.handle_datagram(now, arrival, datagram);
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        let datagram = self.endpoint.poll_transmit(now)?;
        self.record(now, &datagram, true);
        Some(datagram)
    }
}
