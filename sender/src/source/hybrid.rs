//! The hybrid model of RFC 8593, section 7: traces in the steady state, and the statistical model's transients and intervals.

use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Rng};

use super::ladder::{Ladder, Use};
use super::noise::Noise;
use super::trace::Trace;
use super::transient::{self, Transient};
use super::{Encoder, Entry, Frame, MIN_FRAME, Model, Resolution, Source};

/// Its keys are those of the two models that it joins.
pub(super) const ENTRY: Entry = Entry {
    name: "hybrid",
    keys: &[],
    read,
};

fn read(
    settings: &mut Settings<'_>,
    encoder: Encoder,
    resolutions: &[Resolution],
) -> Result<Model, InputError> {
    let ladders = Ladder::read(settings, encoder.fps, resolutions, Use::Sizes)?;
    let trace = Trace::read(settings, encoder, ladders)?;
    let parameters = transient::Parameters::read(settings, resolutions)?;
    let [intervals, _] = Noise::read(settings)?;
    Ok(Model::new(move |rate, seed| Hybrid {
        encoder,
        trace: trace.clone(),
        transient: Transient::new(parameters.clone(), encoder.range.clamp(rate)),
        intervals,
        rng: seed.rng("intervals"),
    }))
}

struct Hybrid {
    encoder: Encoder,
    trace: Trace,
    transient: Transient,
    intervals: Noise,
    rng: Rng,
}

impl Source for Hybrid {
    fn set_target(&mut self, elapsed: Duration, rate: Bitrate) {
        self.transient
            .set_target(elapsed, self.encoder.range.clamp(rate));
    }

    fn set_frame_rate(&mut self, fps: f64) {
        self.encoder.fps = fps;
        self.trace.set_frame_rate(fps);
    }

    fn set_resolution(&mut self, index: usize) {
        self.transient.set_resolution(index);
        self.trace.set_resolution(index);
    }

    fn request_key_frame(&mut self) {
        self.trace.request_key_frame();
    }

    /// The trace goes on during a transient, and its key frames are its own.
    fn next_frame(&mut self) -> Frame {
        let rate = self.transient.rate();
        self.trace.set_target(Duration::ZERO, rate);
        let traced = self.trace.next_frame();
        let burst = if traced.key {
            None
        } else {
            self.transient
                .next_size(self.encoder.frame_bytes(rate), false)
        };
        let size = burst.map_or(traced.size, |bytes| {
            DataSize::from_bytes(bytes.round() as u64).max(MIN_FRAME)
        });
        Frame {
            size,
            interval: self
                .transient
                .pass(self.intervals.interval(traced.interval, &mut self.rng)),
            ..traced
        }
    }

    fn skip_frame(&mut self) -> Duration {
        self.transient.pass(
            self.intervals
                .interval(self.trace.skip_frame(), &mut self.rng),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::test_source;

    #[test]
    fn it_is_the_trace_but_for_k_d_frames_after_a_large_change() {
        let (mut hybrid, mut trace) = (
            test_source("source = 'hybrid'", 600.0),
            test_source("source = 'trace'", 600.0),
        );
        for frame in 0..100 {
            // The first change is under 10 %, and the second over.
            if let Some(kbps) = [(30, 650.0), (60, 1_200.0)]
                .iter()
                .find(|(at, _)| *at == frame)
                .map(|(_, kbps)| *kbps)
            {
                for source in [&mut hybrid, &mut trace] {
                    source.set_target(Duration::from_secs(frame / 30), Bitrate::from_kbps(kbps));
                }
            }
            let (made, traced) = (hybrid.next_frame(), trace.next_frame());
            let expected = match frame {
                60 => 13_500,
                61..68 => 3_786,
                _ => traced.size.bytes(),
            };
            assert_eq!(
                (made.size.bytes(), made.key),
                (expected, frame == 0),
                "{frame}"
            );
            assert_ne!(made.interval, traced.interval);
        }
    }
}
