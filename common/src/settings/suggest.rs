//! What the user may have meant by a name that is not known.

use super::Tree;
use super::tree::Node;

/// The share of letters that must match. Below it a suggestion misleads more often than it helps.
const MIN_SIMILARITY: f64 = 0.6;
/// A shorter word is part of too many names by chance.
const MIN_PART: usize = 3;

/// The one of `known` that is most like `word`, unless none is close.
pub fn nearest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let similarity = |name: &str| strsim::normalized_damerau_levenshtein(&word, name);
    let is_close = |name: &&str| {
        similarity(name) >= MIN_SIMILARITY || word.len() >= MIN_PART && name.contains(&word)
    };
    known
        .filter(is_close)
        .min_by(|a, b| similarity(b).total_cmp(&similarity(a)))
}

/// The keys that were asked of a table, and of the tables in it.
#[derive(Debug, Default)]
pub(super) struct Known {
    pub(super) keys: Vec<String>,
    /// Each with the dotted key by which `--set` reaches it.
    pub(super) tables: Vec<(String, Known)>,
}

impl Known {
    /// The full key that was probably meant by `key` of `tree`.
    pub(super) fn suggest(&self, tree: &Tree, key: &str) -> Option<String> {
        let written = dotted(tree, key);
        let mut nested = Vec::new();
        for (name, table) in &self.tables {
            table.list(name, &mut nested);
        }
        let leaf = |full: &'_ str| full.rfind('.').map_or(0, |at| at + 1);
        let ending_in = |key: &str| nested.iter().find(|full| &full[leaf(full)..] == key);
        // The key is right, but lacks its table: `loss` for `forward.loss`.
        let completed = |key: &str| ending_in(key).cloned();
        let rest = &written[key.len()..];
        // The key is right, but has a table too many: `flow.video.fps` for `fps`.
        let shortened = || {
            let mut tails = written.match_indices('.').map(|(at, _)| &written[at + 1..]);
            let is_known = |tail: &&str| {
                self.keys
                    .iter()
                    .any(|key| tail.split('.').next() == Some(key))
            };
            tails.find(is_known).map(str::to_owned)
        };
        let misspelled = || nearest(key, self.keys.iter().map(String::as_str)).map(str::to_owned);
        let both = || completed(nearest(key, nested.iter().map(|full| &full[leaf(full)..]))?);
        completed(key)
            .map(|full| full + rest)
            .or_else(misspelled)
            .or_else(shortened)
            .or_else(|| Some(both()? + rest))
    }

    fn list(&self, prefix: &str, keys: &mut Vec<String>) {
        keys.extend(self.keys.iter().map(|key| format!("{prefix}.{key}")));
        for (name, table) in &self.tables {
            table.list(&format!("{prefix}.{name}"), keys);
        }
    }
}

/// `key` with the first key of each table under it, as in `nada.xref`.
fn dotted(tree: &Tree, key: &str) -> String {
    match tree.get(key).map(|entry| &entry.node) {
        Some(Node::Table(table)) if !table.entries.is_empty() => {
            format!("{key}.{}", dotted(table, &table.entries[0].0))
        }
        _ => key.to_owned(),
    }
}
