//! RA-SVBR (Lie and Klaue, "Evalvid-RA", section V): a leaky bucket picks each GOP's quantizer from a ladder.
//!
//! The paper leaves the estimate R̂(k) to Hamdi, Roberts and Rolin. Here it is a reconstruction: the open-loop size
//! when the bucket is empty, the target when it is full, and linear between.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, InputError};

use super::ladder::{Ladder, Rung};
use super::{Encoder, Entry, Factory, Frame, Source};

pub(super) const ENTRY: Entry = Entry {
    name: "svbr",
    keys: &["bucket", "quantizer", "random_start"],
    read,
};

fn read(settings: &mut Settings<'_>, encoder: Encoder) -> Result<Factory, InputError> {
    let ladder = Arc::new(Ladder::read(settings, encoder.fps)?);
    if ladder.rungs.iter().any(|rung| rung.quantizer.is_none()) {
        let cause = "`svbr` needs a quantizer ladder for --trace, which `rtpbed trace build --ladder quantizer` makes";
        return Err(settings.error("source", cause));
    }
    let keys = |rung: &Rung| {
        rung.frames
            .iter()
            .map(|frame| frame.key)
            .collect::<Vec<_>>()
    };
    let first = keys(&ladder.rungs[0]);
    if ladder.rungs.iter().any(|rung| keys(rung) != first) {
        return Err(InputError::file(
            &ladder.path,
            "its traces do not have their key frames in the same places",
        ));
    }
    let starts: Arc<[usize]> = (0..first.len()).filter(|frame| first[*frame]).collect();
    let bucket = settings.within("bucket", 1.5, 0.1..=1_000.0)?;
    let q = settings
        .optional_within("quantizer", 1..=1_000u32)?
        .map(f64::from);
    let random_start = settings.get("random_start", false)?;
    Ok(Arc::new(move |rate, seed| {
        let gop = if random_start {
            seed.rng("start").random_range(0..starts.len())
        } else {
            0
        };
        Box::new(Svbr {
            ladder: Arc::clone(&ladder),
            starts: Arc::clone(&starts),
            encoder,
            bucket,
            q,
            rate,
            rung: nearest(&ladder, |rung| rung.rate / rate),
            frame: starts[gop],
            x: 0.0,
            gop: Gop::default(),
        })
    }))
}

/// The rung for which `ratio` is nearest to 1.
fn nearest(ladder: &Ladder, ratio: impl Fn(&Rung) -> f64) -> usize {
    let distance = |index: &usize| ratio(&ladder.rungs[*index]).ln().abs();
    (0..ladder.rungs.len())
        .min_by(|a, b| distance(a).total_cmp(&distance(b)))
        .unwrap_or(0)
}

fn quantizer(rung: &Rung) -> f64 {
    rung.quantizer.map_or(1.0, f64::from)
}

/// The GOP that is being made, in bytes.
#[derive(Debug, Clone, Copy, Default)]
struct Gop {
    frames: f64,
    /// R(k).
    spent: f64,
    /// r′: each frame's share of the target that was in force for it.
    allowed: f64,
}

struct Svbr {
    ladder: Arc<Ladder>,
    /// The frames that begin a GOP.
    starts: Arc<[usize]>,
    encoder: Encoder,
    /// The bucket's size in GOPs at the target.
    bucket: f64,
    /// The open-loop quantizer, unless it follows the target.
    q: Option<f64>,
    rate: Bitrate,
    rung: usize,
    frame: usize,
    /// The bucket's fullness in bytes.
    x: f64,
    gop: Gop,
}

impl Svbr {
    /// Equations 3 and 2, at the start of a GOP.
    fn choose_quantizer(&mut self) {
        let Gop {
            frames,
            spent,
            allowed,
        } = std::mem::take(&mut self.gop);
        if spent == 0.0 || allowed == 0.0 {
            return;
        }
        let b = self.bucket * allowed;
        self.x = b.min((self.x - allowed).max(0.0) + spent);
        let rungs = &self.ladder.rungs;
        let q = self.q.unwrap_or_else(|| {
            quantizer(&rungs[nearest(&self.ladder, |rung| rung.rate / self.rate)])
        });
        let (complexity, fullness) = (quantizer(&rungs[self.rung]) * spent, self.x / b);
        let estimate = (1.0 - fullness) * complexity / q
            + fullness * frames * self.encoder.frame_bytes(self.rate);
        self.rung = nearest(&self.ladder, |rung| quantizer(rung) * estimate / complexity);
    }

    fn advance(&mut self) {
        self.frame = (self.frame + 1) % self.ladder.length();
    }

    fn is_at_key_frame(&self) -> bool {
        self.ladder.rungs[0].frames[self.frame].key
    }
}

impl Source for Svbr {
    fn set_target(&mut self, _elapsed: Duration, rate: Bitrate) {
        self.rate = rate;
    }

    /// The traces have key frames only where GOPs begin, so it goes on from the next of those.
    fn request_key_frame(&mut self) {
        self.frame = self
            .starts
            .iter()
            .copied()
            .find(|start| *start >= self.frame)
            .unwrap_or(0);
    }

    fn next_frame(&mut self) -> Frame {
        if self.is_at_key_frame() {
            self.choose_quantizer();
        }
        let frame = self.ladder.rungs[self.rung].frames[self.frame];
        self.gop.frames += 1.0;
        self.gop.spent += frame.size.as_f64();
        self.gop.allowed += self.encoder.frame_bytes(self.rate);
        self.advance();
        Frame {
            size: frame.size,
            key: frame.key,
            interval: self.encoder.interval(),
            mad: None,
        }
    }

    fn skip_frame(&mut self) -> Duration {
        if !self.is_at_key_frame() {
            self.advance();
        }
        self.encoder.interval()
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
    fn the_bucket_takes_the_quantizer_from_open_loop_to_the_target() {
        // With 20,000 of 30,000 in the bucket, R̂ = 60,000 / 3 + 20,000 × 2 / 3, so Q = 3.6. Then it is full.
        assert_eq!(quantizers(&mut *source("quantizer = 2"), 4), [6, 4, 6, 6]);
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
