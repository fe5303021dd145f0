//! MAP-Elites (Mouret and Clune, 2015): the worst network so far is kept for each niche, and new ones are bred from those.
//!
//! A niche is a set of kinds of feature with a symptom, so a mild failure of a new kind is not crowded out by a grave one.

use rand::RngExt;
use rand::seq::IndexedRandom;
use rtpbed_common::Rng;
use serde::{Deserialize, Serialize};

use super::network::{Kind, Network};
use super::space::Space;
use super::trial::Symptom;

/// The share of new networks that are drawn afresh.
const FRESH_SHARE: f64 = 0.2;
/// Each feature counts against a parent by this much regret, so that the simpler of two alike is bred from.
const FEATURE_COST: f64 = 0.02;

/// A network with its regret on one seed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Elite {
    pub(super) network: Network,
    pub(super) seed: u64,
    pub(super) regret: f64,
    pub(super) symptom: Symptom,
}

impl Elite {
    fn niche(&self) -> (Vec<Kind>, Symptom) {
        (self.network.kinds(), self.symptom)
    }

    pub(super) fn fitness(&self) -> f64 {
        self.regret - FEATURE_COST * self.network.features.len() as f64
    }
}

/// One elite for each niche, in the order of the niches.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Archive(pub(super) Vec<Elite>);

impl Archive {
    pub(super) fn add(&mut self, elite: Elite) {
        match self.0.binary_search_by_key(&elite.niche(), Elite::niche) {
            Ok(at) if self.0[at].fitness() < elite.fitness() => self.0[at] = elite,
            Ok(_) => {}
            Err(at) => self.0.insert(at, elite),
        }
    }

    /// A network to try next.
    pub(super) fn propose(&self, space: &Space, rng: &mut Rng) -> Network {
        match self.parent(rng).filter(|_| !rng.random_bool(FRESH_SHARE)) {
            Some(parent) => space.mutate(&parent.network, rng),
            None => space.random(rng),
        }
    }

    /// The fittest of some elites. More often than not they all lack features of the worst networks so far, which
    /// would else take over, since any other feature can be added to them to fill a new niche.
    fn parent(&self, rng: &mut Rng) -> Option<&Elite> {
        let fitter = |a: &&Elite, b: &&Elite| a.fitness().total_cmp(&b.fitness());
        let mut elites = Vec::from_iter(&self.0);
        while rng.random_bool(0.6)
            && let Some(kind) = elites
                .iter()
                .copied()
                .max_by(fitter)
                .and_then(|worst| worst.network.features.choose(rng))
                .map(|feature| feature.kind)
        {
            elites.retain(|elite| elite.network.of_kind(kind).next().is_none());
        }
        let entrants = *[2, 8, 32].choose(rng)?;
        (0..entrants)
            .filter_map(|_| elites.choose(rng).copied())
            .max_by(fitter)
    }
}
