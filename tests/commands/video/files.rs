//! One file against another: timestamps, sizes, colour ranges and raw video.

use std::process::Command;

use serde_json::{Value, json};

use super::real::{ffmpeg, judge, passthrough, play};
use crate::bad_input::assert_refused;
use crate::support::{Sandbox, data, have};

/// A sandbox with `ref.mp4`, of 60 pictures at 30 a second, and the files that were made of it.
fn with_copies() -> Option<Sandbox> {
    let (sandbox, folder) = (have("ffmpeg").then(Sandbox::new)?, data("field")?);
    let names = "ref.mp4 dropped.mkv half_rate.mp4 smaller.mp4 full_range.webm grey_32x32.yuv";
    for name in names.split(' ') {
        std::os::unix::fs::symlink(folder.join(name), sandbox.path(name)).unwrap();
    }
    Some(sandbox)
}

/// Stores `ref.mp4` without loss after `filter`, with the timestamps that it then has.
fn derive(sandbox: &Sandbox, filter: &str, name: &str) {
    let keep = format!("{} -enc_time_base 1:1000", passthrough());
    ffmpeg(
        sandbox,
        &format!("-i ref.mp4 -vf {filter} {keep} -c:v ffv1"),
        name,
    );
}

fn against(sandbox: &Sandbox, reference: &str, received: &str) -> Value {
    judge(
        sandbox,
        &format!("--reference {reference} --received {received}"),
    )
}

fn psnr(quality: &Value, statistic: &str) -> f64 {
    quality["psnr_y_db"][statistic].as_f64().unwrap()
}

fn warns(quality: &Value, words: &str) -> bool {
    quality["warnings"].to_string().contains(words)
}

/// Asserts that each picture has the PSNR that ffmpeg's filter gives it, once `filter` has made `received` fit.
#[track_caller]
fn assert_psnr_is_ffmpegs(
    sandbox: &Sandbox,
    reference: &str,
    received: &str,
    filter: &str,
) -> Value {
    let count = "settb=1/30,setpts=N";
    let graph = format!("[0]{filter},{count}[a];[1]{count}[b];[a][b]psnr=stats_file=psnr.txt");
    ffmpeg(
        sandbox,
        &format!("-i {received} -i {reference} -lavfi {graph} -f null"),
        "-",
    );
    let value = |line: &str| {
        let (_, rest) = line.split_once("psnr_y:").unwrap();
        rest.split(' ')
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
            .min(100.0)
    };
    let theirs: Vec<f64> = sandbox.read("psnr.txt").lines().map(value).collect();
    let quality = against(sandbox, reference, received);
    let ours = quality["psnr_y_db"]["per_frame"].as_array().unwrap();
    assert_eq!((ours.len(), theirs.len()), (60, 60));
    for (ours, theirs) in ours.iter().zip(theirs) {
        assert!(
            (ours.as_f64().unwrap() - theirs).abs() < 0.01,
            "{received}: {ours} for {theirs}"
        );
    }
    quality
}

#[test]
fn pictures_are_paired_by_their_timestamps_and_the_missing_ones_are_named() {
    let Some(sandbox) = with_copies() else { return };
    let dropped = assert_psnr_is_ffmpegs(&sandbox, "ref.mp4", "dropped.mkv", "fps=30");
    assert_eq!(dropped["missing_frames"], json!([10, 11, 12]));
    assert_eq!(dropped["warnings"], json!([]));
    let table = sandbox.run("quality --reference ref.mp4 --received dropped.mkv");
    assert!(
        table.starts_with("60 pictures, 3 of them missing: 10-12\n"),
        "{table}"
    );

    let held = "tpad=stop=1:stop_mode=clone,fps=30,trim=end_frame=60";
    let halved = assert_psnr_is_ffmpegs(&sandbox, "ref.mp4", "half_rate.mp4", held);
    let odd: Vec<_> = (1..60).step_by(2).collect();
    assert_eq!(halved["missing_frames"], json!(odd));
    assert_eq!(halved["warnings"], json!([]));

    let doubled = against(&sandbox, "half_rate.mp4", "ref.mp4");
    assert!(doubled["frames_repeated"] == 0 && psnr(&doubled, "min") > 35.0);
    assert!(warns(&doubled, "30 pictures that match none"));

    let in_order = against(&sandbox, "ref.mp4", "dropped.mkv --align order");
    assert_eq!(in_order["missing_frames"], json!([57, 58, 59]));
}

#[test]
fn timestamps_that_can_be_read_in_two_ways_get_a_warning() {
    let Some(sandbox) = with_copies() else { return };
    for (name, filter, alignment, missing, remedy) in [
        (
            "late.mkv",
            "trim=start_frame=4",
            "timestamps",
            4,
            "--align relative",
        ),
        (
            "shifted.mkv",
            "setpts=PTS+10/TB",
            "relative",
            0,
            "--align timestamps",
        ),
        (
            "slowed.mkv",
            "setpts=PTS*1.2",
            "order",
            0,
            "--align relative",
        ),
    ] {
        derive(&sandbox, filter, name);
        let quality = against(&sandbox, "ref.mp4", name);
        assert_eq!(quality["alignment"], alignment, "{name}");
        assert_eq!(quality["missing_frames"], json!(Vec::from_iter(0..missing)));
        let values = quality["psnr_y_db"]["per_frame"].as_array().unwrap();
        assert!(values[missing..].iter().all(|db| db == 100.0), "{name}");
        assert!(warns(&quality, remedy), "{name}: {}", quality["warnings"]);
    }
    derive(&sandbox, "trim=end_frame=40,setpts=PTS*1.2", "short.mkv");
    assert!(warns(
        &against(&sandbox, "ref.mp4", "short.mkv"),
        "--align order"
    ));
    let flags = "quality --reference ref.mp4 --align timestamps --received";
    assert_refused(
        &sandbox,
        &format!("{flags} shifted.mkv"),
        "no picture in common",
    );

    // ffmpeg would give this stream 25 frames a second.
    ffmpeg(&sandbox, "-i ref.mp4 -frames:v 50 -q:v 1", "bare.mjpeg");
    let bare = against(&sandbox, "ref.mp4", "bare.mjpeg");
    assert_eq!(bare["missing_frames"], json!(Vec::from_iter(50..60)));
    assert!(warns(&bare, "taken to be the last"));
    assert_refused(
        &sandbox,
        &format!("{flags} bare.mjpeg"),
        "no usable timestamps",
    );
}

#[test]
fn a_pipe_is_read_once() {
    let Some(sandbox) = with_copies() else { return };
    let line = r#""$0" quality --json --reference ref.mp4 --received <(ffmpeg -v error -i ref.mp4 -f yuv4mpegpipe -)"#;
    let mut bash = Command::new("bash");
    bash.args(["-c", line, env!("CARGO_BIN_EXE_rtpbed")]);
    let output = bash.current_dir(sandbox.path("")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(
        psnr(&serde_json::from_slice(&output.stdout).unwrap(), "min"),
        100.0
    );
}

#[test]
fn a_smaller_video_is_scaled_to_its_reference() {
    let Some(sandbox) = with_copies() else { return };
    let quality = assert_psnr_is_ffmpegs(
        &sandbox,
        "ref.mp4",
        "smaller.mp4",
        "scale=176:144:flags=bicubic",
    );
    assert!(warns(&quality, "88x72, and is scaled") && !warns(&quality, "aspect ratio"));
    derive(&sandbox, "scale=176:96", "flat.mkv");
    assert!(warns(
        &against(&sandbox, "ref.mp4", "flat.mkv"),
        "another aspect ratio"
    ));
}

#[test]
fn the_colour_range_is_no_difference() {
    let Some(sandbox) = with_copies() else { return };
    let full = "-i ref.mp4 -vf scale=in_range=tv:out_range=pc -color_range pc";
    ffmpeg(
        &sandbox,
        &format!("{full} -pix_fmt yuvj420p -c:v libx264 -qp 0"),
        "j.mp4",
    );
    ffmpeg(
        &sandbox,
        &format!("{full} -pix_fmt yuv420p10le -c:v ffv1"),
        "deep.mkv",
    );
    for name in ["full_range.webm", "j.mp4", "deep.mkv"] {
        for quality in [
            against(&sandbox, "ref.mp4", name),
            against(&sandbox, name, "ref.mp4"),
        ] {
            // Every sample off by one would give 48.1 dB.
            assert!(
                psnr(&quality, "min") > 48.2,
                "{name}: {}",
                psnr(&quality, "min")
            );
        }
    }
    // Two files of the full range stay in it.
    ffmpeg(
        &sandbox,
        "-i j.mp4 -pix_fmt yuvj420p -c:v libx264 -qp 35",
        "lossy.mp4",
    );
    assert_psnr_is_ffmpegs(&sandbox, "j.mp4", "lossy.mp4", "null");
}

#[test]
fn a_full_range_clip_is_sent_and_judged_as_its_limited_copy() {
    let Some(sandbox) = with_copies() else { return };
    let flags = "--bitstreams --codec mpeg4 --height 144 --duration 2s --rates 200kbit,1mbit";
    sandbox.run(&format!("trace build full_range.webm {flags} --out ladder"));
    for (out, keys) in [
        ("live", "source = 'h264'\nclip = 'full_range.webm'"),
        ("stored", "trace = 'ladder'"),
    ] {
        play(&sandbox, keys, "--rate 1mbit", out);
        let [own, limited] = ["", "--reference ref.mp4"].map(|flag| {
            psnr(
                &judge(&sandbox, &format!("{out} --no-video {flag}")),
                "mean",
            )
        });
        // The wrong range alone gives 29 dB.
        assert!(own > 35.0 && limited > 35.0, "{out}: {own} and {limited}");
    }

    // A sender that stored no range did not convert its clip, so neither is its original converted.
    let file = "live/flows/video/sent_video.json";
    let mut stored = sandbox.json(file);
    stored["footage"]
        .as_object_mut()
        .unwrap()
        .remove("limited_range");
    sandbox.write(file, stored.to_string());
    assert!(psnr(&judge(&sandbox, "live --no-video"), "mean") < 30.0);
}

#[test]
fn raw_video_is_read_once_its_size_is_given() {
    let Some(sandbox) = with_copies() else { return };
    let grey = "quality --reference grey_32x32.yuv --received grey_32x32.yuv";
    for (line, cause) in [
        (
            grey.into(),
            "grey_32x32.yuv: raw YUV does not tell the size of its pictures; give it with --raw-size",
        ),
        (format!("{grey} --raw-size 30x32"), "not a whole number"),
        ("trace build grey_32x32.yuv".into(), "--raw-size"),
        (
            "trace build ref.mp4 --raw-size 32x32".into(),
            "is for raw video",
        ),
        (
            "frames --source h264 --set clip=grey_32x32.yuv".into(),
            "the key `raw_size`",
        ),
        (
            "quality --reference ref.mp4 --received ref.mp4 --raw-size 32x32".into(),
            "more sizes than",
        ),
    ] {
        assert_refused(&sandbox, &line, cause);
    }
    assert!(
        sandbox
            .run(&format!("{grey} --raw-size 32x32"))
            .starts_with("2 pictures, 0 of")
    );

    ffmpeg(&sandbox, "-i ref.mp4", "ref.yuv");
    ffmpeg(&sandbox, "-i smaller.mp4", "smaller.yuv");
    assert_eq!(
        against(&sandbox, "ref.yuv", "smaller.yuv --raw-size 176x144,88x72")["psnr_y_db"],
        against(&sandbox, "ref.mp4", "smaller.mp4")["psnr_y_db"]
    );
    let flags = "--bitstreams --codec mpeg4 --height 144 --duration 3s --rates 100kbit,400kbit";
    let [raw, contained] = [("ref.yuv", "176x144"), ("ref.mp4", "")].map(|(clip, size)| {
        let (flag, key) = match size {
            "" => Default::default(),
            _ => (format!("--raw-size {size}"), format!("raw_size = '{size}'")),
        };
        sandbox.run(&format!(
            "trace build {clip} {flag} {flags} --out {clip}-ladder"
        ));
        let live = format!("source = 'h264'\nclip = '{clip}'\n{key}");
        [
            ("live", live),
            ("stored", format!("trace = '{clip}-ladder'")),
        ]
        .map(|(name, keys)| {
            play(&sandbox, &keys, "", &format!("{clip}-{name}"));
            psnr(
                &judge(&sandbox, &format!("{clip}-{name} --no-video")),
                "mean",
            )
        })
    });
    assert_eq!(raw[0], contained[0]);
    // The container's aspect ratio takes a few bits of the ladder's headers.
    assert!((raw[1] - contained[1]).abs() < 0.1, "{raw:?} {contained:?}");
}
