//! The names under which a controller's state goes into `controller.csv`.

use rtpbed_common::settings::warn_once;

/// With these two limits the header stays within the longest line that the analysis reads.
pub(crate) const MAX_STATES: usize = 200;
const MAX_NAME_BYTES: usize = 64;
/// The columns that come before the controller's own.
const FIXED: [&str; 5] = [
    "time_s",
    "target_bps",
    "pacing_bps",
    "queue_bytes",
    "rtt_ms",
];

/// A column name for each of the first [`MAX_STATES`] states: short, unique, and text to a spreadsheet.
pub(crate) fn names(state: &[(&str, f64)]) -> Vec<String> {
    if state.len() > MAX_STATES {
        warn_once(format!(
            "controller.csv has only the first {MAX_STATES} states of a controller"
        ));
    }
    let mut names: Vec<String> = Vec::new();
    for (given, _) in state.iter().take(MAX_STATES) {
        // Readers take a table's names in any case, and any of these characters for a separator.
        let is_taken = |name: &str| {
            let mut earlier = FIXED.into_iter().chain(names.iter().map(String::as_str));
            earlier.any(|earlier| earlier.to_lowercase() == name.to_lowercase())
        };
        let mut plain = given
            .trim()
            .replace(|c: char| c.is_control() || ",;\"".contains(c), "_");
        plain.truncate(plain.floor_char_boundary(MAX_NAME_BYTES));
        let mut name = plain.trim_end().to_owned();
        if name.is_empty() || name.starts_with(['=', '+', '-', '@', '\'']) || is_taken(&name) {
            name.insert_str(0, "state_");
        }
        let (stem, mut copy) = (name.clone(), 1);
        while is_taken(&name) {
            copy += 1;
            name = format!("{stem}_{copy}");
        }
        if name != *given {
            let given: String = given.chars().take(2 * MAX_NAME_BYTES).collect();
            warn_once(format!(
                "the controller's state {given:?} is called `{name}` in controller.csv"
            ));
        }
        names.push(name);
    }
    names
}
