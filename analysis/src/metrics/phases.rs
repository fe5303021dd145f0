//! The static periods of RFC 8868, section 3: no flow comes or goes, and no capacity changes.

use std::collections::BTreeMap;
use std::time::Duration;

use rtpbed_common::Timestamp;

use crate::run::Run;
use crate::window::Window;

/// A time between two changes that is shorter than this is no phase.
const MIN_LENGTH: Duration = Duration::from_secs(2);
/// The most causes that are spelled out for one phase.
const MAX_CAUSES: usize = 3;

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
