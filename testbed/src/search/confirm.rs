//! Replaying findings on a real link, each run in a process of its own.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rtpbed_analysis::{Summary, Verdict};

use super::findings::{Confirmation, Finding};
use super::output::{CONFIRM, run_folders};
use super::trial::Arena;
use crate::run::Link;
use crate::{Control, PARENT_VARIABLE, Result};

/// The findings that are replayed at once, for each core. Each is two runs.
const FINDINGS_PER_CORE: usize = 2;

fn start(
    arena: &Arena,
    finding: &Finding,
    (contender, out): &(usize, impl AsRef<Path>),
    folder: &Path,
    link: Link,
) -> Result<Child> {
    let out = folder.join(out);
    let seed = arena.seed(*contender, finding.seeds[0]).0.to_string();
    let mut command = Command::new(crate::program::command()?);
    command
        .arg("run")
        .arg(folder.join(&finding.file))
        .arg("--out")
        .arg(&out);
    command.args([
        "--link",
        link.name(),
        "--seed",
        &seed,
        "--controller",
        &arena.contenders[*contender],
    ]);
    command.env(PARENT_VARIABLE, std::process::id().to_string());
    Ok(command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(File::create(out.with_extension("txt"))?)
        .spawn()?)
}

/// Whether the run in `out` passed its check, if it tells, and what it came to in words.
fn read(arena: &Arena, out: &Path) -> (Option<bool>, String) {
    let Ok(summary) = Summary::read(out) else {
        let log = fs::read_to_string(out.with_extension("txt")).unwrap_or_default();
        let has_panicked = log.contains("panicked at");
        let cause = log
            .lines()
            .rfind(|line| !line.trim().is_empty())
            .unwrap_or("no message");
        return (
            has_panicked.then_some(false),
            if has_panicked {
                "panicked".into()
            } else {
                format!("did not run ({cause})")
            },
        );
    };
    match (summary.health.failures.first(), summary.checks.first()) {
        (Some(failure), _) => (Some(false), format!("failed ({failure})")),
        (None, Some(check)) if check.verdict != Verdict::Inconclusive => {
            let link = summary.link.unwrap_or_default();
            (
                Some(check.verdict == Verdict::Pass),
                format!("had {} on {link}", arena.objective.display(check.value)),
            )
        }
        _ => (
            None,
            format!(
                "gave no verdict ({})",
                summary
                    .health
                    .problems
                    .first()
                    .map_or("it was cut short", String::as_str)
            ),
        ),
    }
}

pub(super) fn replay(
    arena: &Arena,
    findings: &mut [Finding],
    folder: &Path,
    link: Link,
    control: &Control,
) -> Result<()> {
    fs::create_dir_all(folder.join(CONFIRM))?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    for batch in findings
        .chunks_mut(FINDINGS_PER_CORE * cores)
        .take_while(|_| control.stop_requests() == 0)
    {
        let runs = batch.iter().flat_map(|finding| {
            run_folders(finding, CONFIRM).map(|run| start(arena, finding, &run, folder, link))
        });
        for mut child in runs.collect::<Result<Vec<_>>>()? {
            child.wait()?;
        }
        for finding in batch {
            let [own, theirs] =
                run_folders(finding, CONFIRM).map(|(_, out)| read(arena, &folder.join(out)));
            finding.confirmation = Some(Confirmation {
                holds: (own.0, theirs.0) == (Some(false), Some(true)),
                detail: format!(
                    "{} {}, and {} {}",
                    arena.label(0),
                    own.1,
                    arena.label(finding.reference),
                    theirs.1
                ),
            });
        }
    }
    Ok(())
}
