//! The search for networks on which a controller does worse than others.
//!
//! Networks (`network`) within bounds (`space`) become scenarios (`base`), which run in virtual time (`trial`, `pool`)
//! and are scored by regret (`objective`, `judge`). Of its two `phases`, the first keeps the worst of each kind (`archive`),
//! and the second re-scores and shrinks them (`findings`, `shrink`). They are written out (`output`, `report`), and replayed (`confirm`).

mod archive;
mod base;
mod confirm;
mod findings;
mod judge;
mod network;
mod objective;
mod output;
mod phases;
mod pool;
mod report;
mod schedules;
mod shrink;
mod space;
mod state;
mod trial;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rtpbed_analysis::REPORT;
use rtpbed_common::record::FORMAT;
use rtpbed_common::settings::Value;
use rtpbed_common::{InputError, Seed};
use rtpbed_sender::control::Controllers;

use crate::run::{Link, Prepared, Storage};
use crate::scenario::ControllerChoice;
use crate::suite::inputs::Hasher;
use crate::{Control, Error, Result, folders};
use archive::Archive;
use base::Base;
pub use findings::Finding;
use judge::{Judge, Score};
pub use objective::Objective;
use pool::{Halt, Pool};
use space::Space;
pub use state::{Method, Question, STATE, State};
use trial::{Arena, Outcome};

const USUAL_REFERENCES: [&str; 4] = ["nada", "gcc", "googcc", "scream"];

/// When a search ends. What an earlier search in the same folder spent on exploring counts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Limit {
    /// After about this long.
    Budget(Duration),
    /// After this many evaluations.
    Evaluations(u64),
}

/// How far a search has come.
#[derive(Debug, Clone, Copy)]
pub struct Progress {
    /// The share of its limit that is spent.
    pub share: f64,
    /// The networks that it has explored.
    pub explored: u64,
    /// The highest regret among them, on one seed.
    pub regret: f64,
    /// Its findings, once it has turned to those.
    pub findings: Option<usize>,
}

/// A search that is ready to run, in its folder.
pub struct Search {
    /// What it has so far.
    pub state: State,
    /// Its folder.
    pub folder: PathBuf,
    space: Space,
    judge: Judge,
}

impl Question {
    /// The usual references, less the controller under test.
    pub fn usual_references(controller: &str) -> Result<Vec<String>, InputError> {
        let own = ControllerChoice::parse(controller)?.name.trim();
        Ok(USUAL_REFERENCES
            .iter()
            .filter(|name| !name.eq_ignore_ascii_case(own))
            .map(|name| (*name).to_owned())
            .collect())
    }
}

impl Search {
    /// Checks `question`, and tries each controller once. `out` must hold no results but those of an earlier search.
    pub fn new(
        question: Question,
        method: Method,
        seed: Seed,
        out: Option<&Path>,
        controllers: &Controllers,
        threads: usize,
        control: &Control,
    ) -> Result<Self> {
        let objective = Objective::parse(&question.objective).map_err(InputError::new)?;
        let base = Base::open(
            question.scenario.as_deref(),
            &question.controller,
            controllers,
        )?;
        let space = Space::new(
            &base,
            &question.bounds,
            objective.needs_rivals() && !base.has_rivals(),
        )?;
        let contenders = Vec::from_iter(
            [&question.controller]
                .into_iter()
                .chain(&question.against)
                .cloned(),
        );
        let arena = Arc::new(Arena {
            base,
            objective,
            contenders,
            controllers: controllers.clone(),
        });
        let mut files = std::collections::BTreeSet::new();
        for contender in 0..arena.contenders.len() {
            let experiment = arena.experiment(&space.centre(), contender, 0.0)?;
            Prepared::new(&experiment, Link::Sim, seed, Storage::Memory, false).map_err(
                |error| {
                    let label = arena.label(contender);
                    InputError::new(format!(
                        "`{label}` cannot run in a search, which is on sim: {error}"
                    ))
                },
            )?;
            files.extend(experiment.files);
        }
        let is_resumed = out.is_some_and(|out| out.join(STATE).exists());
        let state = State {
            format: FORMAT,
            question,
            method,
            seeds: vec![seed.0],
            explored: 0,
            evaluations: 0,
            explored_s: 0.0,
            void: 0,
            cut_short: false,
            findings: Vec::new(),
            inputs: Hasher::new(false).inputs(&files),
            archive: Archive::default(),
            pending: Vec::new(),
        };
        let judge = Judge {
            pool: Pool::new(&arena, threads)?,
            arena,
            control: control.clone(),
            patience: 0,
            evaluations: 0.into(),
        };
        let marks = if is_resumed {
            &[]
        } else {
            folders::ANY_RESULTS
        };
        folders::check_free(out, marks)?;
        if let Err(Halt::Error(error)) = judge
            .score_one(&space.centre(), &[seed.0], None)
            .and_then(|score| Self::check_references(&judge.arena, &score))
        {
            return Err(error);
        }
        Ok(Self {
            state,
            folder: folders::prepare(out, "search", marks)?,
            space,
            judge,
        })
    }

    /// A reference that fails on a plain link would hide every finding.
    fn check_references(arena: &Arena, score: &Score) -> Result<(), Halt> {
        for (contender, outcomes) in &score.outcomes[1..] {
            if let [Outcome::Failed(failure)] = &outcomes[..] {
                return Err(Error::Controller(format!(
                    "the reference `{}` fails on a plain link: {failure}",
                    arena.label(*contender)
                ))
                .into());
            }
        }
        Ok(())
    }

    fn check_archive(&self, other: &State, folder: &Path) -> Result<(), InputError> {
        match other
            .archive
            .0
            .iter()
            .chain(&other.pending)
            .all(|elite| self.space.holds(&elite.network))
        {
            true => Ok(()),
            false => Err(InputError::file(
                &folder.join(STATE),
                "it has networks that are not within this search's bounds",
            )),
        }
    }

    /// Goes on from the `earlier` search in its folder, unless that was another.
    pub fn resume(&mut self, earlier: State) -> Result<(), InputError> {
        let state = &self.state;
        let flag = state.question.difference(&earlier.question);
        let flag = flag
            .or((state.method != earlier.method).then_some("--method"))
            .or((state.seeds[0] != earlier.seeds[0]).then_some("--seed"));
        let change = flag
            .map(|flag| format!("{flag} has changed"))
            .or_else(|| state.inputs.change_since(&earlier.inputs));
        if let Some(change) = change {
            return Err(InputError::file(
                &self.folder,
                format!(
                    "its search cannot go on, since {change}; add --fresh, or choose another --out"
                ),
            ));
        }
        self.check_archive(&earlier, &self.folder)?;
        let mut archive = Archive::default();
        earlier
            .archive
            .0
            .iter()
            .for_each(|elite| archive.add(elite.clone()));
        self.state = State { archive, ..earlier };
        Ok(())
    }

    /// Takes in what the searches in `parts` explored.
    pub fn merge(&mut self, parts: &[(PathBuf, State)]) -> Result<(), InputError> {
        self.state.seeds.clear();
        for (folder, part) in parts {
            let wrong = |cause: String| InputError::file(folder, cause);
            if let Some(flag) = self.state.question.difference(&part.question) {
                return Err(wrong(format!(
                    "{flag} is not that of {}",
                    parts[0].0.display()
                )));
            }
            if let Some(change) = self.state.inputs.change_of_files_since(&part.inputs) {
                return Err(wrong(format!("{change} since this search")));
            }
            if let Some(seed) = part
                .seeds
                .iter()
                .find(|seed| self.state.seeds.contains(seed))
            {
                return Err(wrong(format!(
                    "another search has the seed {seed} too, and so tried the same networks"
                )));
            }
            self.check_archive(part, folder)?;
            let state = &mut self.state;
            state.seeds.extend(&part.seeds);
            (state.explored, state.void) = (
                state.explored.saturating_add(part.explored),
                state.void.saturating_add(part.void),
            );
            state.explored_s += part.explored_s;
            part.archive
                .0
                .iter()
                .chain(&part.pending)
                .for_each(|elite| state.archive.add(elite.clone()));
        }
        Ok(())
    }

    /// Explores until `limit`, if there is one, and then makes up to `wanted` findings and writes them out.
    ///
    /// A first request to stop ends the exploring, and a second all else.
    pub fn run(
        &mut self,
        limit: Option<Limit>,
        wanted: usize,
        mut show: impl FnMut(Progress),
    ) -> Result<()> {
        (self.state.findings, self.state.cut_short) = (Vec::new(), true);
        let explored = limit.map_or(Ok(()), |limit| self.explore(limit, wanted, &mut show));
        self.judge.evaluations.set(self.state.explored);
        self.state.write(&self.folder)?;
        let halt = match explored {
            Ok(()) | Err(Halt::Stopped) => self.finish(limit, wanted, &mut show).err(),
            Err(halt) => Some(halt),
        };
        self.state.cut_short = halt.is_some() || self.judge.control.stop_requests() > 0;
        match halt {
            Some(Halt::Error(error)) => return Err(error),
            Some(Halt::Hung(trial)) => self.add_hang(*trial)?,
            Some(Halt::Stopped) | None => {}
        }
        self.state.evaluations = self.judge.evaluations.get();
        self.state
            .findings
            .sort_by(|a, b| b.regret.total_cmp(&a.regret));
        output::write_scenarios(&self.judge.arena, &mut self.state.findings, &self.folder)?;
        self.write()
    }

    fn write(&self) -> Result<()> {
        self.state.write(&self.folder)?;
        let page = report::page(&self.judge.arena, &self.state, &self.folder);
        Ok(crate::suite::files::save(&self.folder.join(REPORT), page)?)
    }

    /// Replays each finding on `link`, with the controller and with its reference.
    pub fn confirm(&mut self, link: Link) -> Result<()> {
        confirm::replay(
            &self.judge.arena,
            &mut self.state.findings,
            &self.folder,
            link,
            &self.judge.control,
        )?;
        self.write()
    }

    /// The findings, as lines for a terminal.
    pub fn text(&self) -> String {
        report::text(&self.judge.arena, &self.state)
    }
}
