//! The keys of a flow whose controller is a plug-in.

use std::path::Path;
use std::time::Duration;

use rtpbed_common::InputError;
use rtpbed_common::settings::{Settings, command_files};
use serde_json::Value as Json;

use super::{command, paths};

const TABLE: &str = "exec";

#[derive(Debug)]
pub(super) struct Config {
    /// As the user wrote it.
    pub(super) command: String,
    /// The program and its arguments. Never empty.
    pub(super) words: Vec<String>,
    pub(super) timeout: Duration,
    pub(super) params: Json,
    /// Whether its input is stored.
    pub(super) record: bool,
}

impl Config {
    /// Reads the table `exec`, and gives the settings if `controller` is `exec:COMMAND`.
    pub(super) fn read(
        settings: &mut Settings<'_>,
        controller: &str,
    ) -> Result<Option<Self>, InputError> {
        let command = command(controller);
        if command.is_none() && !settings.has(TABLE) {
            settings.allow(TABLE);
            return Ok(None);
        }
        let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
        let mut config = settings.table(TABLE, |settings| {
            Ok(Self {
                command: command.unwrap_or_default().to_owned(),
                words: Vec::new(),
                timeout: settings.within("timeout", Duration::from_secs(2), range)?,
                params: settings.free_table("params")?,
                record: settings.optional("record")?.unwrap_or(false),
            })
        })?;
        if command.is_none() {
            settings.warn_unused(&[TABLE], &format!("the controller is `{controller}`"));
            return Ok(None);
        }
        let words = shlex::split(&config.command).filter(|words| !words.is_empty());
        config.words = words.ok_or_else(|| {
            settings.error(
                "controller",
                "exec: needs a command, with any quotes closed",
            )
        })?;
        paths::anchor(&mut config.words, &settings.folder_of("controller"));
        settings.depend_on(command_files(&config.words, Path::new("")));
        Ok(Some(config))
    }
}
