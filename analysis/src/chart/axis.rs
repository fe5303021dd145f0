//! The axis of a plot: linear, logarithmic, or of named categories.

use crate::scale::Scale;

/// Delays whose maximum is this many times their minimum are unreadable on a linear axis.
const LOG_RATIO: f64 = 10.0;

pub(super) struct Axis {
    kind: Kind,
    ends: (f64, f64),
}

enum Kind {
    Linear(Scale),
    /// The logarithms of its ends.
    Log(f64, f64),
    Categories(Vec<String>),
}

impl Axis {
    /// An axis that holds `values`, from zero unless `from_zero` is false.
    pub(super) fn linear(values: &[f64], from_zero: bool, ends: (f64, f64)) -> Self {
        let values = values.iter().copied().chain(from_zero.then_some(0.0));
        let kind = Kind::Linear(Scale::of(values, true, ends));
        Self { kind, ends }
    }

    /// A logarithmic axis, if `values` are positive and spread widely enough to need one.
    pub(super) fn log(values: &[f64], ends: (f64, f64)) -> Option<Self> {
        let low = values.iter().copied().reduce(f64::min)?;
        let high = values.iter().copied().reduce(f64::max)?;
        let kind = Kind::Log(low.log10() - 0.05, high.log10() + 0.05);
        (low >= 1e-3 && high > LOG_RATIO * low && high < 1e12).then_some(Self { kind, ends })
    }

    /// An axis on which the value `n` stands for `names[n]`.
    pub(super) fn categories(names: &[String], ends: (f64, f64)) -> Self {
        let kind = Kind::Categories(names.to_vec());
        Self { kind, ends }
    }

    pub(super) fn is_log(&self) -> bool {
        matches!(self.kind, Kind::Log(..))
    }

    /// Whether `value` lies beyond its upper end, where it is drawn at that end.
    pub(super) fn exceeds(&self, value: f64) -> bool {
        value > 0.0 && (self.place(0.99 * value) - self.ends.1).abs() < 1e-9
    }

    pub(super) fn place(&self, value: f64) -> f64 {
        let fraction = match &self.kind {
            Kind::Linear(scale) => return scale.place(value),
            Kind::Log(low, high) => (value.max(f64::MIN_POSITIVE).log10() - low) / (high - low),
            Kind::Categories(names) => (value + 0.5) / names.len() as f64,
        };
        self.ends.0 + fraction.clamp(0.0, 1.0) * (self.ends.1 - self.ends.0)
    }

    /// The place and the label of each tick.
    pub(super) fn ticks(&self) -> Vec<(f64, String)> {
        match &self.kind {
            Kind::Linear(scale) => scale.ticks().collect(),
            Kind::Log(low, high) => {
                let digits: &[f64] = if high - low > 3.0 {
                    &[1.0]
                } else {
                    &[1.0, 3.0]
                };
                let decades = low.floor() as i32..=high.ceil() as i32;
                let values = decades.flat_map(|power| {
                    digits
                        .iter()
                        .map(move |digit| (digit * 10f64.powi(power), power))
                });
                values
                    .filter(|(value, _)| (*low..=*high).contains(&value.log10()))
                    .map(|(value, power)| {
                        (
                            self.place(value),
                            format!("{value:.*}", (-power).max(0) as usize),
                        )
                    })
                    .collect()
            }
            Kind::Categories(names) => {
                let room = (self.ends.1 - self.ends.0).abs() / names.len() as f64;
                let tick = |(at, name): (usize, &String)| {
                    (self.place(at as f64), super::fitted(name, room))
                };
                names.iter().enumerate().map(tick).collect()
            }
        }
    }
}
