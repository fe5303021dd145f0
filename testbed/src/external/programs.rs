//! The keys of a flow that other people's programs send and receive.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rtpbed_common::settings::{Settings, Tree, command_files, find_program, nearest};
use rtpbed_common::{Bitrate, DataSize, InputError, text};
use rtpbed_sender::source::RateRange;

const MAX_FILE: DataSize = DataSize::from_bytes(1_000_000);
/// What may stand in braces in a command.
const PLACEHOLDERS: [&str; 12] = [
    "sender_ip",
    "receiver_ip",
    "port",
    "rtcp_port",
    "duration",
    "seed",
    "folder",
    "rtpbed",
    "min_bps",
    "max_bps",
    "min_kbps",
    "max_kbps",
];
/// A controller of this form puts the programs that a file names in the place of a video flow.
pub(crate) const CONTROLLER_PREFIX: &str = "command:";

/// A sender and a receiver, each a program with its arguments.
#[derive(Debug, Clone)]
pub(crate) struct Programs {
    /// What the report calls its controller.
    pub(crate) label: String,
    pub(crate) sender: Vec<String>,
    pub(crate) receiver: Option<Vec<String>>,
    pub(crate) directory: PathBuf,
    /// How long before the run the receiver is started.
    pub(crate) warmup: Duration,
    pub(crate) srtp_tag: DataSize,
    /// The minimum and the maximum rate that the programs are given, if the scenario gives them.
    pub(crate) rates: Option<(Bitrate, Bitrate)>,
}

impl Programs {
    /// Reads a flow of the kind `command`.
    pub(crate) fn read_flow(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let (min, max) = (
            settings.optional("min_rate")?,
            settings.optional("max_rate")?,
        );
        let usual = RateRange::DEFAULT;
        let rates = max.or(min).map(|given: Bitrate| {
            (
                min.unwrap_or(usual.min.min(given)),
                max.unwrap_or(usual.max.max(given)),
            )
        });
        if rates.is_some_and(|(min, max)| min > max) {
            return Err(settings.error("min_rate", "it is above max_rate"));
        }
        match Self::read_named(settings, rates)? {
            Some(programs) => Ok(programs),
            None => Self::read(settings, Path::new(""), rates),
        }
    }

    /// Reads them from the file that the key `programs` names, if it is there.
    pub(crate) fn read_named(
        settings: &mut Settings<'_>,
        rates: Option<(Bitrate, Bitrate)>,
    ) -> Result<Option<Self>, InputError> {
        let Some(path) = settings.path("programs")? else {
            return Ok(None);
        };
        let tree = Tree::parse(&text::read(&path, MAX_FILE)?, &path)?;
        if tree.text("sender").is_none() && tree.text("duration").is_some() {
            return Err(InputError::file(
                &path,
                "it is a scenario; this file has only the keys of a command flow",
            ));
        }
        let folder = path.parent().unwrap_or(Path::new(""));
        let read = Settings::read(&tree, |settings| Self::read(settings, folder, rates));
        let (programs, _) = read.map_err(|error| error.or_in(&path))?;
        let label = format!(
            "{CONTROLLER_PREFIX}{}",
            path.file_stem().unwrap_or_default().display()
        );
        Ok(Some(Self { label, ..programs }))
    }

    /// Reads them from the flow's own keys. They run in `folder` unless those say otherwise.
    fn read(
        settings: &mut Settings<'_>,
        folder: &Path,
        rates: Option<(Bitrate, Bitrate)>,
    ) -> Result<Self, InputError> {
        let sender = read_command(settings, "sender")?;
        let sender = sender
            .ok_or_else(|| settings.error("sender", "a command flow needs the sender's command"))?;
        let directory = settings.location("directory")?.unwrap_or(folder.to_owned());
        let (secs, bytes) = (Duration::from_secs, DataSize::from_bytes);
        Ok(Self {
            label: Path::new(&sender[0])
                .file_name()
                .unwrap_or_default()
                .display()
                .to_string(),
            sender,
            receiver: read_command(settings, "receiver")?,
            directory: std::path::absolute(Path::new(".").join(directory))
                .map_err(|error| settings.error("directory", error))?,
            warmup: settings.within("warmup", secs(1), Duration::ZERO..=secs(60))?,
            srtp_tag: settings.within("srtp_tag", bytes(0), bytes(0)..=bytes(160))?,
            rates,
        })
    }

    /// Both programs, and the files that their arguments name.
    pub(crate) fn files(&self) -> impl Iterator<Item = PathBuf> {
        let commands = [&self.sender].into_iter().chain(&self.receiver);
        commands.flat_map(|words| command_files(words, &self.directory))
    }

    /// Sees that both programs can be run on this machine.
    pub(crate) fn check_installed(&self) -> Result<(), InputError> {
        if !self.directory.is_dir() {
            return Err(InputError::file(
                &self.directory,
                "a command flow's directory is no folder",
            ));
        }
        for program in [&self.sender]
            .into_iter()
            .chain(&self.receiver)
            .map(|words| &words[0])
        {
            if find_program(program, &self.directory).is_none() && !program.contains('{') {
                return Err(InputError::new(format!(
                    "the program `{program}` is not found, or cannot be run"
                )));
            }
        }
        Ok(())
    }
}

/// Reads a list of words, or one text that is split as a shell would, though none runs.
fn read_command(settings: &mut Settings<'_>, key: &str) -> Result<Option<Vec<String>>, InputError> {
    let words = match settings.optional::<String>(key) {
        Ok(None) => return Ok(None),
        Ok(Some(line)) => {
            shlex::split(&line).ok_or_else(|| settings.error(key, "a quote is not closed"))?
        }
        Err(_) => settings.list(key)?.unwrap_or_default(),
    };
    if words.first().is_none_or(String::is_empty) {
        return Err(settings.error(key, "it names no program"));
    }
    for word in &words {
        let known = |name: &str| PLACEHOLDERS.contains(&name).then(String::new);
        fill(word, known).map_err(|cause| settings.error(key, cause))?;
    }
    Ok(Some(words))
}

/// Puts a value in the place of each `{name}`. `{{name}}` gives `{name}`, and other braces stay as they are.
pub(crate) fn fill(word: &str, value: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let (mut filled, mut rest) = (String::new(), word);
    while let Some((before, after)) = rest.split_once('{') {
        filled += before;
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_lowercase() || c == '_')
        };
        let doubled = after
            .strip_prefix('{')
            .and_then(|after| after.split_once("}}"));
        rest = match (doubled, after.split_once('}')) {
            (Some((name, after)), _) if is_name(name) => {
                filled.extend(["{", name, "}"]);
                after
            }
            (_, Some((name, after))) if is_name(name) => {
                let hint = || match nearest(name, PLACEHOLDERS.into_iter()) {
                    Some(near) => format!("the nearest is `{{{near}}}`"),
                    None => format!("there are {}", PLACEHOLDERS.join(", ")),
                };
                filled += &value(name).ok_or_else(|| {
                    format!("unknown placeholder `{{{name}}}`; {}, and doubled braces stand for themselves", hint())
                })?;
                after
            }
            _ => {
                filled.push('{');
                after
            }
        };
    }
    Ok(filled + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_in_single_braces_are_filled() {
        let fill = |word| fill(word, |name| (name == "port").then(|| "{seed}".to_owned()));
        assert_eq!(
            fill("a={port},{I420,NV12}{}{{port}}{").unwrap(),
            "a={seed},{I420,NV12}{}{port}{"
        );
        assert!(fill("{prot}").unwrap_err().contains("nearest is `{port}`"));
    }
}
