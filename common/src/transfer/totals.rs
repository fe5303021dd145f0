//! The counts of a flow's connections, added up into rows of `transport.csv`.

use std::time::Duration;

use crate::record::tables::Transport;
use crate::{DataSize, Millis, Timestamp};

/// What a transport knows of one connection.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    /// Bytes sent, retransmissions included.
    pub sent: DataSize,
    /// Packets sent.
    pub packets: u64,
    /// Packets sent again, or declared lost.
    pub retransmitted: u64,
    /// Its smoothed round-trip time and its window, while it is established.
    pub path: Option<(Duration, DataSize)>,
}

/// The sums over connections that have ended.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals(Counts);

impl Totals {
    /// Adds a connection that has ended.
    pub fn add(&mut self, counts: Counts) {
        self.0.sent += counts.sent;
        self.0.packets += counts.packets;
        self.0.retransmitted += counts.retransmitted;
    }

    /// The row for these totals and the connections that are still there.
    pub fn row(mut self, time: Timestamp, present: impl Iterator<Item = Counts>) -> Transport {
        let paths: Vec<_> = present
            .inspect(|counts| self.add(*counts))
            .filter_map(|counts| counts.path)
            .collect();
        let connections = paths.len() as u32;
        let rtt = paths
            .iter()
            .map(|(rtt, _)| *rtt)
            .sum::<Duration>()
            .checked_div(connections);
        Transport {
            time,
            connections,
            sent_bytes: self.0.sent,
            sent_packets: self.0.packets,
            retransmitted_packets: self.0.retransmitted,
            rtt_ms: rtt.map(Millis::millis),
            cwnd_bytes: paths.iter().map(|(_, window)| *window).sum(),
        }
    }
}
