//! One controller on one network with one seed, in memory.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rtpbed_analysis::{Analysis, Summary, Verdict};
use rtpbed_common::{InputError, Seed};
use rtpbed_sender::control::Controllers;
use serde::{Deserialize, Serialize};

use super::base::Base;
use super::network::Network;
use super::objective::Objective;
use crate::run::{Link, Prepared, Storage};
use crate::scenario::{ControllerChoice, Draft, Experiment};
use crate::{Control, Error, Result};

rtpbed_common::keywords! {
    /// How a controller does worse than its reference. With a network's features, it tells kinds of failure apart.
    #[derive(PartialOrd, Ord, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub(super) enum Symptom {
        /// It sends less, or differs in no other way.
        Rate = "rate",
        /// It builds a longer queue, or loses more.
        Congestion = "congestion",
        /// It crashes, stalls or answers nonsense.
        Failure = "failure",
    }
}

/// What came of a trial.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Outcome {
    Measured {
        /// The objective's metric, of the flow that did worst.
        value: Option<f64>,
        queuing_ms: f64,
        loss_ratio: f64,
    },
    /// The controller failed, for this reason.
    Failed(String),
    /// The run's health was bad, so it says nothing of the controller.
    Void,
}

impl Outcome {
    pub(super) fn of(summary: &Summary) -> Self {
        let tested = summary
            .whole
            .flows
            .iter()
            .filter(|flow| flow.is_under_test());
        let worst = |of: fn(&rtpbed_analysis::results::FlowMetrics) -> Option<f64>| {
            tested
                .clone()
                .filter_map(|flow| of(&flow.metrics))
                .fold(0.0, f64::max)
        };
        match (summary.health.failures.first(), summary.checks.first()) {
            (Some(failure), _) => Self::Failed(failure.clone()),
            (None, Some(check)) if check.verdict != Verdict::Inconclusive => Self::Measured {
                value: check.value,
                queuing_ms: worst(|flow| Some(flow.queuing_delay_ms?.p95)),
                loss_ratio: worst(|flow| flow.loss_ratio),
            },
            _ => Self::Void,
        }
    }

    pub(super) fn value(&self) -> Option<f64> {
        match self {
            Self::Measured { value, .. } => *value,
            _ => None,
        }
    }

    /// The regret of this outcome against `reference`, and how it comes about.
    pub(super) fn against(&self, reference: &Self, objective: &Objective) -> (f64, Symptom) {
        match (self, reference) {
            (Self::Failed(_), Self::Measured { .. }) => (1.0, Symptom::Failure),
            (
                &Self::Measured {
                    value,
                    queuing_ms,
                    loss_ratio,
                },
                &Self::Measured {
                    value: best,
                    queuing_ms: their_ms,
                    loss_ratio: their_loss,
                },
            ) => {
                let congests =
                    queuing_ms > 1.5 * their_ms + 30.0 || loss_ratio > 1.5 * their_loss + 0.02;
                (
                    objective.regret(value, best),
                    if congests {
                        Symptom::Congestion
                    } else {
                        Symptom::Rate
                    },
                )
            }
            _ => (0.0, Symptom::Rate),
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Trial {
    pub(super) network: Network,
    /// The place of its controller among the [`Arena::contenders`].
    pub(super) contender: usize,
    pub(super) seed: u64,
}

/// All that the trials of a search have in common.
#[derive(Debug)]
pub(super) struct Arena {
    pub(super) base: Base,
    pub(super) objective: Objective,
    /// The controller under test and then the references, each as `--controller` takes it.
    pub(super) contenders: Vec<String>,
    pub(super) controllers: Controllers,
}

impl Arena {
    pub(super) fn choice(&self, contender: usize) -> Result<ControllerChoice<'_>, InputError> {
        ControllerChoice::parse(&self.contenders[contender])
    }

    pub(super) fn label(&self, contender: usize) -> String {
        let label = |contender| {
            self.choice(contender)
                .map_or(String::new(), |choice| choice.label.to_owned())
        };
        match contender > 0 && label(contender) == label(0) {
            true => format!("{} (reference)", label(contender)),
            false => label(contender),
        }
    }

    /// The seed with which `contender` runs a trial of `seed`.
    ///
    /// All share the seed, so that they meet the same losses. A controller that is its own reference would then only repeat itself.
    pub(super) fn seed(&self, contender: usize, seed: u64) -> Seed {
        let same = |a: ControllerChoice<'_>, b: ControllerChoice<'_>| {
            (a.name, a.settings) == (b.name, b.settings)
        };
        match (self.choice(0), self.choice(contender)) {
            (Ok(own), Ok(other)) if contender > 0 && same(own.clone(), other.clone()) => {
                Seed(Seed(seed).derive(&contender.to_string()).0 >> 32)
            }
            _ => Seed(seed),
        }
    }

    pub(super) fn experiment(
        &self,
        network: &Network,
        contender: usize,
        bound: f64,
    ) -> Result<Experiment, InputError> {
        let scenario = self.base.scenario(
            network,
            self.objective.check(&self.base.pattern(network), bound),
        );
        let mut draft = Draft::parse(&toml::to_string(&scenario).map_err(InputError::new)?)?;
        for flow in draft.flows_under_test(|_| Ok(()))? {
            self.choice(contender)?.apply(flow)?;
        }
        draft.resolve(&self.controllers)
    }

    /// Plays a trial whose check has `bound`. A panic is the controller's failure, as a plug-in's crash is.
    pub(super) fn play(
        &self,
        trial: &Trial,
        bound: f64,
        storage: Storage,
        control: &Control,
    ) -> Result<Analysis> {
        let experiment = self.experiment(&trial.network, trial.contender, bound)?;
        let seed = self.seed(trial.contender, trial.seed);
        let play = || {
            Prepared::new(&experiment, Link::Sim, seed, storage, false)?
                .play(&[], control)?
                .analyze(false)
        };
        catch_unwind(AssertUnwindSafe(play)).unwrap_or_else(|panic| {
            let message = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            Err(Error::PartFailed(format!(
                "the controller panicked: {}",
                message.unwrap_or("no message")
            )))
        })
    }

    pub(super) fn outcome(&self, trial: &Trial, control: &Control) -> Result<Outcome> {
        match self.play(trial, 0.0, Storage::Memory, control) {
            Ok(analysis) => Ok(Outcome::of(analysis.summary())),
            Err(Error::PartFailed(failure)) => Ok(Outcome::Failed(failure)),
            Err(error) => Err(error),
        }
    }
}
