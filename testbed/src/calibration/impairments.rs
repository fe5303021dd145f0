//! The second round of a calibration: each further impairment, at fixed values, on a hop of its own.

use std::collections::HashSet;
use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::{Bitrate, InputError, Origin};
use rtpbed_netem::probe::{Record, Stream};
use rtpbed_netem::{Netem, Topology};

use super::probes::{read_topology, skeleton};
use super::trials::{
    Finding, JITTER_DEVIATION, JITTER_MEAN, LARGE, SMALL, TIME_TOLERANCE_MS, binomial_interval,
    mean_of,
};
use crate::run::Link;

const LENGTH: Duration = Duration::from_secs(4);
/// When the schedules take their step, and from when that has settled.
const STEP: Duration = Duration::from_secs(1);
const SETTLED: Duration = Duration::from_secs(2);

/// The keys that `--actual` may set wrong, each with the start of its path in a hop.
const ADJUSTABLE: [(&str, &str); 7] = [
    ("policer.rate", "forward."),
    ("policer.burst", "forward."),
    ("reorder", "forward."),
    ("reorder_delay", "forward."),
    ("duplicate", "forward."),
    ("ecn_bleach", "forward."),
    ("wifi.mcs", ""),
];
/// The name and the content of each file. The first has a mean of 1.5 Mbit/s.
const FILES: [(&str, &str); 2] = [
    ("rates.txt", "time,mbit/s\n0,1\n0.25,2\n"),
    ("delays.txt", "0 10\n1 30\n60 30\n"),
];

struct Trial {
    /// Its hop. `FOLDER` stands for that of [`FILES`].
    keys: &'static str,
    stream: fn() -> Stream,
    judge: fn(&Record) -> Vec<Finding>,
}

fn at_mbps(mbps: f64) -> Stream {
    Stream::new(LARGE, Bitrate::from_mbps(mbps), LENGTH)
}

fn every_ms(millis: u64) -> Stream {
    Stream::every(Duration::from_millis(millis), SMALL, LENGTH)
}

fn median(record: &Record, from: Duration) -> Option<f64> {
    let delays = record.delays_ms(from, Duration::MAX);
    delays.get(delays.len() / 2).copied()
}

/// The rate in the last two seconds of the probes.
fn rate(name: &'static str, record: &Record, kbps: f64, tolerance: f64) -> Finding {
    let measured = record
        .rate(LARGE, SETTLED, LENGTH)
        .map(|rate| rate.bps() / 1e3);
    Finding::near(name, "kbit/s", kbps, measured, kbps * tolerance)
}

/// `count` of `trials`, which must lie in the binomial interval of `share`.
fn share(name: &'static str, count: usize, trials: usize, share: f64) -> Finding {
    let percent = |count: usize| 100.0 * count as f64 / trials as f64;
    let (min, max) = binomial_interval(trials, share);
    Finding::new(
        name,
        "%",
        100.0 * share,
        (trials > 0).then(|| percent(count)),
        percent(min)..=percent(max),
    )
}

fn policer(record: &Record) -> Vec<Finding> {
    // Until the first drop, what passed is the bucket and what the rate had added.
    let unbroken = record
        .arrivals
        .iter()
        .zip(0..)
        .take_while(|(probe, place)| probe.number == *place);
    let burst = unbroken.last().map(|(probe, place)| {
        (place + 1) as f64 * 1.25 - 125.0 * (probe.sent - record.sent[0]).as_secs_f64()
    });
    vec![
        rate("policer rate", record, 1_000.0, 0.01),
        Finding::near("policer burst", "KB", 64.0, burst, 2.0),
    ]
}

fn reordering(record: &Record) -> Vec<Finding> {
    let delays = record.delays_ms(Duration::ZERO, Duration::MAX);
    let held = &delays[delays.partition_point(|delay| *delay < 50.0)..];
    vec![
        share("held back", held.len(), record.sent.len(), 0.1),
        Finding::near(
            "held for",
            "ms",
            100.0,
            held.get(held.len() / 2).copied(),
            TIME_TOLERANCE_MS,
        ),
    ]
}

fn duplication(record: &Record) -> Vec<Finding> {
    let distinct: HashSet<usize> = record.arrivals.iter().map(|probe| probe.number).collect();
    let (copies, sent) = (
        record.arrivals.len() - distinct.len(),
        record.sent.len() as f64,
    );
    // Five standard errors, since no seed reaches the kernel's choices.
    let tolerance = 500.0 * (0.1 * 0.9 / sent).sqrt();
    vec![Finding::near(
        "duplicated",
        "%",
        10.0,
        Some(100.0 * copies as f64 / sent),
        tolerance,
    )]
}

fn bleaching(record: &Record) -> Vec<Finding> {
    let bleached = record
        .arrivals
        .iter()
        .filter(|probe| probe.ecn == Ecn::NotEct)
        .count();
    let percent = (!record.arrivals.is_empty())
        .then(|| 100.0 * bleached as f64 / record.arrivals.len() as f64);
    vec![Finding::near("ECN bleached", "%", 100.0, percent, 0.0)]
}

fn jitter_step(record: &Record) -> Vec<Finding> {
    let delays = record.delays_ms(STEP + STEP / 10, Duration::MAX);
    // Four standard errors, since there is time for few probes.
    let tolerance = 4.0 * JITTER_DEVIATION / (delays.len().max(1) as f64).sqrt();
    vec![Finding::near(
        "jitter, stepped",
        "ms",
        JITTER_MEAN,
        mean_of(delays.into_iter()),
        tolerance,
    )]
}

fn burst_loss_step(record: &Record) -> Vec<Finding> {
    let sent = record.sent.iter().filter(|time| **time >= SETTLED).count();
    let lost = sent.saturating_sub(record.delays_ms(SETTLED, Duration::MAX).len());
    // Such a channel changes state at every packet, so every other one is lost.
    vec![Finding::near(
        "bursts, stepped",
        "%",
        50.0,
        (sent > 0).then(|| 100.0 * lost as f64 / sent as f64),
        1.0,
    )]
}

const TRIALS: [Trial; 10] = [
    Trial {
        keys: "forward.policer = { rate = '1mbit', burst = '64KB' }",
        stream: || at_mbps(2.0),
        judge: policer,
    },
    Trial {
        keys: "forward = { reorder = '10%', reorder_delay = '100ms' }",
        stream: || every_ms(2),
        judge: reordering,
    },
    Trial {
        keys: "forward.duplicate = '10%'",
        stream: || every_ms(2),
        judge: duplication,
    },
    Trial {
        keys: "forward.ecn_bleach = true",
        stream: || Stream {
            ecn: Ecn::Ect0,
            ..every_ms(20)
        },
        judge: bleaching,
    },
    Trial {
        keys: "forward.trace = 'FOLDER/rates.txt'",
        stream: || at_mbps(2.5),
        judge: |record| vec![rate("rate trace", record, 1_500.0, 0.01)],
    },
    Trial {
        keys: "forward.delay_trace = 'FOLDER/delays.txt'",
        stream: || every_ms(20),
        judge: |record| {
            vec![Finding::near(
                "delay trace",
                "ms",
                30.0,
                median(record, SETTLED),
                TIME_TOLERANCE_MS,
            )]
        },
    },
    Trial {
        keys: "forward = { rate = '1mbit', queue = '100ms, 300ms@1s' }",
        stream: || at_mbps(2.0),
        judge: |record| {
            vec![Finding::near(
                "queue, stepped",
                "ms",
                300.0,
                median(record, SETTLED).map(|delay| delay - 10.0),
                19.0,
            )]
        },
    },
    Trial {
        keys: "forward = { jitter = 'nr-bpdv', jitter_std = '1ms, 5ms@1s' }",
        stream: || every_ms(20),
        judge: jitter_step,
    },
    Trial {
        keys: "forward.gilbert_elliott = '0%, 100%; 100%, 100%@1s'",
        stream: || every_ms(5),
        judge: burst_loss_step,
    },
    Trial {
        keys: "wifi = { mcs = 0, aggregation = false }\nforward.queue = '20p'",
        stream: || at_mbps(7.0),
        // Each probe takes AIFS, a mean backoff, its frame, SIFS and an acknowledgment: 43 + 67.5 + 1,628 + 16 + 44 µs.
        judge: |record| vec![rate("Wi-Fi, MCS 0", record, 1e7 / 1_798.5, 0.01)],
    },
];

/// The trials that one link can run.
pub struct Impairments {
    trials: Vec<(&'static Trial, Topology)>,
    /// Why each of the others is left out.
    pub left_out: Vec<String>,
}

impl Impairments {
    /// Whether the `KEY=VALUE` of `--actual` is for this round.
    pub fn takes(assignment: &str) -> bool {
        Self::path_of(assignment).is_some()
    }

    fn path_of(assignment: &str) -> Option<(String, &str)> {
        let (key, value) = assignment.split_once('=')?;
        let key = key.trim().trim_start_matches("forward.");
        ADJUSTABLE
            .iter()
            .find(|(known, _)| *known == key)
            .map(|(_, table)| (format!("{table}{key}"), value))
    }

    /// Every trial, with each `KEY=VALUE` of `actual` in place of its own value.
    pub fn new(actual: &[String]) -> Result<Self, InputError> {
        let failed =
            |error| InputError::new(format!("cannot write the calibration's traces: {error}"));
        let folder = tempfile::tempdir().map_err(failed)?;
        for (name, text) in FILES {
            std::fs::write(folder.path().join(name), text).map_err(failed)?;
        }
        let read = |trial: &'static Trial| {
            let keys = trial
                .keys
                .replace("FOLDER", &folder.path().to_string_lossy());
            let mut tree = skeleton(&format!("{keys}\n[[flow]]"))?;
            for assignment in actual {
                let is_own = |(path, _): &(String, &str)| {
                    path.split('.').all(|part| trial.keys.contains(part))
                };
                if let Some((path, value)) = Self::path_of(assignment).filter(is_own) {
                    tree.set(&path, value, Origin::Flag(format!("--actual {assignment}")))?;
                }
            }
            Ok((trial, read_topology(&tree)?))
        };
        Ok(Self {
            trials: TRIALS.iter().map(read).collect::<Result<_, InputError>>()?,
            left_out: Vec::new(),
        })
    }

    /// Leaves out what `link` refuses.
    pub fn fit_to(&mut self, link: Link) {
        self.trials
            .retain(|(_, topology)| match Netem::check(topology) {
                Err(refusal) if link == Link::Netem => {
                    self.left_out.push(refusal.cause);
                    false
                }
                _ => true,
            });
    }

    /// The trials side by side.
    pub fn topology(&self) -> Topology {
        let mut whole = Topology {
            hops: Vec::new(),
            paths: Vec::new(),
        };
        for ((_, own), hop) in self.trials.iter().zip(1..) {
            whole.hops.push(own.hops[0].clone());
            whole.paths.push_mut(own.paths[0].clone()).hops = hop..=hop;
        }
        whole
    }

    /// The probes of each.
    pub fn streams(&self) -> Vec<Stream> {
        self.trials
            .iter()
            .map(|(trial, _)| (trial.stream)())
            .collect()
    }

    /// Judges what became of those.
    pub fn judge(&self, records: &[Record]) -> Vec<Finding> {
        self.trials
            .iter()
            .zip(records)
            .flat_map(|((trial, _), record)| (trial.judge)(record))
            .collect()
    }
}
