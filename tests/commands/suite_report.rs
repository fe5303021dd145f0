//! A suite's report and its files, and the labels and settings that tell its rows apart.

use std::collections::HashMap;

use crate::bad_input::assert_refused;
use crate::support::{Sandbox, have};

/// The rows of a CSV file in which no cell has a comma.
fn rows(sandbox: &Sandbox, name: &str) -> Vec<HashMap<String, String>> {
    let text = sandbox.read(name);
    let mut lines = text.lines().map(|line| line.split(',').map(str::to_owned));
    let head = lines.next().unwrap();
    lines
        .map(|cells| head.clone().zip(cells).collect())
        .collect()
}

#[test]
fn intervals_follow_from_results_csv_and_figures_from_the_intervals() {
    let sandbox = Sandbox::new();
    sandbox.run("suite rfc8867-5.2 --link sim --duration 10s --repeat 5 --keep summary --controller nada,gcc --vary forward.loss=0%,2% --metric delay_ms.p99 --out s");
    let flows = rows(&sandbox, "s/results.csv");
    assert_eq!(flows.len(), 2 * 2 * 5 * 4);
    let json = sandbox.json("s/suite.json");
    for (key, metric) in [
        ("frame_delay_p95_ms", "frames.delay_ms.p95"),
        ("delay_ms.p99", "delay_ms.p99"),
        ("jain", "fairness.jain.mean"),
    ] {
        let of_row = flows.iter().filter(|flow| {
            flow["controller"] == "gcc"
                && flow["forward.loss"] == "2%"
                && flow["under_test"] == "true"
        });
        let values = Vec::from_iter(of_row.map(|flow| flow[metric].parse::<f64>().unwrap()));
        let seeds = Vec::from_iter(values.chunks(2).map(|pair| pair[0].midpoint(pair[1])));
        let mean = seeds.iter().sum::<f64>() / 5.0;
        let error = (seeds
            .iter()
            .map(|value| (value - mean).powi(2))
            .sum::<f64>()
            / 20.0)
            .sqrt();
        let found = &json["rows"][3]["figures"][key];
        assert!(
            (found["mean"].as_f64().unwrap() - mean).abs() < 1e-9,
            "{key}"
        );
        // SciPy's `t.ppf(0.975, 4)`.
        assert!(
            (found["ci95"].as_f64().unwrap() - 2.776_445_105 * error).abs() < 1e-6,
            "{key}"
        );
        let curve = rows(&sandbox, &format!("s/figures/sweep-rfc8867-5.2-{key}.csv"));
        assert_eq!(
            (&*curve[3]["series"], &*curve[3]["forward.loss (%)"]),
            ("gcc", "2")
        );
        assert!(
            (curve[3]["y_high"].parse::<f64>().unwrap() - mean - 2.776_445_105 * error).abs()
                < 1e-6
        );
    }
    // Half of the packets are at or below the median, which the analysis finds by other means.
    let medians = flows.iter().filter(|flow| {
        flow["controller"] == "nada" && flow["forward.loss"] == "0%" && flow["under_test"] == "true"
    });
    let medians = Vec::from_iter(medians.map(|flow| flow["delay_ms.p50"].parse::<f64>().unwrap()));
    let cdf = rows(&sandbox, "s/figures/rfc8867-5.2_0pct-packet-delay-cdf.csv");
    let half = cdf
        .iter()
        .find(|point| point["cumulative share (%)"].parse::<f64>().unwrap() >= 50.0)
        .unwrap();
    let half: f64 = half["one-way delay of packets (ms)"].parse().unwrap();
    assert!(
        medians.iter().any(|own| *own <= half) && medians.iter().any(|own| *own >= half),
        "{half} {medians:?}"
    );
}

#[test]
fn two_keys_give_a_heat_map_and_labels_stay_text() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command("suite default --link sim --duration 2s --keep summary --vary nada.xref=5ms,10ms --vary forward.loss=0%,20% --out s");
    assert!(
        command
            .args(["--controller", "@<b>a_$|&=nada"])
            .output()
            .unwrap()
            .status
            .success()
    );
    let page = sandbox.read("s/index.html");
    assert!(page.contains("@&lt;b&gt;a_$|&amp;") && !page.contains("<b>a_"));
    assert!(
        sandbox
            .read("s/tables/all.tex")
            .contains(r"@\textless{}b\textgreater{}a\_\$\textbar{}\&")
    );
    assert!(
        sandbox
            .read("s/tables/all.md")
            .contains(r"@&lt;b&gt;a\_\$\|&amp;")
    );
    assert_eq!(
        rows(&sandbox, "s/results.csv")[0]["controller"],
        "'@<b>a_$|&"
    );
    let mut files = page
        .split('"')
        .filter(|name| name.starts_with("figures/sweep-default-loss_percent"));
    let map = rows(&sandbox, &format!("s/{}", files.nth(1).unwrap()));
    let is_lossy = |cell: &HashMap<String, String>| {
        (
            cell["forward.loss"].clone(),
            cell["'@<b>a_$|&: loss %"] != "0",
        )
    };
    assert_eq!(
        Vec::from_iter(map.iter().map(is_lossy)),
        [("0%", false), ("0%", false), ("20%", true), ("20%", true)]
            .map(|(loss, is)| (loss.to_owned(), is))
    );
}

#[test]
fn a_reason_for_failure_appears_once_with_its_flows_and_its_moment() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "unfair.toml",
        "duration = '10s'\n[[flow]]\nname = 'rich'\ncontroller = 'fixed'\nrate = '1mbit'\nsource = 'cbr'\n\
         [[flow]]\nname = 'poor'\ncontroller = 'fixed'\nrate = '200kbit'\nsource = 'cbr'\n\
         [[check]]\ndescription = 'Flows share'\nmetric = 'fairness.ratio.max'\ninterval = '2s'\nmax = 3\nfrom = '4s'\nto = '6s'\n",
    );
    sandbox.run("suite unfair.toml --link sim --repeat 3 --keep summary --out s");
    let page = sandbox.read("s/index.html");
    assert_eq!(page.matches("Flows share").count(), 1);
    for words in [
        "fails in every seed",
        "from 4 to 6 s rich got",
        "and poor got",
        ">0/3<",
    ] {
        assert!(page.contains(words), "{words}");
    }
}

#[test]
fn a_label_stands_for_its_settings_and_a_trace_replaces_a_rate() {
    let sandbox = Sandbox::new();
    sandbox.write("link.txt", "4\n8\n12\n");
    sandbox.write(
        "traced.toml",
        "extends = 'default'\n[forward]\ntrace = 'link.txt'\n",
    );
    let capacity = |out: &str, line: &str| {
        sandbox.run(&format!("run {line} --link sim --duration 2s --out {out}"));
        sandbox.json(&format!("{out}/summary.json"))["links"][0]["capacity_bps"]["mean"]
            .as_f64()
            .unwrap()
    };
    // 1,500 bytes every 4 ms.
    assert!(
        (capacity(
            "a",
            "--set forward.trace=link.txt --controller slow=nada:xref=20ms:kappa=0.3"
        ) / 3e6
            - 1.0)
            .abs()
            < 0.01
    );
    assert!((capacity("b", "traced.toml") / 3e6 - 1.0).abs() < 0.01);
    assert!((capacity("c", "traced.toml --set forward.rate=2mbit") - 2e6).abs() < 1.0);
    let manifest = sandbox.json("a/run.json");
    assert_eq!(manifest["tags"]["controller"], "slow");
    assert_eq!(manifest["scenario"]["flow"][0]["nada"]["xref"], "20ms");
    for (line, expected) in [
        (
            "run --set forward.trace=link.txt --set forward.rate=1mbit",
            "not both",
        ),
        (
            "run --controller nada:xreff=1ms",
            "the nearest known key is `xref`",
        ),
        ("run --controller nada:xref", "KEY=VALUE"),
        ("suite default --controller a=nada,a=gcc", "twice"),
        (
            "suite default --controller nada:xref=5ms --vary nada.xref=1ms,2ms",
            "would override",
        ),
        (
            "suite default --vary forward.loss=0%,1% --vary forward.loss=2%,3%",
            "given twice",
        ),
        (
            "suite default --vary exec.params.a=[1,2],[3]",
            "between lists",
        ),
        (
            "run --controller exec:true --set exec.record=true --keep summary",
            "only with --keep all",
        ),
        ("suite default --metric delay", "unknown metric"),
        (
            "suite default --link sim --quality",
            "no flow sends real video",
        ),
    ] {
        assert_refused(&sandbox, line, expected);
    }
}

#[test]
fn picture_quality_is_checked_and_gated_like_any_metric() {
    if !have("ffmpeg") {
        return;
    }
    let sandbox = Sandbox::new();
    let scenario =
        "duration = '1s'\n[[flow]]\nsource = 'h264'\ncontroller = 'fixed'\nrate = '300kbit'\n";
    sandbox.write("video.toml", scenario);
    sandbox.write(
        "checked.toml",
        format!(
            "{scenario}[[check]]\nflow = 'video'\nmetric = 'quality.psnr_y_db.mean'\nmin = 99\n"
        ),
    );
    sandbox.run("suite video.toml --link sim --repeat 2 --out old");
    sandbox.run("suite video.toml --link sim --repeat 2 --quality --out old");
    let stored = sandbox.json("old/video_seed1/flows/video/quality.json")["receivers"][0]["psnr_y_db"]["mean"].as_f64().unwrap();
    let listed: f64 = rows(&sandbox, "old/results.csv")[0]["quality.psnr_y_db.mean"]
        .parse()
        .unwrap();
    assert!((listed - stored).abs() < 1e-3, "{listed} {stored}");
    sandbox.run("compare old old --check --out c");
    assert!(
        sandbox
            .read("c/junit.xml")
            .contains("name=\"psnr_y_db\"><system-out>")
    );
    assert_eq!(
        sandbox
            .output("run checked.toml --link sim --check --out r")
            .status
            .code(),
        Some(3)
    );
    assert_eq!(sandbox.json("r/summary.json")["verdict"], "fail");
    assert_refused(
        &sandbox,
        "run checked.toml --link sim --keep summary",
        "needs --keep all",
    );
}
