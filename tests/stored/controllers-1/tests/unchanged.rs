//! The example controllers of the first release, against today's engine.

use std::process::Command;

use rtpbed_test_support::have;

/// Runs the default scenario, sees that `controller` followed its capacity, and gives its p95 queuing delay in ms.
fn queuing_ms(controller: &str, setting: &str) -> f64 {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("aimd.py"), include_str!("../aimd.py")).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_rtpbed-stored-aimd"))
        .args("run --link sim --seed 1 --source cbr --json --out run".split(' '))
        .args(["--controller", controller, "--set", setting])
        .current_dir(&folder)
        .output()
        .unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{stderr}");

    let summary: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let number = |pointer| summary.pointer(pointer).unwrap().as_f64().unwrap();
    assert!(number("/links/0/carried_ratio") > 0.65, "{controller}");
    assert!(number("/flows/0/loss_ratio") < 0.03, "{controller}");
    let states = std::fs::read_to_string(folder.path().join("run/flows/video/controller.csv"));
    assert!(states.unwrap().contains(",rtt_ms,queuing_ms\n"));
    number("/flows/0/queuing_delay_ms/p95")
}

#[test]
fn the_rust_controller_follows_the_capacity_and_its_setting() {
    let [short, long] = ["20ms", "150ms"]
        .map(|limit| queuing_ms("aimd", &format!("flow.video.aimd.max_queue={limit}")));
    assert!(long > short + 50.0, "{short} ms and {long} ms");
}

#[test]
fn the_python_controller_follows_the_capacity() {
    if have("python3") {
        let queuing = queuing_ms("exec:python3 aimd.py", "flow.video.exec.timeout=60s");
        assert!(queuing < 200.0, "{queuing} ms");
    }
}
