//! RA-SVBR (Lie and Klaue, "Evalvid-RA", section V): a leaky bucket picks each GOP's quantizer from a ladder.
//!
//! The paper leaves the estimate R̂(k) to Hamdi, Roberts and Rolin's SVBR. Its formula here is the one that
//! Evalvid-RA's own ns-2 source (`vbr_rateadapt.cc`) takes from them.

use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError};

use super::gop_cursor::GopCursor;
use super::ladder::{Ladder, Rung, Use};
use super::{Encoder, Entry, Frame, Model, Readiness, Resolution, Source};

pub(super) const ENTRY: Entry = Entry {
    name: "svbr",
    keys: &[
        "bucket",
        "quantizer",
        "estimate",
        "random_start",
        "decay_factor",
    ],
    read,
};

/// The power of the bucket's fullness in SVBR's weights ε₁ and ε₂.
const EPSILON_POWER: i32 = 5;

rtpbed_common::keywords! {
    /// How the size to aim at, R̂(k), lies between a GOP's open-loop size and the target.
    enum Estimate {
        Svbr = "svbr",
        Linear = "linear",
    }
}

impl Estimate {
    /// R̂(k) in bytes, for a bucket whose `fullness` is from 0 to 1.
    fn size(self, open_loop: f64, target: f64, fullness: f64) -> f64 {
        let open_loop_weight = match self {
            Self::Svbr if open_loop > target => (1.0 - fullness).powi(EPSILON_POWER),
            // An easy scene is raised to the target, unless the bucket is nearly full and needs it to drain.
            Self::Svbr => fullness.powi(EPSILON_POWER),
            Self::Linear => 1.0 - fullness,
        };
        open_loop_weight * open_loop + (1.0 - open_loop_weight) * target
    }
}

fn read(
    settings: &mut Settings<'_>,
    encoder: Encoder,
    resolutions: &[Resolution],
) -> Result<Model, InputError> {
    let ladders = Ladder::read(settings, encoder.fps, resolutions, Use::Quantizers)?;
    let mut rungs = ladders.iter().flat_map(|ladder| &ladder.rungs);
    if rungs.any(|rung| rung.quantizer.is_none()) {
        let cause = "`svbr` needs a quantizer ladder for --trace, which `rtpbed trace build --ladder quantizer` makes";
        return Err(settings.error("source", cause));
    }
    let cursor = GopCursor::read(settings, ladders)?;
    let parameters = Parameters {
        bucket: settings.within("bucket", 1.5, 0.1..=1_000.0)?,
        q: settings
            .optional_within("quantizer", 1..=1_000u32)?
            .map(f64::from),
        estimate: settings.get("estimate", Estimate::Svbr)?,
        decay_factor: settings.optional_within("decay_factor", 1.0..=1e9)?,
        ladder_fps: encoder.fps,
    };
    let shared = cursor.clone();
    let model = Model {
        drains: parameters.decay_factor.is_some(),
        ..Model::new(move |rate, seed| Svbr {
            cursor: shared.start(seed),
            parameters,
            encoder,
            rate,
            backlog: 0.0,
            rung: 0,
            x: 0.0,
            gop: Gop::default(),
        })
    };
    Ok(cursor.describe(model, |rung| {
        let gops = rung.frames.chunk_by(|_, next| !next.key);
        gops.map(|gop| {
            let size: DataSize = gop.iter().map(|frame| frame.size).sum();
            size / (encoder.interval() * gop.len() as u32)
        })
        .collect()
    }))
}

/// The rung for which `ratio` is nearest to 1.
fn nearest(rungs: &[Rung], ratio: impl Fn(&Rung) -> f64) -> usize {
    let distance = |index: &usize| ratio(&rungs[*index]).ln().abs();
    (0..rungs.len())
        .min_by(|a, b| distance(a).total_cmp(&distance(b)))
        .unwrap_or(0)
}

fn quantizer(rung: &Rung) -> f64 {
    rung.quantizer.map_or(1.0, f64::from)
}

#[derive(Debug, Clone, Copy)]
struct Parameters {
    /// The bucket's size in GOPs at the target.
    bucket: f64,
    /// The open-loop quantizer, unless it follows the target.
    q: Option<f64>,
    estimate: Estimate,
    /// d_f, in packets. With it, equation 4 takes the place of equation 3.
    decay_factor: Option<f64>,
    /// The frame rate at which the rungs have their rates.
    ladder_fps: f64,
}

/// The GOP that is being made, in bytes.
#[derive(Debug, Clone, Copy, Default)]
struct Gop {
    frames: f64,
    /// R(k), with what its packets add.
    spent: f64,
    /// r′: each frame's share of the target that was in force for it.
    allowed: f64,
    /// N: the targets given while it was made.
    updates: f64,
    /// Their sum, each decayed by the backlog of its moment.
    decayed: Bitrate,
}

struct Svbr {
    cursor: GopCursor,
    parameters: Parameters,
    encoder: Encoder,
    rate: Bitrate,
    /// B, in packets.
    backlog: f64,
    rung: usize,
    /// The bucket's fullness in bytes.
    x: f64,
    gop: Gop,
}

impl Svbr {
    /// Equation 3 or 4, and then 2, at the start of a GOP.
    fn choose_quantizer(&mut self) {
        let (gop, parameters) = (std::mem::take(&mut self.gop), self.parameters);
        let bytes = |rate| gop.frames * self.encoder.frame_bytes(rate);
        let (rate, drained) = match parameters.decay_factor.filter(|_| gop.updates > 0.0) {
            Some(_) => {
                let mean = gop.decayed * gop.updates.recip();
                (mean, bytes(mean))
            }
            None => (self.rate, gop.allowed),
        };
        let (rungs, slowing) = (
            self.cursor.rungs(),
            self.encoder.fps / parameters.ladder_fps,
        );
        let rate = rate.max(Bitrate::from_bps(1.0));
        let open_loop = nearest(rungs, |rung| rung.rate * slowing / rate);
        if gop.spent == 0.0 || drained == 0.0 {
            self.rung = open_loop;
            return;
        }
        let b = parameters.bucket * drained;
        self.x = b.min((self.x - drained).max(0.0) + gop.spent);
        let q = parameters.q.unwrap_or(quantizer(&rungs[open_loop]));
        let (complexity, fullness) = (quantizer(&rungs[self.rung]) * gop.spent, self.x / b);
        let estimate = parameters
            .estimate
            .size(complexity / q, bytes(rate), fullness);
        self.rung = nearest(rungs, |rung| quantizer(rung) * estimate / complexity);
    }
}

impl Source for Svbr {
    fn set_target(&mut self, _elapsed: Duration, rate: Bitrate) {
        let decay = |factor: f64| (-self.backlog / factor).exp();
        self.rate = rate * self.parameters.decay_factor.map_or(1.0, decay);
        self.gop.updates += 1.0;
        self.gop.decayed = self.gop.decayed + self.rate;
    }

    fn set_backlog(&mut self, packets: f64) {
        self.backlog = packets;
    }

    fn set_frame_rate(&mut self, fps: f64) {
        self.encoder.fps = fps;
    }

    /// The last GOP says nothing of pictures of another size.
    fn set_resolution(&mut self, index: usize) {
        self.cursor.set_resolution(index);
        self.gop = Gop::default();
    }

    fn request_key_frame(&mut self) {
        self.cursor.wind_to_key_frame();
    }

    fn next_frame(&mut self) -> Frame {
        if self.cursor.is_at_key_frame() {
            self.choose_quantizer();
        }
        let frame = self.cursor.take(self.rung, self.encoder.interval());
        self.gop.frames += 1.0;
        self.gop.spent += frame.size.as_f64();
        self.gop.allowed += self.encoder.frame_bytes(self.rate);
        frame
    }

    fn on_overhead(&mut self, size: DataSize) {
        self.gop.spent += size.as_f64();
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::test_source;

    /// GOPs of ten frames of 12,000 / Q bytes, so 120,000 / Q a GOP. At 480 kbit/s a GOP may have 20,000.
    fn source(keys: &str) -> Box<dyn Source> {
        let folder = tempfile::tempdir().unwrap();
        for q in [2, 3, 4, 5, 6, 8, 10, 12, 15, 20] {
            let lines = (0..40).map(|n| {
                format!(
                    "{n} {} {}\n",
                    if n % 10 == 0 { "I" } else { "P" },
                    12_000 / q
                )
            });
            std::fs::write(
                folder.path().join(format!("st_clip.yuv_Q{q}.txt")),
                lines.collect::<String>(),
            )
            .unwrap();
        }
        test_source(
            &format!("source = 'svbr'\ntrace = {:?}\n{keys}", folder.path()),
            480.0,
        )
    }

    fn quantizers(source: &mut dyn Source, gops: usize) -> Vec<u64> {
        (0..gops)
            .map(|_| {
                120_000
                    / (0..10)
                        .map(|_| source.next_frame().size.bytes())
                        .sum::<u64>()
            })
            .collect()
    }

    #[test]
    fn a_hard_scene_is_held_to_the_target_and_an_easy_one_raised_to_it() {
        // With 20,000 of 30,000 in the bucket, the open loop's 60,000 weighs (1/3)⁵: R̂ = 20,165, so Q = 5.95.
        assert_eq!(quantizers(&mut *source("quantizer = 2"), 4), [6, 6, 6, 6]);
        // The open loop's 6,000 weighs (2/3)⁵: R̂ = 18,156, so Q = 6.6.
        assert_eq!(quantizers(&mut *source("quantizer = 20"), 4), [6, 6, 6, 6]);
    }

    #[test]
    fn an_empty_bucket_gives_the_larger_of_open_loop_and_target_and_a_full_one_the_smaller() {
        let sizes = |open_loop| [0.0, 0.5, 1.0].map(|x| Estimate::Svbr.size(open_loop, 64.0, x));
        assert_eq!(sizes(96.0), [96.0, 65.0, 64.0]);
        assert_eq!(sizes(32.0), [64.0, 63.0, 32.0]);
    }

    #[test]
    fn the_linear_estimate_takes_the_quantizer_from_open_loop_to_the_target() {
        // With 20,000 of 30,000 in the bucket, R̂ = 60,000 / 3 + 20,000 × 2 / 3, so Q = 3.6. Then it is full.
        let mut source = source("quantizer = 2\nestimate = 'linear'");
        assert_eq!(quantizers(&mut *source, 4), [6, 4, 6, 6]);
    }

    #[test]
    fn equation_4_takes_the_mean_of_the_rates_as_their_backlogs_decay_them() {
        let mut source = source("decay_factor = 100");
        source.next_frame();
        // 720 kbit/s decays to a half and to a sixth. Their mean is 240, which is what Q = 12 gives.
        for share in [2.0f64, 6.0] {
            source.set_backlog(100.0 * share.ln());
            source.set_target(Duration::ZERO, Bitrate::from_kbps(720.0));
        }
        (1..10).for_each(|_| _ = source.next_frame());
        assert_eq!(quantizers(&mut *source, 1), [12]);
    }

    #[test]
    fn a_step_is_followed_at_the_next_gop_and_a_request_at_the_next_frame() {
        let mut source = source("");
        assert_eq!(quantizers(&mut *source, 3), [6, 6, 6]);
        source.set_target(Duration::ZERO, Bitrate::from_kbps(240.0));
        assert_eq!(quantizers(&mut *source, 3), [12, 12, 12]);
        source.next_frame();
        source.request_key_frame();
        assert!(source.next_frame().key);
    }
}
