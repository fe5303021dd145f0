//! The page, the exported figures, and comparisons.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use rtpbed_analysis::{Comparison, Options};
use serde_json::{Value, json};

use crate::support::{Files, START, deliver, expect, have, mentions, steady};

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

/// The charts of the report of `files`, by their ids, from the data that its script draws.
fn charts(files: &Files) -> BTreeMap<String, Value> {
    files.analysis().write(&files.path("")).unwrap();
    let page = files.read("report.html");
    let data = page.split_once("<template id=\"figures\">").unwrap().1;
    let data = data.split_once("</template>").unwrap().0;
    let data = data
        .replace("&quot;", "\"")
        .replace("&lt;", "<")
        .replace("&gt;", ">")
        .replace("&amp;", "&");
    let entries: Vec<Value> = serde_json::from_str(&data).unwrap();
    let chart = |entry: Value| {
        (
            entry["chart"]["id"].as_str().unwrap().to_owned(),
            entry["chart"].clone(),
        )
    };
    entries.into_iter().map(chart).collect()
}

#[test]
fn a_colour_stands_for_one_flow_on_every_chart() {
    let charts = charts(&run(2));
    let mut colours: BTreeMap<Option<usize>, BTreeSet<&str>> = BTreeMap::new();
    for series in charts
        .values()
        .flat_map(|chart| chart["series"].as_array().unwrap())
    {
        let label = series["label"].as_str().unwrap();
        let flow = (0..2).find(|n| label.starts_with(&format!("{HOSTILE}{n}")));
        colours
            .entry(flow)
            .or_default()
            .insert(series["colour"].as_str().unwrap());
    }
    let [first, second, others] = [Some(0), Some(1), None].map(|flow| &colours[&flow]);
    assert!(
        first.len() == 1 && second.len() == 1 && first != second,
        "{colours:?}"
    );
    assert!(
        others.is_disjoint(first) && others.is_disjoint(second),
        "{colours:?}"
    );
}

#[test]
fn checks_are_drawn_in_the_unit_of_their_chart() {
    let files = run(1);
    let checks = json!([
        {"metric": "link.offered_ratio", "min": "80%", "from": "2s", "to": "6s"},
        {"metric": "discard_ratio", "flow": "*", "max": "2%"},
        {"metric": "detrended_rate_variation", "flow": "*", "max": "25%", "from": "4s"},
    ]);
    files.manifest(json!([{"name": format!("{HOSTILE}0")}]), checks);
    expect(
        &json!(charts(&files)),
        json!({
            "load.checks.0.label": "✗ 1", "load.checks.0.from_s": 2, "load.checks.0.to_s": 6, "load.checks.0.bounds.0": 800,
            "discards.checks.0.bounds.0": 2,
            "send-rate.checks.0.from_s": 4, "send-rate.checks.0.bounds": [],
        }),
    );
    let page = files.read("report.html");
    for link in page.split("href=\"#").skip(1) {
        mentions(
            &page,
            &format!("id=\"{}\"", link.split_once('"').unwrap().0),
        );
    }
    mentions(&page, "href=\"#chart-load\"");
    mentions(&page, "href=\"#loss\"");
}

#[test]
fn the_scale_follows_a_flow_that_the_capacity_dwarfs() {
    let files = run(1);
    for (capacity, is_off_scale) in [("1000000", false), ("90000000", true)] {
        let mut manifest: Value = serde_json::from_str(&files.read("run.json")).unwrap();
        manifest["links"][0]["capacity"][0]["bps"] = serde_json::from_str(capacity).unwrap();
        std::fs::write(files.path("run.json"), manifest.to_string()).unwrap();
        files.analysis().write_svg(&files.path("")).unwrap();
        let svg = files.read("figures/send-rate.svg");
        assert_eq!(
            svg.contains("Off the scale: capacity, up to 90000 kbit/s."),
            is_off_scale
        );
        assert_eq!(svg.contains(">300</text>"), is_off_scale, "{svg}");
    }
}

#[test]
fn the_burst_after_an_outage_does_not_set_the_scale() {
    let (files, sent) = (Files::new(), steady(1, 1_000, 30));
    files.manifest(json!([{"name": "v"}]), json!([]));
    let manifest = files.read("run.json").replace("1000000.0", "9e7");
    files.write(
        "run.json",
        manifest.replace(r#""duration_s":10"#, r#""duration_s":30"#),
    );
    // What is sent in the third and fourth second arrives at once.
    let delay = |i| {
        Some(if (200..400).contains(&i) {
            4_020 - 10 * i
        } else {
            20
        })
    };
    files.flow("v", &sent, &deliver(&sent, delay));
    for (name, mut status) in [
        ("sender", json!({"kind": "video", "ssrc": "00000001"})),
        ("receiver", json!({})),
    ] {
        status["until_s"] = json!(START + 31);
        files.status(&format!("flows/v/{name}.json"), status);
    }
    assert!(charts(&files)["receive-rate"]["ceiling"].as_f64().unwrap() <= 2_400.0);
    mentions(files.read("report.html"), "; v, up to 8720 kbit/s");
}

#[test]
fn every_dot_has_the_name_of_its_flow() {
    let charts = charts(&run(9));
    let names = charts["throughput-delay"]["names"].as_array().unwrap();
    assert!(
        (0..9).all(|n| names.contains(&json!(format!("{HOSTILE}{n}")))),
        "{names:?}"
    );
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
