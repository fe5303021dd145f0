//! Checks: bounds on a metric over a window, as a scenario's `[[check]]` tables give them.

mod judge;
mod lookup;
mod names;

use std::path::Path;
use std::time::Duration;

use rtpbed_common::record::Direction;
use rtpbed_common::settings::{Settings, Tree};
use rtpbed_common::{Bitrate, InputError, Origin};
use serde_json::Value as Json;

use crate::Watermarks;
use crate::window::{INTERVAL, MAX_SPAN};
pub use judge::{Outcome, Reading, Verdict};
pub use lookup::Scalars;
pub use names::Metric;
use names::Subject;

rtpbed_common::keywords! {
    /// Who chose a check's bounds.
    enum Threshold {
        Rfc = "rfc",
        Ours = "ours",
    }
}

/// One `[[check]]` table of a scenario. `docs/checks.md` lists its keys.
#[derive(Debug, Clone, PartialEq)]
pub struct Check {
    description: Option<String>,
    threshold: Threshold,
    metric: Metric,
    min: Option<f64>,
    max: Option<f64>,
    from: Option<Duration>,
    to: Option<Duration>,
    flow: Option<String>,
    against: Option<String>,
    link: Option<(usize, Direction)>,
    interval: Option<Duration>,
    deadline: Option<Duration>,
    watermarks: Option<Watermarks>,
}

impl Check {
    /// Reads and validates one table. Whether its flows and hop exist is for the caller to see to.
    ///
    /// `watermarks` are the scenario's, which the check's own keys may change.
    pub fn read(settings: &mut Settings<'_>, watermarks: Watermarks) -> Result<Self, InputError> {
        let description = settings.optional("description")?;
        let metric: Option<Metric> = settings.optional("metric")?;
        let example = "a check needs one, such as \"delay_ms.p95\"";
        let metric = metric.ok_or_else(|| settings.error("metric", example))?;
        let mut bound = |key| {
            let text: Option<String> = settings.optional(key)?;
            let value = text.map(|text| metric.bound(&text)).transpose();
            value.map_err(|cause| settings.error(key, cause))
        };
        let (min, max) = (bound("min")?, bound("max")?);
        let mut check = Self {
            description,
            min,
            max,
            from: settings.optional("from")?,
            to: settings.optional("to")?,
            threshold: settings.get("threshold", Threshold::Ours)?,
            metric,
            flow: None,
            against: None,
            link: None,
            interval: None,
            deadline: None,
            watermarks: None,
        };
        check.read_subject(settings, watermarks)?;
        match (min, max, check.to) {
            (None, None, _) => Err(settings.error("max", "a check needs `min`, `max` or both")),
            (Some(min), Some(max), _) if min > max => {
                Err(settings.error("min", "it is above `max`"))
            }
            (_, _, Some(to)) if to <= check.from.unwrap_or_default() => {
                Err(settings.error("to", "it must be later than `from`"))
            }
            _ => Ok(check),
        }
    }

    /// Reads the keys that only some metrics have, and refuses them on the others.
    fn read_subject(
        &mut self,
        settings: &mut Settings<'_>,
        usual: Watermarks,
    ) -> Result<(), InputError> {
        let (subject, path) = self.metric.split();
        let (fairness, swings) = (
            subject == Subject::Fairness,
            path.starts_with("oscillation"),
        );
        let placed = subject == Subject::Link || fairness && !settings.has("flow");
        let uses = [
            (
                "flow",
                subject != Subject::Link,
                "a link's metric takes `hop` and `direction`",
            ),
            (
                "hop",
                placed,
                "it goes with a link's metric, or with fairness when no `flow` is named",
            ),
            (
                "against",
                fairness && path.starts_with("cross"),
                "it goes with `fairness.cross_ratio`",
            ),
            ("interval", fairness, "it goes with a fairness metric"),
        ];
        if let Some((key, _, cause)) = uses.iter().find(|(key, ok, _)| !ok && settings.has(key)) {
            return Err(settings.error(key, cause));
        }
        if subject == Subject::Flow {
            let needed = "a flow's metric needs a name, or a pattern such as \"video*\"";
            let flow = settings.optional("flow")?;
            self.flow = Some(flow.ok_or_else(|| settings.error("flow", needed))?);
            self.deadline = settings.optional("deadline")?;
        }
        if placed {
            let hop = settings.within("hop", 1, 1..=1_000)?;
            self.link = Some((hop, settings.get("direction", Direction::Forward)?));
        }
        if fairness {
            self.flow = settings.optional("flow")?;
            self.against = settings.optional("against")?;
            self.interval = settings.optional_within("interval", INTERVAL..=MAX_SPAN)?;
            let uneven = |time: Duration| !time.as_nanos().is_multiple_of(INTERVAL.as_nanos());
            if self.interval.is_some_and(uneven) {
                return Err(settings.error("interval", "it must be a multiple of 200ms"));
            }
        }
        if swings {
            let low: Bitrate = settings.get("low_watermark", usual.low)?;
            let high = settings.get("high_watermark", usual.high)?;
            let window = settings.get("watermark_window", usual.window)?;
            let marks = Watermarks::new(low, high, window);
            self.watermarks = Some(marks.map_err(|cause| settings.error("low_watermark", cause))?);
        }
        Ok(())
    }

    /// The names or patterns of flows that it refers to. Each should [match](Self::matches) some flow.
    pub fn flows(&self) -> impl Iterator<Item = &str> {
        let lists = self.flow.iter().chain(&self.against);
        lists.flat_map(|list| list.split(',')).map(str::trim)
    }

    /// The hop, from 1, that it refers to.
    pub fn hop(&self) -> Option<usize> {
        self.link.map(|(hop, _)| hop)
    }

    /// Whether `name` fits `pattern`, in which `*` stands for any text and commas part alternatives.
    pub fn matches(pattern: &str, name: &str) -> bool {
        pattern.split(',').any(|pattern| {
            let mut parts = pattern.trim().split('*');
            let rest = name.strip_prefix(parts.next().unwrap_or_default());
            let Some(last) = parts.next_back() else {
                return rest == Some("");
            };
            let skip = |rest: &'_ str, part| Some(rest.find(part)? + str::len(part));
            let rest = rest.and_then(|rest| {
                parts.try_fold(rest, |rest, part| Some(&rest[skip(rest, part)?..]))
            });
            rest.is_some_and(|rest| rest.ends_with(last))
        })
    }

    /// The checks of a scenario as `run.json`, which is at `path`, stores it.
    pub(crate) fn of_scenario(scenario: &Json, path: &Path) -> Result<Vec<Self>, InputError> {
        let tables = scenario["check"].as_array().into_iter().flatten();
        let read = |table: &Json| {
            let mut tree = Tree::default();
            for (key, value) in table.as_object().into_iter().flatten() {
                let text = value.as_str().map_or(value.to_string(), str::to_owned);
                tree.set(key, &text, Origin::File(path.to_owned()))?;
            }
            Ok(Settings::read(&tree, |settings| {
                Self::read(settings, Watermarks::default())
            })?
            .0)
        };
        tables.map(read).collect()
    }
}
