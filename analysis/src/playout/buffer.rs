//! When each frame is displayed. Decoding takes no time.

use rtpbed_common::Millis;

use super::Playout;
use super::extrapolator::Extrapolator;
use super::jitter::JitterEstimator;

/// The time from a frame's decoding to its display.
const RENDER_DELAY_MS: f64 = 10.0;
/// A frame that can be decoded waits no longer than this.
const MAX_WAIT_MS: f64 = 3_000.0;
/// A frame that is due this far from now shows that the estimates are lost, and they start again.
const MAX_VIDEO_DELAY_MS: f64 = 10_000.0;

/// A frame that became whole.
#[derive(Debug, Clone, Copy)]
pub(super) struct Received {
    pub(super) captured_ms: f64,
    pub(super) arrival_ms: f64,
    pub(super) bytes: f64,
    pub(super) key: bool,
    pub(super) is_decodable: bool,
    /// The round-trip time, if it took a retransmission.
    pub(super) retransmission_rtt_ms: Option<f64>,
}

/// The place and the time of display of each of `frames` that is shown. They are in order of capture.
pub(super) fn schedule(frames: &[Received], playout: Playout) -> Vec<(usize, f64)> {
    let mut times = decoding_order(frames);
    match playout {
        Playout::Fixed(delay) => {
            for (at, time_ms) in &mut times {
                *time_ms = time_ms.max(frames[*at].captured_ms + delay.millis());
            }
        }
        Playout::Adaptive => {
            let mut buffer = AdaptiveBuffer::new(frames);
            for (at, time_ms) in &mut times {
                *time_ms = buffer.release(&frames[*at], *time_ms) + RENDER_DELAY_MS;
            }
        }
    }
    times
}

/// The places of the frames that are decoded, each with the earliest time for that.
fn decoding_order(frames: &[Received]) -> Vec<(usize, f64)> {
    let mut ready_ms = f64::MIN;
    let mut order: Vec<(usize, f64)> = Vec::with_capacity(frames.len());
    for (at, frame) in frames
        .iter()
        .enumerate()
        .filter(|(_, frame)| frame.is_decodable)
    {
        ready_ms = if frame.key {
            frame.arrival_ms
        } else {
            ready_ms.max(frame.arrival_ms)
        };
        // A key frame does not wait for the repair of older ones.
        while order.pop_if(|(_, older_ms)| *older_ms > ready_ms).is_some() {}
        order.push((at, ready_ms));
    }
    order
}

/// libwebrtc's `VCMTiming`, as its `VideoStreamBufferController` drives it.
struct AdaptiveBuffer {
    /// The arrival and the capture of the frames that the extrapolator is yet to get, the next one last.
    arrivals: Vec<(f64, f64)>,
    extrapolator: Extrapolator,
    jitter: JitterEstimator,
    /// What is added to a frame's expected arrival. It falls to the target at once, and rises as frames are late.
    current_delay_ms: f64,
    released_ms: f64,
}

impl AdaptiveBuffer {
    fn new(frames: &[Received]) -> Self {
        let direct = frames
            .iter()
            .rev()
            .filter(|frame| frame.retransmission_rtt_ms.is_none());
        let mut arrivals =
            Vec::from_iter(direct.map(|frame| (frame.arrival_ms, frame.captured_ms)));
        arrivals.sort_by(|a, b| b.0.total_cmp(&a.0));
        Self {
            arrivals,
            extrapolator: Extrapolator::default(),
            jitter: JitterEstimator::default(),
            current_delay_ms: 0.0,
            released_ms: f64::MIN,
        }
    }

    /// When `frame`, which can be decoded from `ready_ms` on, goes to the decoder.
    fn release(&mut self, frame: &Received, ready_ms: f64) -> f64 {
        let now_ms = ready_ms.max(self.released_ms);
        while let Some((arrival_ms, captured_ms)) = self
            .arrivals
            .pop_if(|(arrival_ms, _)| *arrival_ms <= now_ms)
        {
            self.extrapolator.update(arrival_ms, captured_ms);
        }
        let expected_ms = self.extrapolator.expected_arrival(frame.captured_ms);
        let mut due_ms =
            expected_ms.map_or(now_ms, |ms| ms + self.current_delay_ms - RENDER_DELAY_MS);
        if !(-MAX_VIDEO_DELAY_MS..=MAX_VIDEO_DELAY_MS).contains(&(due_ms - now_ms)) {
            (self.extrapolator, self.jitter) = Default::default();
            (self.current_delay_ms, due_ms) = (0.0, now_ms);
        }
        self.released_ms = due_ms.clamp(now_ms, now_ms + MAX_WAIT_MS);
        if let Some(rtt_ms) = frame.retransmission_rtt_ms {
            self.jitter.on_retransmitted(self.released_ms, rtt_ms);
            return self.released_ms;
        }
        let jitter_ms = self.jitter.on_frame(self.released_ms, frame);
        if self.current_delay_ms == 0.0 {
            self.current_delay_ms = jitter_ms;
        }
        let late_ms = (self.released_ms - due_ms).max(0.0);
        self.current_delay_ms = (self.current_delay_ms + late_ms).min(jitter_ms + RENDER_DELAY_MS);
        self.released_ms
    }
}
