//! One search must find each of five faults that are planted together in a controller.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use rtpbed::control::{
    Bitrate, Context, Controller, Controllers, Decision, Factory, Fate, Feedback, InputError,
    Settings, Setup, Timestamp,
};
use rtpbed::{Control, RunOptions, Scenario, Verdict};
use rtpbed_common::Seed;
use rtpbed_testbed::search::{Finding, Limit, Method, Question, Search};

use crate::support::Sandbox;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    /// The base delay is never forgotten.
    OldBaseDelay,
    /// The rate never rises again after a second without feedback.
    NoRecovery,
    /// A packet that was only reordered halves the rate.
    Reordering,
    /// Every loss without a queue is taken for congestion.
    RandomLoss,
    /// The rate never passes the one at which a queue first stood.
    Ceiling,
}

const FAULTS: [Fault; 5] = [
    Fault::OldBaseDelay,
    Fault::NoRecovery,
    Fault::Reordering,
    Fault::RandomLoss,
    Fault::Ceiling,
];
const BASE_DELAY_MEMORY: Duration = Duration::from_secs(4);
const MAX_QUEUING_S: f64 = 0.06;

/// Raises its rate by 40 % a second, and cuts it once a round trip while a queue stands or loss is heavy.
struct Planted {
    setup: Setup,
    faults: Vec<Fault>,
    rate: Bitrate,
    ceiling: Option<Bitrate>,
    /// The minimum one-way delay in each recent report.
    delays: VecDeque<(Timestamp, f64)>,
    loss: f64,
    last_feedback: Option<Timestamp>,
    last_cut: Timestamp,
}

impl Planted {
    fn factory(faults: Vec<Fault>) -> Factory {
        Factory::new(move |setup| Self {
            setup: *setup,
            faults: faults.clone(),
            rate: setup.start_rate,
            ceiling: None,
            delays: VecDeque::new(),
            loss: 0.0,
            last_feedback: None,
            last_cut: Timestamp::default(),
        })
    }

    fn queuing(&mut self, feedback: &Feedback, now: Timestamp) -> Option<f64> {
        let delays = feedback
            .packets
            .iter()
            .filter_map(|packet| match packet.fate {
                Fate::Arrived(arrival) => Some(arrival.time?.seconds_since(packet.sent)),
                _ => None,
            });
        let delay = delays.reduce(f64::min)?;
        self.delays.push_back((now, delay));
        let forgets = !self.faults.contains(&Fault::OldBaseDelay);
        self.delays
            .retain(|(then, _)| !forgets || now - *then < BASE_DELAY_MEMORY);
        Some(
            delay
                - self
                    .delays
                    .iter()
                    .map(|(_, delay)| *delay)
                    .reduce(f64::min)?,
        )
    }
}

impl Controller for Planted {
    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        let now = context.now;
        let Some(queuing) = self.queuing(feedback, now) else {
            return;
        };
        let gap = self
            .last_feedback
            .replace(now)
            .map_or(0.0, |last| now.seconds_since(last));
        let count = |is: fn(&Fate) -> bool| {
            feedback
                .packets
                .iter()
                .filter(|packet| is(&packet.fate))
                .count() as f64
        };
        let (lost, late) = (
            count(|fate| *fate == Fate::Lost),
            count(|fate| matches!(fate, Fate::Late(_))),
        );
        self.loss += 0.1 * (lost / feedback.packets.len() as f64 - self.loss);
        let has = |fault| self.faults.contains(&fault);
        if has(Fault::NoRecovery) && gap > 1.0 {
            self.ceiling = Some(self.setup.range.min);
        }
        if has(Fault::Ceiling) && queuing > MAX_QUEUING_S {
            self.ceiling.get_or_insert(self.rate);
        }
        let is_congested =
            queuing > MAX_QUEUING_S || self.loss > 0.15 || has(Fault::RandomLoss) && lost > 0.0;
        if has(Fault::Reordering) && late > 0.0 {
            self.rate = self.rate * 0.5;
        } else if !is_congested {
            self.rate = self.rate * 1.4f64.powf(gap.min(0.2));
        } else if now - self.last_cut > context.rtt.unwrap_or_default() {
            (self.rate, self.last_cut) = (self.rate * 0.8, now);
        }
        self.rate = self
            .setup
            .range
            .clamp(self.rate.min(self.ceiling.unwrap_or(self.rate)));
    }

    fn decision(&self) -> Decision {
        Decision::new(self.rate, self.rate * self.setup.pacing_factor)
    }
}

fn read(settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    Ok(Planted::factory(match settings.get("faulty", true)? {
        true => FAULTS.to_vec(),
        false => Vec::new(),
    }))
}

/// Whether a controller with `faults` passes the check in the scenario of `finding`.
fn passes(folder: &Path, finding: &Finding, faults: &[Fault]) -> bool {
    let mut scenario = Scenario::open(folder.join(&finding.file)).unwrap();
    scenario
        .use_controller("planted", Planted::factory(faults.to_vec()))
        .unwrap();
    let mut options = RunOptions::default();
    options.seed = finding.seeds[0];
    scenario.run(&options).unwrap().checks[0].verdict == Verdict::Pass
}

/// The faults that no finding of at most three features shows. It shows one if that alone fails its check.
fn missed(seed: u64) -> Vec<Fault> {
    let sandbox = Sandbox::new();
    let question = Question {
        controller: "planted".into(),
        against: vec!["sound=planted:faulty=false".into()],
        objective: "throughput".into(),
        ..Question::default()
    };
    let (controllers, out) = (
        Controllers::default().with("planted", read),
        sandbox.path("s"),
    );
    let mut search = Search::new(
        question,
        Method::Elites,
        Seed(seed),
        Some(&out),
        &controllers,
        2,
        &Control::default(),
    )
    .unwrap();
    search
        .run(Some(Limit::Evaluations(2_000)), 12, |_| {})
        .unwrap();
    assert!(
        search.state.evaluations <= 2_000,
        "{}",
        search.state.evaluations
    );
    let mut missed = FAULTS.to_vec();
    for finding in &search.state.findings {
        assert!(
            passes(&out, finding, &[]) && !passes(&out, finding, &FAULTS),
            "{}",
            finding.sentence
        );
        let shown = Vec::from_iter(
            FAULTS
                .into_iter()
                .filter(|fault| !passes(&out, finding, &[*fault])),
        );
        println!(
            "seed {seed}, regret {}: {} {shown:?}",
            finding.regret, finding.sentence
        );
        missed.retain(|fault| finding.features > 3 || !shown.contains(fault));
    }
    missed
}

#[test]
fn a_search_finds_all_five() {
    assert_eq!(missed(1), []);
}

#[test]
#[ignore = "takes some minutes"]
fn it_does_so_for_four_of_five_seeds() {
    let missed = Vec::from_iter((1..=5).map(missed));
    println!("{missed:?}");
    assert!(missed.iter().filter(|faults| faults.is_empty()).count() >= 4);
}
