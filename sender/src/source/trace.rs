//! The trace-driven model of RFC 8593, section 6.2, with I-frames on demand and uneven steps (6.2.2).

use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError};

use super::gop_cursor::{GopCursor, Switching};
use super::ladder::{Ladder, Use};
use super::{Encoder, Entry, Frame, MIN_FRAME, Model, Resolution, Source};

pub(super) const ENTRY: Entry = Entry {
    name: "trace",
    keys: &["trace", "bitstreams", "skip_frames", "fs_min", "fs_max"],
    read,
};

fn read(
    settings: &mut Settings<'_>,
    encoder: Encoder,
    resolutions: &[Resolution],
) -> Result<Model, InputError> {
    let ladders = Ladder::read(settings, encoder.fps, resolutions, Use::Rates)?;
    if ladders[0].footage.is_some() {
        return Ok(Switching::model(
            GopCursor::read(settings, ladders)?,
            encoder,
        ));
    }
    let model = Trace::read(settings, encoder, ladders)?;
    Ok(Model::new(move |rate, _| Trace {
        rate,
        ..model.clone()
    }))
}

#[derive(Clone)]
pub(super) struct Trace {
    /// One for each of the flow's resolutions.
    ladders: Arc<[Ladder]>,
    resolution: usize,
    encoder: Encoder,
    /// The frame rate at which the traces have their rates.
    ladder_fps: f64,
    skip_frames: usize,
    fs_min: DataSize,
    fs_max: DataSize,
    rate: Bitrate,
    t_current: usize,
}

impl Trace {
    pub(super) fn read(
        settings: &mut Settings<'_>,
        encoder: Encoder,
        ladders: Arc<[Ladder]>,
    ) -> Result<Self, InputError> {
        let ladder = &ladders[0];
        let (length, skip_frames) = (ladder.length(), settings.get("skip_frames", 20)?);
        if length <= skip_frames {
            let cause = format!(
                "the traces have {length} frames, and need more than skip_frames, {skip_frames}"
            );
            return Err(InputError::file(&ladder.path, cause));
        }
        let largest = DataSize::from_bytes(100_000_000);
        let fs_min = settings.within("fs_min", MIN_FRAME, DataSize::ZERO..=largest)?;
        Ok(Self {
            ladders,
            resolution: 0,
            ladder_fps: encoder.fps,
            encoder,
            skip_frames,
            fs_min,
            fs_max: settings.within("fs_max", DataSize::from_bytes(1_000_000), fs_min..=largest)?,
            rate: Bitrate::ZERO,
            t_current: 0,
        })
    }

    fn advance(&mut self) {
        self.t_current += 1;
        if self.t_current == self.ladders[0].length() {
            self.t_current = self.skip_frames;
        }
    }
}

impl Source for Trace {
    fn set_target(&mut self, _elapsed: Duration, rate: Bitrate) {
        self.rate = rate;
    }

    fn set_resolution(&mut self, index: usize) {
        self.resolution = index;
    }

    fn set_frame_rate(&mut self, fps: f64) {
        self.encoder.fps = fps;
    }

    fn request_key_frame(&mut self) {
        self.t_current = 0;
    }

    fn next_frame(&mut self) -> Frame {
        let rungs = &self.ladders[self.resolution].rungs;
        let above = rungs.partition_point(|rung| rung.rate <= self.rate);
        let low = &rungs[above.saturating_sub(1)];
        let frame = low.frames[self.t_current];
        let bytes = match rungs.get(above).filter(|_| above > 0) {
            Some(high) => {
                let distance = (self.rate - low.rate) / (high.rate - low.rate);
                high.frames[self.t_current].size.as_f64() * distance
                    + frame.size.as_f64() * (1.0 - distance)
            }
            None if above == 0 => {
                (self.rate / low.rate * frame.size.as_f64()).max(self.fs_min.as_f64())
            }
            None => (self.rate / low.rate * frame.size.as_f64()).min(self.fs_max.as_f64()),
        };
        // At a lower frame rate, a frame also takes the bytes of the pictures that are left out.
        let left_out = self.ladder_fps / self.encoder.fps - 1.0;
        let each = match frame.key {
            true => self.rate.bps() / 8.0 / self.ladder_fps,
            false => bytes,
        };
        self.advance();
        let size = DataSize::from_bytes((bytes + left_out * each).round() as u64);
        Frame::new(size, frame.key, self.encoder.interval())
    }

    fn skip_frame(&mut self) -> Duration {
        // A key frame that is owed stays owed.
        if !self.ladders[self.resolution].rungs[0].frames[self.t_current].key {
            self.advance();
        }
        self.encoder.interval()
    }
}

#[cfg(test)]
mod tests {
    use crate::source::test_source;

    const LENGTH: usize = 30;

    fn traced(kbps: u32, t: usize) -> f64 {
        (f64::from(kbps).powf(1.1) as usize + t * t * 7 % 101) as f64
    }

    fn ladder() -> (tempfile::TempDir, String) {
        let folder = tempfile::tempdir().unwrap();
        for kbps in [100, 200, 500] {
            let lines = (0..LENGTH).map(|t| format!("{t} U 0. 0.0 {}\n", traced(kbps, t)));
            let name = format!("clip_720p_{kbps}.txt");
            std::fs::write(folder.path().join(name), lines.collect::<String>()).unwrap();
        }
        let keys = format!("trace = {:?}\nfs_max = 4900", folder.path());
        (folder, keys)
    }

    #[test]
    fn sizes_follow_section_6_2_1_in_every_case_and_across_the_wrap() {
        let (_folder, keys) = ladder();
        let cases: [(f64, &dyn Fn(usize) -> f64); 6] = [
            (100.0, &|t| traced(100, t)),
            (275.0, &|t| traced(500, t) * 0.25 + traced(200, t) * 0.75),
            (5.0, &|t| (0.05 * traced(100, t)).max(10.0)),
            (500.0, &|t| traced(500, t)),
            (750.0, &|t| 1.5 * traced(500, t)),
            (2_500.0, &|t| (5.0 * traced(500, t)).min(4_900.0)),
        ];
        for (kbps, formula) in cases {
            let (mut source, mut t) = (test_source(&keys, kbps), 0);
            for index in 0..3 * LENGTH {
                let frame = source.next_frame();
                assert!(
                    (frame.size.as_f64() - formula(t)).abs() <= 0.5,
                    "{kbps} {index}"
                );
                assert_eq!(frame.key, index == 0);
                t = if t < 20 {
                    t + 1
                } else {
                    (t + 1 - 20) % (LENGTH - 20) + 20
                };
            }
        }
    }

    #[test]
    fn a_request_goes_back_to_the_key_frame_even_over_a_skip() {
        let (_folder, keys) = ladder();
        let mut source = test_source(&keys, 200.0);
        let first = source.next_frame();
        source.next_frame();
        source.request_key_frame();
        source.skip_frame();
        assert_eq!(source.next_frame(), first);
    }
}
