//! One episode of the gym: a simulation that halts just before each decision of one flow.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Context as _;
use pyo3::prelude::*;
use rtpbed::control::{
    Bitrate, Cadence, Context, Controller, Controllers, Decision, Factory, Feedback, Setup,
    Timestamp,
};
use rtpbed::{Simulation, embedding};
use rtpbed_common::{InputError, Seed};

use crate::observer::{Observation, Observer, Report, step_length};
use crate::{errors, messages, worker};

const CONTROLLER: &str = "gym";

/// What the flow's controller and the episode share.
#[derive(Debug, Default)]
struct Shared {
    observer: Observer,
    /// One for each controller that was made.
    setups: Vec<Setup>,
    start: Timestamp,
    /// The target from the next decision on.
    action: Bitrate,
    has_stopped: bool,
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Acts as a plug-in with a timer does, so that a policy gives the same logs as either.
struct Agent {
    shared: Arc<Mutex<Shared>>,
    step: Duration,
    next_decision: Option<Timestamp>,
    target: Bitrate,
    pacing_factor: f64,
}

impl Controller for Agent {
    fn on_start(&mut self, context: &Context) {
        lock(&self.shared).start = context.now;
        self.next_decision = Some(context.now + self.step);
    }

    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        let mut shared = lock(&self.shared);
        if !shared.has_stopped {
            let report = Report::new(feedback, context, shared.start);
            shared.observer.add(report);
        }
    }

    fn next_timeout(&self) -> Option<Timestamp> {
        self.next_decision
    }

    fn on_timeout(&mut self, _context: &Context) {
        self.target = lock(&self.shared).action;
        self.next_decision = self.next_decision.map(|time| time + self.step);
    }

    fn on_stop(&mut self, _context: &Context) {
        lock(&self.shared).has_stopped = true;
        self.next_decision = None;
    }

    fn decision(&self) -> Decision {
        Decision::new(self.target, self.target * self.pacing_factor)
    }

    fn cadence(&self) -> Cadence {
        Cadence::every(self.step)
    }
}

fn agents(shared: Arc<Mutex<Shared>>, step: Duration) -> Controllers {
    let factory = Factory::new(move |setup| {
        let (target, mut state) = (setup.range.clamp(setup.start_rate), lock(&shared));
        state.setups.push(*setup);
        state.action = target;
        Agent {
            shared: shared.clone(),
            step,
            next_decision: None,
            target,
            pacing_factor: setup.pacing_factor,
        }
    });
    Controllers::default().with_factory(CONTROLLER, factory)
}

/// A simulation in which Python sets the target of one flow, once a step.
#[pyclass(module = "rtpbed._native")]
pub(crate) struct Episode {
    /// `None` once it is finished.
    simulation: Mutex<Option<Simulation>>,
    shared: Arc<Mutex<Shared>>,
    setup: Setup,
    step: Duration,
    duration: Duration,
    next_decision: Timestamp,
}

impl Episode {
    fn start(
        mut arguments: Vec<OsString>,
        flows: Vec<String>,
        seed: u64,
        step_s: f64,
    ) -> anyhow::Result<Self> {
        let step = step_length(step_s)?;
        let observer = Observer::every(step);
        let shared = Arc::new(Mutex::new(Shared {
            observer,
            ..Shared::default()
        }));
        let choices = flows
            .iter()
            .map(|flow| format!("--set=flow.{flow}.controller={CONTROLLER}").into());
        arguments.splice(..0, choices);
        let experiment = embedding::experiment(&arguments, &agents(shared.clone(), step))?;
        let simulation = Simulation::new(&experiment, Seed(seed))?;
        let state = lock(&shared);
        let [setup] = state.setups[..] else {
            let (flow, count) = (flows.join("`, `"), state.setups.len());
            anyhow::bail!(InputError::new(format!(
                "the agent sets the rate of one flow, and `{flow}` gives it {count}"
            )));
        };
        Ok(Self {
            simulation: Mutex::new(Some(simulation)),
            shared: shared.clone(),
            setup,
            step,
            duration: experiment.duration,
            next_decision: state.start,
        })
    }

    fn advance(&mut self) -> anyhow::Result<(Observation, bool)> {
        let slot = self
            .simulation
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner);
        let simulation = slot
            .as_mut()
            .context("the episode is finished; call reset")?;
        self.next_decision += self.step;
        let goes_on =
            simulation.step(self.next_decision - Duration::from_nanos(1) - simulation.now());
        if !goes_on && simulation.elapsed() < self.duration {
            // Only a part that has failed ends a run early, and the results have the cause.
            self.finish()?;
        }
        let mut shared = lock(&self.shared);
        let target = shared.action.bps();
        Ok((
            shared.observer.observe(target),
            shared.has_stopped || !goes_on,
        ))
    }

    fn finish(&mut self) -> anyhow::Result<String> {
        let simulation = lock(&self.simulation).take();
        let simulation = simulation.context("the episode is finished; call reset")?;
        Ok(serde_json::to_string(&worker::on_own_pool(|| {
            Ok(simulation.finish()?)
        })?)?)
    }
}

#[pymethods]
impl Episode {
    /// `arguments` are those of `rtpbed run`.
    #[new]
    fn new(
        py: Python<'_>,
        arguments: Vec<OsString>,
        flows: Vec<String>,
        seed: u64,
        step_s: f64,
    ) -> PyResult<Self> {
        messages::collect();
        py.detach(|| errors::guarded(|| Self::start(arguments, flows, seed, step_s)))
    }

    /// The video flows that share a controller with `flow`, which is by default the first under test.
    #[staticmethod]
    fn flows(arguments: Vec<OsString>, flow: Option<&str>) -> PyResult<Vec<String>> {
        messages::collect();
        errors::guarded(|| {
            let scenario = embedding::experiment(&arguments, &Controllers::default())?.resolved;
            let all = scenario["flow"].as_array().into_iter().flatten();
            let videos = all.filter(|each| each["kind"] == "video");
            let chosen = videos
                .clone()
                .find(|each| flow.map_or(each["under_test"] != false, |name| each["name"] == name));
            let chosen = chosen.ok_or_else(|| {
                let which = flow.map_or("under test".into(), |name| format!("called `{name}`"));
                InputError::new(format!("the scenario has no video flow {which}"))
            })?;
            let group = &chosen["group"];
            let members = videos
                .filter(|each| *each == chosen || group.is_string() && each["group"] == *group);
            Ok(members
                .filter_map(|each| Some(each["name"].as_str()?.to_owned()))
                .collect())
        })
    }

    /// The flow's minimum and maximum rate in bit/s.
    fn rates(&self) -> (f64, f64) {
        (self.setup.range.min.bps(), self.setup.range.max.bps())
    }

    /// Plays one step at `target_bps`, or else at the last target. Gives the observation, and whether the flow has ended.
    fn step(&mut self, py: Python<'_>, target_bps: Option<f64>) -> PyResult<(Observation, bool)> {
        if let Some(bps) = target_bps {
            lock(&self.shared).action = self.setup.range.clamp(Bitrate::from_bps(bps));
        }
        py.detach(|| errors::guarded(|| self.advance()))
    }

    /// Plays what is left at the last target, and gives `summary.json`.
    fn summary(&mut self, py: Python<'_>) -> PyResult<String> {
        py.detach(|| errors::guarded(|| self.finish()))
    }
}

/// The files of `folder` that `suite --link-traces` takes.
#[pyfunction]
pub(crate) fn link_traces(folder: PathBuf) -> PyResult<Vec<OsString>> {
    let files = errors::guarded(|| Ok(rtpbed_testbed::suite::plan::link_traces(&folder)?))?;
    Ok(files.into_iter().map(PathBuf::into_os_string).collect())
}
