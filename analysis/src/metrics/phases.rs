//! The static periods of RFC 8868, section 3: no flow comes or goes, and no path changes.

use std::collections::BTreeMap;
use std::time::Duration;

use rtpbed_common::settings::Value;
use rtpbed_common::{Bitrate, Ratio, Schedule, Timestamp};
use serde_json::Value as Json;

use crate::run::Run;
use crate::window::Window;

/// A time between two changes that is shorter than this is no phase.
const MIN_LENGTH: Duration = Duration::from_secs(2);
/// The most causes that are spelled out for one phase.
const MAX_CAUSES: usize = 3;
const STATION_KEYS: [&str; 2] = ["wifi/mcs", "wifi/frame_error_rate"];

#[derive(Debug, Clone)]
pub(crate) struct Phase {
    pub(crate) window: Window,
    /// What began it, in words.
    pub(crate) cause: String,
}

pub(crate) fn phases(run: &Run) -> Vec<Phase> {
    let mut changes: BTreeMap<Timestamp, Vec<String>> = BTreeMap::new();
    let mut note = |time, what: String| changes.entry(time).or_default().push(what);
    for flow in &run.flows {
        for span in flow.active.iter().filter(|span| !span.is_empty()) {
            note(span.from, format!("{} starts", flow.name()));
            note(span.to, format!("{} stops", flow.name()));
        }
    }
    for link in run.links.iter().filter(|link| link.scheduled) {
        for pair in link.capacity.windows(2).filter(|p| p[0].1 != p[1].1) {
            let (place, kbps) = (link.label(), pair[1].1.bps() / 1e3);
            note(pair[1].0, format!("{place} goes to {kbps:.0} kbit/s"));
        }
    }
    for seconds in run.manifest.iter().flat_map(|m| &m.other_changes_s) {
        let time = run.grid.origin.shifted(*seconds);
        note(time, "the conditions change".into());
    }
    for (time, what) in run.manifest.iter().flat_map(|m| path_steps(&m.scenario)) {
        note(run.grid.origin + time, what);
    }
    let ends = changes.keys().skip(1);
    let phases = changes.iter().zip(ends).filter_map(|((from, causes), to)| {
        let window = Window::new(*from, *to).and(run.span);
        let steady =
            window.length() >= MIN_LENGTH && run.flows.iter().any(|flow| flow.is_active(window));
        steady.then(|| Phase {
            window,
            cause: match causes.len() {
                ..=MAX_CAUSES => causes.join(", "),
                count => format!("{} and {} more changes", causes[0], count - 1),
            },
        })
    });
    phases.collect()
}

/// The steps of every schedule but those of capacity in a scenario as `run.json` stores it, in words.
fn path_steps(scenario: &Json) -> Vec<(Duration, String)> {
    let tables = |key: &str| scenario[key].as_array().into_iter().flatten();
    let mut all = Vec::new();
    // The short form of one hop has its tables at the top.
    for (number, hop) in [(1, scenario)].into_iter().chain((1..).zip(tables("hop"))) {
        for direction in ["forward", "backward"] {
            let place = format!("hop {number} {direction}");
            all.extend(steps::<Duration>(&hop[direction], "delay", &place));
            all.extend(steps::<Ratio>(&hop[direction], "loss", &place));
            let keys = [
                "queue",
                "jitter",
                "jitter_std",
                "gilbert_elliott",
                "reorder",
                "duplicate",
                "policer/rate",
            ];
            all.extend(changes(&hop[direction], &keys, &place));
        }
        all.extend(changes(hop, &STATION_KEYS, &format!("hop {number}")));
    }
    for flow in tables("flow") {
        let name = flow["name"].as_str().unwrap_or_default();
        all.extend(steps::<Duration>(flow, "extra_delay", name));
        all.extend(steps::<Bitrate>(flow, "access_rate", name));
        all.extend(changes(flow, &STATION_KEYS, name));
    }
    all
}

/// The steps of schedules whose values only the link model reads. Each of `keys` is a path in `table`.
fn changes(table: &Json, keys: &[&str], place: &str) -> Vec<(Duration, String)> {
    let mut all = Vec::new();
    for key in keys {
        // A schedule of lists is stored as the list of its parts.
        let value = table.pointer(&format!("/{key}")).unwrap_or(&Json::Null);
        let texts = value
            .as_array()
            .into_iter()
            .flatten()
            .chain([value])
            .filter_map(Json::as_str);
        let times = texts
            .flat_map(|text| text.split([',', ';']))
            .filter_map(|step| Duration::parse(step.split_once('@')?.1).ok());
        all.extend(times.map(|time| (time, format!("{place} {} changes", key.replace('/', ".")))));
    }
    all
}

fn steps<T: Value + Copy + PartialEq>(
    table: &Json,
    key: &str,
    place: &str,
) -> Vec<(Duration, String)> {
    let Some(Ok(schedule)) = table[key].as_str().map(Schedule::<T>::parse) else {
        return Vec::new();
    };
    let changes = schedule.steps().windows(2).filter(|p| p[0].1 != p[1].1);
    changes
        .map(|p| (p[1].0, format!("{place} {key} goes to {}", p[1].1.show())))
        .collect()
}
