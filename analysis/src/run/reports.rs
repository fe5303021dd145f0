//! What the RTCP in a capture says about each stream.

use std::collections::HashMap;
use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::wire::rtcp::{Message, ReportBlock};
use rtpbed_common::wire::{Packet, Ssrc};

use super::Flow;
use crate::read::capture::{Control, be32, rtcp_packets};

/// RTCP about a stream may come this long after its last packet.
const AFTERMATH: Duration = Duration::from_secs(10);

/// One thing that was said about a stream.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Report {
    Sender,
    Reception(ReportBlock),
    /// From the capturing host to the receiver and back.
    RoundTrip(Duration),
    Nack {
        packets: usize,
    },
    Pli,
    Fir,
    Remb {
        bps: f64,
    },
    TransportWide,
    Rfc8888,
}

/// In the order of the capture.
pub(crate) type Reports = Vec<(Timestamp, Report)>;

/// The messages of an RTCP datagram. A packet that cannot be read does not take the others with it.
pub(super) fn messages(control: &Control) -> impl Iterator<Item = Message> {
    rtcp_packets(&control.bytes).flat_map(|packet| match Packet::parse(packet.to_vec().into()) {
        Ok(Packet::Rtcp(messages)) => messages,
        _ => Vec::new(),
    })
}

/// The streams of a REMB packet, each with its estimate (draft-alvestrand-rmcat-remb-03, section 2.2).
fn remb(packet: &[u8]) -> Option<impl Iterator<Item = (Ssrc, Report)>> {
    let is_remb = packet[0] & 0x1f == 15 && packet[1] == 206 && packet.get(12..16) == Some(b"REMB");
    let word = be32(packet, 16).filter(|_| is_remb)?;
    let bps = f64::from(word & 0x3_ffff) * 2f64.powi((word >> 18 & 0x3f) as i32);
    let ssrcs = (0..(word >> 24) as usize).map_while(move |at| be32(packet, 20 + 4 * at));
    Some(ssrcs.map(move |ssrc| (Ssrc(ssrc), Report::Remb { bps })))
}

/// Gives each captured flow what `controls` say about it.
pub(super) fn attach(flows: &mut [Flow], controls: &[Control]) {
    let mut by_ssrc: HashMap<_, Vec<usize>> = HashMap::new();
    flows
        .iter()
        .enumerate()
        .for_each(|(at, flow)| by_ssrc.entry(flow.ssrc).or_default().push(at));
    // The capture's own time of each sender report, so that a round trip needs no host's clock.
    let mut sent_at = HashMap::new();
    for control in controls {
        let mut reports = Vec::from_iter(rtcp_packets(&control.bytes).filter_map(remb).flatten());
        for message in messages(control) {
            match message {
                Message::SenderReport(report) => {
                    sent_at.insert(
                        (control.route.hosts(), report.ssrc, report.time().0),
                        control.time,
                    );
                    reports.push((report.ssrc, Report::Sender));
                }
                Message::ReceiverReport(_, blocks) => {
                    for block in blocks {
                        let round_trip = block.last_report.and_then(|(echo, held)| {
                            (control.time
                                - *sent_at.get(&(control.route.hosts(), block.ssrc, echo.0))?)
                            .checked_sub(held)
                        });
                        reports.push((block.ssrc, Report::Reception(block)));
                        reports
                            .extend(round_trip.map(|time| (block.ssrc, Report::RoundTrip(time))));
                    }
                }
                Message::Nack(_, ssrc, lost) => reports.push((
                    ssrc,
                    Report::Nack {
                        packets: lost.len(),
                    },
                )),
                Message::Pli(_, ssrc) => reports.push((ssrc, Report::Pli)),
                Message::Fir(_, ssrc, _) => reports.push((ssrc, Report::Fir)),
                Message::Twcc(report) => reports.push((report.media, Report::TransportWide)),
                Message::Ccfb(report) => reports.extend(
                    report
                        .blocks
                        .iter()
                        .map(|block| (block.ssrc, Report::Rfc8888)),
                ),
                _ => {}
            }
        }
        for (ssrc, report) in reports {
            // Where calls or legs share an SSRC, the hosts and then the time tell whose it is.
            let fit = |at: &&usize| {
                let mut routes = flows[**at]
                    .captured
                    .iter()
                    .flat_map(|captured| &captured.sighting.routes);
                let is_current = flows[**at]
                    .active
                    .iter()
                    .any(|span| (span.from..span.to + AFTERMATH).contains(&control.time));
                (
                    routes.any(|route| route.hosts() == control.route.hosts()),
                    is_current,
                )
            };
            let at = by_ssrc
                .get(&Some(ssrc))
                .and_then(|places| places.iter().max_by_key(fit));
            if let Some(captured) = at.and_then(|at| flows[*at].captured.as_mut()) {
                captured
                    .reports
                    .get_or_insert_default()
                    .push((control.time, report));
            }
        }
    }
}
