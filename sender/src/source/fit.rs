//! The statistical model's parameters for a trace, and how alike the two then are (RFC 8593, section 3).

use rtpbed_common::settings::{Settings, Tree};
use rtpbed_common::{Bitrate, DataSize, InputError, Origin, Seed};
use serde::Serialize;

use super::ladder::{Ladder, TracedFrame, Use};
use super::{RateRange, SourceConfig};

/// The time scales of the comparison, in frames.
const SCALES: [usize; 4] = [1, 3, 10, 30];
/// The fewest steady frames that give ten values at the longest scale.
const MIN_FRAMES: usize = 300;
/// The largest scale that the model takes.
const MAX_SCALE: f64 = 1.0;
/// An interval below this share of the mean is within a burst.
const BURST_INTERVAL: f64 = 0.05;
/// With this share of such intervals, the times are not those of a camera.
const BUNCHED_SHARE: f64 = 0.25;

/// A series of rates, one for each window of some frames.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Statistics {
    /// Their mean.
    pub mean_kbps: f64,
    /// Their variance.
    pub variance_kbps2: f64,
    /// The highest.
    pub peak_kbps: f64,
    /// The correlation of each with the next. A constant series has none.
    pub autocorrelation: Option<f64>,
}

/// The trace and the model at one time scale.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Comparison {
    /// The length of a window.
    pub window_ms: f64,
    /// The trace's statistics.
    pub trace: Statistics,
    /// The model's.
    pub model: Statistics,
}

/// The statistical model, fitted to one trace.
#[derive(Debug, Clone, Serialize)]
pub struct Fit {
    /// The rate of the ladder's rung.
    pub rung_bps: Bitrate,
    /// The trace's mean rate, less its first frames.
    pub mean_bps: Bitrate,
    /// The flow keys that were found, with their values. `scale_t` needs a trace with times.
    pub keys: serde_json::Map<String, serde_json::Value>,
    /// Where the keys do not describe the trace.
    pub warnings: Vec<String>,
    /// How alike the two are in the steady state.
    pub comparison: Vec<Comparison>,
}

impl Fit {
    /// Fits the rung nearest to `rate` of the ladder that the settings name.
    pub fn read(settings: &mut Settings<'_>, seed: Seed) -> Result<Self, InputError> {
        let fps = settings.within("fps", 30.0, 0.1..=1_000.0)?;
        let resolution = settings.optional("resolution")?;
        let ladders = Ladder::read(settings, fps, resolution.as_slice(), Use::Sizes)?;
        let ladder = &ladders[0];
        let (rate, skip_frames) = (
            settings.get("rate", Bitrate::from_mbps(1.0))?,
            settings.get("skip_frames", 20usize)?,
        );
        let distance = |rung: &&super::ladder::Rung| (rung.rate.bps() - rate.bps()).abs();
        let rung = ladder
            .rungs
            .iter()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
            .unwrap_or(&ladder.rungs[0]);
        let steady = rung
            .frames
            .get(skip_frames..)
            .filter(|steady| steady.len() >= MIN_FRAMES);
        let too_short = || {
            InputError::file(
                &ladder.path,
                format!("a fit needs {MIN_FRAMES} frames after the first {skip_frames}"),
            )
        };
        let steady = steady.ok_or_else(too_short)?;
        let sizes: Vec<f64> = steady.iter().map(|frame| frame.size.as_f64()).collect();
        let b0 = mean(&sizes);

        // The burst lasts until the frames after the first have paid its excess back.
        let excess = rung.frames.iter().scan(0.0, |excess, frame| {
            *excess += frame.size.as_f64() - b0;
            Some(*excess)
        });
        let k_d = excess
            .take(10 * skip_frames.max(1))
            .position(|excess| excess <= 0.0)
            .map(|index| index + 1);
        let (intervals, mut warnings) = (intervals(steady), Vec::new());
        let mut capped = |key: &str, values: &[f64]| {
            let scale = laplacian_scale(values);
            if scale > MAX_SCALE {
                warnings.push(format!(
                    "{key} is capped at {MAX_SCALE}, the model's maximum; the trace's is {scale}"
                ));
            }
            scale.min(MAX_SCALE)
        };
        let scale_b = capped("scale_b", &sizes);
        let scale_t = intervals
            .as_ref()
            .map(|intervals| capped("scale_t", intervals));
        warnings.extend(intervals.as_deref().and_then(bunching));
        let found = [
            ("scale_b", Some(scale_b.into())),
            ("scale_t", scale_t.map(Into::into)),
            ("k_b", Some(rung.frames[0].size.bytes().into())),
            ("k_d", k_d.map(Into::into)),
        ];
        let keys = found
            .into_iter()
            .filter_map(|(key, value)| Some((key.to_owned(), value?)))
            .collect();
        let mean_bps = Bitrate::from_bps(8.0 * b0 * fps);
        let modelled = model_sizes(scale_b, fps, mean_bps, sizes.len(), seed)?;
        let compare = |frames| Comparison {
            window_ms: frames as f64 / fps * 1e3,
            trace: Statistics::of(&sizes, frames, fps),
            model: Statistics::of(&modelled, frames, fps),
        };
        Ok(Self {
            rung_bps: rung.rate,
            mean_bps,
            keys,
            warnings,
            comparison: SCALES.map(compare).into(),
        })
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The most likely scale of a zero-mean Laplacian for the deviations from the mean, to three places.
fn laplacian_scale(values: &[f64]) -> f64 {
    let reference = mean(values);
    let scale = mean(
        &values
            .iter()
            .map(|value| (value / reference - 1.0).abs())
            .collect::<Vec<_>>(),
    );
    (scale * 1e3).round() / 1e3
}

/// A warning, if many frames come in bursts, as in a trace with the times of sending.
fn bunching(intervals: &[f64]) -> Option<String> {
    let short = mean(intervals) * BURST_INTERVAL;
    let bunched = intervals
        .iter()
        .filter(|interval| **interval < short)
        .count();
    let share = bunched as f64 / intervals.len() as f64;
    (share >= BUNCHED_SHARE).then(|| {
        format!(
            "the times are bunched: {:.0} % of the frames come with the one before, so they may be times of sending, and scale_t does not describe the encoder",
            share * 100.0
        )
    })
}

/// The times between frames, if the trace's column of times never falls.
fn intervals(frames: &[TracedFrame]) -> Option<Vec<f64>> {
    let interval = |pair: &[TracedFrame]| {
        Some(pair[1].time? - pair[0].time?).filter(|interval| *interval >= 0.0)
    };
    frames
        .windows(2)
        .map(interval)
        .collect::<Option<Vec<_>>>()
        .filter(|intervals| mean(intervals) > 0.0)
}

/// The sizes of `count` steady frames from the model itself.
fn model_sizes(
    scale_b: f64,
    fps: f64,
    rate: Bitrate,
    count: usize,
    seed: Seed,
) -> Result<Vec<f64>, InputError> {
    let mut keys = Tree::default();
    for (key, value) in [
        ("scale_b", scale_b),
        ("fps", fps),
        ("k_b", DataSize::ZERO.as_f64()),
    ] {
        keys.set(key, &value.to_string(), Origin::Unknown)?;
    }
    let (config, _) = Settings::read(&keys, |settings| {
        SourceConfig::read(
            settings,
            &[],
            RateRange {
                min: rate,
                max: rate,
            },
        )
    })?;
    let mut source = config.build(rate, seed);
    Ok((0..count)
        .map(|_| source.next_frame().size.as_f64())
        .collect())
}

impl Statistics {
    fn of(sizes: &[f64], frames: usize, fps: f64) -> Self {
        let rates: Vec<f64> = sizes
            .chunks_exact(frames)
            .map(|window| mean(window) * 8.0 * fps / 1e3)
            .collect();
        let mean_kbps = mean(&rates);
        let squares: f64 = rates.iter().map(|rate| (rate - mean_kbps).powi(2)).sum();
        let products: f64 = rates
            .windows(2)
            .map(|pair| (pair[0] - mean_kbps) * (pair[1] - mean_kbps))
            .sum();
        Self {
            mean_kbps,
            variance_kbps2: squares / rates.len() as f64,
            peak_kbps: rates.iter().copied().fold(0.0, f64::max),
            autocorrelation: (squares > 1e-9).then(|| products / squares),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::test_source;

    #[test]
    fn figures_of_a_worked_series() {
        // Windows of two frames at 125 a second: 1, 2, 3 and 6 kbit/s.
        let statistics = Statistics::of(&[1.0, 1.0, 1.0, 3.0, 3.0, 3.0, 6.0, 6.0, 9.0], 2, 125.0);
        assert_eq!(
            statistics,
            Statistics {
                mean_kbps: 3.0,
                variance_kbps2: 3.5,
                peak_kbps: 6.0,
                autocorrelation: Some(2.0 / 14.0)
            }
        );
    }

    #[test]
    fn the_parameters_of_a_modelled_trace_are_found_again() {
        let (mut source, mut time) = (
            test_source("scale_b = 0.2\nscale_t = 0.05\nk_b = '20KB'", 900.0),
            0.0,
        );
        let line = |number| {
            let frame = source.next_frame();
            time += frame.interval.as_secs_f64();
            format!("{number} U 0. {time} {}\n", frame.size.bytes())
        };
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(
            folder.path().join("made_720p_900.txt"),
            (0..20_000).map(line).collect::<String>(),
        )
        .unwrap();
        let fit = crate::read_toml(&format!("trace = {:?}", folder.path()), |settings| {
            Fit::read(settings, Seed(2))
        })
        .unwrap();
        let found = |key: &str| fit.keys[key].as_f64().unwrap();
        assert!(
            (found("scale_b") - 0.2).abs() < 0.005 && (found("scale_t") - 0.05).abs() < 0.002,
            "{fit:?}"
        );
        assert_eq!(found("k_b"), 20_000.0);
        assert!(
            (fit.comparison[0].model.variance_kbps2 / fit.comparison[0].trace.variance_kbps2 - 1.0)
                .abs()
                < 0.1
        );
    }
}
