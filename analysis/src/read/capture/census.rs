//! How much of a capture was not understood, and what it looks like.

use std::collections::BTreeMap;

use etherparse::IpNumber;

use super::datagram::Datagram;
use super::turn;

const ZOOM_PORTS: std::ops::RangeInclusive<u16> = 8801..=8810;
const TLS_PORTS: [u16; 2] = [443, 5349];

/// Counts of the packets that were not read, by what they look like.
#[derive(Debug, Default)]
pub(super) struct Census {
    pub(super) frames: u64,
    unread: BTreeMap<&'static str, u64>,
}

impl Census {
    pub(super) fn add(&mut self, looks: &'static str, count: u64) {
        if count > 0 {
            *self.unread.entry(looks).or_default() += count;
        }
    }

    /// A datagram that is neither RTP nor RTCP. A call's own STUN and DTLS hold no media, so nothing of it is missed.
    pub(super) fn udp(&mut self, datagram: &Datagram<'_>) {
        let ports = [datagram.route.from.port(), datagram.route.to.port()];
        let looks = match datagram.payload {
            bytes if turn::is_stun(bytes) => return,
            [20..=25, 0xfe, ..] => return,
            _ if ports.iter().any(|port| ZOOM_PORTS.contains(port)) => "Zoom's own framing",
            _ if ports.contains(&53) || ports.contains(&5353) => "DNS",
            [0x40..=0xff, ..] if ports.contains(&443) => "QUIC",
            [0x20..=0x3f, ..] => "DTLS 1.3 or other UDP",
            _ => "other UDP",
        };
        self.add(looks, 1);
    }

    pub(super) fn tcp(&mut self, data: &Datagram<'_>) {
        let ports = [data.route.from.port(), data.route.to.port()];
        let is_tls = matches!(data.payload, [20..=23, 3, ..])
            || ports.iter().any(|port| TLS_PORTS.contains(port));
        self.add(
            if is_tls {
                "TLS, which hides any TURN or RTP in it"
            } else {
                "other TCP"
            },
            1,
        );
    }

    pub(super) fn ip(&mut self, protocol: IpNumber) {
        let looks = match protocol {
            IpNumber::ICMP | IpNumber::IPV6_ICMP => "ICMP",
            IpNumber::ENCAPSULATING_SECURITY_PAYLOAD => "IPsec",
            _ => "other IP protocols",
        };
        self.add(looks, 1);
    }

    pub(super) fn warning(&self) -> Option<String> {
        let mut kinds = Vec::from_iter(&self.unread);
        kinds.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        let kinds = Vec::from_iter(
            kinds
                .into_iter()
                .map(|(looks, count)| format!("{count} {looks}")),
        );
        let unread: u64 = self.unread.values().sum();
        (unread > 0).then(|| {
            format!(
                "{unread} of {} packets were not understood: {}",
                self.frames,
                kinds.join("; ")
            )
        })
    }
}
