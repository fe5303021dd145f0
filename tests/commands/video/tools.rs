//! Builds of ffmpeg that lack something, and what `doctor` says of them.

use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use super::real::{ffmpeg, hashes, judge, play};
use crate::support::{Sandbox, have};

/// `doctor`'s check called `name`.
fn check(report: &[u8], name: &str) -> Value {
    let report: Value = serde_json::from_slice(report).unwrap();
    let mut checks = report["checks"].as_array().unwrap().iter();
    checks.find(|check| check["name"] == name).unwrap().clone()
}

#[test]
fn doctor_passes_an_ffmpeg_that_works_and_nothing_blames_the_video_for_one_that_does_not() {
    let Some(sandbox) = have("ffmpeg").then(Sandbox::new) else {
        return;
    };
    let report = sandbox.output("doctor --json").stdout;
    for name in ["ffmpeg", "libx264"] {
        assert_eq!(check(&report, name)["ok"], true, "{}", check(&report, name));
    }

    // This one tells its version, and refuses an option as some later version may.
    ffmpeg(
        &sandbox,
        "-f lavfi -i testsrc2=size=96x64 -frames:v 2",
        "clip.y4m",
    );
    let script = "#!/bin/sh\nPATH=${PATH#*:}\n\
        for word; do shift; [ \"$word\" = -enc_time_base ] && word=-gone; set -- \"$@\" \"$word\"; done\n\
        exec ffmpeg \"$@\"\n";
    sandbox.write("ffmpeg", script);
    std::fs::set_permissions(sandbox.path("ffmpeg"), PermissionsExt::from_mode(0o755)).unwrap();
    let path = format!(
        "{}:{}",
        sandbox.path("").display(),
        std::env::var("PATH").unwrap()
    );
    let run = |line| sandbox.command(line).env("PATH", &path).output().unwrap();
    let verdict = check(&run("doctor --json").stdout, "ffmpeg");
    assert!(
        verdict["ok"] == false && verdict["detail"].to_string().contains("'gone'"),
        "{verdict}"
    );
    let output = run("quality --reference clip.y4m --received clip.y4m");
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{said}");
    assert!(
        said.contains("the installed ffmpeg") && !said.contains("clip.y4m"),
        "{said}"
    );
}

#[test]
#[ignore = "needs an ffmpeg without libx264, which scripts/test.sh fetches"]
fn without_libx264_video_is_stored_in_ffv1_and_a_ladder_in_h264_names_the_cause() {
    let sandbox = Sandbox::new();
    play(&sandbox, "source = 'h264'\nresolution = '96p'", "", "run");
    let quality = judge(&sandbox, "run --pod 150.5ms");
    assert_eq!(quality["file"], "run/flows/video/received-pod-150.5ms.mkv");
    let [sent, shown] = ["sent.h264", "received.mkv"]
        .map(|file| hashes(&sandbox, &format!("-i run/flows/video/{file}")));
    assert!(sent.len() >= 60 && sent == shown);

    let build = "trace build run/flows/video/received.mkv --height 96 --duration 1s --rates 100kbit --out ladder";
    let output = sandbox.output(build);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && said.contains("has no libx264"),
        "{said}"
    );
    assert!(!sandbox.path("ladder").exists());
    sandbox.run(&format!("{build} --codec mpeg4"));

    let report = sandbox.output("doctor --json").stdout;
    let verdicts = ["ffmpeg", "libx264"].map(|name| check(&report, name)["ok"].clone());
    assert_eq!(verdicts, [true, false]);
}
