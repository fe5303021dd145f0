//! A scenario as it was written: found, joined with the one that it extends, and open to the command line.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use rtpbed_common::record::FlowKind;
use rtpbed_common::settings::{Settings, Tree, Value, warn_once};
use rtpbed_common::{InputError, Origin, text};
use rtpbed_sender::control::Controllers;

use super::{Experiment, MAX_FILE, MAX_FLOWS, UNDER_TEST, assignments, builtin, group};
use crate::browser;
use crate::external::CONTROLLER_PREFIX;

/// The maximum number of bytes in a table of defaults, of which each flow gets a copy.
const MAX_DEFAULTS: usize = 20_000;
/// The longest chain of scenarios that extend one another.
const MAX_DEPTH: usize = 8;

/// A scenario whose keys can still be changed.
#[derive(Debug, Clone)]
pub struct Draft {
    name: String,
    /// Its keys.
    pub tree: Tree,
    origin: Origin,
    /// Its own file, and those that it extends.
    files: Vec<PathBuf>,
}

impl Draft {
    /// Opens a built-in scenario by its name, or a file.
    pub fn open(name_or_path: &Path) -> Result<Self, InputError> {
        let name = match name_or_path.to_str().and_then(builtin::text) {
            Some(_) => name_or_path.as_os_str(),
            None => name_or_path.file_stem().unwrap_or_default(),
        };
        let mut files = Vec::new();
        Ok(Self {
            name: name.to_string_lossy().into_owned(),
            tree: load(name_or_path, MAX_DEPTH, &mut files)?,
            files,
            origin: Origin::File(name_or_path.to_owned()),
        })
    }

    /// Reads a scenario that has no file.
    pub(crate) fn parse(text: &str) -> Result<Self, InputError> {
        let (name, mut files) = (Path::new("scenario"), Vec::new());
        Ok(Self {
            name: name.display().to_string(),
            tree: parse(text, name, MAX_DEPTH, &mut files)?,
            files,
            origin: Origin::File(name.to_owned()),
        })
    }

    /// The tables of the flows that carry video.
    fn video_flows(&mut self) -> impl Iterator<Item = &mut Tree> {
        let flows = self.tree.tables_mut("flow").into_iter();
        flows.filter(|flow| kind_of(flow) == "video")
    }

    /// The video flows that the flags of a flow apply to.
    ///
    /// `--set` comes after those flags but may say which flows are under test, so `set` is tried on a copy.
    pub fn flows_under_test(
        &mut self,
        set: impl FnOnce(&mut Tree) -> Result<(), InputError>,
    ) -> Result<Vec<&mut Tree>, InputError> {
        let mut preview = self.clone();
        set(&mut preview.tree)?;
        preview.apply_defaults()?;
        let is_tested = |flow: &Tree| flow.text(UNDER_TEST).map(bool::parse) != Some(Ok(false));
        let flows = self.tree.tables_mut("flow").into_iter();
        Ok(flows
            .zip(preview.tree.tables_mut("flow"))
            .filter(|(flow, preview)| kind_of(flow) == "video" && is_tested(preview))
            .map(|(flow, _)| flow)
            .collect())
    }

    /// Has every flow keep its captures.
    pub fn keep_captures(&mut self) -> Result<(), InputError> {
        let mut flows = self.tree.tables_mut("flow").into_iter();
        flows.try_for_each(|flow| flow.set("pcap", "true", Origin::Flag("--pcap".into())))
    }

    /// Checks every key, and reads every file that the scenario names.
    pub fn resolve(mut self, controllers: &Controllers) -> Result<Experiment, InputError> {
        self.apply_defaults()?;
        self.video_flows().try_for_each(name_programs)?;
        let read =
            |settings: &mut Settings<'_>| Experiment::read(settings, &self.name, controllers);
        let (mut scenario, resolved) = Settings::read(&self.tree, read)?;
        if scenario.flows.is_empty() {
            let cause = format!("a scenario has 1 to {MAX_FLOWS} flows, each a [[flow]] table");
            return Err(InputError::at(self.origin, cause));
        }
        scenario.files.extend(self.files);
        Ok(Experiment {
            resolved,
            ..scenario
        })
    }

    /// Gives each flow the keys of `[defaults.KIND]` that it does not have itself, and those that its group shares.
    fn apply_defaults(&mut self) -> Result<(), InputError> {
        for (kind, origin, defaults) in self.tree.take_tables("defaults")? {
            if defaults.written_size() > MAX_DEFAULTS {
                let cause = format!("defaults: a kind's have at most {MAX_DEFAULTS} bytes");
                return Err(InputError::at(origin, cause));
            }
            let kind = FlowKind::parse(&kind)
                .map_err(|cause| InputError::at(origin.clone(), format!("defaults: {cause}")))?
                .show();
            let mut flows = self.tree.tables_mut("flow");
            flows.retain(|flow| kind_of(flow) == kind);
            if let (Origin::Flag(flag), true) = (origin, flows.is_empty()) {
                warn_once(format!("{flag} has no effect where no flow is {kind}"));
            }
            for flow in flows {
                for flag in defaults.flags_shadowed_by(flow) {
                    let name = flow.text("name").unwrap_or_default();
                    warn_once(format!(
                        "{flag} has no effect on the flow `{name}`, which sets that key itself"
                    ));
                }
                flow.underlay(defaults.clone());
            }
        }
        group::share_keys(self.tree.tables_mut("flow"));
        Ok(())
    }
}

fn load(
    name_or_path: &Path,
    depth_left: usize,
    files: &mut Vec<PathBuf>,
) -> Result<Tree, InputError> {
    let given = name_or_path.to_string_lossy();
    let text = match builtin::text(&given) {
        Some(text) => text.to_owned(),
        None if name_or_path.exists() => {
            files.push(name_or_path.to_owned());
            text::read(name_or_path, MAX_FILE)?
        }
        None => {
            let cause = format!(
                "no such file or built-in scenario; {}",
                builtin::hint(&given)
            );
            return Err(InputError::file(name_or_path, cause));
        }
    };
    parse(&text, name_or_path, depth_left, files)
}

fn parse(
    text: &str,
    name_or_path: &Path,
    depth_left: usize,
    files: &mut Vec<PathBuf>,
) -> Result<Tree, InputError> {
    let mut tree = Tree::parse(text, name_or_path)?;
    name_flows(&mut tree, name_or_path)?;
    for flow in tree.tables_mut("flow") {
        // As any path in a file does, this starts at the file's folder.
        if kind_of(flow) == "command" && flow.text("directory").or(flow.text("programs")).is_none()
        {
            flow.set("directory", ".", Origin::Line(name_or_path.to_owned(), 1))?;
        }
    }
    if let Some((base, origin)) = tree.take_text("extends") {
        let Some(depth_left) = depth_left.checked_sub(1) else {
            return Err(InputError::at(
                origin,
                format!("extends: a chain has at most {MAX_DEPTH} scenarios, and no circle"),
            ));
        };
        let folder = name_or_path
            .parent()
            .filter(|_| builtin::text(&base).is_none());
        let mut base = load(
            &folder.unwrap_or(Path::new("")).join(base),
            depth_left,
            files,
        )?;
        assignments::yield_capacity(&mut base, &tree);
        tree.underlay(base);
    }
    Ok(tree)
}

/// Turns a controller `command:FILE` into the key `programs`, and the browser into its own key.
fn name_programs(flow: &mut Tree) -> Result<(), InputError> {
    let is_browser = |name: &str| name.trim().eq_ignore_ascii_case(browser::CONTROLLER);
    if flow.text("controller").is_some_and(is_browser)
        && let Some((_, origin)) = flow.take_text("controller")
    {
        return flow.set(browser::SELECTED, "true", origin);
    }
    let file = flow
        .text("controller")
        .and_then(|name| name.strip_prefix(CONTROLLER_PREFIX));
    match file
        .map(str::to_owned)
        .and_then(|file| Some((file, flow.take_text("controller")?.1)))
    {
        Some((file, origin)) => flow.set("programs", &file, origin),
        None => Ok(()),
    }
}

pub(super) fn kind_of(flow: &Tree) -> String {
    flow.text("kind").unwrap_or("video").trim().to_lowercase()
}

/// Calls a flow that has no name after its kind (`video`, `video2`), so that `--set` can reach it.
fn name_flows(tree: &mut Tree, file: &Path) -> Result<(), InputError> {
    let flows = tree.tables_mut("flow");
    if flows.len() > MAX_FLOWS {
        return Err(InputError::file(
            file,
            format!("a scenario has at most {MAX_FLOWS} flows"),
        ));
    }
    let mut taken: HashSet<String> = flows
        .iter()
        .filter_map(|flow| flow.text("name"))
        .map(str::to_owned)
        .collect();
    for flow in flows.into_iter().filter(|flow| flow.text("name").is_none()) {
        let kind = kind_of(flow);
        let mut names =
            std::iter::once(kind.clone()).chain((2..).map(|number| format!("{kind}{number}")));
        let name = names
            .find(|name| taken.insert(name.clone()))
            .unwrap_or_default();
        flow.set("name", &name, Origin::File(file.to_owned()))?;
    }
    Ok(())
}
