//! Checks, from the scenario's text to the verdict.

use rtpbed_analysis::Check;
use rtpbed_common::settings::{Settings, Tree};
use serde_json::{Value, json};

use crate::support::{Files, START, deliver, expect, mentions, steady};

/// The table as `run.json` would store it. Semicolons stand for line ends.
fn resolve(table: &str) -> Result<Value, String> {
    let tree = Tree::parse(&table.replace("; ", "\n"), "s.toml".as_ref()).unwrap();
    let read = Settings::read(&tree, |settings| Check::read(settings, Default::default()));
    read.map(|(_, resolved)| resolved)
        .map_err(|e| e.to_string())
}

/// `video1` sends 400 kbit/s with 50 ms of delay; `video2` 200 kbit/s, with 150 ms from 5 s on.
fn run(table: &str) -> Files {
    let (files, one, two) = (Files::new(), steady(1, 500, 10), steady(2, 250, 10));
    files.manifest(
        json!([{"name": "video1"}, {"name": "video2"}]),
        json!([resolve(table).unwrap()]),
    );
    files.flow("video1", &one, &deliver(&one, |_| Some(50)));
    files.flow(
        "video2",
        &two,
        &deliver(&two, |i| Some(if i < 500 { 50 } else { 150 })),
    );
    files
}

#[test]
fn checks_pass_and_fail() {
    for (table, verdict, value) in [
        (
            "flow='video*'; metric='delay_ms.max'; max='0.1s'",
            "fail",
            json!(150),
        ),
        (
            "flow='video*'; metric='delay_ms.max'; max=50; to='5s'",
            "pass",
            json!(50),
        ),
        (
            "flow='video2'; metric='queuing_delay_ms.min'; max=10; from='6s'",
            "fail",
            json!(100),
        ),
        (
            "flow='video1'; metric='send_rate_bps.mean'; min='500kbit'",
            "fail",
            json!(400e3),
        ),
        (
            "flow='video2'; metric='discard_ratio'; max='1%'; deadline='100ms'",
            "fail",
            json!(0.5),
        ),
        (
            "flow='video1'; metric='frames.freeze_ms.max'; max=0",
            "pass",
            json!(0),
        ),
        (
            "flow='video1'; metric='delay_ms.max'; max=99; from='20s'",
            "inconclusive",
            json!(null),
        ),
        (
            "flow='video1'; metric='delay_ms.max'; max=99; to='11s'",
            "inconclusive",
            json!(50),
        ),
        (
            "flow='video1'; metric='send_rate_bps.max'; min=1; from='9.9s'; to='10s'",
            "fail",
            json!(null),
        ),
        (
            "metric='link.offered_ratio'; min='60%'; max=0.7",
            "pass",
            json!(0.664),
        ),
        (
            "metric='fairness.jain.min'; min=0.95; from='6s'; interval='1s'",
            "fail",
            json!(0.9),
        ),
        (
            "metric='fairness.cross_ratio.mean'; flow='video2'; against='video1'; min=0.333; from='6s'",
            "pass",
            json!(0.5),
        ),
    ] {
        expect(
            &run(table).analysis().json(),
            json!({"verdict": verdict, "checks.0.value": value}),
        );
    }
}

#[test]
fn bad_health_or_an_early_end_decides_nothing() {
    let files = run("metric='link.offered_ratio'; min=0.9");
    files.status("link.json", json!({"socket_drops": 1}));
    expect(&files.analysis().json(), json!({"verdict": "inconclusive"}));
    files.status("link.json", json!({}));
    for name in ["video1", "video2"] {
        files.flow(name, &steady(1, 500, 4), &[]);
        files.status(
            &format!("flows/{name}/sender.json"),
            json!({"until_s": START + 4}),
        );
    }
    expect(
        &files.analysis().json(),
        json!({"verdict": "inconclusive", "health.ok": true, "to_s": 4}),
    );
}

#[test]
fn a_wrong_table_is_refused() {
    for (table, cause) in [
        (
            "flow='v'; metric='dealy_ms.p95'; max=1",
            "s.toml:2: metric: unknown metric `dealy_ms.p95`; the nearest known one is `delay_ms.p95`",
        ),
        ("metric='utilization'; max=1", "`link.utilization.mean`"),
        ("metric='loss_ratio'; max=1", "needs a name"),
        ("flow='v'; metric='loss_ratio'", "`min`, `max` or both"),
        (
            "flow='v'; metric='delay_ms.p95'; max='1mbit'",
            "is not a time",
        ),
        ("flow='v'; metric='link.marks'; max=1", "takes `hop`"),
        ("metric='link.marks'; min=2; max=1", "above `max`"),
        (
            "metric='link.marks'; max=1; from='2s'; to='1s'",
            "later than",
        ),
    ] {
        mentions(resolve(table).unwrap_err(), cause);
    }
}

#[test]
fn patterns_match_whole_names() {
    let fits = |pattern| ["video", "video12", "audio"].map(|name| Check::matches(pattern, name));
    assert_eq!(fits("video"), [true, false, false]);
    assert_eq!(fits("video*"), [true, true, false]);
    assert_eq!(fits("v*o*2, audio"), [false, true, true]);
    assert_eq!(fits("video*o"), [false; 3]);
}
