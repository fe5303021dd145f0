//! `--keep`: runs and suites that store no logs.

use serde_json::Value;

use crate::support::Sandbox;

/// `summary` without the times that follow from the moment at which its run began.
pub(crate) fn timeless(mut summary: Value) -> Value {
    summary["start_s"].take();
    for clock in summary["clocks"].as_array_mut().unwrap() {
        clock["at_s"].take();
    }
    summary
}

fn names(sandbox: &Sandbox, folder: &str) -> Vec<String> {
    let entries = sandbox.path(folder).read_dir().unwrap();
    let mut names =
        Vec::from_iter(entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

#[test]
fn records_in_memory_give_the_summary_of_records_in_files() {
    let sandbox = Sandbox::new();
    let scenario = "duration = '12s'\nforward = { rate = '2mbit, 0@11s', delay = '20ms', loss = '2%', aqm = 'pie', jitter = 'rbpdv' }
        [[flow]]\nnack = true\necn = 'classic'\n[[flow]]\ncontroller = 'scream'\ntransport = 'quic'
        [[flow]]\ncontroller = 'gcc'\nfeedback = 'twcc'\n[[flow]]\nkind = 'audio'\n[[flow]]\nkind = 'web'
        [[check]]\nflow = 'video'\nmetric = 'loss_ratio'\nmax = '50%'";
    sandbox.write("s.toml", scenario);
    let [all, report, summary] = ["all", "report", "summary"].map(|keep| {
        sandbox.run(&format!(
            "run s.toml --link sim --seed 1 --keep {keep} --out {keep}"
        ));
        assert_eq!(sandbox.json(&format!("{keep}/run.json"))["keep"], keep);
        (
            timeless(sandbox.json(&format!("{keep}/summary.json"))),
            sandbox.read(&format!("{keep}/series.json")),
        )
    });
    assert!(all == report && all == summary);
    assert_eq!(
        names(&sandbox, "summary"),
        ["junit.xml", "run.json", "series.json", "summary.json"]
    );
    assert_eq!(
        names(&sandbox, "report"),
        [
            "junit.xml",
            "report.html",
            "run.json",
            "series.json",
            "summary.json"
        ]
    );
}

#[test]
fn a_folder_without_logs_is_not_a_damaged_one() {
    let sandbox = Sandbox::new();
    let table = sandbox.run("run --link relay --duration 1s --keep summary --out a");
    assert!(sandbox.json("a/summary.json")["flows"][0]["packets_received"].as_u64() > Some(0));
    assert_eq!(sandbox.run("analyze a"), table);
    let refusal = sandbox.output("analyze a --from 0.5s");
    assert_eq!(refusal.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("--keep summary"));

    sandbox.run("run --link sim --duration 3s --out b");
    sandbox.run("compare a b --out c --export csv");
    assert!(
        sandbox
            .read("c/series/send-rate.csv")
            .contains("a (kbit/s),b (kbit/s)")
    );
}

#[test]
fn a_suite_without_logs_resumes_and_is_collected() {
    let sandbox = Sandbox::new();
    let suite = "suite default --link sim --duration 3s --repeat 2 --out s --keep";
    let table = sandbox.run(&format!("{suite} summary"));
    assert_eq!(sandbox.run(&format!("{suite} summary")), table);
    assert!(!sandbox.path("s/replaced").exists());
    assert_eq!(sandbox.run("suite --collect s"), table);
    // Cells that lack what is now to be kept run again.
    assert_eq!(sandbox.run(&format!("{suite} all")), table);
    assert!(sandbox.has_lines("s/default_seed2/flows/video/sent.log"));
}
