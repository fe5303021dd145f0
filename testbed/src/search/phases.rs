//! Exploring, then making findings, and how a limit is divided between the two.

use std::time::{Duration, Instant};

use rand::RngExt;
use rtpbed_common::Seed;

use super::archive::Elite;
use super::findings::{self, Finding};
use super::judge::Score;
use super::pool::{HANG_TIME, Halt};
use super::trial::{Outcome, Trial};
use super::{Limit, Method, Progress, Search};
use crate::{Control, Error, Result};

/// The networks that are bred from one state of the archive. It does not depend on the cores, so nor does any result.
const GENERATION: u64 = 64;
/// The share of a limit that is kept for re-scoring and shrinking, and the most that one finding is given of it.
const FINISHING_SHARE: f64 = 0.4;
const EVALUATIONS_PER_FINDING: u64 = 150;
/// About what shrinking one finding takes. None is begun with less left.
const EVALUATIONS_PER_SHRINK: u64 = 70;
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

impl Search {
    pub(super) fn explore(
        &mut self,
        limit: Limit,
        wanted: usize,
        show: &mut impl FnMut(Progress),
    ) -> Result<(), Halt> {
        let (mut saved, seed) = (None::<Instant>, Seed(self.state.seeds[0]));
        loop {
            let (state, began) = (&mut self.state, Instant::now());
            let finishing = EVALUATIONS_PER_FINDING * wanted as u64;
            let (share, left) = match limit {
                Limit::Evaluations(total) => {
                    let own = total - finishing.min((total as f64 * FINISHING_SHARE) as u64);
                    (
                        state.explored as f64 / total as f64,
                        own.saturating_sub(state.explored),
                    )
                }
                Limit::Budget(budget) => {
                    let (budget, each) = (
                        budget.as_secs_f64(),
                        state.explored_s / state.explored.max(1) as f64,
                    );
                    let time_left = budget
                        - (each * finishing as f64).min(budget * FINISHING_SHARE)
                        - state.explored_s;
                    (
                        state.explored_s / budget,
                        if state.explored == 0 {
                            GENERATION / 8
                        } else {
                            (time_left / each) as u64
                        },
                    )
                }
            };
            let regrets = state
                .archive
                .0
                .iter()
                .chain(&state.pending)
                .map(|elite| elite.regret);
            show(Progress {
                share,
                explored: state.explored,
                regret: regrets.fold(0.0, f64::max),
                findings: None,
            });
            if left == 0 {
                return Ok(());
            }
            let count = left.min(GENERATION.saturating_sub(state.pending.len() as u64));
            let propose = |number: u64| {
                let mut rng = seed.rng(&number.to_string());
                let network = match state.method {
                    Method::Elites => state.archive.propose(&self.space, &mut rng),
                    Method::Random => self.space.random(&mut rng),
                };
                (network, [u64::from(rng.random::<u32>())])
            };
            let proposed = Vec::from_iter((state.explored..state.explored + count).map(propose));
            let scores = self.judge.score(
                &Vec::from_iter(proposed.iter().map(|(network, seed)| (network, &seed[..]))),
                None,
            )?;
            for ((network, [seed]), score) in proposed.into_iter().zip(scores) {
                state.void += u64::from(
                    score.outcomes[0].1 == [Outcome::Void]
                        || score.outcomes[1..]
                            .iter()
                            .all(|(_, theirs)| theirs[0].value().is_none()),
                );
                state.pending.push(Elite {
                    network,
                    seed,
                    regret: score.regret(),
                    symptom: score.symptom,
                });
            }
            if state.pending.len() as u64 >= GENERATION {
                state
                    .pending
                    .drain(..)
                    .for_each(|elite| state.archive.add(elite));
            }
            (state.explored, state.explored_s) = (
                state.explored + count,
                state.explored_s + began.elapsed().as_secs_f64(),
            );
            if saved.is_none_or(|saved| saved.elapsed() > SAVE_INTERVAL) {
                state.write(&self.folder).map_err(Error::Io)?;
                saved = Some(Instant::now());
            }
        }
    }

    pub(super) fn finish(
        &mut self,
        limit: Option<Limit>,
        wanted: usize,
        show: &mut impl FnMut(Progress),
    ) -> Result<(), Halt> {
        self.judge.patience = 1;
        let (state, judge, began) = (&mut self.state, &self.judge, Instant::now());
        let mut archive = state.archive.clone();
        state
            .pending
            .iter()
            .for_each(|elite| archive.add(elite.clone()));
        let (explored, explored_s) = (state.explored, state.explored_s);
        let regret = archive
            .0
            .iter()
            .map(|elite| elite.regret)
            .fold(0.0, f64::max);
        let enough = |findings: &[Finding]| {
            let (evaluations, spent) =
                (judge.evaluations.get(), judge.evaluations.get() - explored);
            let share = match limit {
                Some(Limit::Evaluations(total)) => {
                    (evaluations + EVALUATIONS_PER_SHRINK) as f64 / total as f64
                }
                Some(Limit::Budget(budget)) => {
                    (explored_s + began.elapsed().as_secs_f64()) / budget.as_secs_f64()
                }
                None => spent as f64 / (2 * EVALUATIONS_PER_FINDING * wanted as u64) as f64,
            };
            show(Progress {
                share: share.min(1.0),
                explored,
                regret,
                findings: Some(findings.len()),
            });
            // However small the limit, the worst network gets its chance.
            let has_tried = !findings.is_empty() || spent >= EVALUATIONS_PER_FINDING;
            findings.len() >= wanted
                || has_tried && (share >= 1.0 || judge.control.stop_requests() > 0)
        };
        let rng = Seed(state.seeds[0]).rng("findings");
        findings::gather(
            judge,
            &self.space,
            &archive,
            rng,
            &mut state.findings,
            enough,
        )
    }

    /// Makes a finding of a controller that did not return. It is not shrunk, since each try would cost a thread.
    pub(super) fn add_hang(&mut self, trial: Trial) -> Result<()> {
        let arena = &self.judge.arena;
        let failure = format!(
            "the controller `{}` did not return in {HANG_TIME:?}",
            arena.label(trial.contender)
        );
        if trial.contender > 0 {
            return Err(Error::Controller(format!(
                "{failure}, on: {}",
                trial.network.sentence()
            )));
        }
        let theirs = arena.outcome(
            &Trial {
                contender: 1,
                ..trial.clone()
            },
            &Control::default(),
        )?;
        let score = Score::of(
            arena,
            vec![(0, vec![Outcome::Failed(failure)]), (1, vec![theirs])],
        );
        self.state
            .findings
            .extend(Finding::new(arena, trial.network, vec![trial.seed], &score));
        Ok(())
    }
}
