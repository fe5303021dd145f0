//! A trace of rates, as the bits that it carries until each time. It repeats from its end.

use std::time::Duration;

use rtpbed_common::trace::Steps;
use rtpbed_common::{Bitrate, DataSize};

use super::traces::within;

#[derive(Debug, PartialEq)]
struct Stretch {
    from: Duration,
    rate: Bitrate,
    /// The bits of the stretches before it.
    before: f64,
}

/// Some rate of it is above zero.
#[derive(Debug, PartialEq)]
pub(crate) struct RateTrace {
    stretches: Vec<Stretch>,
    period: Duration,
    /// The bits of one round.
    total: f64,
}

impl RateTrace {
    pub(super) fn new(trace: &Steps) -> Self {
        let (start, period) = (trace.steps[0].time, trace.length());
        let mut stretches: Vec<Stretch> = Vec::new();
        for step in &trace.steps {
            let (from, last) = (step.time - start, stretches.last());
            if last.is_none_or(|last| last.rate != step.rate) {
                let before = last.map_or(0.0, |last| last.bits_until(from));
                stretches.push(Stretch {
                    from,
                    rate: step.rate,
                    before,
                });
            }
        }
        let total = stretches.last().map_or(0.0, |last| last.bits_until(period));
        Self {
            stretches,
            period,
            total,
        }
    }

    pub(crate) fn period(&self) -> Duration {
        self.period
    }

    pub(crate) fn mean_rate(&self) -> Bitrate {
        Bitrate::from_bps(self.total / self.period.as_secs_f64())
    }

    /// The mean from `from` until `to`, which is later.
    pub(crate) fn rate_between(&self, from: Duration, to: Duration) -> Bitrate {
        Bitrate::from_bps((self.bits_until(to) - self.bits_until(from)) / (to - from).as_secs_f64())
    }

    /// The first moment from `time` at which the rate is above zero, and that rate.
    pub(crate) fn next_open(&self, mut time: Duration) -> (Duration, Bitrate) {
        loop {
            let (place, index) = self.locate(time);
            if self.stretches[index].rate > Bitrate::ZERO {
                return (time, self.stretches[index].rate);
            }
            time += self
                .stretches
                .get(index + 1)
                .map_or(self.period, |next| next.from)
                - place;
        }
    }

    /// When `size` has been sent, if it starts at `begins`.
    pub(crate) fn finish(&self, begins: Duration, size: DataSize) -> Duration {
        let bits = self.bits_until(begins) + 8.0 * size.as_f64();
        let rounds = ((bits / self.total).ceil() - 1.0).max(0.0);
        let rest = (bits - rounds * self.total).clamp(f64::MIN_POSITIVE, self.total);
        // The last stretch that begins below `rest` carries some of it, so its rate is not zero.
        let stretch = &self.stretches[self
            .stretches
            .partition_point(|stretch| stretch.before < rest)
            - 1];
        let seconds = rounds * self.period.as_secs_f64()
            + stretch.from.as_secs_f64()
            + (rest - stretch.before) / stretch.rate.bps();
        // No run lasts so long, and later times would overflow.
        Duration::from_secs_f64(seconds.min(1e12)).max(begins)
    }

    /// The place of `time` in its round, and the stretch there.
    fn locate(&self, time: Duration) -> (Duration, usize) {
        let place = within(time, self.period);
        (
            place,
            self.stretches
                .partition_point(|stretch| stretch.from <= place)
                - 1,
        )
    }

    fn bits_until(&self, time: Duration) -> f64 {
        let (rounds, (place, index)) =
            (time.as_nanos() / self.period.as_nanos(), self.locate(time));
        rounds as f64 * self.total + self.stretches[index].bits_until(place)
    }
}

impl Stretch {
    fn bits_until(&self, place: Duration) -> f64 {
        self.before + self.rate.bps() * (place - self.from).as_secs_f64()
    }
}
