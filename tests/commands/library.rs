//! The crate `rtpbed` as a library, beside the command.

use std::time::Duration;

use rtpbed::control::{Context, Controller, Decision, Factory, Feedback, Setup};
use rtpbed::{Error, Keep, RunOptions, Scenario, Summary};
use serde_json::{Value, json};

use crate::keep::timeless;
use crate::support::Sandbox;

fn value(summary: &Summary) -> Value {
    timeless(json!(summary))
}

fn short_case() -> Scenario {
    let mut scenario = Scenario::open("rfc8867-5.2").unwrap();
    scenario
        .set("duration", "8s")
        .unwrap()
        .set("forward.loss", "1%")
        .unwrap();
    scenario.set_controller("scream").unwrap();
    scenario
}

#[test]
fn a_run_and_any_steps_give_the_commands_summary() {
    let sandbox = Sandbox::new();
    sandbox.run("run rfc8867-5.2 --link sim --seed 1 --duration 8s --set forward.loss=1% --controller scream --out run");
    let expected = timeless(sandbox.json("run/summary.json"));
    assert!(value(&Summary::read(&sandbox.path("run")).unwrap()) == expected);
    assert!(value(&short_case().run(&RunOptions::default()).unwrap()) == expected);
    for step in [7, 60, 3_000].map(Duration::from_millis) {
        let mut simulation = short_case().simulate(1).unwrap();
        assert!(simulation.step(step));
        assert_eq!(simulation.elapsed(), step);
        while simulation.step(step) {}
        assert!(value(&simulation.finish().unwrap()) == expected, "{step:?}");
    }
}

#[test]
fn a_run_stores_what_it_is_told_to_and_can_be_stopped() {
    let (sandbox, mut options) = (Sandbox::new(), RunOptions::default());
    (options.out, options.keep) = (Some(sandbox.path("run")), Keep::Report);
    options.control.stop();
    assert!(short_case().run(&options).unwrap().cut_short);
    assert!(sandbox.has_lines("run/report.html") && sandbox.has_lines("run/junit.xml"));
    assert!(matches!(short_case().run(&options), Err(Error::Input(_))));
}

/// Holds its first rate, and fails at the first feedback.
struct Failing(Setup, bool);

impl Controller for Failing {
    fn on_feedback(&mut self, _: &Feedback, _: &Context) {
        self.1 = true;
    }

    fn decision(&self) -> Decision {
        Decision::new(self.0.start_rate, self.0.start_rate)
    }

    fn failure(&self) -> Option<&str> {
        self.1.then_some("it gave up")
    }
}

#[test]
fn a_factory_or_a_controller_that_fails_is_an_error_of_its_kind() {
    let run = |factory| {
        short_case()
            .use_controller("mine", factory)?
            .run(&RunOptions::default())
    };
    let error = run(Factory::try_new(|_| Err::<Failing, _>("no model"))).unwrap_err();
    assert!(
        matches!(&error, Error::Controller(cause) if cause == "no model"),
        "{error}"
    );
    let error = run(Factory::new(|setup| Failing(*setup, false))).unwrap_err();
    assert!(
        matches!(&error, Error::PartFailed(cause) if cause.contains("it gave up")),
        "{error}"
    );
}

#[test]
fn the_default_setup_is_that_of_a_default_flow() {
    let factory = Factory::try_new(|setup| {
        assert_eq!(*setup, Setup::default());
        Err::<Failing, _>("seen")
    });
    let mut scenario = Scenario::from_toml("[[flow]]").unwrap();
    let error = scenario
        .use_controller("mine", factory)
        .unwrap()
        .simulate(1)
        .unwrap_err();
    assert_eq!(error.to_string(), "seen");
}
