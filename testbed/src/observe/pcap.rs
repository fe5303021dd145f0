//! Captures as files: `sender.pcap` and `receiver.pcap`, with what that end sent and received.

use std::net::Ipv4Addr;

use etherparse::{IpEcn, IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::{Datagram, Departure, Endpoint};
use rtpbed_common::record::{Journal, Status};
use rtpbed_netem::End;

use rtpbed_common::forward;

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
    /// The last datagram given out, until the driver has had the chance to say when it left.
    leaving: Option<(Timestamp, Datagram)>,
}

impl Recorded {
    pub(crate) fn new(mut endpoint: Box<dyn Endpoint>, end: End) -> Self {
        begin(endpoint.journal(), end, RAW_IP);
        Self {
            endpoint,
            end,
            leaving: None,
        }
    }

    fn settle(&mut self) {
        if let Some((time, datagram)) = self.leaving.take() {
            self.record(time, &datagram, true);
        }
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
    forward!(endpoint: next_deadline, close, is_finished, report);

    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        self.settle();
        self.record(arrival, &datagram, false);
        self.endpoint.handle_datagram(now, arrival, datagram);
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        self.settle();
        let datagram = self.endpoint.poll_transmit(now)?;
        self.leaving = Some((now, datagram.clone()));
        Some(datagram)
    }

    fn on_departure(&mut self, departure: Departure) {
        self.endpoint.on_departure(departure);
        if let Some((time, _)) = &mut self.leaving {
            *time = departure.left;
        }
    }

    fn journal(&mut self) -> &mut Journal {
        self.settle();
        self.endpoint.journal()
    }
}

#[cfg(test)]
mod tests {
    use rtpbed_common::record::{Departures, LogLine, SENT_LOG};
    use rtpbed_common::wire::rtp::RtpPacket;

    use super::*;

    /// Has a packet whenever it is asked, and logs it as the real senders do.
    #[derive(Default)]
    struct Eager(Departures, Journal);

    impl Endpoint for Eager {
        fn handle_datagram(&mut self, _: Timestamp, _: Timestamp, _: Datagram) {}
        fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
            let packet = RtpPacket::default();
            self.0.settle(&mut self.1);
            self.0.hold(now, LogLine::new(now, &packet));
            let peer = (Ipv4Addr::LOCALHOST, PORT).into();
            Some(Datagram::plain(peer, packet.to_bytes()))
        }
        fn on_departure(&mut self, departure: Departure) {
            self.0.correct(departure);
        }
        fn next_deadline(&self) -> Option<Timestamp> {
            None
        }
        fn close(&mut self, _: Timestamp) {}
        fn is_finished(&self) -> bool {
            false
        }
        fn journal(&mut self) -> &mut Journal {
            self.0.settle(&mut self.1);
            &mut self.1
        }
        fn report(&self, _: &mut Status) {}
    }

    #[test]
    fn the_capture_and_the_log_have_the_time_of_leaving() {
        let us = Timestamp::from_micros;
        let mut recorded = Recorded::new(Box::<Eager>::default(), End::Source);
        recorded.poll_transmit(us(100));
        let (handed, left) = (us(110), us(140));
        recorded.on_departure(Departure { handed, left });
        recorded.poll_transmit(us(200));

        let log = recorded.journal().text(SENT_LOG);
        let logged = Vec::from_iter(log.lines().map(|line| &line[..8]));
        assert_eq!(logged, ["0.000140", "0.000200"]);
        let files = recorded.journal().drain();
        let mut file = Vec::new();
        let chunk = files.iter().find(|chunk| chunk.name == FILES[0]);
        chunk.unwrap().records.encode(false, &mut file);
        // A record has a header of 16 bytes, and then those of IP, UDP and RTP.
        let records = file[24..].chunks(16 + 40);
        let nanos = records.map(|record| u32::from_le_bytes(record[4..8].try_into().unwrap()));
        assert_eq!(Vec::from_iter(nanos), [140_000, 200_000]);
    }
}
