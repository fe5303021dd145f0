//! A ladder that is played GOP by GOP, with its real bytes if it has them.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, InputError, Seed};

use super::ladder::{Ladder, Rung};
use super::{Encoder, Frame, Model, RateRange, Readiness, Source};

#[derive(Clone)]
pub(super) struct GopCursor {
    /// One for each of the flow's resolutions.
    ladders: Arc<[Ladder]>,
    /// The frames that begin a GOP.
    starts: Arc<[usize]>,
    random_start: bool,
    resolution: usize,
    frame: usize,
    /// Whether a real frame was left out, on which the rest of its GOP depends.
    broken: bool,
}

impl GopCursor {
    pub(super) fn read(
        settings: &mut Settings<'_>,
        ladders: Arc<[Ladder]>,
    ) -> Result<Self, InputError> {
        let starts = |rung: &Rung| -> Arc<[usize]> {
            let frames = 0..rung.frames.len();
            frames.filter(|frame| rung.frames[*frame].key).collect()
        };
        let first = starts(&ladders[0].rungs[0]);
        let mut rungs = ladders.iter().flat_map(|ladder| &ladder.rungs);
        if rungs.any(|rung| starts(rung) != first) {
            let cause = "its traces do not have their key frames in the same places";
            return Err(InputError::file(&ladders[0].path, cause));
        }
        Ok(Self {
            ladders,
            starts: first,
            random_start: settings.get("random_start", false)?,
            resolution: 0,
            frame: 0,
            broken: false,
        })
    }

    /// A copy for one flow.
    pub(super) fn start(&self, seed: Seed) -> Self {
        let gop = match self.random_start {
            true => seed.rng("start").random_range(0..self.starts.len()),
            false => 0,
        };
        Self {
            frame: self.starts[gop],
            ..self.clone()
        }
    }

    /// `model` with what the ladders say of it. `rates` gives those that a rung can make at the flow's `fps`.
    pub(super) fn describe(&self, model: Model, rates: impl Fn(&Rung) -> Vec<Bitrate>) -> Model {
        let rungs = self.ladders.iter().flat_map(|ladder| &ladder.rungs);
        let range = rungs.flat_map(rates).map(|min| RateRange { min, max: min });
        let footage = self.ladders.iter().filter_map(|l| l.footage.clone());
        Model {
            range: range.reduce(|a, b| RateRange {
                min: a.min.min(b.min),
                max: a.max.max(b.max),
            }),
            footage: footage.max_by_key(|footage| footage.height),
            ..model
        }
    }

    pub(super) fn rungs(&self) -> &[Rung] {
        &self.ladders[self.resolution].rungs
    }

    pub(super) fn set_resolution(&mut self, index: usize) {
        self.resolution = index;
    }

    pub(super) fn is_at_key_frame(&self) -> bool {
        self.rungs()[0].frames[self.frame].key
    }

    /// The traces have key frames only where GOPs begin, so it goes on from the next of those.
    pub(super) fn wind_to_key_frame(&mut self) {
        let mut starts = self.starts.iter().copied();
        self.frame = starts.find(|start| *start >= self.frame).unwrap_or(0);
    }

    pub(super) fn readiness(&self) -> Readiness {
        match self.broken && !self.is_at_key_frame() {
            true => Readiness::Unable,
            false => Readiness::Ready,
        }
    }

    pub(super) fn picture(&self) -> u32 {
        self.frame as u32
    }

    pub(super) fn take(&mut self, rung: usize, interval: Duration) -> Frame {
        let rung = &self.rungs()[rung];
        let traced = rung.frames[self.frame];
        let frame = Frame {
            data: rung.bitstream.get(self.frame).cloned(),
            quantizer: rung.quantizer,
            ..Frame::new(traced.size, traced.key, interval)
        };
        self.broken = false;
        self.advance();
        frame
    }

    /// Without real bytes, a key frame that is owed stays owed.
    pub(super) fn skip(&mut self) {
        self.broken = !self.rungs()[0].bitstream.is_empty();
        if self.broken || !self.is_at_key_frame() {
            self.advance();
        }
    }

    fn advance(&mut self) {
        self.frame = (self.frame + 1) % self.rungs()[0].frames.len();
    }
}

/// The source `trace` on real bytes: each GOP is that of the highest rung that the target allows.
pub(super) struct Switching {
    cursor: GopCursor,
    encoder: Encoder,
    /// The frame rate at which the rungs have their rates.
    ladder_fps: f64,
    rate: Bitrate,
    rung: usize,
}

impl Switching {
    pub(super) fn model(cursor: GopCursor, encoder: Encoder) -> Model {
        let shared = cursor.clone();
        let model = Model::new(move |rate, seed| Self {
            cursor: shared.start(seed),
            encoder,
            ladder_fps: encoder.fps,
            rate,
            rung: 0,
        });
        cursor.describe(model, |rung| vec![rung.rate])
    }
}

impl Source for Switching {
    fn set_target(&mut self, _elapsed: Duration, rate: Bitrate) {
        self.rate = rate;
    }

    fn set_frame_rate(&mut self, fps: f64) {
        self.encoder.fps = fps;
    }

    fn set_resolution(&mut self, index: usize) {
        self.cursor.set_resolution(index);
    }

    fn request_key_frame(&mut self) {
        self.cursor.wind_to_key_frame();
    }

    fn next_frame(&mut self) -> Frame {
        if self.cursor.is_at_key_frame() {
            let allowed = self.rate * (self.ladder_fps / self.encoder.fps);
            let above = self.cursor.rungs().partition_point(|r| r.rate <= allowed);
            self.rung = above.saturating_sub(1);
        }
        self.cursor.take(self.rung, self.encoder.interval())
    }

    fn skip_frame(&mut self) -> Duration {
        self.cursor.skip();
        self.encoder.interval()
    }

    fn readiness(&self) -> Readiness {
        self.cursor.readiness()
    }

    fn picture(&self) -> u32 {
        self.cursor.picture()
    }
}
