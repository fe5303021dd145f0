//! The streams of a capture: their calls, paths and roles, and what their RTCP says.

use std::net::SocketAddr;

use rtpbed_common::Millis;
use rtpbed_common::record::Direction;
use rtpbed_common::wire::Ssrc;
use serde::{Deserialize, Serialize};

use super::Scope;
use crate::run::{Flow, Packets, Report, StreamRole};
use crate::stats::Stats;
use crate::window::Window;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/captures.md` defines"
)]
pub struct StreamSummary {
    pub flow: String,
    pub ssrc: Ssrc,
    pub call: usize,
    pub direction: Direction,
    pub role: Option<StreamRole>,
    pub paths: Vec<[SocketAddr; 2]>,
    pub clock_rate: Option<u32>,
    pub srtp_tag_bytes: Option<u64>,
    pub packets: usize,
    pub padding_packets: usize,
    pub rtcp: Option<RtcpMetrics>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/captures.md` defines"
)]
pub struct RtcpMetrics {
    pub sender_reports: usize,
    pub reception_reports: usize,
    pub packets_lost: Option<i32>,
    pub jitter_ms: Option<Stats>,
    pub round_trip_ms: Option<Stats>,
    pub nack: usize,
    pub packets_nacked: usize,
    pub pli: usize,
    pub fir: usize,
    pub remb_bps: Option<Stats>,
    pub transport_wide: usize,
    pub rfc8888: usize,
}

impl RtcpMetrics {
    fn of(reports: &[Report], clock_rate: Option<u32>) -> Self {
        let count = |is: fn(&&Report) -> bool| reports.iter().filter(is).count();
        let values = |value: fn(&Report) -> Option<f64>| reports.iter().filter_map(value);
        let blocks = reports.iter().filter_map(|report| {
            if let Report::Reception(block) = report {
                Some(block)
            } else {
                None
            }
        });
        Self {
            sender_reports: count(|report| matches!(report, Report::Sender)),
            reception_reports: blocks.clone().count(),
            packets_lost: blocks.clone().next_back().map(|block| block.total_lost),
            jitter_ms: clock_rate.filter(|rate| *rate > 0).and_then(|rate| {
                Stats::of(blocks.map(|block| 1e3 * f64::from(block.jitter) / f64::from(rate)))
            }),
            round_trip_ms: Stats::of(values(|report| {
                if let Report::RoundTrip(time) = report {
                    Some(time.millis())
                } else {
                    None
                }
            })),
            nack: count(|report| matches!(report, Report::Nack { .. })),
            packets_nacked: reports
                .iter()
                .map(|report| {
                    if let Report::Nack { packets } = report {
                        *packets
                    } else {
                        0
                    }
                })
                .sum(),
            pli: count(|report| matches!(report, Report::Pli)),
            fir: count(|report| matches!(report, Report::Fir)),
            remb_bps: Stats::of(values(|report| {
                if let Report::Remb { bps } = report {
                    Some(*bps)
                } else {
                    None
                }
            })),
            transport_wide: count(|report| matches!(report, Report::TransportWide)),
            rfc8888: count(|report| matches!(report, Report::Rfc8888)),
        }
    }
}

impl StreamSummary {
    /// Those of every captured flow: its own, and then that of its retransmissions.
    pub(crate) fn all(scope: Scope<'_>) -> Vec<Self> {
        scope
            .run
            .flows
            .iter()
            .filter_map(|flow| Self::of(flow, scope.window))
            .flatten()
            .collect()
    }

    fn of(flow: &Flow, window: Window) -> Option<impl Iterator<Item = Self>> {
        let captured = flow.captured.as_ref()?;
        let counts = |packets: &Packets| {
            let sizes = match flow.has_sender {
                true => Vec::from_iter(
                    window
                        .slice(&packets.sent, |packet| packet.time)
                        .iter()
                        .map(|packet| packet.payload),
                ),
                false => Vec::from_iter(
                    window
                        .slice(&packets.arrivals, |arrival| arrival.time)
                        .iter()
                        .map(|arrival| arrival.payload),
                ),
            };
            (sizes.len(), sizes.iter().filter(|size| **size == 0).count())
        };
        let (packets, padding_packets) = counts(&flow.packets);
        let within = |reports: &Vec<_>| {
            Vec::from_iter(
                reports
                    .iter()
                    .filter(|(time, _)| window.contains(*time))
                    .map(|(_, report)| *report),
            )
        };
        let own = Self {
            flow: flow.name().to_owned(),
            ssrc: flow.ssrc?,
            call: flow.call? + 1,
            direction: flow.info.direction,
            role: captured.role,
            paths: captured
                .sighting
                .routes
                .iter()
                .map(|route| [route.from, route.to])
                .collect(),
            clock_rate: captured.clock_rate,
            srtp_tag_bytes: captured.sighting.tag.map(|tag| tag.bytes()),
            packets,
            padding_packets,
            rtcp: captured
                .reports
                .as_ref()
                .map(|reports| RtcpMetrics::of(&within(reports), captured.clock_rate)),
        };
        let repair = flow.repairs.as_ref().map(|repairs| {
            let (packets, padding_packets) = counts(&repairs.packets);
            let role = if padding_packets == packets && packets > 0 {
                StreamRole::Padding
            } else {
                StreamRole::Retransmission
            };
            Self {
                ssrc: repairs.ssrc,
                role: Some(role),
                packets,
                padding_packets,
                rtcp: None,
                ..own.clone()
            }
        });
        Some([own].into_iter().chain(repair))
    }
}
