//! What a controller is told and what it answers. The crate `rtpbed` re-exports all of this.

use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::{Bitrate, DataSize, Timestamp};

use crate::source::RateRange;

/// What became of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// It arrived.
    Arrived(Arrival),
    /// It had not arrived when a later one had.
    Lost,
    /// It was given as lost before, and has arrived after all.
    Late(Arrival),
}

/// How a packet arrived.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Arrival {
    /// When, if the receiver could say. The clock runs at the sender's rate but has an unknown offset.
    pub time: Option<Timestamp>,
    /// Its ECN bits.
    pub ecn: Ecn,
}

impl Arrival {
    /// An arrival at `time`, without ECN.
    pub fn at(time: Timestamp) -> Self {
        let (time, ecn) = (Some(time), Ecn::NotEct);
        Self { time, ecn }
    }
}

/// What a packet carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum PacketKind {
    /// Part of a video frame.
    #[default]
    Video,
    /// The audio of a group.
    Audio,
    /// A retransmission.
    Retransmission,
    /// An FEC repair packet.
    Fec,
    /// Nothing: it fills a probe cluster or the padding rate.
    Padding,
}

/// One packet that feedback has reported. Each is reported once, and again only as [`Fate::Late`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct PacketResult {
    /// Its place among the packets sent, from 0. It never wraps.
    pub number: u64,
    /// When it was sent.
    pub sent: Timestamp,
    /// Its RTP payload, which is what every rate of a controller counts.
    pub size: DataSize,
    /// What became of it.
    pub fate: Fate,
    /// What it carried.
    pub kind: PacketKind,
    /// The [`ProbeCluster::id`] of the cluster that it was sent in, if any.
    pub cluster: Option<u32>,
}

impl PacketResult {
    /// Packet `number`, which was `sent` with this `size` of payload.
    pub fn new(number: u64, sent: Timestamp, size: DataSize, fate: Fate) -> Self {
        Self {
            number,
            sent,
            size,
            fate,
            kind: PacketKind::Video,
            cluster: None,
        }
    }
}

/// One feedback packet, whatever its format was.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Feedback {
    /// What is new in it, in the order of sending. Never empty. Packets whose feedback was lost are left out.
    pub packets: Vec<PacketResult>,
    /// When the receiver made it, on the clock of the arrival times.
    pub reported: Timestamp,
    /// The round-trip time of its last packet, less the time that the receiver held the report.
    pub rtt: Option<Duration>,
}

impl Feedback {
    /// Feedback on `packets` that the receiver made at `reported`. It gives no round-trip time until that is set.
    pub fn new(packets: Vec<PacketResult>, reported: Timestamp) -> Self {
        Self {
            packets,
            reported,
            rtt: None,
        }
    }
}

/// The sender as a controller sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Context {
    /// The present time.
    pub now: Timestamp,
    /// The payload that waits in the pacer's queue.
    pub queued: DataSize,
    /// How long the oldest of it has waited.
    pub queue_age: Duration,
    /// The payload sent after the newest packet that feedback has reported.
    pub in_flight: DataSize,
    /// The smoothed round-trip time, once there is one.
    pub rtt: Option<Duration>,
}

impl Context {
    /// A sender at `now` with nothing queued or in flight, and no round-trip time yet.
    pub fn at(now: Timestamp) -> Self {
        Self {
            now,
            queued: DataSize::ZERO,
            queue_age: Duration::ZERO,
            in_flight: DataSize::ZERO,
            rtt: None,
        }
    }
}

/// What a controller asks of the sender.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Decision {
    /// The rate for the source to make.
    pub target: Bitrate,
    /// The rate at which packets leave the queue.
    pub pacing: Bitrate,
    /// The maximum payload in flight, if there is a limit. A full window still lets a packet out every 200 ms.
    pub window: Option<DataSize>,
    /// The rate on the wire, headers included, up to which padding is added while the queue is empty.
    pub padding: Bitrate,
    /// How far the pacer may run ahead of its rate, so that a frame's packets leave in a burst.
    pub burst: Duration,
}

impl Decision {
    /// A decision with these two rates, and no window, padding or bursts.
    pub fn new(target: Bitrate, pacing: Bitrate) -> Self {
        Self {
            target,
            pacing,
            window: None,
            padding: Bitrate::ZERO,
            burst: Duration::ZERO,
        }
    }
}

/// A short train of packets at a rate of its own, by which a controller measures the path.
///
/// It is made of the packets that wait in the pacer, and of padding when none does.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct ProbeCluster {
    /// The controller's name for it, which comes back in [`PacketResult::cluster`].
    pub id: u32,
    /// Its rate on the wire: each packet counts with [`Setup::overhead`].
    pub rate: Bitrate,
    /// Its minimum length in time, of at most a second.
    pub duration: Duration,
    /// Its minimum length in packets, of at most 1,000.
    pub packets: u32,
}

impl ProbeCluster {
    /// A cluster of at least 15 ms and 5 packets, as libwebrtc's are.
    pub fn new(id: u32, rate: Bitrate) -> Self {
        Self {
            id,
            rate,
            duration: Duration::from_millis(15),
            packets: 5,
        }
    }
}

/// A frame that the source has made.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct EncodedFrame {
    /// The payload of its packets.
    pub size: DataSize,
    /// Whether it is a key frame.
    pub key: bool,
    /// The rate that the source was asked for.
    pub target: Bitrate,
    /// Its picture's mean absolute difference in luma, where the source has pictures: from the motion-compensated
    /// previous picture by default, and from the encoded picture with the flow's `mad = "reconstruction"`.
    pub mad: Option<f64>,
}

impl EncodedFrame {
    /// A frame of `size` that is no key frame, made for the rate `target`.
    pub fn new(size: DataSize, target: Bitrate) -> Self {
        Self {
            size,
            key: false,
            target,
            mad: None,
        }
    }
}

/// How often a controller wants feedback. A flow's own keys take precedence.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cadence {
    /// The longest time between reports.
    pub interval: Duration,
    /// A report is also sent once this many packets wait for one.
    pub packets: Option<u32>,
    /// Whether one is also sent at the end of each frame.
    pub per_frame: bool,
}

impl Cadence {
    /// A report every `interval`.
    pub fn every(interval: Duration) -> Self {
        Self {
            interval,
            packets: None,
            per_frame: false,
        }
    }
}

/// A congestion controller. The sender tells it of events, and then asks for its decision.
pub trait Controller: Send {
    /// Takes a feedback packet.
    fn on_feedback(&mut self, feedback: &Feedback, context: &Context);

    /// What to do now.
    fn decision(&self) -> Decision;

    /// The next probe cluster that it wants sent. After each event this is called until it gives `None`.
    ///
    /// Clusters are sent in turn. Of more than 8 that wait, or after 5 s of waiting, the oldest is dropped.
    fn poll_probe(&mut self) -> Option<ProbeCluster> {
        None
    }

    /// Learns when the flow begins. This is the first event.
    fn on_start(&mut self, _context: &Context) {}

    /// Learns that a packet with this much payload has left.
    fn on_sent(&mut self, _size: DataSize, _context: &Context) {}

    /// Learns that the source is about to make a frame, at the target that is decided next.
    fn before_frame(&mut self, _context: &Context) {}

    /// Learns what the source made. The context does not count it as queued yet.
    fn on_frame(&mut self, _frame: &EncodedFrame, _context: &Context) {}

    /// Learns that the flow has reached one of its `pause`s. What is queued still leaves, and feedback still comes.
    fn on_pause(&mut self, _context: &Context) {}

    /// Learns that the pause is over, before the next frame is made.
    fn on_resume(&mut self, _context: &Context) {}

    /// Learns the range and start rate of those flows of its group that are now active, before their next frame.
    ///
    /// The [`Setup`] that it was built with has a range that spans all of these. A lone flow gets no such event.
    fn on_streams_changed(&mut self, _setup: &Setup, _context: &Context) {}

    /// Learns by how many bit/s each second a router wants the rate changed. The sender never calls this itself:
    /// only the side channel of `paqm` does. It is in this trait because a release had it here.
    #[doc(hidden)]
    fn on_router_advice(&mut self, _change: f64, _context: &Context) {}

    /// When [`Controller::on_timeout`] is next to be called.
    fn next_timeout(&self) -> Option<Timestamp> {
        None
    }

    /// Learns that its timeout has come. It must then move or clear it.
    fn on_timeout(&mut self, _context: &Context) {}

    /// Its inner state for `controller.csv`: the same names each time, with units in them. NaN is "unknown".
    fn state(&self) -> Vec<(&str, f64)> {
        Vec::new()
    }

    /// How often it wants feedback. A change reaches the receiver with the next sender report.
    fn cadence(&self) -> Cadence {
        Cadence::every(Duration::from_millis(100))
    }

    /// The flow has sent its last packet. [`Controller::failure`] is asked once more afterwards.
    fn on_stop(&mut self, _context: &Context) {}

    /// Why it cannot go on, if it cannot. The run then ends with this message.
    fn failure(&self) -> Option<&str> {
        None
    }
}

/// What a controller knows of its flow.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Setup {
    /// The largest payload of a packet.
    pub max_payload: DataSize,
    /// The RTP, UDP and IPv4 headers on each packet, without any of QUIC. Probe clusters and the padding rate count them.
    pub overhead: DataSize,
    /// The ECN bits on the packets.
    pub ecn: Ecn,
    /// The flow's own `feedback_interval`, if it has one.
    pub feedback_interval: Option<Duration>,
    /// Whether time is virtual, and stands still while the controller works.
    pub virtual_time: bool,
    /// The rates that its source can make.
    pub range: RateRange,
    /// The flow's `rate`, or else the minimum rate: where to start.
    pub start_rate: Bitrate,
    /// The source's frames a second.
    pub fps: f64,
    /// The flow's weight against others.
    pub priority: f64,
    /// The flow's `pacing_factor`, for controllers whose text gives no pacing rate.
    pub pacing_factor: f64,
    /// Whether the source slows down by itself while the sender's queue is long.
    pub(crate) source_drains: bool,
    /// Whether a screen is being shared.
    pub(crate) has_screen: bool,
    /// The packets a second of a group's audio, and their payload rate.
    pub(crate) audio: (f64, Bitrate),
}

/// A video flow with every key at its default, in virtual time.
impl Default for Setup {
    fn default() -> Self {
        Self {
            max_payload: DataSize::from_bytes(1_188),
            ecn: Ecn::NotEct,
            feedback_interval: None,
            virtual_time: true,
            range: RateRange::DEFAULT,
            start_rate: RateRange::DEFAULT.min,
            fps: 30.0,
            priority: 1.0,
            pacing_factor: 1.5,
            overhead: DataSize::from_bytes(40),
            source_drains: false,
            has_screen: false,
            audio: (0.0, Bitrate::ZERO),
        }
    }
}
