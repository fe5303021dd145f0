//! Keys and values as the user wrote them, each with its place, before they have types.

use std::path::Path;

use toml::de::{DeTable, DeValue};

use crate::{InputError, Origin};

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
        let place =
            |offset| Origin::Line(path.into(), breaks.partition_point(|&at| at < offset) + 1);
        match DeTable::parse(text) {
            Ok(table) => Ok(Self::from_toml(table.get_ref(), &place)),
            Err(error) => {
                let origin = error.span().map(|span| place(span.start));
                let origin = origin.unwrap_or(Origin::File(path.into()));
                Err(InputError::at(origin, error.message()))
            }
        }
    }

    fn from_toml(table: &DeTable<'_>, place: &dyn Fn(usize) -> Origin) -> Self {
        let mut pairs: Vec<_> = table.iter().collect();
        pairs.sort_by_key(|(key, _)| key.span().start);
        let entries = pairs.into_iter().map(|(key, value)| {
            let entry = Entry::from_toml(value.get_ref(), key.span().start, place);
            (key.get_ref().to_string(), entry)
        });
        Self {
            entries: entries.collect(),
        }
    }

    /// Applies `KEY=VALUE` as given to `--set`.
    pub fn assign(&mut self, assignment: &str) -> Result<(), InputError> {
        let origin = Origin::Flag(format!("--set {assignment}"));
        let Some((key, value)) = assignment.split_once('=') else {
            return Err(InputError::at(origin, "write it as KEY=VALUE"));
        };
        let value = value.trim();
        let unquoted = value.strip_prefix('"').and_then(|v| v.strip_suffix('"'));
        self.set(key.trim(), unquoted.unwrap_or(value), origin)
    }

    /// Sets a dotted key. In a list of tables, a part of the key picks one by its `name` or its place from 1.
    pub fn set(&mut self, key: &str, value: &str, origin: Origin) -> Result<(), InputError> {
        const MAX_DEPTH: usize = 8;
        let parts: Vec<&str> = key.split('.').collect();
        if parts.len() > MAX_DEPTH || parts.contains(&"") {
            return Err(InputError::at(origin, format!("`{key}` is not a key")));
        }
        self.set_parts(&parts, value, &origin)
            .map_err(|cause| InputError::at(origin, cause))
    }

    fn set_parts(&mut self, parts: &[&str], value: &str, origin: &Origin) -> Result<(), String> {
        let (key, rest) = (parts[0], &parts[1..]);
        let fresh = |node| Entry {
            node,
            origin: origin.clone(),
        };
        let index = self.entries.iter().position(|(name, _)| name == key);
        let index = index.unwrap_or_else(|| {
            let empty = fresh(Node::Table(Self::default()));
            self.entries.push((key.to_owned(), empty));
            self.entries.len() - 1
        });
        let entry = &mut self.entries[index].1;
        match (&mut entry.node, rest) {
            (_, []) => {
                *entry = fresh(Node::Text(value.to_owned()));
                Ok(())
            }
            (Node::Table(table), _) => table.set_parts(rest, value, origin),
            (Node::List(items), [choice, rest @ ..]) if !rest.is_empty() => {
                choose(key, items, choice)?.set_parts(rest, value, origin)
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

    fn from_toml(value: &DeValue<'_>, offset: usize, place: &dyn Fn(usize) -> Origin) -> Self {
        let node = match value {
            DeValue::String(text) => Node::Text(text.to_string()),
            DeValue::Integer(number) => Node::Text(number.to_string()),
            DeValue::Float(number) => Node::Text(number.to_string()),
            DeValue::Boolean(truth) => Node::Text(truth.to_string()),
            DeValue::Datetime(time) => Node::Text(time.to_string()),
            DeValue::Table(table) => Node::Table(Tree::from_toml(table, place)),
            DeValue::Array(items) => Node::List(
                items
                    .iter()
                    .map(|item| Self::from_toml(item.get_ref(), item.span().start, place))
                    .collect(),
            ),
        };
        Self {
            node,
            origin: place(offset),
        }
    }
}
