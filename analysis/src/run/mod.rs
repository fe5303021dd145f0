//! A run in memory: its flows with the fate of every packet, and its links.

mod calls;
mod clock;
mod frames;
mod groups;
mod join;
mod link;
mod load;
mod matching;
mod mending;
mod network;
mod path;
mod planned;
mod reconcile;
mod repairs;
mod reported;
mod reports;
mod roles;
mod sequence;
mod side;
mod source;

use std::ops::Range;
use std::time::Duration;

use rtpbed_common::record::tables::{Completion, EcnCounts, Event, Feedback, Transport};
use rtpbed_common::record::{FlowInfo, FlowKind, Manifest};
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::flexfec::CSRC_SIZE;
use rtpbed_common::{Millis, Timestamp};

use crate::Watermarks;
use crate::health::Health;
use crate::playout::Viewing;
use crate::read::table::Column;
use crate::window::{Bins, Grid, MAX_SPAN, Window};
use calls::Captured;
pub use clock::{ClockFit, FlowClock};
pub use frames::FrameClock;
pub(crate) use frames::{Frame, FrameFate, Frames};
pub(crate) use link::Link;
pub(crate) use matching::{Arrival, Fate, Listening, Packets, Sent};
pub(crate) use mending::Mended;
use path::BaseDelay;
pub(crate) use reports::Report;
pub use roles::StreamRole;
pub(crate) use sequence::Order;
pub(crate) use side::GROUP_TARGET;

/// Everything that was read.
#[derive(Debug)]
pub(crate) struct Run {
    /// What to call it.
    pub(crate) title: String,
    /// The folders that it was read from.
    pub(crate) folders: Vec<std::path::PathBuf>,
    pub(crate) manifest: Option<Manifest>,
    pub(crate) watermarks: Watermarks,
    pub(crate) grid: Grid,
    /// From its start until the senders stopped.
    pub(crate) span: Window,
    /// Whether it ended before its time.
    pub(crate) cut_short: bool,
    pub(crate) flows: Vec<Flow>,
    pub(crate) links: Vec<Link>,
    pub(crate) health: Health,
    /// What was dropped, assumed or ambiguous in the input.
    pub(crate) warnings: Vec<String>,
}

impl Run {
    /// The part of `window` that series over all flows cover.
    ///
    /// That is all of it that lies in the run, unless a file joins sessions that are more than a week
    /// apart: then it is the time of the flow with the most packets.
    pub(crate) fn dense(&self, window: Window) -> Window {
        let window = window.and(self.span);
        if window.length() <= MAX_SPAN {
            return window;
        }
        let spans = self.flows.iter().filter_map(|flow| {
            let span = Window::around(flow.active.iter().copied())?.and(window);
            let size = flow.packets.sent.len() + flow.packets.arrivals.len();
            (!span.is_empty()).then_some((size, span))
        });
        let busiest = spans.max_by_key(|(size, _)| *size);
        busiest.map_or(Window::new(window.from, window.from), |(_, span)| span)
    }
}

/// The retransmissions and the FEC of a flow.
#[derive(Debug, Default)]
pub(crate) struct Repairs {
    /// The stream of its retransmissions, or else that of its FEC.
    pub(crate) ssrc: Ssrc,
    /// The retransmissions.
    pub(crate) packets: Packets,
    pub(crate) fec: Option<Packets>,
    /// The missing packets that were made good, in order. Only our own ends record which those are.
    pub(crate) mended: Option<Vec<Mended>>,
}

/// A flow's bytes in each interval. A series is absent if the end that gives it left no record.
#[derive(Debug, Default)]
pub(crate) struct Rates {
    pub(crate) sent: Option<Bins>,
    /// With headers and side streams.
    pub(crate) sent_ip: Option<Bins>,
    /// Duplicates included.
    pub(crate) received: Option<Bins>,
    /// Without duplicates and packets that missed the playout deadline.
    pub(crate) goodput: Option<Bins>,
    /// With headers and side streams.
    pub(crate) received_ip: Option<Bins>,
}

/// How one picture looked to the viewer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PictureScore {
    pub(crate) captured: Timestamp,
    pub(crate) psnr_y_db: f64,
    pub(crate) ssim_y: f64,
    pub(crate) mos: f64,
}

/// One stream, or one TCP or QUIC flow.
#[derive(Debug, Default)]
pub(crate) struct Flow {
    /// Its name and place. For a flow that no manifest describes, the rest is at its default.
    pub(crate) info: FlowInfo,
    /// Unknown for other people's logs.
    pub(crate) kind: Option<FlowKind>,
    pub(crate) ssrc: Option<Ssrc>,
    /// Flows with the same number are one call, and do not compete with each other.
    pub(crate) call: Option<usize>,
    /// Absent unless it is from a capture.
    pub(crate) captured: Option<Captured>,
    /// Its arrivals are from feedback, so its delays count from their minimum and only queuing delay is known.
    pub(crate) is_from_feedback: bool,
    /// When it was sending.
    pub(crate) active: Vec<Window>,
    pub(crate) has_sender: bool,
    pub(crate) has_receiver: bool,
    /// When the receiver was there, if that is known.
    pub(crate) listening: Option<Window>,
    pub(crate) packets: Packets,
    pub(crate) base_delay: BaseDelay,
    pub(crate) repairs: Option<Repairs>,
    pub(crate) padding: Option<Packets>,
    pub(crate) frames: Frames,
    /// Filled in once the whole flow is known.
    pub(crate) viewing: Option<Viewing>,
    /// Empty unless picture quality was scored.
    pub(crate) pictures: Vec<PictureScore>,
    /// The mean bytes on a packet beside its payload.
    pub(crate) overhead: f64,
    /// The most of its packets that the hosts, not the network, may have dropped.
    pub(crate) host_drops: u64,
    /// Where the two ends' clocks disagree, the least delay, from which the receiver's times count.
    pub(crate) clock_gap_ms: f64,
    /// What RTCP showed of the two clocks, where they differ.
    pub(crate) clock: Option<FlowClock>,
    pub(crate) rates: Rates,
    pub(crate) controller: Vec<Column>,
    /// Absent unless the receiver is ours.
    pub(crate) feedback: Option<Vec<Feedback>>,
    /// Those of its rows that ask for a key frame.
    pub(crate) key_requests: Vec<Feedback>,
    pub(crate) ecn: Vec<EcnCounts>,
    pub(crate) events: Vec<Event>,
    pub(crate) transport: Vec<Transport>,
    pub(crate) completions: Vec<Completion>,
    /// Bytes that a TCP or QUIC receiver had read by each time.
    pub(crate) delivered: Vec<(Timestamp, f64)>,
}

impl Flow {
    fn has_sent(&self) -> bool {
        !self.packets.sent.is_empty() || self.transport.iter().any(|row| row.sent_packets > 0)
    }

    pub(crate) fn name(&self) -> &str {
        &self.info.name
    }

    /// Its retransmissions, FEC and padding, each with the bytes on a packet beside its payload.
    pub(crate) fn side_streams(&self) -> impl Iterator<Item = (&Packets, f64)> {
        let repairs = self.repairs.as_ref();
        let fec = repairs
            .and_then(|repairs| repairs.fec.as_ref())
            .map(|fec| (fec, self.overhead + CSRC_SIZE.as_f64()));
        let others = repairs
            .map(|repairs| &repairs.packets)
            .into_iter()
            .chain(&self.padding);
        others.map(|packets| (packets, self.overhead)).chain(fec)
    }

    /// Whether it is TCP or QUIC cross traffic, which has no packet log.
    pub(crate) fn is_transport(&self) -> bool {
        use FlowKind::{Quic, Tcp, Web};
        matches!(self.kind, Some(Tcp | Web | Quic))
    }

    /// Whether rtpbed sent it, and so recorded more than its packets.
    pub(crate) fn is_ours(&self) -> bool {
        self.kind.is_some_and(|kind| kind != FlowKind::Command)
    }

    /// Whether it is, or may be, congestion-controlled media.
    pub(crate) fn is_media(&self) -> bool {
        matches!(self.kind, None | Some(FlowKind::Video | FlowKind::Command))
    }

    /// The whole intervals of `window` in which it was sending.
    pub(crate) fn intervals(
        &self,
        grid: Grid,
        window: Window,
    ) -> impl Iterator<Item = Range<i64>> + Clone {
        let active = self.active.iter();
        active.map(move |span| grid.within(span.and(window)))
    }

    /// Whether it was sending all through `window`.
    pub(crate) fn is_active(&self, window: Window) -> bool {
        let covers = |span: &Window| span.from <= window.from && window.to <= span.to;
        self.active.iter().any(covers)
    }

    /// A time of the receiver's, moved to where it lies among the sender's.
    pub(crate) fn aligned(&self, time: Timestamp) -> Timestamp {
        match self.clock_gap_ms {
            0.0 => time,
            gap => time.shifted(-gap / 1e3),
        }
    }

    /// The part of `window` in which the receiver was there, or all of it if that is not known.
    pub(crate) fn heard(&self, window: Window) -> Window {
        let align = |w: Window| Window::new(self.aligned(w.from), self.aligned(w.to));
        self.listening.map_or(window, |w| align(w).and(window))
    }

    /// Whether a packet with this delay missed the playout `deadline`.
    pub(crate) fn is_late(&self, delay_ms: f64, deadline: Duration) -> bool {
        delay_ms - self.clock_gap_ms > deadline.millis()
    }

    /// One column of the controller's state.
    pub(crate) fn column(&self, name: &str) -> &[(Timestamp, f64)] {
        let column = self.controller.iter().find(|column| column.name == name);
        column.map_or(&[], |column| &column.samples)
    }

    /// Fills in [`Flow::rates`].
    fn count_rates(&mut self, grid: Grid, deadline: Duration) {
        self.rates = match self.is_transport() {
            true => self.transport_rates(grid),
            false => self.packet_rates(grid, deadline),
        };
    }

    fn packet_rates(&self, grid: Grid, deadline: Duration) -> Rates {
        let sent = |packets: &Packets, extra: f64| {
            let size = |packet: &Sent| (packet.time, f64::from(packet.payload) + extra);
            Bins::of(grid, packets.sent.iter().map(size))
        };
        let received = |packets: &Packets, extra: f64, counts: &dyn Fn(&Arrival) -> bool| {
            let size = |a: &Arrival| (self.aligned(a.time), f64::from(a.payload) + extra);
            let arrivals = packets.arrivals.iter().filter(|arrival| counts(arrival));
            Bins::of(grid, arrivals.map(size))
        };
        let useful = |arrival: &Arrival| {
            let delay = arrival.sent().and_then(|i| self.packets.sent[i].delay_ms());
            arrival.order != Order::Duplicate && !delay.is_some_and(|d| self.is_late(d, deadline))
        };
        let on_wire = |count: &dyn Fn(&Packets, f64) -> Bins| {
            let media = count(&self.packets, self.overhead);
            self.side_streams().fold(media, |sum, (packets, overhead)| {
                sum.plus(&count(packets, overhead))
            })
        };
        let (near, far) = (self.has_sender, self.has_receiver);
        Rates {
            sent: near.then(|| sent(&self.packets, 0.0)),
            sent_ip: near.then(|| on_wire(&sent)),
            received: far.then(|| received(&self.packets, 0.0, &|_| true)),
            goodput: far.then(|| received(&self.packets, 0.0, &useful)),
            received_ip: far
                .then(|| on_wire(&|packets, overhead| received(packets, overhead, &|_| true))),
        }
    }

    fn transport_rates(&self, grid: Grid) -> Rates {
        let start = self.active.first().map_or(grid.origin, |span| span.from);
        let sent = |extra: f64| {
            let total = |row: &Transport| row.sent_bytes.as_f64() + extra * row.sent_packets as f64;
            let totals = self.transport.iter().map(|row| (row.time, total(row)));
            Bins::of_totals(grid, start, totals)
        };
        let delivered = || Bins::of_totals(grid, start, self.delivered.iter().copied());
        Rates {
            sent: self.has_sender.then(|| sent(0.0)),
            sent_ip: self.has_sender.then(|| sent(self.overhead)),
            received: self.has_receiver.then(delivered),
            goodput: self.has_receiver.then(delivered),
            received_ip: None,
        }
    }
}
