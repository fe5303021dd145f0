//! From the archive to findings: re-scored so that luck is not reported, shrunk, and each of a kind of its own.

use rand::RngExt;
use rtpbed_common::Rng;
use serde::{Deserialize, Serialize};

use super::archive::{Archive, Elite};
use super::judge::{Judge, Score};
use super::network::{Network, rounded};
use super::pool::Halt;
use super::shrink::shrink;
use super::space::Space;
use super::trial::{Arena, Outcome, Symptom};

/// A smaller regret is no finding.
const MIN_REGRET: f64 = 0.1;
/// The share of its regret that a network must keep as it is shrunk.
const KEPT_SHARE: f64 = 0.8;
/// The seeds on which an elite is re-scored and shrunk, and the fresh ones on which the result is judged.
const SHRINK_SEEDS: usize = 3;
const FINAL_SEEDS: usize = 8;
/// On so many of those, its check may give either controller the other verdict.
const MAX_EXCEPTIONS: usize = 1;

/// What one controller came to on a finding's network.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Values {
    /// Its label.
    pub controller: String,
    /// The objective's metric on each seed.
    pub values: Vec<Option<f64>>,
    /// Why it failed, if it did on any seed.
    pub failure: Option<String>,
}

impl Values {
    pub(super) fn of(arena: &Arena, (contender, outcomes): &(usize, Vec<Outcome>)) -> Self {
        let failure = outcomes.iter().find_map(|outcome| match outcome {
            Outcome::Failed(failure) => Some(failure.clone()),
            _ => None,
        });
        Self {
            controller: arena.label(*contender),
            values: outcomes.iter().map(Outcome::value).collect(),
            failure,
        }
    }

    /// The median of the values that there are.
    pub fn median(&self) -> Option<f64> {
        let mut values = Vec::from_iter(self.values.iter().flatten().copied());
        values.sort_by(f64::total_cmp);
        let upper = values.get(values.len() / 2)?;
        Some(upper.midpoint(values[(values.len() - 1) / 2]))
    }
}

/// A replay on a real link.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Confirmation {
    /// Whether, in good health, the controller failed the check there and the reference passed it.
    pub holds: bool,
    /// What each came to, in words.
    pub detail: String,
}

/// A network on which the controller does worse than a reference.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    /// Its scenario, in the search's folder.
    pub file: String,
    /// What the network is.
    pub sentence: String,
    /// The mean regret over the final seeds.
    pub regret: f64,
    /// The re-scored regret of the network that it was shrunk from, if it was.
    pub regret_before_shrinking: Option<f64>,
    /// The number of its features.
    pub features: usize,
    pub(super) symptom: Symptom,
    pub(super) network: Network,
    /// The place in `results` of the reference that did best.
    pub reference: usize,
    /// The bound of its check.
    pub bound: f64,
    /// The final seeds. On the first, the check tells the two controllers apart.
    pub seeds: Vec<u64>,
    /// What the controller, and then each reference, came to on those.
    pub results: Vec<Values>,
    /// What `--confirm` found.
    pub confirmation: Option<Confirmation>,
}

impl Finding {
    /// The finding that `score` on `seeds` shows, if a check can tell the controller from its best reference.
    pub(super) fn new(
        arena: &Arena,
        network: Network,
        mut seeds: Vec<u64>,
        score: &Score,
    ) -> Option<Self> {
        let (objective, (reference, theirs)) = (&arena.objective, score.reference());
        let mut results = Vec::from_iter(
            score
                .outcomes
                .iter()
                .map(|outcomes| Values::of(arena, outcomes)),
        );
        let tells_apart = |bound: f64, at: usize| {
            let passes = |outcome: &Outcome| {
                objective.merit(outcome.value()) >= objective.merit(Some(bound))
            };
            score.outcomes[0].1[at] != Outcome::Void
                && !passes(&score.outcomes[0].1[at])
                && passes(&theirs[at])
        };
        let count = |bound: f64| {
            (0..seeds.len())
                .filter(|at| tells_apart(bound, *at))
                .count()
        };
        // Halfway between the two, or a little beyond the reference's if the controller gave no value.
        let best = Values::of(arena, score.reference()).median().unwrap_or(0.0);
        let slack = (0.25 * best.abs()).max(1e-3) * objective.merit(Some(1.0));
        let own = results[0]
            .median()
            .filter(|_| score.symptom != Symptom::Failure)
            .unwrap_or(best - 2.0 * slack);
        let bounds = [0.5, 0.35, 0.65]
            .into_iter()
            .flat_map(|share| [2, 4].map(|digits| rounded(own + share * (best - own), digits)));
        let bound = bounds.rev().max_by_key(|bound| count(*bound))?;
        // A crash needs no second sighting.
        let is_sure = count(bound) + MAX_EXCEPTIONS >= seeds.len() && score.regret() >= MIN_REGRET
            || results[0].failure.is_some();
        let first = (0..seeds.len()).find(|at| {
            tells_apart(bound, *at)
                && (results[0].failure.is_none() || results[0].values[*at].is_none())
        });
        let first = first
            .or(results[0]
                .failure
                .as_ref()
                .and_then(|_| results[0].values.iter().position(Option::is_none)))
            .filter(|_| is_sure)?;
        seeds.swap(0, first);
        results
            .iter_mut()
            .for_each(|result| result.values.swap(0, first));
        Some(Self {
            file: String::new(),
            sentence: network.sentence(),
            regret: rounded(score.regret(), 3),
            regret_before_shrinking: None,
            features: network.features.len(),
            symptom: if results[0].failure.is_some() {
                Symptom::Failure
            } else {
                score.symptom
            },
            network,
            reference: *reference,
            bound,
            seeds,
            results,
            confirmation: None,
        })
    }
}

/// Whether the failure that `known` shows would account for `elite` too.
fn explains(known: &Elite, elite: &Elite) -> bool {
    let (kinds, others) = (known.network.kinds(), elite.network.kinds());
    let has_its_features = kinds.iter().all(|kind| others.contains(kind));
    // Every network has a plain link's features, so such a finding accounts only for what is little worse.
    known.symptom == elite.symptom
        && has_its_features
        && (!kinds.is_empty() || elite.regret < known.regret + MIN_REGRET)
}

fn seeds(count: usize, rng: &mut Rng) -> Vec<u64> {
    (0..count).map(|_| rng.random::<u32>().into()).collect()
}

/// Adds to `findings`, worst first, until the archive has no more or they are `enough`.
pub(super) fn gather(
    judge: &Judge,
    space: &Space,
    archive: &Archive,
    mut rng: Rng,
    findings: &mut Vec<Finding>,
    mut enough: impl FnMut(&[Finding]) -> bool,
) -> Result<(), Halt> {
    let shrink_seeds = seeds(SHRINK_SEEDS, &mut rng);
    let mut candidates = Vec::from_iter(archive.0.iter().map(|elite| (elite.clone(), None)));
    let mut known: Vec<Elite> = Vec::new();
    loop {
        candidates.retain(|(elite, _)| {
            elite.regret >= MIN_REGRET && !known.iter().any(|known| explains(known, elite))
        });
        let worst = (0..candidates.len()).max_by(|a, b| {
            candidates[*a]
                .0
                .fitness()
                .total_cmp(&candidates[*b].0.fitness())
        });
        let Some(worst) = worst.filter(|_| !enough(findings)) else {
            return Ok(());
        };
        let (elite, reference) = candidates.swap_remove(worst);
        let Some(reference) = reference else {
            // An elite is the luckiest of many, so it takes its turn again by its regret on other seeds.
            let score = judge.score_one(&elite.network, &shrink_seeds, None)?;
            if elite.symptom == Symptom::Failure && score.symptom != Symptom::Failure {
                let score = judge.score_one(&elite.network, &[elite.seed], None)?;
                findings.extend(Finding::new(
                    &judge.arena,
                    elite.network.clone(),
                    vec![elite.seed],
                    &score,
                ));
                known.push(elite);
            } else {
                candidates.push((
                    Elite {
                        regret: score.regret(),
                        symptom: score.symptom,
                        ..elite
                    },
                    Some(score.reference().0),
                ));
            }
            continue;
        };
        let floor = (KEPT_SHARE * elite.regret).max(MIN_REGRET);
        let holds = |network: &Network| {
            Ok::<_, Halt>(
                judge
                    .score_one(network, &shrink_seeds, Some(reference))?
                    .regret()
                    >= floor,
            )
        };
        let network = shrink(elite.network.clone(), space, holds)?;
        let kinds = network.kinds();
        let is_repeat = |findings: &[Finding], symptom| {
            findings.iter().any(|finding| {
                finding.network == network
                    || finding.network.kinds() == kinds && finding.symptom == symptom
            })
        };
        if is_repeat(findings, elite.symptom) {
            known.push(elite);
            continue;
        }
        let final_seeds = seeds(FINAL_SEEDS, &mut rng);
        let score = judge.score_one(&network, &final_seeds, None)?;
        if let Some(finding) = Finding::new(&judge.arena, network.clone(), final_seeds, &score) {
            // Shrinking may have changed its symptom.
            if !is_repeat(findings, finding.symptom) {
                findings.push(Finding {
                    regret_before_shrinking: Some(rounded(elite.regret, 3)),
                    ..finding
                });
            }
            known.push(Elite { network, ..elite });
        }
    }
}
