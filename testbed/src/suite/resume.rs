//! Which cells of a suite's folder still hold, and which must run again.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::{fs, io};

use rtpbed_analysis::Summary;
use rtpbed_common::InputError;
use rtpbed_common::record::{MANIFEST, Manifest};

use super::inputs::{Hasher, Inputs};
use super::jobs::Job;
use crate::Result;
use crate::error::while_doing;

/// The folder, in a suite's, for cells that were run again.
const REPLACED: &str = "replaced";

/// What becomes of the cells that a folder already holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    /// Outdated ones run again.
    Update,
    /// All run again.
    Fresh,
    /// An outdated one is an error.
    Refuse,
}

enum State {
    Current,
    /// It has not run to its end in good health.
    Unfinished,
    /// Its results are those of another experiment, for this reason.
    Outdated(String),
}

/// The jobs that must run in `out`, on `link` or else on any real one.
///
/// Their old folders are all moved away now, so that an interrupted suite shows no outdated result.
pub fn pending<'a>(
    jobs: impl Iterator<Item = Job<'a>>,
    out: &Path,
    link: Option<&str>,
    policy: Policy,
    hasher: &mut Hasher,
) -> Result<Vec<Job<'a>>> {
    let (mut pending, mut reasons) = (Vec::new(), BTreeMap::<String, usize>::new());
    let mut folders = HashSet::new();
    for job in jobs {
        folders.insert(job.cell.folder(out));
        let folder = job.cell.folder(out);
        match (policy, state(&job, &folder, link, hasher)) {
            (Policy::Fresh, _) | (_, State::Unfinished) => {}
            (_, State::Current) => continue,
            (Policy::Update, State::Outdated(reason)) => *reasons.entry(reason).or_default() += 1,
            (Policy::Refuse, State::Outdated(reason)) => {
                let cause = format!(
                    "it holds results of other settings or inputs ({reason}); choose another --out"
                );
                return Err(InputError::file(&folder, cause).into());
            }
        }
        pending.push(job);
    }
    let entries = out
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    let others = entries.filter(|path| !folders.contains(path) && path.join(MANIFEST).exists());
    if let count @ 1.. = others.count() {
        tracing::warn!(
            "{} holds other cells too ({count}); they are not checked and not in this table, but --collect would count them",
            out.display()
        );
    }
    for (reason, count) in reasons {
        tracing::info!(
            "{reason}, so {count} of the cells run again; the old results move to {REPLACED}/"
        );
    }
    for job in &pending {
        let folder = job.cell.folder(out);
        set_aside(&folder, out)
            .map_err(while_doing(format!("cannot move {}", folder.display())))?;
    }
    Ok(pending)
}

fn state(job: &Job<'_>, folder: &Path, link: Option<&str>, hasher: &mut Hasher) -> State {
    let Ok(manifest) = super::read_json::<Manifest>(&folder.join(MANIFEST)) else {
        return State::Unfinished;
    };
    if manifest.scenario != job.case.resolved
        || manifest.seed != job.cell.seed
        || link.map_or(manifest.link == "sim", |link| link != manifest.link)
    {
        return State::Outdated("the settings have changed".into());
    }
    if manifest.keep < job.case.keep {
        return State::Outdated("more is to be kept".into());
    }
    let Some(summary) = Summary::read(folder).ok().filter(Summary::is_sound) else {
        return State::Unfinished;
    };
    if job.case.is_scored
        && summary
            .whole
            .flows
            .iter()
            .all(|flow| flow.metrics.quality.is_none())
    {
        return State::Outdated("picture quality is to be scored".into());
    }
    let Some(earlier) = Inputs::read(folder) else {
        return State::Outdated("the inputs were not recorded".into());
    };
    let change = hasher.inputs(&job.case.files).change_since(&earlier);
    change.map_or(State::Current, State::Outdated)
}

/// Moves what an earlier try left out of the way, without losing it.
fn set_aside(folder: &Path, out: &Path) -> io::Result<()> {
    let Some(name) = folder.file_name().filter(|_| folder.exists()) else {
        return Ok(());
    };
    fs::create_dir_all(out.join(REPLACED))?;
    let mut places = (1..).map(|number| {
        out.join(REPLACED)
            .join(format!("{}.{number}", name.display()))
    });
    fs::rename(
        folder,
        places.find(|place| !place.exists()).unwrap_or_default(),
    )
}
