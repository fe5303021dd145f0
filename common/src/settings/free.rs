//! Tables whose keys mean something only to another program, and which keep their TOML types.

use serde_json::Value as Json;
use toml::Value as Toml;

use super::tree::{Entry, Node};
use super::{Result, Settings};
use crate::{InputError, Origin};

impl Settings<'_> {
    /// The table `key` as a JSON object, whatever its keys are. A table that was left out is empty.
    #[doc(hidden)]
    pub fn free_table(&mut self, key: &str) -> Result<Json> {
        let Some(entry) = self.ask(key) else {
            return Ok(Json::Object(serde_json::Map::new()));
        };
        if !matches!(entry.node, Node::Table(_)) {
            return Err(self.error(key, format!("expected a table, as in {key}.NAME = VALUE")));
        }
        let table = entry.json(key)?;
        self.resolved.insert(key.to_owned(), table.clone());
        Ok(table)
    }
}

impl Entry {
    /// Its value with its type. `key` names it in an error.
    fn json(&self, key: &str) -> Result<Json> {
        let wrong = |cause: String| InputError::at(self.origin.clone(), format!("{key}: {cause}"));
        match &self.node {
            Node::Text(text) if self.is_quoted => Ok(text.as_str().into()),
            Node::Text(text) => match text.parse::<Toml>() {
                Ok(value) => json(value).map_err(wrong),
                // A shell takes the quotes away, so in a flag whatever is not TOML is a string.
                Err(_) if !matches!(self.origin, Origin::Line(..)) => Ok(text.as_str().into()),
                Err(_) => Err(wrong(format!("{text} is out of range"))),
            },
            Node::List(items) => items.iter().map(|item| item.json(key)).collect(),
            Node::Table(table) => {
                let member = |(name, entry): &(String, Entry)| {
                    Ok((name.clone(), entry.json(&format!("{key}.{name}"))?))
                };
                table.entries.iter().map(member).collect()
            }
        }
    }
}

fn json(value: Toml) -> Result<Json, String> {
    match value {
        Toml::String(text) => Ok(text.into()),
        Toml::Integer(number) => Ok(number.into()),
        Toml::Float(number) if number.is_finite() => Ok(number.into()),
        Toml::Float(number) => Err(format!(
            "JSON has no {number}; write a finite number, or a string in quotes"
        )),
        Toml::Boolean(truth) => Ok(truth.into()),
        Toml::Datetime(time) => Ok(time.to_string().into()),
        Toml::Array(items) => items.into_iter().map(json).collect(),
        Toml::Table(table) => table
            .into_iter()
            .map(|(name, value)| Ok((name, json(value)?)))
            .collect(),
    }
}
