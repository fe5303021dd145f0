use std::process::Command;

#[test]
fn a_suite_sets_it_beside_a_built_in_controller_and_varies_its_setting() {
    let folder = tempfile::tempdir().unwrap();
    let line = "suite default --link sim --controller nada,aimd --vary flow.video.aimd.max_queue=20ms,200ms --set flow.video.source=cbr --json";
    let mut command = Command::new(env!("CARGO_BIN_EXE_rtpbed-aimd"));
    let output = command
        .args(line.split(' '))
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let results: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let queuing = |row: usize| {
        results["rows"][row]["figures"]["queuing_p95_ms"]["mean"]
            .as_f64()
            .unwrap()
    };
    assert_eq!(queuing(0), queuing(2));
    assert!(queuing(3) > queuing(1) + 50.0, "{results:#}");
}
