//! Keys and values as the user wrote them, each with its place, before they have types.

use std::path::Path;

use toml::de::{DeTable, DeValue};

use crate::{InputError, Origin, text};

/// The maximum number of keys in a table, and items in a list. Both are searched from end to end.
const MAX_ENTRIES: usize = 2_000;
const MAX_VALUE_BYTES: usize = 100_000;

#[derive(Debug, Clone)]
pub(super) enum Node {
    Text(String),
    List(Vec<Entry>),
    Table(Tree),
}

#[derive(Debug, Clone)]
pub(super) struct Entry {
    pub(super) node: Node,
    pub(super) origin: Origin,
    /// Whether it was written as a string, and so is one even if it reads as a number.
    pub(super) is_quoted: bool,
}

/// A table of settings from a TOML file and from the command line.
#[derive(Debug, Clone, Default)]
pub struct Tree {
    pub(super) entries: Vec<(String, Entry)>,
}

impl Tree {
    /// Parses TOML. Errors name `path`, and relative paths in values start from its folder.
    pub fn parse(text: &str, path: &Path) -> Result<Self, InputError> {
        let breaks: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
        let line = |offset| breaks.partition_point(|&at| at < offset) + 1;
        let table = DeTable::parse(text).map_err(|error| match error.span() {
            Some(span) => {
                let hint = text::syntax_hint(text, line(span.start));
                InputError::line(path, line(span.start), error.message().to_owned() + hint)
            }
            None => InputError::file(path, error.message()),
        })?;
        let place = |offset| Origin::Line(path.into(), line(offset));
        Self::from_toml(table.get_ref(), &place)
    }

    fn from_toml(table: &DeTable<'_>, place: &dyn Fn(usize) -> Origin) -> Result<Self, InputError> {
        let mut pairs: Vec<_> = table.iter().collect();
        pairs.sort_by_key(|(key, _)| key.span().start);
        if let Some((key, _)) = pairs.get(MAX_ENTRIES) {
            let cause = format!("a table has at most {MAX_ENTRIES} keys");
            return Err(InputError::at(place(key.span().start), cause));
        }
        let entries = pairs.into_iter().map(|(key, value)| {
            let entry = Entry::from_toml(value.get_ref(), key.span().start, place)?;
            Ok((key.get_ref().to_string(), entry))
        });
        Ok(Self {
            entries: entries.collect::<Result<_, InputError>>()?,
        })
    }

    /// About the bytes that it takes to write its keys and values.
    pub fn written_size(&self) -> usize {
        let sizes = self.entries.iter();
        sizes
            .map(|(key, entry)| key.len() + entry.written_size())
            .sum()
    }

    /// Applies `KEY=VALUE` as given to `--set`.
    pub fn assign(&mut self, assignment: &str) -> Result<(), InputError> {
        let origin = Origin::Flag(format!("--set {assignment}"));
        let Some((key, value)) = assignment.split_once('=') else {
            return Err(InputError::at(origin, "write it as KEY=VALUE"));
        };
        let value = value.trim();
        let unquoted = value.strip_prefix('"').and_then(|v| v.strip_suffix('"'));
        let leaf = Entry {
            node: Node::Text(unquoted.unwrap_or(value).to_owned()),
            origin,
            is_quoted: unquoted.is_some(),
        };
        self.set_entry(key.trim(), leaf)
    }

    /// Sets a dotted key. In a list of tables, a part of the key picks one by its `name` or its place from 1.
    pub fn set(&mut self, key: &str, value: &str, origin: Origin) -> Result<(), InputError> {
        self.set_entry(key, Entry::unquoted(Node::Text(value.to_owned()), origin))
    }

    fn set_entry(&mut self, key: &str, leaf: Entry) -> Result<(), InputError> {
        const MAX_DEPTH: usize = 8;
        let origin = leaf.origin.clone();
        let parts: Vec<&str> = key.split('.').collect();
        if parts.len() > MAX_DEPTH || parts.contains(&"") {
            return Err(InputError::at(origin, format!("`{key}` is not a key")));
        }
        self.set_parts(&parts, leaf)
            .map_err(|cause| InputError::at(origin, cause))
    }

    fn set_parts(&mut self, parts: &[&str], leaf: Entry) -> Result<(), String> {
        let (key, rest) = (parts[0], &parts[1..]);
        let index = self.entries.iter().position(|(name, _)| name == key);
        let index = index.unwrap_or_else(|| {
            let empty = Entry::unquoted(Node::Table(Self::default()), leaf.origin.clone());
            self.entries.push((key.to_owned(), empty));
            self.entries.len() - 1
        });
        let entry = &mut self.entries[index].1;
        match (&mut entry.node, rest) {
            (_, []) => {
                *entry = leaf;
                Ok(())
            }
            (Node::Table(table), _) => table.set_parts(rest, leaf),
            (Node::List(items), [choice, rest @ ..]) if !rest.is_empty() => {
                choose(key, items, choice)?.set_parts(rest, leaf)
            }
            (Node::List(_), _) => Err(format!("say which: `{key}.NAME.{}`", rest[0])),
            (Node::Text(_), _) => Err(format!("`{key}` is a value and has no keys")),
        }
    }

    /// The text of a plain value.
    pub fn text(&self, key: &str) -> Option<&str> {
        match &self.get(key)?.node {
            Node::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The table under `key`.
    pub fn table(&self, key: &str) -> Option<&Tree> {
        match &self.get(key)?.node {
            Node::Table(table) => Some(table),
            _ => None,
        }
    }

    /// Removes a dotted key, if it is there and `is_removable` says so of its place.
    pub fn remove_if(&mut self, key: &str, is_removable: impl Fn(&Origin) -> bool) {
        let Some((first, rest)) = key.split_once('.') else {
            return self
                .entries
                .retain(|(name, entry)| name != key || !is_removable(&entry.origin));
        };
        let entry = self.entries.iter_mut().find(|(name, _)| name == first);
        match (
            entry.map(|(_, entry)| &mut entry.node),
            rest.split_once('.'),
        ) {
            (Some(Node::Table(table)), _) => table.remove_if(rest, is_removable),
            (Some(Node::List(items)), Some((choice, rest))) => {
                if let Ok(table) = choose(first, items, choice) {
                    table.remove_if(rest, is_removable);
                }
            }
            _ => {}
        }
    }

    /// The tables of a list such as `[[flow]]`, to be changed.
    pub fn tables_mut(&mut self, key: &str) -> Vec<&mut Tree> {
        match self.entries.iter_mut().find(|(name, _)| name == key) {
            Some((
                _,
                Entry {
                    node: Node::List(items),
                    ..
                },
            )) => tables_of(items),
            _ => Vec::new(),
        }
    }

    /// Removes a plain value, and gives it with its place.
    pub fn take_text(&mut self, key: &str) -> Option<(String, Origin)> {
        let text = self.text(key)?.to_owned();
        Some((text, self.take(key)?.origin))
    }

    /// Removes a table of tables, and gives each of them with its key and its place.
    pub fn take_tables(&mut self, key: &str) -> Result<Vec<(String, Origin, Tree)>, InputError> {
        let table = |entry: Entry| match entry.node {
            Node::Table(tree) => Ok((entry.origin, tree)),
            _ => Err(InputError::at(
                entry.origin,
                format!("{key}: expected tables, as in [{key}.NAME]"),
            )),
        };
        let (_, outer) = self.take(key).map(table).transpose()?.unwrap_or_default();
        let named = |(name, entry)| table(entry).map(|(origin, tree)| (name, origin, tree));
        outer.entries.into_iter().map(named).collect()
    }

    /// Adds what `base` has and this tree lacks.
    ///
    /// Tables are joined key by key, and lists of named tables name by name. Any other list is kept whole.
    pub fn underlay(&mut self, base: Tree) {
        for (key, under) in base.entries {
            match self.entries.iter_mut().find(|(name, _)| *name == key) {
                Some((_, over)) => over.underlay(under),
                None => self.entries.push((key, under)),
            }
        }
    }

    /// Whether `key` is written here.
    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// A copy of the keys that are `wanted`. That is told each key, and whether it names a table.
    pub fn subset(&self, wanted: impl Fn(&str, bool) -> bool) -> Tree {
        let entries = self
            .entries
            .iter()
            .filter(|(key, entry)| wanted(key, matches!(entry.node, Node::Table(_))));
        Tree {
            entries: entries.cloned().collect(),
        }
    }

    /// The flags that set a value here for which `over` has one of its own.
    pub fn flags_shadowed_by(&self, over: &Tree) -> Vec<String> {
        let shadowed = |(key, under): &(String, Entry)| match (
            &under.node,
            over.get(key).map(|own| &own.node),
            &under.origin,
        ) {
            (Node::Table(under), Some(Node::Table(own)), _) => under.flags_shadowed_by(own),
            (_, Some(_), Origin::Flag(flag)) => vec![flag.clone()],
            _ => Vec::new(),
        };
        self.entries.iter().flat_map(shadowed).collect()
    }

    fn take(&mut self, key: &str) -> Option<Entry> {
        let index = self.entries.iter().position(|(name, _)| name == key)?;
        Some(self.entries.remove(index).1)
    }

    pub(super) fn get(&self, key: &str) -> Option<&Entry> {
        let found = self.entries.iter().find(|(name, _)| name == key);
        found.map(|(_, entry)| entry)
    }
}

fn tables_of(items: &mut [Entry]) -> Vec<&mut Tree> {
    let tables = items.iter_mut().filter_map(|item| match &mut item.node {
        Node::Table(table) => Some(table),
        _ => None,
    });
    tables.collect()
}

fn choose<'a>(key: &str, items: &'a mut [Entry], choice: &str) -> Result<&'a mut Tree, String> {
    let mut tables = tables_of(items);
    let label = |(index, table): (usize, &&mut Tree)| {
        let name = table.text("name").map(str::to_owned);
        name.unwrap_or_else(|| (index + 1).to_string())
    };
    let labels: Vec<String> = tables.iter().enumerate().map(label).collect();
    let by_place = || (1..=tables.len()).position(|place| place.to_string() == choice);
    match labels.iter().position(|l| l == choice).or_else(by_place) {
        Some(index) => Ok(tables.swap_remove(index)),
        None => Err(format!(
            "there is no {key} `{choice}`, only {}",
            labels.join(", ")
        )),
    }
}

impl Entry {
    fn unquoted(node: Node, origin: Origin) -> Self {
        Self {
            node,
            origin,
            is_quoted: false,
        }
    }

    fn name(&self) -> Option<&str> {
        match &self.node {
            Node::Table(table) => table.text("name"),
            _ => None,
        }
    }

    fn underlay(&mut self, base: Entry) {
        match (&mut self.node, base.node) {
            (Node::Table(over), Node::Table(under)) => over.underlay(under),
            (Node::List(over), Node::List(under))
                if under.iter().all(|item| item.name().is_some()) =>
            {
                let mut own = std::mem::take(over);
                for item in under {
                    match own.iter().position(|own| own.name() == item.name()) {
                        Some(index) => over.push_mut(own.remove(index)).underlay(item),
                        None => over.push(item),
                    }
                }
                over.append(&mut own);
            }
            _ => {}
        }
    }

    fn written_size(&self) -> usize {
        2 + match &self.node {
            Node::Text(text) => text.len(),
            Node::List(items) => items.iter().map(Self::written_size).sum(),
            Node::Table(table) => table.written_size(),
        }
    }

    fn from_toml(
        value: &DeValue<'_>,
        offset: usize,
        place: &dyn Fn(usize) -> Origin,
    ) -> Result<Self, InputError> {
        let origin = place(offset);
        let node = match value {
            DeValue::String(text) if text.len() > MAX_VALUE_BYTES => {
                let cause = format!("a value has at most {MAX_VALUE_BYTES} bytes");
                return Err(InputError::at(origin, cause));
            }
            DeValue::Array(items) if items.len() > MAX_ENTRIES => {
                let cause = format!("a list has at most {MAX_ENTRIES} values or tables");
                return Err(InputError::at(origin, cause));
            }
            DeValue::String(text) => Node::Text(text.to_string()),
            DeValue::Integer(number) => Node::Text(number.to_string()),
            DeValue::Float(number) => Node::Text(number.to_string()),
            DeValue::Boolean(truth) => Node::Text(truth.to_string()),
            DeValue::Datetime(time) => Node::Text(time.to_string()),
            DeValue::Table(table) => Node::Table(Tree::from_toml(table, place)?),
            DeValue::Array(items) => Node::List(
                items
                    .iter()
                    .map(|item| Self::from_toml(item.get_ref(), item.span().start, place))
                    .collect::<Result<_, _>>()?,
            ),
        };
        let is_quoted = matches!(value, DeValue::String(_));
        Ok(Self {
            node,
            origin,
            is_quoted,
        })
    }
}
