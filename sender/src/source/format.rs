//! The frame rate and the resolution that a source is asked for (RFC 8593, sections 4 and 6.3).
//!
//! Each is one value, or steps that follow the time or the target rate.

use std::time::Duration;

use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::{Bitrate, InputError, Ratio};

use super::Source;

/// For each step of resolution, a ladder is read or a clip is decoded.
const MAX_RESOLUTIONS: usize = 32;

/// A size of picture, by its name: `720p`, `1280x720`, or whatever a ladder's files call it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Resolution(String);

impl Resolution {
    /// Its width where the name has one, and its height.
    pub fn size(&self) -> Option<(Option<u32>, u32)> {
        match self.0.split_once('x') {
            Some((width, height)) => Some((Some(width.parse().ok()?), height.parse().ok()?)),
            None => Some((None, self.0.trim_end_matches('p').parse().ok()?)),
        }
    }
}

impl Value for Resolution {
    fn parse(text: &str) -> Result<Self, String> {
        Some(Self(text.trim().to_lowercase()))
            .filter(|name| !name.0.is_empty())
            .ok_or("a resolution has a name, such as 720p".into())
    }

    fn show(&self) -> String {
        self.0.clone()
    }
}

/// Where each step but the first begins.
#[derive(Debug, Clone)]
enum Thresholds {
    Times(Vec<Duration>),
    Rates(Vec<Bitrate>),
}

/// Written `30`, `30, 15@10s` or `15, 30@400kbit`.
#[derive(Debug, Clone)]
struct Steps<T> {
    values: Vec<T>,
    from: Thresholds,
}

fn rising<T: Value + PartialOrd>(texts: &[&str]) -> Option<Vec<T>> {
    let values: Option<Vec<T>> = texts.iter().map(|text| T::parse(text).ok()).collect();
    values.filter(|values| values.is_sorted_by(|a, b| a < b))
}

impl<T: Value> Value for Steps<T> {
    fn parse(text: &str) -> Result<Self, String> {
        let wrong = || {
            format!(
                "`{text}` is not one value, or steps at rising times or rates, as in `A, B@10s` or `A, B@400kbit`"
            )
        };
        let mut parts = text.split(',');
        let (mut values, mut from) = (vec![T::parse(parts.next().unwrap_or(""))?], Vec::new());
        for part in parts {
            let (value, threshold) = part.split_once('@').ok_or_else(wrong)?;
            values.push(T::parse(value)?);
            from.push(threshold);
        }
        let from = rising(&from)
            .map(Thresholds::Times)
            .or_else(|| rising(&from).map(Thresholds::Rates));
        Ok(Self {
            values,
            from: from.ok_or_else(wrong)?,
        })
    }

    fn show(&self) -> String {
        let from: Vec<String> = match &self.from {
            Thresholds::Times(times) => times.iter().map(Value::show).collect(),
            Thresholds::Rates(rates) => rates.iter().map(Value::show).collect(),
        };
        let later = self.values[1..].iter().zip(from);
        later.fold(self.values[0].show(), |text, (value, from)| {
            format!("{text}, {}@{from}", value.show())
        })
    }

    fn json(&self) -> serde_json::Value {
        match &self.values[..] {
            [only] => only.json(),
            _ => self.show().into(),
        }
    }
}

/// The step that is in force, and since when.
#[derive(Debug, Clone, Copy)]
struct Choice {
    step: usize,
    since: Duration,
}

#[derive(Debug, Clone, Copy)]
struct Damping {
    /// How far below its threshold the rate must fall for a step to be left.
    hysteresis: Ratio,
    /// The minimum time on a step before a higher one is taken.
    hold: Duration,
}

impl<T> Steps<T> {
    /// Moves `choice` to the step for this time and target, and gives that step if it is a new one.
    fn choose(
        &self,
        choice: &mut Option<Choice>,
        elapsed: Duration,
        target: Bitrate,
        damping: Damping,
    ) -> Option<usize> {
        let step = match (&self.from, *choice) {
            (Thresholds::Times(times), _) => times.partition_point(|time| *time <= elapsed),
            (Thresholds::Rates(rates), None) => rates.partition_point(|rate| *rate <= target),
            (Thresholds::Rates(rates), Some(Choice { step, since })) => {
                let reached = |share: f64| rates.partition_point(|rate| *rate * share <= target);
                let may_rise = elapsed >= since + damping.hold;
                step.max(if may_rise { reached(1.0) } else { 0 })
                    .min(reached(1.0 - damping.hysteresis.fraction()))
            }
        };
        let is_new = choice.is_none_or(|choice| choice.step != step);
        is_new.then(|| {
            let since = elapsed;
            choice.insert(Choice { step, since }).step
        })
    }
}

/// Asks one source for the frame rate and resolution that its flow's keys call for.
#[derive(Debug, Clone)]
pub struct Steering {
    fps: Steps<f64>,
    resolution: Option<Steps<Resolution>>,
    damping: Damping,
    chosen: [Option<Choice>; 2],
}

impl Steering {
    pub(super) fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let (values, from) = (vec![30.0], Thresholds::Times(Vec::new()));
        let fps = settings.get("fps", Steps { values, from })?;
        if let Some(fps) = fps.values.iter().find(|fps| !(0.1..=1e3).contains(*fps)) {
            return Err(settings.error("fps", format!("{fps} is outside 0.1 to 1000")));
        }
        let resolution = settings.optional::<Steps<Resolution>>("resolution")?;
        if resolution
            .as_ref()
            .is_some_and(|steps| steps.values.len() > MAX_RESOLUTIONS)
        {
            return Err(settings.error(
                "resolution",
                format!("it has at most {MAX_RESOLUTIONS} steps"),
            ));
        }
        Ok(Self {
            fps,
            resolution,
            damping: Damping {
                hysteresis: settings.get("format_hysteresis", Ratio::new(0.1))?,
                hold: settings.get("format_hold", Duration::from_secs(1))?,
            },
            chosen: [None; 2],
        })
    }

    /// The lowest frame rate, and the highest.
    pub(crate) fn frame_rates(&self) -> (f64, f64) {
        let widen = |(low, high): (f64, f64), fps: &f64| (low.min(*fps), high.max(*fps));
        self.fps.values.iter().fold((f64::MAX, 0.0), widen)
    }

    pub(super) fn resolutions(&self) -> &[Resolution] {
        self.resolution.as_ref().map_or(&[], |steps| &steps.values)
    }

    /// Call it before each frame. A change of resolution costs an I-frame.
    pub fn steer(&mut self, source: &mut dyn Source, elapsed: Duration, target: Bitrate) {
        let [fps, resolution] = &mut self.chosen;
        if let Some(step) = self.fps.choose(fps, elapsed, target, self.damping) {
            source.set_frame_rate(self.fps.values[step]);
        }
        let before = *resolution;
        if let Some(steps) = &self.resolution
            && let Some(step) = steps.choose(resolution, elapsed, target, self.damping)
            && before.is_none_or(|before| steps.values[before.step] != steps.values[step])
        {
            source.set_resolution(step);
            source.request_key_frame();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::{Frame, RateRange, SourceConfig};

    /// The frames of `seconds` at each rate in turn, each with its time.
    fn play(keys: &str, kbps: &[f64], seconds: u64) -> Vec<(Duration, Frame)> {
        let read = |s: &mut Settings<'_>| SourceConfig::read(s, &[], RateRange::DEFAULT);
        let config = crate::read_toml(keys, read).unwrap();
        let mut source = config.build(Bitrate::from_kbps(kbps[0]), rtpbed_common::Seed(1));
        let (mut steering, mut now, mut frames) = (config.steering(), Duration::ZERO, Vec::new());
        while let Some(kbps) = kbps.get((now.as_secs() / seconds) as usize) {
            let rate = Bitrate::from_kbps(*kbps);
            source.set_target(now, rate);
            steering.steer(&mut *source, now, rate);
            let frame = source.next_frame();
            now += frame.interval;
            frames.push((now - frame.interval, frame));
        }
        frames
    }

    #[test]
    fn every_source_keeps_its_rate_at_half_the_frame_rate() {
        for source in ["statistical", "trace", "hybrid", "svbr", "cbr"] {
            let keys = format!("source = '{source}'\nfps = '30, 15@30s'");
            let frames = play(&keys, &[600.0, 600.0], 30);
            let later = frames.iter().filter(|(time, _)| time.as_secs() >= 30);
            let bytes: f64 = later.clone().map(|(_, frame)| frame.size.as_f64()).sum();
            assert!(later.count().abs_diff(450) < 15, "{source}");
            assert!((bytes / 2.25e6 - 1.0).abs() < 0.05, "{source}: {bytes}");
        }
    }

    #[test]
    fn a_change_of_resolution_costs_one_key_frame_and_a_small_dip_none() {
        for source in ["statistical", "trace", "hybrid", "cbr"] {
            let keys = format!("source = '{source}'\nresolution = '180p, 360p@500kbit'");
            let frames = play(&keys, &[300.0, 600.0, 460.0, 440.0], 2);
            let keys = frames.iter().filter(|(_, frame)| frame.key);
            let seconds: Vec<_> = keys.map(|(time, _)| time.as_secs()).collect();
            assert_eq!(seconds, [0, 2, 6], "{source}");
        }
    }

    #[test]
    fn steps_rise_and_are_of_one_kind() {
        for text in ["30, 15", "30, 15@2s, 10@1s", "10, 15@1s, 30@1mbit", "30@1s"] {
            assert!(Steps::<f64>::parse(text).is_err(), "{text}");
        }
        let text = "10, 15@200kbit, 30@1mbit";
        assert_eq!(Steps::<f64>::parse(text).unwrap().show(), text);
    }
}
