//! Typed reading of scenario keys.
//!
//! Each part of the program asks for its own keys, with their defaults and bounds. What was asked for
//! is thereby the list of known keys, and what was answered is the scenario as resolved.

mod command;
mod free;
mod suggest;
#[cfg(test)]
mod tests;
mod tree;
mod value;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use serde_json::{Map, Value as Json};

use crate::{InputError, Origin};
pub use command::{command_files, find_program};
use suggest::Known;
pub use suggest::nearest;
pub use tree::Tree;
use tree::{Entry, Node};
pub use value::Value;

type Result<T, E = InputError> = std::result::Result<T, E>;

/// One table of settings, being read.
#[derive(Debug)]
pub struct Settings<'a> {
    tree: &'a Tree,
    origin: Origin,
    known: Known,
    files: BTreeSet<PathBuf>,
    resolved: Map<String, Json>,
}

impl<'a> Settings<'a> {
    /// Reads `tree` with `read`, then refuses any key that `read` did not ask for.
    ///
    /// Returns what `read` made, and every key's value as resolved, defaults included.
    #[doc(hidden)]
    pub fn read<T>(
        tree: &'a Tree,
        read: impl FnOnce(&mut Settings<'_>) -> Result<T>,
    ) -> Result<(T, Json)> {
        let (value, settings) = Self::read_at(tree, Origin::Unknown, read)?;
        Ok((value, settings.resolved.into()))
    }

    fn read_at<T>(
        tree: &'a Tree,
        origin: Origin,
        read: impl FnOnce(&mut Settings<'_>) -> Result<T>,
    ) -> Result<(T, Self)> {
        let mut settings = Self {
            tree,
            origin,
            known: Known::default(),
            files: BTreeSet::new(),
            resolved: Map::new(),
        };
        let value = read(&mut settings)?;
        settings.refuse_unknown()?;
        Ok((value, settings))
    }

    /// Takes over what was learned of the inner table `name`, and gives its keys as resolved.
    fn absorb(&mut self, name: String, mut table: Settings<'_>) -> Json {
        self.known.tables.push((name, table.known));
        self.files.append(&mut table.files);
        table.resolved.into()
    }

    fn refuse_unknown(&self) -> Result<()> {
        let mut keys = self.tree.entries.iter().map(|(key, _)| key);
        let Some(key) = keys.find(|key| !self.known.keys.contains(key)) else {
            return Ok(());
        };
        let hint = self.known.suggest(self.tree, key);
        let hint = hint.map(|near| format!("; the nearest known key is `{near}`"));
        let cause = format!("unknown key `{key}`{}", hint.unwrap_or_default());
        Err(InputError::at(self.origin_of(key), cause))
    }

    fn origin_of(&self, key: &str) -> Origin {
        let entry = self.tree.get(key);
        entry.map_or(&self.origin, |entry| &entry.origin).clone()
    }

    fn ask(&mut self, key: &str) -> Option<&'a Entry> {
        self.known.keys.push(key.to_owned());
        self.tree.get(key)
    }

    /// An error about `key`, placed where the key was written or else where its table was.
    pub fn error(&self, key: &str, cause: impl std::fmt::Display) -> InputError {
        InputError::at(self.origin_of(key), format!("{key}: {cause}"))
    }

    /// Whether the user wrote `key`.
    pub fn has(&self, key: &str) -> bool {
        self.tree.get(key).is_some()
    }

    /// The value of `key`, if it was written.
    pub fn optional<T: Value>(&mut self, key: &str) -> Result<Option<T>> {
        let value = match self.ask(key).map(|entry| &entry.node) {
            None => return Ok(None),
            Some(Node::Text(text)) => T::parse(text).map_err(|cause| self.error(key, cause))?,
            Some(_) => return Err(self.error(key, "expected one value, not a list or a table")),
        };
        self.resolved.insert(key.to_owned(), value.json());
        Ok(Some(value))
    }

    /// The value of `key`, or `default`.
    pub fn get<T: Value>(&mut self, key: &str, default: T) -> Result<T> {
        let value = self.optional(key)?.unwrap_or(default);
        self.resolved.insert(key.to_owned(), value.json());
        Ok(value)
    }

    /// The value of `key`, which must lie in `range`, or `default`.
    pub fn within<T: Value + PartialOrd>(
        &mut self,
        key: &str,
        default: T,
        range: RangeInclusive<T>,
    ) -> Result<T> {
        let value = self.optional_within(key, range)?.unwrap_or(default);
        self.resolved.insert(key.to_owned(), value.json());
        Ok(value)
    }

    /// The value of `key`, which must lie in `range`, if it was written.
    pub fn optional_within<T: Value + PartialOrd>(
        &mut self,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>> {
        match self.optional::<T>(key)? {
            Some(value) if !range.contains(&value) => {
                let (value, low, high) = (value.show(), range.start().show(), range.end().show());
                Err(self.error(key, format!("{value} is outside {low} to {high}")))
            }
            value => Ok(value),
        }
    }

    /// A list of values: a TOML array, or one text with commas between them.
    pub fn list<T: Value>(&mut self, key: &str) -> Result<Option<Vec<T>>> {
        let text_of = |item: &'a Entry| match &item.node {
            Node::Text(text) => Some(text.as_str()),
            _ => None,
        };
        let texts: Option<Vec<&str>> = match self.ask(key).map(|entry| &entry.node) {
            None => return Ok(None),
            Some(Node::List(items)) => items.iter().map(text_of).collect(),
            Some(Node::Text(text)) => {
                let items = text.trim_matches(['[', ']']).split(',');
                let items = items.map(|item| item.trim().trim_matches('"'));
                Some(items.filter(|item| !item.is_empty()).collect())
            }
            Some(Node::Table(_)) => None,
        };
        let texts = texts.ok_or_else(|| self.error(key, "expected a list of values"))?;
        let parse = |text| T::parse(text).map_err(|cause| self.error(key, cause));
        let values = texts.into_iter().map(parse).collect::<Result<Vec<T>>>()?;
        let json = values.iter().map(Value::json).collect();
        self.resolved.insert(key.to_owned(), json);
        Ok(Some(values))
    }

    /// The path of a file or folder to read. One that is written in a file starts from that file's folder.
    ///
    /// A suite runs a cell again when the content there has changed.
    pub fn path(&mut self, key: &str) -> Result<Option<PathBuf>> {
        let path = self.location(key)?;
        self.depend_on(path.clone());
        Ok(path)
    }

    /// The same for a place whose content is no input, such as a working folder.
    #[doc(hidden)]
    pub fn location(&mut self, key: &str) -> Result<Option<PathBuf>> {
        let Some(text) = self.optional::<String>(key)? else {
            return Ok(None);
        };
        let path = self.folder_of(key).join(text);
        let shown = path.to_string_lossy().into_owned();
        self.resolved.insert(key.to_owned(), shown.into());
        Ok(Some(path))
    }

    /// The folder of the file in which `key` was written. It is empty for the command line.
    #[doc(hidden)]
    pub fn folder_of(&self, key: &str) -> PathBuf {
        match self.origin_of(key) {
            Origin::Line(file, _) => file.parent().map(Path::to_owned).unwrap_or_default(),
            _ => PathBuf::new(),
        }
    }

    /// Notes files or folders that shape the results, though no [`Settings::path`] names them.
    #[doc(hidden)]
    pub fn depend_on(&mut self, paths: impl IntoIterator<Item = PathBuf>) {
        self.files.extend(paths);
    }

    /// The files and folders that the keys read so far depend on.
    #[doc(hidden)]
    pub fn files(&self) -> &BTreeSet<PathBuf> {
        &self.files
    }

    /// The values of the keys read so far, defaults included.
    #[doc(hidden)]
    pub fn resolved(&self) -> &Map<String, Json> {
        &self.resolved
    }

    /// Reads the table `key` with `read`. A table that was left out reads as an empty one.
    pub fn table<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(&mut Settings<'_>) -> Result<T>,
    ) -> Result<T> {
        let empty = Tree::default();
        let tree = match self.ask(key).map(|entry| &entry.node) {
            None => &empty,
            Some(Node::Table(tree)) => tree,
            Some(_) => return Err(self.error(key, format!("expected a table, as in [{key}]"))),
        };
        let (value, table) = Settings::read_at(tree, self.origin_of(key), read)?;
        let resolved = self.absorb(key.to_owned(), table);
        if resolved.as_object().is_some_and(|keys| !keys.is_empty()) {
            self.resolved.insert(key.to_owned(), resolved);
        }
        Ok(value)
    }

    /// Makes `key` known without reading it, for a table that only matters when it is written.
    #[doc(hidden)]
    pub fn allow(&mut self, key: &str) {
        self.ask(key);
    }

    /// Makes `key` known though it has no effect here, and warns if it was given on the command line.
    #[doc(hidden)]
    pub fn ignore(&mut self, key: &str, reason: &str) {
        if self.known.keys.iter().any(|known| known == key) {
            return;
        }
        self.allow(key);
        self.warn_unused(&[key], reason);
    }

    /// Warns that `keys` have no effect, of each that was given on the command line.
    ///
    /// A file may well have keys for choices that the command line makes. `reason` follows "where",
    /// since another flow may use the same flag.
    #[doc(hidden)]
    pub fn warn_unused(&self, keys: &[&str], reason: &str) {
        for entry in keys.iter().filter_map(|key| self.tree.get(key)) {
            if let Origin::Flag(flag) = &entry.origin {
                warn_once(format!("{flag} has no effect where {reason}"));
            }
        }
    }

    /// Warns that `key` has no effect, wherever it was written.
    #[doc(hidden)]
    pub fn warn_void(&self, key: &str, reason: &str) {
        if self.has(key) {
            warn_once(
                self.error(key, format!("it has no effect: {reason}"))
                    .to_string(),
            );
        }
    }

    /// Reads each table of the list `[[key]]` with `read`.
    #[doc(hidden)]
    pub fn tables<T>(
        &mut self,
        key: &str,
        mut read: impl FnMut(&mut Settings<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let wrong = |settings: &Self| settings.error(key, format!("expected [[{key}]] tables"));
        let items = match self.ask(key).map(|entry| &entry.node) {
            None => return Ok(Vec::new()),
            Some(Node::List(items)) => items,
            Some(_) => return Err(wrong(self)),
        };
        let (mut values, mut resolved) = (Vec::new(), Vec::new());
        for (item, place) in items.iter().zip(1usize..) {
            let Node::Table(tree) = &item.node else {
                return Err(wrong(self));
            };
            let (value, table) = Settings::read_at(tree, item.origin.clone(), &mut read)?;
            let name = tree.text("name").map_or(place.to_string(), str::to_owned);
            resolved.push(self.absorb(format!("{key}.{name}"), table));
            values.push(value);
        }
        self.resolved.insert(key.to_owned(), resolved.into());
        Ok(values)
    }
}

/// Warns of a setting once, however many flows and cells read it.
pub fn warn_once(warning: String) {
    static GIVEN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let mut given = GIVEN.lock().unwrap_or_else(PoisonError::into_inner);
    if tracing::enabled!(tracing::Level::WARN) && !given.contains(&warning) {
        tracing::warn!("{warning}");
        given.insert(warning);
    }
}
