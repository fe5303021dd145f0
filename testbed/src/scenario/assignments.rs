//! `--set KEY=VALUE` on a whole scenario.

use rtpbed_common::settings::Tree;
use rtpbed_common::{InputError, Origin};
use rtpbed_sender::control::Controllers;

/// The two ways to give a link's capacity, each with the one that it replaces.
const CAPACITY_KEYS: [(&str, &str); 2] = [("trace", "rate"), ("rate", "trace")];
const DIRECTIONS: [&str; 2] = ["forward", "backward"];

/// Whether `key` is a controller's. Only video flows have such keys, so they need no prefix.
pub fn is_controllers_key(key: &str, controllers: &Controllers) -> bool {
    key.trim()
        .split_once('.')
        .is_some_and(|(table, _)| table == "exec" || controllers.contains(table))
}

/// Removes the rate of a link whose trace `key` is about to set, or the reverse.
///
/// One that a flag gave stays, so that two flags which contradict each other are refused.
pub fn make_room_for(key: &str, tree: &mut Tree) {
    let Some((table, last)) = key.trim().rsplit_once('.') else {
        return;
    };
    let is_link = DIRECTIONS.contains(&table.rsplit('.').next().unwrap_or(table));
    if let Some((_, other)) = CAPACITY_KEYS
        .iter()
        .find(|(own, _)| is_link && *own == last)
    {
        tree.remove_if(&format!("{table}.{other}"), |origin| {
            !matches!(origin, Origin::Flag(_))
        });
    }
}

/// Applies `KEY=VALUE` to a scenario.
pub fn assign(tree: &mut Tree, assignment: &str) -> Result<(), InputError> {
    make_room_for(assignment.split('=').next().unwrap_or_default(), tree);
    tree.assign(assignment)
}

/// Removes from `base` each capacity that `over`, which extends it, gives in the other way.
pub(super) fn yield_capacity(base: &mut Tree, over: &Tree) {
    for direction in DIRECTIONS {
        let given = CAPACITY_KEYS.iter().filter(|(own, _)| {
            over.table(direction)
                .is_some_and(|link| link.text(own).is_some())
        });
        given.for_each(|(own, _)| make_room_for(&format!("{direction}.{own}"), base));
    }
}
