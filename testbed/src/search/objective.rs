//! What a search makes worse, and regret: how much worse a controller does than a reference.

use rtpbed_analysis::Metric;
use rtpbed_common::settings::Value;
use serde_json::{Value as Json, json};

/// The objectives that have a name, each with its metric.
const NAMED: [(&str, &str); 4] = [
    ("throughput", "max:goodput_bps.mean"),
    ("delay", "min:queuing_delay_ms.p95"),
    ("freezes", "min:frames.frozen_ratio"),
    ("fairness", "max:fairness.jain.mean"),
];
/// Parts of the names of metrics of which more is plainly better, and of those of which less is.
const HIGHER_IS_BETTER: [&str; 6] = [
    "goodput_bps.",
    "receive_rate_bps.",
    "delivered_ratio",
    "jain.",
    "guideline",
    "decodable",
];
const LOWER_IS_BETTER: [&str; 12] = [
    "delay_ms.",
    "loss_ratio",
    "packets_lost",
    "discard",
    "freeze",
    "frozen",
    "variation",
    "ramp_up_s",
    "convergence_s.",
    "oscillation.",
    "queue_ms.",
    "trips",
];

/// A metric, and which way is better.
#[derive(Debug, Clone, PartialEq)]
pub struct Objective {
    pub(super) metric: Metric,
    higher_is_better: bool,
}

impl Value for Objective {
    fn parse(text: &str) -> Result<Self, String> {
        let text = NAMED
            .iter()
            .find(|(name, _)| *name == text.trim())
            .map_or(text.trim(), |(_, metric)| metric);
        let (way, name) = text.split_once(':').unwrap_or(("", text));
        let metric = Metric::parse(name)
            .map_err(|cause| cause + "; or write throughput, delay, freezes or fairness")?;
        let is_spread = [".variance", ".std", ".count"]
            .iter()
            .any(|end| name.ends_with(end))
            && name != "oscillation.count";
        let has = |parts: &[&str]| !is_spread && parts.iter().any(|part| name.contains(part));
        let higher_is_better = match way {
            _ if name.starts_with("quality.") => {
                return Err(
                    "a search does not score pictures; `freezes` is the nearest objective".into(),
                );
            }
            "max" => true,
            "min" => false,
            "" if has(&HIGHER_IS_BETTER) => true,
            "" if has(&LOWER_IS_BETTER) => false,
            _ => {
                return Err(format!(
                    "say which is better: max:{name} if a high value is, or min:{name}"
                ));
            }
        };
        Ok(Self {
            metric,
            higher_is_better,
        })
    }

    fn show(&self) -> String {
        format!(
            "{}:{}",
            if self.higher_is_better { "max" } else { "min" },
            self.metric.name()
        )
    }
}

impl Objective {
    /// Whether it compares flows under test with each other.
    pub(super) fn needs_rivals(&self) -> bool {
        self.metric.name().starts_with("fairness.") && !self.metric.name().contains("cross")
    }

    /// `value` on a scale on which more is better. No value is the worst, as it fails a check.
    pub(super) fn merit(&self, value: Option<f64>) -> f64 {
        value.map_or(f64::NEG_INFINITY, |value| {
            if self.higher_is_better { value } else { -value }
        })
    }

    /// The gap between `own` and `reference` as a share of the larger, from -1 to 1.
    ///
    /// A floor is added to the larger, so that nothing comes of two small values, as on a dead link.
    pub(super) fn regret(&self, own: Option<f64>, reference: Option<f64>) -> f64 {
        match (own, reference) {
            (_, None) => 0.0,
            (None, Some(_)) => 1.0,
            (Some(a), Some(b)) => {
                (self.merit(reference) - self.merit(own)) / (a.abs().max(b.abs()) + self.floor())
            }
        }
    }

    /// A difference of the metric that is too small to matter.
    fn floor(&self) -> f64 {
        let has = |part| self.metric.name().contains(part);
        match () {
            () if has("jain") => f64::MIN_POSITIVE,
            () if has("_bps") => 100e3,
            () if has("_ms") => 100.0,
            () if has("bytes") => 10e3,
            () if has("packets") || has("drops") => 50.0,
            () if has("fairness.ratio") || has("cross_ratio") => 1.0,
            () if has("ratio")
                || has("variation")
                || has("utilization")
                || has("share")
                || has("guideline") =>
            {
                0.1
            }
            () => 3.0,
        }
    }

    /// A `[[check]]` table that holds the metric of the flows `pattern` to `bound`.
    pub(super) fn check(&self, pattern: &str, bound: f64) -> Json {
        let mut check = json!({"metric": self.metric.name()});
        if !self.metric.name().starts_with("link.") {
            check["flow"] = pattern.into();
        }
        if self.needs_rivals() {
            check["interval"] = "1s".into();
        }
        check[if self.higher_is_better { "min" } else { "max" }] = bound.into();
        check
    }

    pub(super) fn display(&self, value: Option<f64>) -> String {
        value.map_or("no value".into(), |value| self.metric.display(value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn regret_has_the_objectives_direction_and_a_floor() {
        let regret = |name, own, reference| {
            Objective::parse(name)
                .unwrap()
                .regret(Some(own), Some(reference))
        };
        assert_eq!(regret("throughput", 400e3, 900e3), 0.5);
        assert_eq!(regret("delay", 300.0, 100.0), 0.5);
        assert_eq!(regret("loss_ratio", 0.0, 0.1), -0.5);
        assert!(regret("throughput", 0.0, 5e3) < 0.05);
        assert!(
            Objective::parse("send_rate_bps.mean")
                .unwrap_err()
                .contains("max:send_rate_bps.mean")
        );
    }
}
