//! A new user's first run shows what the network did, and no freezes that the source made.

use crate::support::{Sandbox, median};

/// The freezes of a scenario in virtual time, for five seeds.
fn freezes(sandbox: &Sandbox, scenario: &str) -> [f64; 5] {
    [1, 2, 3, 4, 5].map(|seed| {
        sandbox.run(&format!(
            "run {scenario} --link sim --seed {seed} --out {seed}"
        ));
        let summary = sandbox.json(&format!("{seed}/summary.json"));
        summary["flows"][0]["frames"]["freezes"].as_f64().unwrap()
    })
}

#[test]
fn the_default_run_has_at_most_three_freezes_at_the_median() {
    let freezes = freezes(&Sandbox::new(), "");
    assert!(median(freezes.into_iter()) <= 3.0, "{freezes:?}");
}

#[test]
fn the_default_run_has_no_freeze_on_a_link_with_no_limit() {
    let (sandbox, default) = (
        Sandbox::new(),
        include_str!("../../testbed/scenarios/default.toml"),
    );
    let unlimited: Vec<_> = default
        .lines()
        .filter(|line| !line.starts_with("rate =") && !line.starts_with("queue ="))
        .collect();
    sandbox.write("s.toml", unlimited.join("\n"));
    assert_eq!(freezes(&sandbox, "s.toml"), [0.0; 5]);
    assert!(sandbox.json("1/summary.json")["links"][0]["capacity_bps"].is_null());
}
