//! The queue between the encoders and the socket, drained at an even rate, with probe clusters and padding.

mod holdups;
mod prober;
mod queues;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rtpbed_common::{Bitrate, DataSize, Timestamp, earliest};

use crate::control::{Decision, ProbeCluster, Setup};
use holdups::Holdups;
use prober::Prober;
pub(crate) use prober::{MAX_PROBE_DURATION, MAX_PROBE_PACKETS};
pub(crate) use queues::Outgoing;
use queues::Queues;

/// After a late wake-up the pacer makes up this much of its schedule, so that its mean rate holds but a long
/// stall is not followed by a long burst.
const MAX_CATCH_UP: Duration = Duration::from_millis(10);
/// With headroom the mean rate holds anyway, so it makes up no more than a timer's usual error. A burst of a
/// millisecond is enough to be marked by an L4S queue.
const MAX_CATCH_UP_WITH_HEADROOM: Duration = Duration::from_micros(200);
/// The minimum pacing rate over the target that counts as headroom.
const HEADROOM: f64 = 1.25;
/// A full window still lets a packet out this often, so that feedback that was lost cannot stop a flow for good.
const KEEPALIVE_INTERVAL: Duration = Duration::from_millis(200);
/// What leaves ahead of the schedule, as probes and audio do, is made up for during at most this long.
const MAX_DEBT: Duration = Duration::from_millis(500);
/// A packet of padding holds this long's worth of its rate, within the bounds of a payload.
const PADDING_SPAN: Duration = Duration::from_millis(3);
const MIN_PADDING: DataSize = DataSize::from_bytes(200);

/// What is to be sent.
#[derive(Debug)]
pub(crate) enum Content {
    Packet(Outgoing),
    /// A packet of padding with this much payload.
    Padding(DataSize),
}

/// A packet that the pacer lets go.
#[derive(Debug)]
pub(crate) struct Release {
    pub(crate) due: Timestamp,
    pub(crate) cluster: Option<u32>,
    pub(crate) content: Content,
}

#[derive(Debug)]
pub(crate) struct Pacer {
    queues: Queues,
    prober: Prober,
    /// The headers on each packet, and the largest payload.
    overhead: DataSize,
    max_payload: DataSize,
    /// Whether the controller's window is full.
    held: bool,
    /// Whether the transport below can take no packet.
    blocked: bool,
    /// Whether probes and padding may be sent.
    may_fill: bool,
    /// When the last of those three stopped being in the way.
    opened: Timestamp,
    holdups: Holdups,
    rate: Bitrate,
    burst: Duration,
    max_catch_up: Duration,
    /// The last packet's place in the schedule, and its size.
    last: (Timestamp, DataSize),
    /// The next place in the schedule. The gap follows from the present rate, so that a new one takes effect at once.
    slot: Timestamp,
    /// When the rate was last set: a higher one does not make a packet due in the past.
    not_before: Timestamp,
    padding: Bitrate,
    /// When all that was sent will have left, at the padding rate.
    padded_until: Timestamp,
}

impl Pacer {
    pub(crate) fn new(rate: Bitrate, setup: &Setup) -> Self {
        Self {
            queues: Queues::default(),
            prober: Prober::default(),
            overhead: setup.overhead,
            max_payload: setup.max_payload,
            held: false,
            blocked: false,
            may_fill: false,
            opened: Timestamp::default(),
            holdups: Holdups::default(),
            rate,
            burst: Duration::ZERO,
            max_catch_up: MAX_CATCH_UP,
            last: Default::default(),
            slot: Timestamp::default(),
            not_before: Timestamp::default(),
            padding: Bitrate::ZERO,
            padded_until: Timestamp::default(),
        }
    }

    /// Takes all of a decision but its window.
    pub(crate) fn configure(&mut self, now: Timestamp, decision: &Decision) {
        self.not_before = self.paced_due().map_or(now, |due| due.min(now));
        (self.rate, self.burst) = (decision.pacing, decision.burst.min(MAX_DEBT));
        self.schedule();
        self.max_catch_up = match self.rate >= decision.target * HEADROOM {
            true => MAX_CATCH_UP_WITH_HEADROOM,
            false => MAX_CATCH_UP,
        };
        if std::mem::replace(&mut self.padding, decision.padding) == Bitrate::ZERO {
            self.padded_until = now;
        }
    }

    pub(crate) fn add_probe(&mut self, now: Timestamp, cluster: ProbeCluster) {
        self.prober.add(now, cluster);
    }

    pub(crate) fn push(&mut self, ready: Timestamp, outgoing: Outgoing) {
        self.queues.push(ready, outgoing);
    }

    pub(crate) fn set_held(&mut self, now: Timestamp, held: bool) {
        // Time spent behind a full window earns no credit, or its opening would release a burst.
        if std::mem::replace(&mut self.held, held) && !held {
            (self.not_before, self.opened) = (now, now);
        }
    }

    pub(crate) fn set_blocked(&mut self, now: Timestamp, blocked: bool) {
        if std::mem::replace(&mut self.blocked, blocked) && !blocked {
            self.holdups.add(now - self.paced_due().unwrap_or(now));
            (self.not_before, self.opened) = (now, now);
        }
    }

    /// Allows probes and padding from `now` on, or stops them.
    pub(crate) fn set_may_fill(&mut self, now: Timestamp, may_fill: bool) {
        if !std::mem::replace(&mut self.may_fill, may_fill) && may_fill {
            self.opened = now;
        }
    }

    pub(crate) fn clear(&mut self) {
        self.queues = Queues::default();
    }

    /// How long the oldest video has waited.
    pub(crate) fn age(&self, now: Timestamp) -> Duration {
        self.queues
            .video_ready()
            .map_or(Duration::ZERO, |ready| now - ready)
    }

    /// The payload that is waiting.
    pub(crate) fn queued(&self) -> DataSize {
        self.queues.size()
    }

    /// The payload that must leave until the video of `stream` has.
    pub(crate) fn queued_until(&self, stream: usize) -> DataSize {
        self.queues.size_until(stream)
    }

    /// The time that this will take, at the pacing rate or what the transport lets through.
    pub(crate) fn backlog(&self, stream: usize) -> Duration {
        let queued = self.queued_until(stream);
        (queued / self.rate).saturating_add(self.holdups.expected(queued))
    }

    /// Whether a packet waits that the transport could take.
    pub(crate) fn has_packets(&self) -> bool {
        !self.blocked
            && self
                .queues
                .paced_ready()
                .or(self.queues.audio_ready())
                .is_some()
    }

    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        let paced = || {
            self.probe_due()
                .map(|(due, _)| due)
                .or_else(|| self.paced_due())
                .or_else(|| self.padding_due())
        };
        earliest([self.queues.audio_ready(), paced()]).filter(|_| !self.blocked)
    }

    fn schedule(&mut self) {
        self.slot = self.last.0 + self.last.1 / self.rate;
    }

    fn paced_due(&self) -> Option<Timestamp> {
        let ready = self.queues.paced_ready()?;
        let due = match self.held {
            true => self.slot.max(self.last.0 + KEEPALIVE_INTERVAL),
            false => self.slot - self.burst,
        };
        Some(due.max(ready).max(self.not_before))
    }

    fn probe_due(&self) -> Option<(Timestamp, Bitrate)> {
        let (due, rate) = self.prober.due().filter(|_| self.may_fill && !self.held)?;
        Some((due.max(self.opened), rate))
    }

    fn padding_due(&self) -> Option<Timestamp> {
        (self.padding > Bitrate::ZERO && self.may_fill && !self.held)
            .then(|| self.padded_until.max(self.slot).max(self.opened))
    }

    fn padding_for(&self, rate: Bitrate) -> Content {
        Content::Padding(
            (rate * PADDING_SPAN - self.overhead)
                .max(MIN_PADDING)
                .min(self.max_payload),
        )
    }

    /// The next packet, if it is due. Audio is not paced, and a probe cluster takes the place of the pacing rate.
    pub(crate) fn poll(&mut self, now: Timestamp) -> Option<Release> {
        self.prober.expire(now);
        let mut due = self.next_deadline().filter(|due| *due <= now)?;
        let probe = self.probe_due();
        let content = if let Some(ready) = self.queues.audio_ready().filter(|ready| *ready <= now) {
            due = ready;
            Content::Packet(self.queues.pop_audio()?)
        } else {
            let rate = probe.map_or(self.padding, |(_, rate)| rate);
            match self.queues.pop_paced(now) {
                Some(outgoing) => Content::Packet(outgoing),
                None => self.padding_for(rate),
            }
        };
        let size = match &content {
            Content::Packet(outgoing) => DataSize::of(&outgoing.packet.payload),
            Content::Padding(size) => *size,
        };
        let cluster = probe.and_then(|_| self.prober.on_sent(now, size + self.overhead));
        // Counting from when it was due, not from now, keeps late wake-ups from lowering the rate.
        let start = due.max(now - self.max_catch_up);
        self.last = (start.max(self.slot).min(now + MAX_DEBT), size);
        self.schedule();
        if self.padding > Bitrate::ZERO {
            let debt = (size + self.overhead) / self.padding;
            self.padded_until =
                (self.padded_until.max(now - MAX_CATCH_UP) + debt).min(now + MAX_DEBT.max(debt));
        }
        self.holdups.on_sent(now, size);
        Some(Release {
            due,
            cluster,
            content,
        })
    }
}
