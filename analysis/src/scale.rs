//! The axes of SVG figures.

/// A linear axis with round ticks.
pub(crate) struct Scale {
    pub(crate) low: f64,
    high: f64,
    tick: f64,
    /// Where `low` and `high` are drawn.
    ends: (f64, f64),
}

impl Scale {
    /// A scale that holds `values`, and ends on ticks if `rounded`.
    pub(crate) fn of(values: impl Iterator<Item = f64>, rounded: bool, ends: (f64, f64)) -> Self {
        let finite = values.filter(|value| value.abs() < 1e18);
        let range = finite
            .map(|v| (v, v))
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (mut low, mut high) = range.unwrap_or((0.0, 1.0));
        if high - low <= 1e-9 * high.abs().max(1.0) {
            high = low + low.abs().max(1.0);
        }
        let power = 10f64.powf(((high - low) / 7.0).log10().floor());
        let mut ticks = [1.0, 2.0, 5.0].map(|digit| digit * power).into_iter();
        let tick = ticks
            .find(|tick| tick * 7.0 >= high - low)
            .unwrap_or(10.0 * power);
        if rounded {
            (low, high) = ((low / tick).floor() * tick, (high / tick).ceil() * tick);
        }
        Self {
            low,
            high,
            tick,
            ends,
        }
    }

    pub(crate) fn place(&self, value: f64) -> f64 {
        let fraction = ((value - self.low) / (self.high - self.low)).clamp(0.0, 1.0);
        self.ends.0 + fraction * (self.ends.1 - self.ends.0)
    }

    /// The place and the label of each tick.
    pub(crate) fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let decimals = (-self.tick.log10().floor()).max(0.0) as usize;
        let first = (self.low / self.tick - 1e-6).ceil() as i64;
        let last = (self.high / self.tick + 1e-6).floor() as i64;
        let values = (first..=last).map(|n| n as f64 * self.tick);
        values.map(move |value| (self.place(value), format!("{value:.decimals$}")))
    }
}
