//! Ladders and picture quality, on real clips and through ffmpeg.

mod files;
mod papers;
mod real;
mod tools;

use std::process::Command;

use serde_json::Value;

use crate::bad_input::assert_refused;
use crate::support::{Sandbox, data, have};

/// A sandbox with a copy of each clip under its new name, if ffmpeg and the clips are at hand.
fn with_clips(clips: &[(&str, &str)]) -> Option<Sandbox> {
    let sandbox = have("ffmpeg").then(Sandbox::new)?;
    for (clip, name) in clips {
        std::os::unix::fs::symlink(data(&format!("video/{clip}"))?, sandbox.path(name)).unwrap();
    }
    Some(sandbox)
}

/// The sizes and key flags that `frames` prints.
fn frames(sandbox: &Sandbox, flags: &str) -> Vec<(f64, bool)> {
    let csv = sandbox.run(&format!("frames {flags}"));
    csv.lines()
        .skip(1)
        .map(|line| {
            (
                line.split(',').nth(1).unwrap().parse().unwrap(),
                line.ends_with(",1"),
            )
        })
        .collect()
}

fn kbps(frames: &[(f64, bool)]) -> f64 {
    frames.iter().map(|(bytes, _)| bytes * 8.0).sum::<f64>() * 30.0 / 1e3 / frames.len() as f64
}

#[test]
fn psnr_and_ssim_agree_with_ffmpegs_whatever_the_files_are_called() {
    let reference = "-the original.mp4";
    let Some(sandbox) = with_clips(&[
        ("carphone_pristine.mp4", reference),
        ("carphone_distorted.mp4", "concat:copy.mp4"),
    ]) else {
        return;
    };
    let mut command = sandbox.command("quality --json --received concat:copy.mp4 --reference");
    let quality: Value =
        serde_json::from_slice(&command.arg(reference).output().unwrap().stdout).unwrap();
    let mean = |key: &str| quality[key]["mean"].as_f64().unwrap();
    assert!(
        (mean("psnr_y_db") - 24.80).abs() < 0.01,
        "{}",
        mean("psnr_y_db")
    );

    let mut ffmpeg = Command::new("ffmpeg");
    ffmpeg.args([
        "-nostdin",
        "-cpuflags",
        "0",
        "-i",
        "file:concat:copy.mp4",
        "-i",
        "file:-the original.mp4",
        "-lavfi",
        "ssim",
        "-f",
        "null",
        "-",
    ]);
    let said = String::from_utf8(
        ffmpeg
            .current_dir(sandbox.path(""))
            .output()
            .unwrap()
            .stderr,
    )
    .unwrap();
    let theirs: f64 = said
        .split_once("SSIM Y:")
        .unwrap()
        .1
        .split(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!(
        (mean("ssim_y") - theirs).abs() < 1e-3,
        "{} against {theirs}",
        mean("ssim_y")
    );
}

#[test]
fn a_short_clip_is_repeated_into_a_bitrate_ladder() {
    let Some(sandbox) = with_clips(&[("carphone_pristine.mp4", "clip.mp4")]) else {
        return;
    };
    sandbox.run(
        "trace build clip.mp4 --height 144 --rates 100kbit,300kbit --duration 12s --out ladder",
    );
    let made = frames(&sandbox, "--trace ladder --rate 200kbit --count 360");
    assert!((kbps(&made) / 200.0 - 1.0).abs() < 0.1, "{}", kbps(&made));
    assert_eq!(made.iter().filter(|(_, key)| *key).count(), 1);
    assert!(sandbox.run("trace fit ladder").contains("scale_b = 0."));
    assert_refused(
        &sandbox,
        "trace build clip.mp4 --height 144 --rates 100kbit --out ladder",
        "already holds results",
    );
}

#[test]
fn svbr_holds_its_rate_on_a_real_clip_and_follows_a_step_within_three_gops() {
    let Some(sandbox) = with_clips(&[("CI1_FT_B.264", "foreman.264")]) else {
        return;
    };
    // It is decoded once, and not for each of the thirty rungs.
    real::ffmpeg(
        &sandbox,
        &format!("-i foreman.264 {}", real::passthrough()),
        "foreman.y4m",
    );
    sandbox
        .run("trace build foreman.y4m --ladder quantizer --height 288 --duration 10s --out ladder");
    let made = frames(
        &sandbox,
        "--source svbr --trace ladder --rate 600kbit,1.2mbit@60s,400kbit@80s --count 3000",
    );
    assert!(
        made.iter()
            .enumerate()
            .all(|(frame, (_, key))| *key == (frame % 12 == 0))
    );
    // Each step is judged over the three GOPs that follow its first three.
    let [held, up, down] = [&made[..1_800], &made[1_836..1_872], &made[2_436..2_472]].map(kbps);
    println!("{held:.0} {up:.0} {down:.0}");
    assert!((held / 600.0 - 1.0).abs() < 0.05, "{held}");
    assert!(
        (up / 1_200.0 - 1.0).abs() < 0.15 && (down / 400.0 - 1.0).abs() < 0.15,
        "{up} {down}"
    );
}

#[test]
fn an_evalvid_trace_plays_as_it_is_at_its_own_mean_rate() {
    let Some(path) = data("evalvid/st_highway_cif.st") else {
        return;
    };
    let text = std::fs::read_to_string(&path).unwrap();
    let sizes: Vec<f64> = text
        .lines()
        .map(|line| line.split('\t').nth(2).unwrap().parse().unwrap())
        .collect();
    let rate = sizes.iter().sum::<f64>() * 8.0 * 30.0 / 2_000.0;
    let made = frames(
        &Sandbox::new(),
        &format!("--trace {} --rate {rate}bit --count 2000", path.display()),
    );
    assert_eq!(
        made.iter().map(|(bytes, _)| *bytes).collect::<Vec<_>>(),
        sizes
    );
}

#[test]
fn a_damaged_video_a_wrong_reference_and_a_missing_ffmpeg_are_named() {
    let Some(sandbox) = with_clips(&[
        ("carphone_pristine.mp4", "small.mp4"),
        ("CI1_FT_B.264", "large.264"),
    ]) else {
        return;
    };
    sandbox.write("junk.mp4", "not a video");
    let wrong = sandbox.output("quality --reference small.mp4 --received large.264");
    assert!(
        String::from_utf8_lossy(&wrong.stderr).contains("is the reference this video's original?")
    );
    assert_refused(
        &sandbox,
        "quality --reference small.mp4 --received junk.mp4",
        "junk.mp4: ffmpeg says",
    );
    assert_eq!(
        sandbox.output("trace build junk.mp4").status.code(),
        Some(2)
    );
    let output = sandbox
        .command("trace build small.mp4")
        .env("PATH", "/nowhere")
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("apt-get install ffmpeg"));
}
