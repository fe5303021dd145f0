//! The page, the exported figures, and comparisons.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use rtpbed_analysis::{Comparison, Options};
use serde_json::json;

use crate::support::{Files, deliver, expect, have, mentions, steady};

const HOSTILE: &str = "=1+<img src=x onerror=\"console.error(1)\"><!--<script>";

fn run(flows: usize) -> Files {
    let files = Files::new();
    let names: Vec<_> = (0..flows).map(|n| format!("{HOSTILE}{n}")).collect();
    let check = json!({"metric": "link.offered_ratio", "max": 1, "description": "</script><b>"});
    files.manifest(
        names.iter().map(|name| json!({"name": name})).collect(),
        json!([check]),
    );
    for (ssrc, name) in (1..).zip(&names) {
        let sent = steady(ssrc, 500, 10);
        files.flow(
            name,
            &sent,
            &deliver(&sent, |i| (i % 90 != 9).then_some(50 + i % 7)),
        );
    }
    files
}

/// Opens the folder's report in Chromium, and sees that each chart is drawn with no word on the console.
fn browse(files: &Files, at_least: usize) {
    let mut chromium = Command::new("chromium");
    chromium.args("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --enable-logging=stderr --dump-dom".split(' '));
    chromium.arg(format!(
        "--user-data-dir={}",
        files.path("profile").display()
    ));
    if files.path("").metadata().unwrap().uid() == 0 {
        chromium.arg("--no-sandbox");
    }
    let output = chromium
        .arg(format!("file://{}", files.path("report.html").display()))
        .output()
        .unwrap();
    let (page, console) = (
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr),
    );
    assert!(!console.contains("CONSOLE"), "{console}");
    let charts = page.matches("<figure data-figure=").count();
    assert!(charts >= at_least, "{charts} charts: {console}");
    assert_eq!(page.matches("data-drawn=\"yes\"").count(), charts);
    assert!(!page.contains("<img") && !page.contains("<b>"));
}

#[test]
fn chromium_draws_every_chart() {
    if !have("chromium") {
        return;
    }
    let (one, many, both) = (run(1), run(128), Files::new());
    for files in [&one, &many] {
        files.analysis().write(&files.path("")).unwrap();
        browse(files, 10);
    }
    let comparison = Comparison::new(&[one.path(""), many.path("")], &Options::default()).unwrap();
    comparison
        .write(&both.path(""), &comparison.json())
        .unwrap();
    browse(&both, 6);
}

#[test]
fn exports_hold_the_series_and_names_stay_text() {
    let files = run(1);
    files.analysis().write_svg(&files.path("")).unwrap();
    files.analysis().write_csv(&files.path("")).unwrap();
    let svg = files.read("figures/send-rate.svg");
    mentions(&svg, "=1+&lt;img src=x onerror=&quot;");
    let csv = files.read("series/send-rate.csv");
    let lines: Vec<_> = csv.lines().collect();
    mentions(lines[0], "time (s),capacity (kbit/s),\"'=1+<img");
    assert_eq!((lines.len(), lines[2]), (51, "0.2,1000,400"));
}

#[test]
fn a_comparison_has_each_runs_figures() {
    let runs = [20, 70].map(|delay| Files::simple_run(|_| Some(delay)));
    let folders = runs.each_ref().map(|files| files.path(""));
    let comparison = Comparison::new(&folders, &Options::default()).unwrap();
    expect(
        &comparison.json(),
        json!({"runs.1.summary.flows.0.delay_ms.mean": 70}),
    );
    comparison.write_csv(&runs[0].path("")).unwrap();
    mentions(runs[0].read("series/delay.csv"), "\n0.2,20,70\n");
}
