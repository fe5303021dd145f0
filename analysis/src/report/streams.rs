//! The tables of a capture's streams and of their RTCP.

use rtpbed_common::settings::Value;

use super::table::{Table, number, word};
use crate::metrics::streams::StreamSummary;

pub(super) fn paths(streams: &[StreamSummary]) -> Table {
    let mut table = Table::new(
        5,
        [
            "stream",
            "role",
            "call",
            "direction",
            "path",
            "packets",
            "padding",
        ],
    );
    for stream in streams {
        let name = if stream.flow.starts_with(&stream.ssrc.to_string()) {
            stream.flow.clone()
        } else {
            format!("{} of {}", stream.ssrc, stream.flow)
        };
        let path = stream
            .paths
            .first()
            .map(|[from, to]| match stream.paths.len() - 1 {
                0 => format!("{from} > {to}"),
                more => format!("{from} > {to}, and {more} more"),
            });
        table.row([
            name,
            word(stream.role.map(|role| format!("{role:?}").to_lowercase())),
            stream.call.to_string(),
            stream.direction.show(),
            word(path),
            stream.packets.to_string(),
            stream.padding_packets.to_string(),
        ]);
    }
    table
}

pub(super) fn rtcp(streams: &[StreamSummary]) -> Table {
    let head = [
        "RTCP of",
        "SR",
        "RR",
        "reported lost",
        "jitter ms",
        "round trip ms",
        "NACK",
        "PLI",
        "FIR",
        "REMB kbit/s",
        "transport-wide",
        "RFC 8888",
    ];
    let mut table = Table::new(1, head);
    for (stream, rtcp) in streams
        .iter()
        .filter_map(|stream| Some((stream, stream.rtcp.as_ref()?)))
    {
        table.row([
            stream.flow.clone(),
            rtcp.sender_reports.to_string(),
            rtcp.reception_reports.to_string(),
            word(rtcp.packets_lost),
            number(rtcp.jitter_ms.map(|jitter| jitter.mean), 1.0, 1),
            number(rtcp.round_trip_ms.map(|time| time.mean), 1.0, 1),
            rtcp.nack.to_string(),
            rtcp.pli.to_string(),
            rtcp.fir.to_string(),
            number(rtcp.remb_bps.map(|rate| rate.mean), 1e-3, 0),
            rtcp.transport_wide.to_string(),
            rtcp.rfc8888.to_string(),
        ]);
    }
    table.pruned()
}
