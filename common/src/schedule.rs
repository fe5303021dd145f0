//! A value that changes in steps: `1mbit, 2.5mbit@40s, 600kbit@60s`.

use std::time::Duration;

use crate::settings::Value;

/// A value over time, counted from the start of a run. The first step is at zero.
#[derive(Debug, Clone, PartialEq)]
pub struct Schedule<T> {
    steps: Vec<(Duration, T)>,
}

impl<T: Copy> Schedule<T> {
    /// A value that never changes.
    pub fn constant(value: T) -> Self {
        Self {
            steps: vec![(Duration::ZERO, value)],
        }
    }

    /// A schedule of these steps, which must start at zero and rise in time.
    pub fn new(steps: Vec<(Duration, T)>) -> Result<Self, String> {
        if steps.first().is_none_or(|(time, _)| !time.is_zero()) {
            return Err("a schedule starts with its value at 0s, as in `1mbit, 2mbit@10s`".into());
        }
        match steps.windows(2).find(|pair| pair[0].0 >= pair[1].0) {
            Some(pair) => Err(format!(
                "the times of a schedule must rise, but {} follows {}",
                pair[1].0.show(),
                pair[0].0.show()
            )),
            None => Ok(Self { steps }),
        }
    }

    /// The value in force at `time`.
    pub fn at(&self, time: Duration) -> T {
        self.steps[self.steps_until(time) - 1].1
    }

    /// The time of the first step after `time`.
    pub fn next_change(&self, time: Duration) -> Option<Duration> {
        self.steps.get(self.steps_until(time)).map(|step| step.0)
    }

    /// Each step's time and value.
    pub fn steps(&self) -> &[(Duration, T)] {
        &self.steps
    }

    fn steps_until(&self, time: Duration) -> usize {
        self.steps.partition_point(|(start, _)| *start <= time)
    }
}

impl<T: Value + Copy> Value for Schedule<T> {
    fn parse(text: &str) -> Result<Self, String> {
        let step = |(index, step): (usize, &str)| match step.split_once('@') {
            Some((value, time)) => Ok((Duration::parse(time)?, T::parse(value)?)),
            None if index == 0 => Ok((Duration::ZERO, T::parse(step)?)),
            None => Err(format!(
                "`{}` needs a time, as in `2mbit@10s` (decimals take a point, not a comma)",
                step.trim()
            )),
        };
        let steps = text.split(',').enumerate().map(step);
        Self::new(steps.collect::<Result<_, String>>()?)
    }

    fn show(&self) -> String {
        let step = |(time, value): &(Duration, T)| match time.is_zero() {
            true => value.show(),
            false => format!("{}@{}", value.show(), time.show()),
        };
        self.steps.iter().map(step).collect::<Vec<_>>().join(", ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Bitrate;

    #[test]
    fn a_step_applies_from_its_own_time() {
        let text = "1mbit, 2.5mbit@40s, 600kbit@60s";
        let schedule = Schedule::<Bitrate>::parse(text).unwrap();
        let at = |ms| schedule.at(Duration::from_millis(ms)).bps();
        assert_eq!([at(0), at(39_999), at(40_000)], [1e6, 1e6, 2.5e6]);
        assert_eq!(at(1_000_000), 600e3);
        let next = schedule.next_change(Duration::from_secs(40));
        assert_eq!(next, Some(Duration::from_secs(60)));
        assert_eq!(schedule.show(), text);
    }

    #[test]
    fn disorder_is_refused() {
        for text in ["", "1mbit@5s", "1mbit, 2mbit", "1mbit,2mbit@9s,3mbit@9s"] {
            assert!(Schedule::<Bitrate>::parse(text).is_err(), "{text}");
        }
    }
}
