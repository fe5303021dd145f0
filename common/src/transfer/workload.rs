//! When transfers start and how large they are, whichever transport carries them.

use std::time::Duration;

use super::Transfers;
use crate::record::Status;
use crate::settings::Settings;
use crate::{DataSize, InputError, Rng, Seed, Timeline, Timestamp};
use rand::RngExt;
use rand_distr::Exp1;

/// The maximum number of connections that one flow has open.
const MAX_OPEN: u32 = 1_000;
/// The size of a transfer that goes on until it is ended.
const ENDLESS: DataSize = DataSize::from_bytes(u64::MAX);

crate::keywords! {
    enum Length {
        Long = "long",
        Short = "short",
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Pattern {
    /// One transfer that always has more to send (RFC 8868, section 5.1).
    Long,
    /// Groups of small transfers that start together, with idle time after each group (the same section).
    Short {
        connections: u32,
        min_size: DataSize,
        max_size: DataSize,
        idle: Duration,
        start_idle: bool,
    },
    /// Poisson arrivals and Pareto sizes (Evalvid-RA, section VI-E).
    Web {
        interval: Duration,
        mean_size: DataSize,
        shape: f64,
    },
}

impl Pattern {
    pub(super) fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        if settings.get("transfers", Length::Long)? == Length::Long {
            let of_short = ["connections", "min_size", "max_size", "idle", "start_idle"];
            // Where `transfers` is not given, such a key more likely shows that it was forgotten.
            if settings.has("transfers") {
                for key in of_short {
                    settings.ignore(key, "`transfers` is `long`");
                }
                return Ok(Self::Long);
            }
            return match of_short.into_iter().find(|key| settings.has(key)) {
                Some(key) => Err(settings.error(key, "it needs `transfers = \"short\"`")),
                None => Ok(Self::Long),
            };
        }
        let bytes = DataSize::from_bytes;
        let min_size = settings.within("min_size", bytes(30_000), bytes(1)..=ENDLESS)?;
        let max_size = settings.get("max_size", bytes(50_000))?;
        if max_size < min_size {
            return Err(settings.error("max_size", "it is below min_size"));
        }
        Ok(Self::Short {
            connections: settings.within("connections", 30, 1..=MAX_OPEN)?,
            min_size,
            max_size,
            idle: settings.within("idle", Duration::from_secs(10), Self::waits())?,
            start_idle: settings.get("start_idle", false)?,
        })
    }

    pub(super) fn read_web(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        Ok(Self::Web {
            interval: settings.within("interval", Duration::from_secs(1), Self::waits())?,
            mean_size: settings.get("mean_size", DataSize::from_bytes(12_000))?,
            shape: settings.within("shape", 1.35, 1.01..=100.0)?,
        })
    }

    fn waits() -> std::ops::RangeInclusive<Duration> {
        Duration::from_millis(1)..=Duration::from_secs(86_400)
    }
}

/// What the transport must do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Open a connection and send this much.
    Start(DataSize),
    /// Break off every transfer: the flow pauses or stops.
    Abort,
}

/// The transfers of one flow, as a state machine.
#[derive(Debug)]
pub struct Workload {
    pattern: Pattern,
    start: Timestamp,
    timeline: Timeline,
    rng: Rng,
    open: u32,
    /// When the next transfers start, and how many of them are left to start.
    next: Option<(Duration, u32)>,
    /// When the open transfers are broken off.
    abort_at: Option<Duration>,
    /// The flow's stop, until then. One that ended with its last transfer would seem cut short.
    until: Option<Duration>,
    not_started: u64,
}

impl Workload {
    /// The workload of `config`, active during `timeline` in a run that begins at `start`.
    pub fn new(config: &Transfers, start: Timestamp, timeline: Timeline, seed: Seed) -> Self {
        let pattern = config.pattern;
        let begins = timeline.start().unwrap_or_default();
        let rng = seed.rng("workload");
        let mut workload = Self {
            pattern,
            start,
            until: Some(timeline.stop()),
            timeline,
            rng,
            open: 0,
            next: None,
            abort_at: None,
            not_started: 0,
        };
        workload.plan(
            begins,
            matches!(
                pattern,
                Pattern::Short {
                    start_idle: false,
                    ..
                }
            ),
        );
        workload
    }

    /// Sets the next start, at `from` or else after the pattern's random wait.
    fn plan(&mut self, from: Duration, at_once: bool) {
        let (wait, count) = match self.pattern {
            Pattern::Long => (Duration::ZERO, 1),
            Pattern::Short {
                connections, idle, ..
            } => (idle, connections),
            Pattern::Web { interval, .. } => (interval, 1),
        };
        let wait = wait.mul_f64(if at_once { 0.0 } else { self.rng.sample(Exp1) });
        self.next = self
            .timeline
            .next_active(from + wait)
            .map(|time| (time, count));
    }

    fn size(&mut self) -> DataSize {
        match self.pattern {
            Pattern::Long => ENDLESS,
            Pattern::Short {
                min_size, max_size, ..
            } => DataSize::from_bytes(self.rng.random_range(min_size.bytes()..=max_size.bytes())),
            Pattern::Web {
                mean_size, shape, ..
            } => {
                let min_size = mean_size.as_f64() * (shape - 1.0) / shape;
                DataSize::from_bytes(
                    (min_size * (self.rng.sample::<f64, _>(Exp1) / shape).exp()).ceil() as u64,
                )
            }
        }
    }

    /// When something next falls due.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let times = [self.abort_at, self.until, self.next.map(|(time, _)| time)];
        times
            .into_iter()
            .flatten()
            .min()
            .map(|time| self.start + time)
    }

    /// What the transport must do at `now`.
    pub fn poll(&mut self, now: Timestamp) -> Option<Step> {
        self.until.take_if(|time| self.start + *time <= now);
        if self
            .abort_at
            .take_if(|time| self.start + *time <= now)
            .is_some()
        {
            self.release(now, self.open);
            return Some(Step::Abort);
        }
        loop {
            let (time, left) = self.next.take_if(|(time, _)| self.start + *time <= now)?;
            match self.pattern {
                Pattern::Web { .. } => self.plan(time, false),
                _ => self.next = (left > 1).then_some((time, left - 1)),
            }
            if self.open < MAX_OPEN {
                self.open += 1;
                self.abort_at = self.timeline.active_until(time);
                return Some(Step::Start(self.size()));
            }
            self.not_started += 1;
        }
    }

    /// Learns that a transfer has ended, whether whole or not.
    pub fn on_finished(&mut self, now: Timestamp) {
        self.release(now, 1);
    }

    fn release(&mut self, now: Timestamp, count: u32) {
        self.open = self.open.saturating_sub(count);
        if self.open == 0 && self.next.is_none() && !matches!(self.pattern, Pattern::Web { .. }) {
            self.plan(now - self.start, false);
        }
    }

    /// Ends the workload at `now`.
    pub fn close(&mut self, now: Timestamp) {
        (self.timeline, self.next) = (Timeline::whole(Duration::ZERO), None);
        (self.abort_at, self.until) = (Some(now - self.start), None);
    }

    /// Whether no transfer is open or to come.
    pub fn is_finished(&self) -> bool {
        self.open == 0 && self.next.is_none() && self.until.is_none()
    }

    /// Adds its problems to `status`.
    pub fn report(&self, status: &mut Status) {
        if self.not_started > 0 {
            let count = self.not_started;
            status.problems.push(format!(
                "{count} transfers were not started, since {MAX_OPEN} connections were open"
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::FlowKind;
    use crate::settings::Tree;
    use crate::transfer::Congestion;

    /// The second and size of each transfer in a day, if each takes `lasting` seconds with those beside it.
    fn starts(pattern: Pattern, lasting: u64) -> Vec<(f64, f64)> {
        let (start, day) = (
            Timestamp::from_secs(1),
            Timeline::whole(Duration::from_secs(86_400)),
        );
        let config = Transfers {
            kind: FlowKind::Tcp,
            congestion: Congestion::Reno,
            pattern,
            ecn: Default::default(),
        };
        let mut workload = Workload::new(&config, start, day, Seed(1));
        let mut starts = Vec::new();
        while let Some(now) = workload.next_deadline() {
            let before = starts.len();
            while let Some(Step::Start(size)) = workload.poll(now) {
                starts.push((now.seconds_since(start), size.as_f64()));
            }
            (before..starts.len())
                .for_each(|_| workload.on_finished(now + Duration::from_secs(lasting)));
        }
        starts
    }

    fn pattern(keys: &str, read: fn(&mut Settings<'_>) -> Result<Pattern, InputError>) -> Pattern {
        Settings::read(&Tree::parse(keys, "s".as_ref()).unwrap(), read)
            .unwrap()
            .0
    }

    /// The share of `values` above `limit`.
    fn above(values: &[f64], limit: f64) -> f64 {
        values.iter().filter(|value| **value > limit).count() as f64 / values.len() as f64
    }

    #[test]
    fn short_transfers_come_in_thirties_with_exponential_idle_time() {
        let starts = starts(pattern("transfers = 'short'", Pattern::read), 2);
        let groups: Vec<_> = starts.chunk_by(|a, b| a.0 == b.0).collect();
        assert!(groups.iter().all(|group| group.len() == 30) && groups[0][0].0 == 0.0);
        let idle: Vec<f64> = groups
            .windows(2)
            .map(|pair| pair[1][0].0 - pair[0][0].0 - 2.0)
            .collect();
        for seconds in [0.0, 5.0, 10.0, 30.0] {
            assert!((above(&idle, seconds) - (-seconds / 10.0).exp()).abs() < 0.02);
        }
        let sizes: Vec<f64> = starts.iter().map(|(_, size)| *size).collect();
        assert_eq!(
            (above(&sizes, 29_999.0), above(&sizes, 50_000.0)),
            (1.0, 0.0)
        );
        assert!((above(&sizes, 45_000.0) - 0.25).abs() < 0.01);
    }

    #[test]
    fn web_transfers_are_poisson_with_a_pareto_tail() {
        let starts = starts(pattern("mean_size = '27KB'", Pattern::read_web), 0);
        let gaps: Vec<f64> = starts
            .windows(2)
            .map(|pair| pair[1].0 - pair[0].0)
            .collect();
        assert!((above(&gaps, 1.0) - (-1.0f64).exp()).abs() < 0.01);
        // A mean of 27 KB at a shape of 1.35 makes the minimum size 7 KB.
        let sizes: Vec<f64> = starts.iter().map(|(_, size)| *size).collect();
        for times in [1.0f64, 2.0, 10.0] {
            assert!((above(&sizes, 7_000.0 * times) / times.powf(-1.35) - 1.0).abs() < 0.05);
        }
    }
}
