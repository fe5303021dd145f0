//! Which row of the old suite belongs with which of the new.

use std::collections::{BTreeMap, HashMap};

use crate::suite::cell::Row;
use crate::suite::pooled::scenario_parts;
use crate::suite::{CASE_TAG, CONTROLLER_TAG, Results, distinct};

pub(super) struct Pair<'a> {
    pub(super) name: String,
    pub(super) old: Row<'a>,
    pub(super) new: Row<'a>,
}

/// The pairs, and a sentence for each row that is in none or is doubtful.
pub(super) fn pairs<'a>(old: &'a Results, new: &'a Results) -> (Vec<Pair<'a>>, Vec<String>) {
    // A suite of one controller meets another of one, whatever they are called.
    let labels = |suite: &'a Results| {
        distinct(suite.rows().map(|row| row.first().tag(CONTROLLER_TAG))).len()
    };
    let by_controller = labels(old) > 1 || labels(new) > 1;
    let key = |row: Row<'a>| {
        let controller = by_controller.then(|| row.controller());
        (
            BTreeMap::from_iter(row.first().case().into_iter().cloned()),
            controller,
        )
    };
    let name = |row: Row<'a>| {
        let part = |(key, value): &(String, String)| {
            if key == CASE_TAG {
                value.clone()
            } else {
                format!("{key}={value}")
            }
        };
        let parts = row.first().case().into_iter().map(part);
        Vec::from_iter(parts.chain(by_controller.then(|| row.controller()))).join(" ")
    };
    let mut unmatched: HashMap<_, _> = new.rows().map(|row| (key(row), row)).collect();
    let (mut pairs, mut notes) = (Vec::new(), Vec::new());
    for old in old.rows() {
        let name = name(old);
        let Some(new) = unmatched.remove(&key(old)) else {
            notes.push(format!("{name} is only in the old suite"));
            continue;
        };
        if let Some((before, after)) = old
            .conditions()
            .zip(new.conditions())
            .filter(|(before, after)| before != after)
        {
            notes.push(format!(
                "{name} is not compared: the old suite ran it {before}, and the new one {after}"
            ));
            continue;
        }
        let [before, after] = [old, new].map(|row| scenario_parts(&row.first().folder));
        if before[0] != after[0] && new.conditions().is_some() {
            notes.push(format!(
                "{name} is compared, but the settings of its network differ between the suites"
            ));
        }
        pairs.push(Pair { name, old, new });
    }
    let only_new = new.rows().filter(|row| unmatched.contains_key(&key(*row)));
    notes.extend(only_new.map(|row| format!("{} is only in the new suite", name(row))));
    (pairs, notes)
}
