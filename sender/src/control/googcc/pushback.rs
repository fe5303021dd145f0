//! Congestion window pushback: while too much is in flight, the encoder is given less than the estimate.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::{Bitrate, DataSize};

use crate::control::{Context, Fate, Feedback};

/// The window's round trip is the minimum over this many feedback packets of the longest in each.
const RTT_SAMPLES: usize = 32;
const MIN_WINDOW: DataSize = DataSize::from_bytes(3_000);

#[derive(Debug)]
pub(super) struct Pushback {
    /// The queue that the window has room for. `None`: there is no window.
    accepted_queue: Option<Duration>,
    overhead: DataSize,
    max_rtts: VecDeque<Duration>,
    window: Option<DataSize>,
    /// How many packets have been sent, and how many of those feedback has passed.
    packets: (u64, u64),
    in_flight: DataSize,
    ratio: f64,
}

impl Pushback {
    pub(super) fn new(accepted_queue: Option<Duration>, overhead: DataSize) -> Self {
        Self {
            accepted_queue,
            overhead,
            max_rtts: VecDeque::new(),
            window: None,
            packets: (0, 0),
            in_flight: DataSize::ZERO,
            ratio: 1.0,
        }
    }

    /// The share of the estimate that is left.
    pub(super) fn ratio(&self) -> f64 {
        self.ratio
    }

    pub(super) fn window(&self) -> Option<DataSize> {
        self.window
    }

    /// The data in flight, headers included.
    pub(super) fn in_flight(&self) -> DataSize {
        self.in_flight
    }

    pub(super) fn on_sent(&mut self, context: &Context) {
        self.packets.0 += 1;
        self.update_ratio(context);
    }

    pub(super) fn on_feedback(
        &mut self,
        feedback: &Feedback,
        context: &Context,
        estimate: Bitrate,
    ) {
        let passed = feedback.packets.last().map_or(0, |last| last.number + 1);
        self.packets.1 = self.packets.1.max(passed);
        self.update_ratio(context);
        if let Some(oldest) = feedback
            .packets
            .iter()
            .find(|packet| packet.fate != Fate::Lost)
        {
            self.max_rtts.push_front(context.now - oldest.sent);
            self.max_rtts.truncate(RTT_SAMPLES);
            self.update_window(estimate);
        }
    }

    pub(super) fn process(&mut self, context: &Context, estimate: Bitrate) {
        self.update_window(estimate);
        self.update_ratio(context);
    }

    fn update_window(&mut self, estimate: Bitrate) {
        if let Some((rtt, queue)) = self.max_rtts.iter().min().zip(self.accepted_queue) {
            let wanted = estimate * (*rtt + queue);
            let smoothed = self.window.map_or(wanted, |window| {
                DataSize::from_bytes((wanted + window).bytes() / 2)
            });
            self.window = Some(smoothed.max(MIN_WINDOW));
        }
    }

    /// One step, which libwebrtc takes at each packet, each feedback packet and each process interval.
    fn update_ratio(&mut self, context: &Context) {
        let headers = self.packets.0.saturating_sub(self.packets.1) * self.overhead.bytes();
        self.in_flight = context.in_flight + DataSize::from_bytes(headers);
        self.ratio = match self
            .window
            .map(|window| self.in_flight.as_f64() / window.as_f64())
        {
            None | Some(..0.1) => 1.0,
            Some(..=1.0) => (self.ratio * 1.05).min(1.0),
            Some(..=1.5) => self.ratio * 0.95,
            Some(_) => self.ratio * 0.9,
        };
    }
}
