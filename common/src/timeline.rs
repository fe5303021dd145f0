//! When a flow sends: from its start to its stop, less its pauses.

use std::time::Duration;

use crate::record::Span;
use crate::settings::{Settings, Value};
use crate::{InputError, Ratio};

/// A stretch of time, written `40s-60s`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Stretch(Duration, Duration);

impl Value for Stretch {
    fn parse(text: &str) -> Result<Self, String> {
        let wrong = || format!("`{text}` is not a stretch of time, such as 40s-60s");
        let (from, to) = text.split_once(['-', '–']).ok_or_else(wrong)?;
        let stretch = Self(Duration::parse(from)?, Duration::parse(to)?);
        (stretch.0 < stretch.1).then_some(stretch).ok_or_else(wrong)
    }

    fn show(&self) -> String {
        format!("{}-{}", self.0.show(), self.1.show())
    }
}

/// The stretches of a run in which a flow is active, counted from the run's start.
#[derive(Debug, Clone, PartialEq)]
pub struct Timeline {
    stretches: Vec<Stretch>,
    /// How far into its first period the flow's first frame or packet of each stretch comes.
    phase: Ratio,
}

impl Timeline {
    /// Active from the start for `duration`.
    pub fn whole(duration: Duration) -> Self {
        Self::of(vec![Stretch(Duration::ZERO, duration)])
    }

    fn of(stretches: Vec<Stretch>) -> Self {
        let phase = Ratio::ZERO;
        Self { stretches, phase }
    }

    /// The same timeline, with [ticks](Self::next_tick) that are offset by this share of a period.
    pub fn with_phase(self, phase: Ratio) -> Self {
        Self { phase, ..self }
    }

    /// Reads `start`, `stop` and `pause`. What lies past the end of a run of `duration` is cut off.
    pub fn read(settings: &mut Settings<'_>, duration: Duration) -> Result<Self, InputError> {
        let mut from = settings.get("start", Duration::ZERO)?;
        let stop = settings.optional("stop")?.unwrap_or(Duration::MAX);
        if stop <= from {
            return Err(settings.error("stop", "it must be after `start`"));
        }
        let mut stretches = Vec::new();
        for Stretch(pause, resume) in settings.list("pause")?.unwrap_or_default() {
            if pause <= from || resume > stop {
                return Err(settings.error(
                    "pause",
                    "pauses must be in order, between `start` and `stop`",
                ));
            }
            stretches.push(Stretch(from, pause));
            from = resume;
        }
        stretches.push(Stretch(from, stop));
        Ok(Self::of(stretches).cut(Duration::ZERO, duration))
    }

    /// The stretches in which any of `timelines` is active.
    pub fn union<'a>(timelines: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut stretches = Vec::from_iter(
            timelines
                .into_iter()
                .flat_map(|each| each.stretches.iter().copied()),
        );
        stretches.sort_by_key(|stretch| stretch.0);
        stretches.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1;
            if touches {
                kept.1 = kept.1.max(next.1);
            }
            touches
        });
        Self::of(stretches)
    }

    /// Whether the flow is active at `time`.
    pub fn is_active(&self, time: Duration) -> bool {
        self.next_active(time) == Some(time)
    }

    /// The same timeline, begun `delay` later.
    pub fn delayed(&self, delay: Duration) -> Self {
        let start = self.start().unwrap_or_default();
        self.clone().cut(start + delay, Duration::MAX)
    }

    fn cut(self, from: Duration, to: Duration) -> Self {
        let cut = self
            .stretches
            .into_iter()
            .map(|s| Stretch(s.0.max(from), s.1.min(to)));
        Self::of(cut.filter(|stretch| stretch.0 < stretch.1).collect()).with_phase(self.phase)
    }

    /// When the flow begins, unless the run ends first.
    pub fn start(&self) -> Option<Duration> {
        self.stretches.first().map(|stretch| stretch.0)
    }

    /// When it ends for good.
    pub fn stop(&self) -> Duration {
        self.stretches
            .last()
            .map_or(Duration::ZERO, |stretch| stretch.1)
    }

    /// The first moment at or after `time` at which the flow is active.
    pub fn next_active(&self, time: Duration) -> Option<Duration> {
        let stretch = self.stretches.iter().find(|stretch| time < stretch.1)?;
        Some(time.max(stretch.0))
    }

    /// When a frame or packet that comes every `period`, and would next come at `time`, does come.
    ///
    /// That is `time`, unless a stretch begins at or after it: each stretch begins with the flow's phase.
    pub fn next_tick(&self, time: Duration, period: Duration) -> Option<Duration> {
        self.stretches.iter().find_map(|stretch| {
            let tick = if time > stretch.0 {
                time
            } else {
                stretch.0 + period.mul_f64(self.phase.fraction())
            };
            (tick < stretch.1).then_some(tick)
        })
    }

    /// When the stretch that holds `time`, or else the next one, ends.
    pub fn active_until(&self, time: Duration) -> Option<Duration> {
        self.stretches
            .iter()
            .map(|stretch| stretch.1)
            .find(|end| time < *end)
    }

    /// The stretches as `run.json` has them.
    pub fn spans(&self) -> Vec<Span> {
        let span = |stretch: &Stretch| Span {
            from_s: stretch.0.as_secs_f64(),
            to_s: stretch.1.as_secs_f64(),
        };
        self.stretches.iter().map(span).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Tree;

    #[test]
    fn a_pause_is_passed_over_and_the_run_cuts_the_end() {
        let secs = Duration::from_secs;
        let tree = Tree::parse("start='5s'\nstop='119s'\npause='40s-60s'", "s".as_ref()).unwrap();
        let (timeline, _) = Settings::read(&tree, |s| Timeline::read(s, secs(100))).unwrap();
        let next = [0, 39, 40, 60, 100].map(|time| timeline.next_active(secs(time)));
        assert_eq!(
            next,
            [Some(5), Some(39), Some(60), Some(60), None].map(|s| s.map(secs))
        );
        assert_eq!(timeline.delayed(secs(2)).start(), Some(secs(7)));
    }
}
