//! Holding a run to its checks.

use std::ops::Range;
use std::time::Duration;

use rtpbed_common::settings::Value;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use super::names::{Metric, Subject};
use super::{Check, Scalars};
use crate::Options;
use crate::metrics::Scope;
use crate::metrics::fairness::{self, Fairness, Rivals};
use crate::metrics::flow::FlowMetrics;
use crate::metrics::link::LinkMetrics;
use crate::run::{Flow, Link, Run};
use crate::stats::tidy;
use crate::window::Window;

/// A run's duration is stored in seconds as a float, which may fall short by this much.
const ROUNDING: Duration = Duration::from_micros(1);

const NO_VALUE: &str = "has no value in the window";

rtpbed_common::keywords! {
    /// What a check, or all checks of a run, came to. Later ones outweigh earlier ones.
    #[derive(PartialOrd, Ord, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Verdict {
        /// The metric is within its bounds.
        Pass = "pass",
        /// The run's health is bad, or it ended too soon, so its figures decide nothing.
        Inconclusive = "inconclusive",
        /// The metric is outside its bounds, or has no value.
        Fail = "fail",
    }
}

/// A check and what it came to.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Outcome {
    pub description: String,
    pub verdict: Verdict,
    /// The value against its bounds, in words.
    pub detail: String,
    pub threshold: String,
    pub metric: String,
    pub min: Option<f64>,
    pub max: Option<f64>,
    pub from_s: f64,
    pub to_s: f64,
    /// The value that is furthest outside the bounds or, if none is, nearest to one.
    pub value: Option<f64>,
    /// How far `value` is inside its nearest bound, in the metric's unit. Negative: outside.
    pub margin: Option<f64>,
    pub values: Vec<Reading>,
}

/// The metric of one flow, link or group of flows.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Reading {
    pub of: String,
    pub value: Option<f64>,
    #[serde(skip)]
    lacking: &'static str,
    /// When flows were furthest apart, and which.
    #[serde(skip)]
    moment: Option<String>,
}

impl Check {
    /// Judges the run of `scope` over the check's own window.
    pub(crate) fn judge(&self, scope: Scope<'_>) -> Outcome {
        let run = scope.run;
        let usual = Options::default();
        // A verdict depends on the scenario alone, not on how the analysis was asked for.
        let options = Options {
            deadline: self.deadline.unwrap_or(usual.deadline),
            watermarks: self.watermarks,
            ..usual
        };
        let window = Window::after(run.grid.origin, self.from, self.to);
        let values = self.readings(Scope {
            options: &options,
            window,
            ..scope
        });
        let margin = |reading: &Reading| {
            reading.value.map_or(f64::NEG_INFINITY, |value| {
                let above = self.min.map_or(f64::INFINITY, |min| value - min);
                above.min(self.max.map_or(f64::INFINITY, |max| max - value))
            })
        };
        let worst = values.iter().min_by(|a, b| margin(a).total_cmp(&margin(b)));
        let worst_margin = worst.map(margin).filter(|margin| margin.is_finite());
        let mut detail = self.detail(worst);
        let verdict = if let Some(doubt) = self.doubt(run) {
            detail += &format!("; {doubt}");
            Verdict::Inconclusive
        } else if worst.is_some_and(|worst| margin(worst) >= 0.0) {
            Verdict::Pass
        } else {
            if let Some(moment) = worst.and_then(|worst| worst.moment.as_ref()) {
                detail += &format!("; {moment}");
            }
            Verdict::Fail
        };
        let planned = run.manifest.as_ref().map_or(0.0, |m| m.duration_s);
        Outcome {
            description: self.description.clone().unwrap_or(self.metric.show()),
            verdict,
            detail,
            threshold: self.threshold.show(),
            metric: self.metric.show(),
            min: self.min,
            max: self.max,
            from_s: tidy(self.from.unwrap_or_default().as_secs_f64()),
            to_s: self.to.map_or(planned, |to| tidy(to.as_secs_f64())),
            value: worst.and_then(|worst| worst.value),
            margin: worst_margin.map(tidy),
            values,
        }
    }

    /// Why the run can neither pass nor fail this check, if it cannot.
    fn doubt(&self, run: &Run) -> Option<String> {
        let end = run.span.length();
        let named = |flow: &&Flow| self.flows().any(|own| Self::matches(own, flow.name()));
        let mut flows = run.flows.iter().filter(named);
        if run.cut_short {
            Some("the run was cut short".into())
        } else if !run.health.ok {
            Some("the run's health is bad".into())
        } else if self.from.is_some_and(|from| from >= end)
            || self.to.is_some_and(|to| to > end + ROUNDING)
        {
            let end = tidy(end.as_secs_f64());
            Some(format!("the run ends at {end} s, before the window does"))
        } else if self.metric.name().starts_with("quality.")
            && flows.clone().all(|flow| flow.pictures.is_empty())
        {
            Some("picture quality was not scored".into())
        } else {
            let late = flows.find(|flow| flow.active.is_empty())?;
            Some(format!("the run ends before {} starts", late.name()))
        }
    }

    fn detail(&self, worst: Option<&Reading>) -> String {
        let show = |value| self.metric.display(value);
        let wanted = match (self.min.map(show), self.max.map(show)) {
            (Some(min), Some(max)) => format!("{min} to {max}"),
            (Some(min), None) => format!("at least {min}"),
            (None, max) => format!("at most {}", max.unwrap_or_default()),
        };
        let Some(worst) = worst else {
            return "the run has no such flow or link".into();
        };
        let value = worst.value.map(|value| format!("is {}", show(value)));
        let value = value.unwrap_or(worst.lacking.into());
        format!(
            "{} of {} {value}, wanted {wanted}",
            self.metric.show(),
            worst.of
        )
    }

    fn readings(&self, scope: Scope<'_>) -> Vec<Reading> {
        let (run, (subject, path)) = (scope.run, self.metric.split());
        let reading = |of: String, metrics: Json| Reading {
            of,
            value: path.split('.').fold(&metrics, |at, key| &at[key]).as_f64(),
            lacking: NO_VALUE,
            moment: None,
        };
        let here = |link: &&Link| Some((link.hop, link.direction)) == self.link;
        let link = run.links.iter().find(here);
        let named = |pattern: &str| -> Vec<&Flow> {
            let fits = |flow: &&Flow| Self::matches(pattern, flow.name());
            run.flows.iter().filter(fits).collect()
        };
        match subject {
            Subject::Flow => {
                let flows = named(self.flow.as_deref().unwrap_or_default());
                let of_flow = |flow: &Flow| {
                    let metrics = FlowMetrics::of(scope, flow);
                    let lacking = match path {
                        _ if path.starts_with("convergence")
                            && metrics.unconverged_phases > Some(0) =>
                        {
                            "has no value: the rate never became stable"
                        }
                        "ramp_up_s" => "has no value: the rate never ramped up",
                        _ => NO_VALUE,
                    };
                    Reading {
                        of: flow.name().into(),
                        value: Scalars::of_flow(&metrics).get(&self.metric),
                        lacking,
                        moment: None,
                    }
                };
                flows.into_iter().map(of_flow).collect()
            }
            Subject::Link => {
                let of_link =
                    |link: &Link| reading(link.label(), json!(LinkMetrics::of(scope, link)));
                link.map(of_link).into_iter().collect()
            }
            Subject::Fairness => {
                let (mut label, mut rivals) = match (&self.flow, link) {
                    (Some(pattern), _) => (pattern.clone(), Self::rivals(scope, named(pattern))),
                    (None, Some(link)) => {
                        let flows = run.flows.iter().filter(|flow| link.carries(flow));
                        (link.label(), Rivals::among(&flows.collect::<Vec<_>>()))
                    }
                    (None, None) => return Vec::new(),
                };
                if let Some(pattern) = &self.against {
                    rivals.cross = named(pattern);
                    label += &format!(" against {pattern}");
                }
                let intervals = self.intervals(scope);
                let compare = |range: &Range<i64>| rivals.compare(run.grid, range.clone());
                let scale = self.interval.unwrap_or(run.dense(scope.window).length());
                let fairness = Fairness::over(intervals.iter().map(compare).collect(), scale);
                let moment = rivals.widest_gap(run.grid, &intervals);
                vec![Reading {
                    moment: moment.filter(|_| !path.starts_with("cross")),
                    ..reading(label, json!(fairness))
                }]
            }
        }
    }

    /// The flows `media`, against the cross traffic that goes their way.
    fn rivals<'a>(scope: Scope<'a>, media: Vec<&'a Flow>) -> Rivals<'a> {
        let beside = |flow: &&Flow| {
            let alongside = media
                .iter()
                .any(|m| m.info.direction == flow.info.direction);
            alongside && media.iter().all(|m| m.name() != flow.name())
        };
        let others: Vec<_> = scope.run.flows.iter().filter(beside).collect();
        let cross = Rivals::among(&others).cross;
        Rivals { media, cross }
    }

    /// Those of the check's time scale or, with none, its whole window as one.
    fn intervals(&self, scope: Scope<'_>) -> Vec<Range<i64>> {
        match self.interval {
            Some(interval) => fairness::intervals(scope, interval),
            None => {
                let whole = scope.run.grid.within(scope.run.dense(scope.window));
                Vec::from_iter(Some(whole).filter(|range| !range.is_empty()))
            }
        }
    }
}

impl Outcome {
    /// The margin with its sign and unit, for people.
    pub(crate) fn margin_text(&self) -> Option<String> {
        let (metric, margin) = (Metric::parse(&self.metric).ok()?, self.margin?);
        let sign = if margin < 0.0 { '-' } else { '+' };
        Some(format!("{sign}{}", metric.display(margin.abs())))
    }
}
