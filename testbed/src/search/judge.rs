//! Scoring networks: the controller under test against the best of its references, seed by seed.

use std::cell::Cell;
use std::sync::Arc;

use super::network::Network;
use super::pool::{Halt, Pool};
use super::trial::{Arena, Outcome, Symptom, Trial};
use crate::Control;

/// What the contenders made of one network on some seeds.
#[derive(Debug, Clone)]
pub(super) struct Score {
    /// The outcomes on each seed, for the controller under test and then for each reference that ran.
    pub(super) outcomes: Vec<(usize, Vec<Outcome>)>,
    /// The place in `outcomes` of the reference that did best.
    best: usize,
    /// The regret against that one on each seed.
    pub(super) regrets: Vec<f64>,
    /// That of the median regret.
    pub(super) symptom: Symptom,
}

impl Score {
    pub(super) fn of(arena: &Arena, outcomes: Vec<(usize, Vec<Outcome>)>) -> Self {
        let against = |reference: usize| {
            let pairs = outcomes[0].1.iter().zip(&outcomes[reference].1);
            Vec::from_iter(pairs.map(|(own, theirs)| own.against(theirs, &arena.objective)))
        };
        let total = |reference: &usize| {
            against(*reference)
                .iter()
                .map(|(regret, _)| regret)
                .sum::<f64>()
        };
        let best = (1..outcomes.len())
            .rev()
            .max_by(|a, b| total(a).total_cmp(&total(b)))
            .unwrap_or(0);
        let mut sorted = against(best);
        let regrets = sorted.iter().map(|(regret, _)| *regret).collect();
        sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self {
            symptom: sorted
                .get(sorted.len() / 2)
                .map_or(Symptom::Rate, |median| median.1),
            best,
            regrets,
            outcomes,
        }
    }

    pub(super) fn regret(&self) -> f64 {
        self.regrets.iter().sum::<f64>() / self.regrets.len().max(1) as f64
    }

    /// The best reference among the contenders, and its outcomes.
    pub(super) fn reference(&self) -> &(usize, Vec<Outcome>) {
        &self.outcomes[self.best]
    }
}

pub(super) struct Judge {
    pub(super) arena: Arc<Arena>,
    pub(super) pool: Pool,
    pub(super) control: Control,
    /// How many requests to stop it passes over.
    pub(super) patience: u32,
    /// The evaluations so far: each is one network on one seed.
    pub(super) evaluations: Cell<u64>,
}

impl Judge {
    /// Scores each network on its seeds, against every reference or `only` that one.
    pub(super) fn score(
        &self,
        networks: &[(&Network, &[u64])],
        only: Option<usize>,
    ) -> Result<Vec<Score>, Halt> {
        let contenders = Vec::from_iter(
            (0..self.arena.contenders.len())
                .filter(|at| *at == 0 || only.is_none_or(|only| only == *at)),
        );
        let mut trials = Vec::new();
        for (network, seeds) in networks {
            for &contender in &contenders {
                trials.extend(seeds.iter().map(|&seed| Trial {
                    network: (*network).clone(),
                    contender,
                    seed,
                }));
            }
        }
        let mut outcomes = self
            .pool
            .run(&trials, || self.control.stop_requests() > self.patience)?
            .into_iter();
        self.evaluations
            .set(self.evaluations.get() + (trials.len() / contenders.len()) as u64);
        let score = |(_, seeds): &(&Network, &[u64])| {
            Score::of(
                &self.arena,
                contenders
                    .iter()
                    .map(|contender| (*contender, outcomes.by_ref().take(seeds.len()).collect()))
                    .collect(),
            )
        };
        Ok(networks.iter().map(score).collect())
    }

    pub(super) fn score_one(
        &self,
        network: &Network,
        seeds: &[u64],
        only: Option<usize>,
    ) -> Result<Score, Halt> {
        Ok(self.score(&[(network, seeds)], only)?.swap_remove(0))
    }
}
