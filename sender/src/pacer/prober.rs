//! When the packets of probe clusters are due. Sizes are those on the wire.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::{Bitrate, DataSize, Timestamp};

use crate::control::ProbeCluster;
use crate::source::RateRange;

pub(crate) const MAX_PROBE_DURATION: Duration = Duration::from_secs(1);
pub(crate) const MAX_PROBE_PACKETS: u32 = 1_000;
const MAX_WAITING: usize = 8;
/// A cluster that could not be sent in this time was meant for a path that may have changed since.
const TIMEOUT: Duration = Duration::from_secs(5);
/// A cluster that falls further behind is given up, since the rest would leave as a burst at another rate.
const MAX_LATENESS: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(super) struct Prober {
    /// Each cluster with when it was asked for. The first may be under way.
    clusters: VecDeque<(Timestamp, ProbeCluster)>,
    /// What has been sent of it.
    sent: (DataSize, u32),
    /// When the last probe packet will have left, at its cluster's rate.
    next: Timestamp,
}

impl Prober {
    pub(super) fn add(&mut self, now: Timestamp, mut cluster: ProbeCluster) {
        cluster.rate = cluster
            .rate
            .max(*RateRange::LIMITS.start())
            .min(*RateRange::LIMITS.end());
        cluster.duration = cluster.duration.min(MAX_PROBE_DURATION);
        cluster.packets = cluster.packets.min(MAX_PROBE_PACKETS);
        if self.clusters.len() == MAX_WAITING {
            self.end_cluster();
        }
        self.clusters.push_back((now, cluster));
    }

    /// When the next probe packet is due, and the rate of its cluster.
    pub(super) fn due(&self) -> Option<(Timestamp, Bitrate)> {
        self.clusters
            .front()
            .map(|(asked, cluster)| (self.next.max(*asked), cluster.rate))
    }

    /// Drops the clusters that can no longer be sent as they were asked for.
    pub(super) fn expire(&mut self, now: Timestamp) {
        while self
            .clusters
            .front()
            .is_some_and(|(asked, _)| match self.sent.1 {
                0 => *asked + TIMEOUT < now,
                _ => self.next + MAX_LATENESS < now,
            })
        {
            self.end_cluster();
        }
    }

    /// Counts a packet that leaves at `now`, and gives the id of its cluster if one is due or under way.
    pub(super) fn on_sent(&mut self, now: Timestamp, size: DataSize) -> Option<u32> {
        let &(_, cluster) = self
            .clusters
            .front()
            .filter(|_| self.sent.1 > 0 || self.next <= now)?;
        // From the first packet on, the schedule does not depend on when the sender woke.
        self.next = if self.sent.1 == 0 { now } else { self.next } + size / cluster.rate;
        self.sent = (self.sent.0 + size, self.sent.1 + 1);
        if self.sent.0 >= cluster.rate * cluster.duration && self.sent.1 >= cluster.packets {
            self.end_cluster();
        }
        Some(cluster.id)
    }

    fn end_cluster(&mut self) {
        self.clusters.pop_front();
        self.sent = (DataSize::ZERO, 0);
    }
}
