//! The cells of a suite: every case with every controller, value and seed.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rtpbed_common::record::Keep;
use rtpbed_common::{InputError, Origin};

use super::cases::cases_of;
pub use super::cases::{Builtin, SUITES, link_traces};
use super::files::name_part;
use super::{BASELINE, CASE_TAG, CELL_TAG, CONTROLLER_TAG, SEED_TAG, Tags};
use crate::scenario::{ControllerChoice, builtin};

const MAX_CELLS: usize = 10_000;

/// What a suite is asked to hold.
#[derive(Debug)]
pub struct Request<'a> {
    /// Names of suites, names of scenarios, or files.
    pub names: &'a [String],
    /// None leaves each scenario's own.
    pub controllers: &'a [String],
    /// Each is `KEY=A,B,C`.
    pub vary: &'a [String],
    /// Files of bandwidth, each of which makes a case of each scenario.
    pub link_traces: Vec<PathBuf>,
    /// Flags of `run` for every cell.
    pub flags: Vec<String>,
    /// The seed of each row's first cell.
    pub first_seed: u64,
    /// The seeds in a row.
    pub repeat: u64,
}

/// What the cells of one row have in common: their scenario, checked.
#[derive(Debug)]
pub struct Case {
    /// How long it runs.
    pub duration: Duration,
    /// Every key with its value.
    pub resolved: serde_json::Value,
    /// The files that shape it.
    pub files: BTreeSet<PathBuf>,
    /// What its cells store.
    pub keep: Keep,
    /// Whether their picture quality is scored.
    pub is_scored: bool,
}

/// One run of a suite.
#[derive(Debug, Clone, Default)]
pub struct Cell {
    /// The name of its folder.
    pub id: String,
    /// What tells it from the others.
    pub tags: Tags,
    /// The arguments of `run` that shape it.
    pub arguments: Vec<String>,
    /// The controller that its flows under test should run, if the suite chose one.
    pub(super) controller: Option<String>,
    /// Its seed.
    pub seed: u64,
    /// Whether it has only the traffic that others are compared with, and so runs once for all controllers.
    is_baseline: bool,
}

impl Cell {
    /// The same case on the trace `file`, one of `all`. The scenario's name is left out of its label if it `is_alone`.
    fn on_trace(&self, file: &Path, all: &[PathBuf], is_alone: bool) -> Self {
        let has_twin = all
            .iter()
            .any(|other| other != file && other.file_stem() == file.file_stem());
        let name = if has_twin {
            file.file_name()
        } else {
            file.file_stem()
        };
        let name = name.unwrap_or_default().to_string_lossy();
        let label = match self.tag(CASE_TAG).filter(|_| !is_alone) {
            Some(case) => format!("{case}-{name}"),
            None => name.into_owned(),
        };
        let untagged = Self {
            id: String::new(),
            tags: Vec::new(),
            ..self.clone()
        };
        untagged.with(
            CASE_TAG,
            &label,
            &["--set", &format!("forward.trace={}", file.display())],
        )
    }

    fn with(&self, key: &str, value: &str, arguments: &[&str]) -> Self {
        let mut cell = self.clone();
        let plain = name_part(value);
        let separator = if cell.id.is_empty() { "" } else { "_" };
        cell.id += &format!(
            "{separator}{}{plain}",
            if key == SEED_TAG { key } else { "" }
        );
        cell.tags.push((key.to_owned(), value.to_owned()));
        cell.arguments
            .extend(arguments.iter().map(|argument| (*argument).to_owned()));
        cell
    }

    /// The arguments of the command that runs it in the suite's folder `out`.
    pub fn command(&self, out: &Path) -> Vec<String> {
        let tags = self
            .tags
            .iter()
            .flat_map(|(key, value)| ["--tag".to_owned(), format!("{key}={value}")]);
        let place = [
            "--seed".into(),
            self.seed.to_string(),
            "--out".into(),
            self.folder(out).to_string_lossy().into_owned(),
        ];
        ["run".to_owned()]
            .into_iter()
            .chain(self.arguments.clone())
            .chain(tags)
            .chain(place)
            .collect()
    }

    pub(super) fn tag(&self, key: &str) -> Option<&str> {
        let tag = self.tags.iter().find(|(name, _)| name == key);
        tag.map(|(_, value)| value.as_str())
    }

    /// Its folder in the suite's.
    pub fn folder(&self, out: &Path) -> PathBuf {
        out.join(&self.id)
    }
}

/// The cells, with those that differ only in their seed next to each other.
pub fn cells(request: &Request<'_>) -> Result<Vec<Cell>, InputError> {
    let mut cells = Vec::new();
    for name in request.names {
        cells.extend(cells_of(name, request)?);
        check_count(cells.len() as u64)?;
    }
    let total = cells.len();
    let mut ids = HashSet::new();
    for (cell, place) in cells.iter_mut().zip(1..) {
        if !ids.insert(cell.id.clone()) {
            return Err(InputError::new(format!(
                "the suite has the cell {} twice",
                cell.id
            )));
        }
        cell.tags
            .insert(0, (CELL_TAG.to_owned(), format!("{place}/{total}")));
    }
    Ok(cells)
}

fn cells_of(name: &str, request: &Request<'_>) -> Result<Vec<Cell>, InputError> {
    let suite = SUITES.iter().find(|suite| suite.name == name);
    let (set, own_axes) = suite.map_or((&[][..], &[][..]), |suite| (suite.set, suite.vary));
    let case = |case: &&str| {
        let label = match builtin::text(case) {
            Some(_) if !set.is_empty() => {
                format!("{case}{}", name.rfind('-').map_or("", |at| &name[at..]))
            }
            Some(_) => (*case).to_owned(),
            None => file_label(case, request.names),
        };
        let mut cell = Cell::default().with(CASE_TAG, &label, &[case]);
        cell.is_baseline = builtin::is_baseline(case);
        cell.arguments.extend(
            set.iter()
                .flat_map(|assignment| ["--set".to_owned(), (*assignment).to_owned()]),
        );
        cell.arguments.extend(request.flags.iter().cloned());
        cell
    };
    let mut cells: Vec<Cell> = cases_of(name).iter().map(case).collect();
    if !request.link_traces.is_empty() {
        let is_alone = cells.len() == 1 && request.names.len() == 1;
        cells = multiply(&cells, &request.link_traces, |cell, file| {
            cell.on_trace(file, &request.link_traces, is_alone)
        })?;
    }

    let asked = request
        .vary
        .iter()
        .map(|axis| parse_axis(axis))
        .collect::<Result<Vec<_>, _>>()?;
    let mut axes = own_axes
        .iter()
        .map(|axis| parse_axis(axis))
        .collect::<Result<Vec<_>, _>>()?;
    for (at, (key, _)) in asked.iter().enumerate() {
        if asked[..at].iter().any(|(earlier, _)| earlier == key) {
            let origin = Origin::Flag(format!("--vary {key}"));
            return Err(InputError::at(
                origin,
                "it is given twice; list all its values in one",
            ));
        }
    }
    let assigned = request
        .flags
        .iter()
        .filter_map(|flag| Some(flag.split_once('=')?.0.trim()));
    let changed = Vec::from_iter(assigned.chain(asked.iter().map(|(key, _)| *key)));
    // What the user varies or sets is no longer the suite's to vary.
    axes.retain(|(key, _)| !changed.contains(key));
    for (key, values) in axes.into_iter().chain(asked) {
        cells = multiply(&cells, &values, |cell, value| {
            cell.with(key, value, &["--set", &format!("{key}={value}")])
        })?;
    }
    if !request.controllers.is_empty() {
        let choices = request
            .controllers
            .iter()
            .map(|text| Ok((text, choice(text, &changed)?)));
        let choices = choices.collect::<Result<Vec<_>, InputError>>()?;
        let with_controllers = |cell: &Cell| match cell.is_baseline {
            true => vec![cell.with(CONTROLLER_TAG, BASELINE, &[])],
            false => Vec::from_iter(choices.iter().map(|(text, choice)| Cell {
                controller: Some(choice.name.to_owned()),
                ..cell.with(CONTROLLER_TAG, choice.label, &["--controller", text])
            })),
        };
        check_count((cells.len() * choices.len()) as u64)?;
        cells = cells.iter().flat_map(with_controllers).collect();
    }
    check_count(request.repeat)?;
    let seeds: Vec<u64> = (0..request.repeat)
        .map(|index| request.first_seed.wrapping_add(index))
        .collect();
    multiply(&cells, &seeds, |cell, &seed| Cell {
        seed,
        ..cell.with(SEED_TAG, &seed.to_string(), &[])
    })
}

/// One of `--controller`, unless one of the `changed` keys would override a setting that its label stands for.
fn choice<'a>(text: &'a str, changed: &[&str]) -> Result<ControllerChoice<'a>, InputError> {
    let choice = ControllerChoice::parse(text)?;
    let overrides = |key: &&&str| {
        let in_flow = key
            .strip_prefix("flow.")
            .and_then(|key| key.split_once('.'));
        choice
            .settings
            .iter()
            .any(|(own, _)| own == in_flow.map_or(**key, |(_, key)| key))
    };
    match changed.iter().find(overrides) {
        Some(key) => Err(InputError::at(
            Origin::Flag(format!("--controller {text}")),
            format!("--set or --vary of {key} would override its setting"),
        )),
        None => Ok(choice),
    }
}

/// The label of a scenario file: its stem, or as much of its path as tells it from the other `names`.
fn file_label(file: &str, names: &[String]) -> String {
    let labels = |name: &str| {
        let path = Path::new(name);
        match builtin::text(name) {
            Some(_) => [path.to_owned(), path.to_owned()],
            None => [
                path.file_stem().unwrap_or_default().into(),
                path.with_extension(""),
            ],
        }
    };
    let others = names.iter().filter(|name| *name != file);
    let taken: HashSet<PathBuf> = others
        .flat_map(|name| cases_of(name))
        .flat_map(labels)
        .collect();
    let free = labels(file)
        .into_iter()
        .find(|label| !taken.contains(label));
    free.map_or(file.to_owned(), |label| label.display().to_string())
}

fn multiply<T>(
    cells: &[Cell],
    values: &[T],
    make: impl Fn(&Cell, &T) -> Cell,
) -> Result<Vec<Cell>, InputError> {
    check_count((cells.len() * values.len()) as u64)?;
    Ok(cells
        .iter()
        .flat_map(|cell| values.iter().map(|value| make(cell, value)))
        .collect())
}

fn check_count(cells: u64) -> Result<(), InputError> {
    match cells <= MAX_CELLS as u64 {
        true => Ok(()),
        false => Err(InputError::new(format!(
            "a suite has at most {MAX_CELLS} cells"
        ))),
    }
}

/// Splits `KEY=A,B,C`. Where the values are schedules, which have commas, semicolons part them.
fn parse_axis(axis: &str) -> Result<(&str, Vec<&str>), InputError> {
    let wrong = |cause| InputError::at(Origin::Flag(format!("--vary {axis}")), cause);
    let (key, values) = axis
        .split_once('=')
        .ok_or_else(|| wrong("write it as KEY=A,B,C"))?;
    if values.contains('@') && !values.contains(';') {
        return Err(wrong(
            "put `;` between schedules, since they have commas of their own",
        ));
    }
    let is_unbalanced = |value: &str| value.matches('[').count() != value.matches(']').count();
    if !values.contains(';') && values.split(',').any(is_unbalanced) {
        return Err(wrong(
            "put `;` between lists, since they have commas of their own",
        ));
    }
    let separator = if values.contains(';') { ';' } else { ',' };
    Ok((key.trim(), values.split(separator).map(str::trim).collect()))
}
