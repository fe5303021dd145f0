//! The findings as ordinary scenarios, each with a run of the controller and of its reference.

use std::path::{Path, PathBuf};
use std::{fs, io};

use rtpbed_common::record::Keep;
use tracing::subscriber::NoSubscriber;

use super::findings::Finding;
use super::trial::{Arena, Trial};
use crate::run::Storage;
use crate::suite::files::save;
use crate::{Control, Result};

/// The folders of a search's own that hold runs.
pub(super) const RUNS: &str = "runs";
pub(super) const CONFIRM: &str = "confirm";

fn file_name(place: usize) -> String {
    match place {
        0 => "worst.toml".into(),
        _ => format!("finding-{}.toml", place + 1),
    }
}

/// The contenders that `finding` sets side by side, each with the folder of its run under `parent`.
pub(super) fn run_folders(finding: &Finding, parent: &str) -> [(usize, PathBuf); 2] {
    let stem = finding.file.trim_end_matches(".toml");
    [(0, "controller"), (finding.reference, "reference")]
        .map(|(contender, role)| (contender, Path::new(parent).join(format!("{stem}-{role}"))))
}

/// Removes what an earlier end of the same search wrote.
fn clear(folder: &Path) -> io::Result<()> {
    for old in (0..)
        .map(|place| folder.join(file_name(place)))
        .take_while(|path| path.exists())
    {
        fs::remove_file(old)?;
    }
    [RUNS, CONFIRM]
        .map(|name| folder.join(name))
        .iter()
        .filter(|path| path.exists())
        .try_for_each(fs::remove_dir_all)
}

fn scenario_text(arena: &Arena, finding: &Finding) -> Result<String> {
    let (network, reference) = (&finding.network, arena.label(finding.reference));
    let mut check = arena
        .objective
        .check(&arena.base.pattern(network), finding.bound);
    check["description"] = format!("Does about as well as {reference}").into();
    let mut scenario = arena.base.scenario(network, check);
    let (own, theirs) = (arena.choice(0)?, arena.choice(finding.reference)?);
    // A reference that is the same controller would take on its settings.
    let settings = if own.name.eq_ignore_ascii_case(theirs.name) {
        &[]
    } else {
        &own.settings[..]
    };
    arena.base.set_controller(&mut scenario, own.name, settings);
    let hint = match [own, theirs]
        .iter()
        .any(|choice| choice.name.starts_with("exec:"))
    {
        true => {
            "# Run them where the search ran, with this file's path, so that a plug-in is found.\n"
        }
        false => "",
    };
    let command = |contender: usize| {
        let controller = shlex::try_quote(&arena.contenders[contender])
            .unwrap_or_default()
            .replace('\n', " ");
        format!(
            "#   rtpbed run {} --link sim --seed {} --controller {controller}\n",
            finding.file,
            arena.seed(contender, finding.seeds[0]).0
        )
    };
    let toml = toml::to_string(&scenario).map_err(io::Error::other)?;
    Ok(format!(
        "# Found by rtpbed search. The first of these fails the check, and the second passes it:\n{}{}{hint}\n{toml}",
        command(0),
        command(finding.reference)
    ))
}

/// Names and writes the scenario of each finding, and stores its two runs.
pub(super) fn write_scenarios(
    arena: &Arena,
    findings: &mut [Finding],
    folder: &Path,
) -> Result<()> {
    clear(folder)?;
    let _quiet = tracing::subscriber::set_default(NoSubscriber::default());
    for (place, finding) in findings.iter_mut().enumerate() {
        finding.file = file_name(place);
        save(&folder.join(&finding.file), scenario_text(arena, finding)?)?;
        for (contender, out) in run_folders(finding, RUNS) {
            // A controller that fails may not return, and its finding says all that its run would.
            if finding.results[contender].failure.is_none() {
                let trial = Trial {
                    network: finding.network.clone(),
                    contender,
                    seed: finding.seeds[0],
                };
                arena.play(
                    &trial,
                    finding.bound,
                    Storage::Folder(Some(folder.join(out)), Keep::All),
                    &Control::default(),
                )?;
            }
        }
    }
    Ok(())
}
