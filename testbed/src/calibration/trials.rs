//! The trials of a calibration. Each has a hop of its own, so they run at once and none disturbs another.

use std::ops::RangeInclusive;
use std::time::Duration;

use rtpbed_common::settings::Value;
use rtpbed_common::{Bitrate, DataSize, InputError, Millis, Origin, Ratio};
use rtpbed_netem::probe::{Record, Stream};
use rtpbed_netem::{QueueSize, Topology};

use super::probes::{read_topology, skeleton};

const LENGTH: Duration = Duration::from_secs(10);
pub(super) const LARGE: DataSize = DataSize::from_bytes(1_250);
pub(super) const SMALL: DataSize = DataSize::from_bytes(64);
const SHORT_INTERVAL: Duration = Duration::from_millis(1);
/// More than the 15 ms that jitter reaches, so that no probe waits for the one before.
const SPARSE: Duration = Duration::from_millis(20);
/// The mean and the deviation of |N(0, (5 ms)²)| cut at three deviations, in milliseconds.
pub(super) const JITTER_MEAN: f64 = 3.986;
pub(super) const JITTER_DEVIATION: f64 = 2.998;
pub(super) const TIME_TOLERANCE_MS: f64 = 0.5;

/// The keys of each trial's hop: for delay, for rate and queue, twice for jitter, for order, and for loss.
const HOPS: [&[&str]; 6] = [
    &["rate", "delay"],
    &["rate", "delay", "queue"],
    &["delay", "jitter", "jitter_std"],
    &["delay", "jitter", "jitter_std"],
    &["delay", "jitter", "jitter_std"],
    &["loss"],
];

/// One value, as configured and as measured.
#[derive(Debug, serde::Serialize)]
pub struct Finding {
    /// What is measured.
    pub name: &'static str,
    /// Its unit.
    pub unit: &'static str,
    /// The configured value.
    pub asked: f64,
    /// `None` if too few probes arrived.
    pub measured: Option<f64>,
    /// The minimum that passes.
    pub low: f64,
    /// The maximum.
    pub high: f64,
    /// Whether it lies between them.
    pub ok: bool,
}

impl Finding {
    pub(super) fn new(
        name: &'static str,
        unit: &'static str,
        asked: f64,
        measured: Option<f64>,
        allowed: RangeInclusive<f64>,
    ) -> Self {
        let ok = measured.is_some_and(|value| allowed.contains(&value));
        let (low, high) = allowed.into_inner();
        Self {
            name,
            unit,
            asked,
            measured,
            low,
            high,
            ok,
        }
    }

    pub(super) fn near(
        name: &'static str,
        unit: &'static str,
        asked: f64,
        measured: Option<f64>,
        tolerance: f64,
    ) -> Self {
        Self::new(
            name,
            unit,
            asked,
            measured,
            asked - tolerance..=asked + tolerance,
        )
    }
}

/// The link that is to be checked.
#[derive(Debug)]
pub struct Asked {
    rate: Bitrate,
    delay: Duration,
    queue: QueueSize,
    loss: Ratio,
    /// The size of the probes that fill the queue, of which it holds a whole number.
    filler: DataSize,
    drain_time: Duration,
}

impl Asked {
    /// A link of this configuration.
    pub fn new(
        rate: Bitrate,
        delay: Duration,
        queue: QueueSize,
        loss: Ratio,
    ) -> Result<Self, InputError> {
        let refuse = |flag: &str, cause| Err(InputError::at(Origin::Flag(flag.into()), cause));
        if !(50e3..=1e9).contains(&rate.bps()) {
            return refuse("--rate", "calibration takes 50kbit to 1gbit");
        }
        let drain_time = queue.drain_time(rate, LARGE);
        let holds = (rate * drain_time).bytes();
        if holds < 1_500 || drain_time > LENGTH {
            return refuse("--queue", "calibration takes a queue of 1500B to 10s");
        }
        let filler = DataSize::from_bytes(holds / holds.div_ceil(LARGE.bytes()));
        Ok(Self {
            rate,
            delay,
            queue,
            loss,
            filler,
            drain_time,
        })
    }

    /// The network of the trials, with each `KEY=VALUE` of `actual` in place of what was asked.
    pub fn topology(&self, actual: &[String]) -> Result<Topology, InputError> {
        let asked = [
            ("rate", self.rate.show()),
            ("delay", self.delay.show()),
            ("queue", self.queue.show()),
            ("loss", self.loss.show()),
            ("jitter", "nr-bpdv".into()),
            ("jitter_std", "5ms".into()),
        ];
        let settings = asked
            .iter()
            .map(|(key, value)| (*key, &**value, format!("--{key} {value}")));
        let mut settings: Vec<_> = settings.collect();
        for assignment in actual {
            let flag = format!("--actual {assignment}");
            let (key, value) = assignment.split_once('=').unwrap_or_default();
            let key = key.trim().trim_start_matches("forward.");
            if !asked.iter().any(|(known, _)| *known == key) {
                let cause = "expected KEY=VALUE for rate, delay, queue, loss, jitter, jitter_std, policer.rate, policer.burst, reorder, reorder_delay, duplicate, ecn_bleach or wifi.mcs";
                return Err(InputError::at(Origin::Flag(flag), cause));
            }
            settings.push((key, value, flag));
        }
        let table = |hop| format!("[[hop]]\n[[flow]]\nhops = [{hop}]\n");
        let mut tree = skeleton(&(1..=HOPS.len()).map(table).collect::<String>())?;
        for (keys, hop) in HOPS.iter().zip(1..) {
            for (key, value, flag) in settings.iter().filter(|setting| keys.contains(&setting.0)) {
                tree.set(
                    &format!("hop.{hop}.forward.{key}"),
                    value,
                    Origin::Flag(flag.clone()),
                )?;
            }
        }
        read_topology(&tree)
    }

    /// From when twice the capacity has surely filled the queue.
    fn settled(&self) -> Duration {
        self.drain_time.mul_f64(1.5) + Duration::from_millis(500)
    }

    /// The probes for each of [`HOPS`].
    pub fn streams(&self) -> [Stream; 6] {
        let sparse = Stream::every(SPARSE, SMALL, LENGTH);
        let frequent = Stream::every(SHORT_INTERVAL, SMALL, LENGTH);
        [
            Stream::every(SPARSE.max(LARGE / self.rate * 2), LARGE, LENGTH),
            Stream::new(
                self.filler,
                self.rate * 2.0,
                LENGTH.max(self.settled() + LENGTH / 2),
            ),
            sparse,
            sparse,
            Stream {
                length: LENGTH / 2,
                ..frequent
            },
            frequent,
        ]
    }

    /// Judges what became of [`Asked::streams`].
    pub fn judge(&self, records: &[Record]) -> Vec<Finding> {
        let [idle, full, jitter @ .., order, lossy] = records else {
            unreachable!("there is a record for each stream");
        };
        let base = self.delay.millis();
        let median = |record: &Record, from, size: DataSize| {
            let delays = record.delays_ms(from, Duration::MAX);
            Some(delays.get(delays.len() / 2)? - (size / self.rate).millis())
        };
        let (kbps, queue) = (self.rate.bps() / 1e3, self.drain_time.millis());
        let rate = full.rate(self.filler, self.settled(), Duration::MAX);
        let delay = median(idle, Duration::ZERO, LARGE);
        let waited = median(full, self.settled(), self.filler).map(|delay| delay - base);
        let queue_tolerance = queue * 0.03 + (self.filler / self.rate).millis();

        let arrivals = jitter.iter().flat_map(|record| &record.arrivals);
        let extras: Vec<f64> = arrivals.map(|probe| probe.delay_ms() - base).collect();
        let mean = mean_of(extras.iter().copied());
        let variance =
            mean.and_then(|mean| mean_of(extras.iter().map(|extra| (extra - mean).powi(2))));
        let reordered = (order.arrivals.len() > 1).then(|| order.reordered() as f64);

        let percent = |count: usize| 100.0 * count as f64 / lossy.sent.len() as f64;
        let (min_lost, max_lost) = binomial_interval(lossy.sent.len(), self.loss.fraction());
        let (loss, lost) = (self.loss.fraction() * 100.0, Some(percent(lossy.lost())));
        vec![
            Finding::near(
                "rate",
                "kbit/s",
                kbps,
                rate.map(|rate| rate.bps() / 1e3),
                kbps / 100.0,
            ),
            Finding::near("delay", "ms", base, delay, TIME_TOLERANCE_MS),
            Finding::near("jitter mean", "ms", JITTER_MEAN, mean, TIME_TOLERANCE_MS),
            Finding::near(
                "jitter deviation",
                "ms",
                JITTER_DEVIATION,
                variance.map(f64::sqrt),
                TIME_TOLERANCE_MS,
            ),
            Finding::new("reordered", "packets", 0.0, reordered, 0.0..=0.0),
            Finding::new(
                "loss",
                "%",
                loss,
                lost,
                percent(min_lost)..=percent(max_lost),
            ),
            Finding::near("queue", "ms", queue, waited, queue_tolerance),
        ]
    }
}

pub(super) fn mean_of(values: impl ExactSizeIterator<Item = f64>) -> Option<f64> {
    let count = values.len();
    (count > 0).then(|| values.sum::<f64>() / count as f64)
}

/// The fewest and the most successes in `trials` that leave at most 0.05 % in each tail.
pub(super) fn binomial_interval(trials: usize, probability: f64) -> (usize, usize) {
    const TAIL: f64 = 0.0005;
    let lower = |probability: f64| {
        let (mut log_term, mut below) = (trials as f64 * (1.0 - probability).ln(), 0.0);
        let reaches_tail = |successes: &usize| {
            below += log_term.exp();
            let ways = (trials - successes) as f64 / (successes + 1) as f64;
            log_term += (ways * probability / (1.0 - probability)).ln();
            below > TAIL
        };
        (0..trials).find(reaches_tail).unwrap_or(trials)
    };
    (lower(probability), trials - lower(1.0 - probability))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_binomial_interval_is_exact() {
        // For a fair coin and 20 throws, P(X <= 2) = 211 / 2^20 and P(X <= 3) = 1351 / 2^20.
        assert_eq!(binomial_interval(20, 0.5), (3, 17));
        // These are from sums of exact fractions.
        assert_eq!(binomial_interval(10_000, 0.05), (430, 573));
        assert_eq!(binomial_interval(100, 0.0), (0, 0));
        assert_eq!(binomial_interval(100, 1.0), (100, 100));
    }
}
