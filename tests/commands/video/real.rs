//! Real video from end to end. What was sent and shown is decoded again by ffmpeg alone.

use std::net::UdpSocket;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use serde_json::Value;

use crate::bad_input::assert_refused;
use crate::support::{Sandbox, eventually, have};

/// A fixed rate on a free link, with a key frame every twelve frames and none between.
const STEADY: &str = "duration = '2s'\n[forward]\ndelay = '20ms'\n[[flow]]\ncontroller = 'fixed'\nrate = '200kbit'\n\
    spacing = 'back-to-back'\nkeyframe_request = 'none'\nrandom_phase = false\n";
const CLIP: &str = "-a clip: moving.mkv";
/// Each source of real video, with the file in which it stores what it sent.
const SOURCES: [(&str, &str); 3] = [
    (
        "source = 'h264'\ngop = 12\nslice_size = 500\nclip = '-a clip: moving.mkv'",
        "sent.h264",
    ),
    (
        "source = 'svbr'\ntrace = 'mpeg4'\nstuffing = true\nmtu = 500",
        "sent.m4v",
    ),
    ("trace = 'h264'", "sent.h264"),
];

pub(super) fn ffmpeg(sandbox: &Sandbox, options: &str, last: &str) -> String {
    let mut command = Command::new("ffmpeg");
    command
        .args(["-nostdin", "-v", "error"])
        .args(options.split(' '))
        .arg(last);
    let output = command.current_dir(sandbox.path("")).output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// The option that has ffmpeg neither repeat nor drop pictures, by the name that its help gives.
pub(super) fn passthrough() -> &'static str {
    static OPTION: LazyLock<&str> =
        LazyLock::new(
            || match ffmpeg(&Sandbox::new(), "-h", "long").contains("-fps_mode") {
                true => "-fps_mode passthrough",
                false => "-vsync passthrough",
            },
        );
    &OPTION
}

/// A hash of each picture that ffmpeg decodes from `input`.
pub(super) fn hashes(sandbox: &Sandbox, input: &str) -> Vec<String> {
    let listing = ffmpeg(
        sandbox,
        &format!("{input} {} -f framemd5", passthrough()),
        "-",
    );
    let lines = listing.lines().filter(|line| !line.starts_with('#'));
    lines
        .map(|line| line.rsplit(' ').next().unwrap().to_owned())
        .collect()
}

/// A sandbox with a clip of 40 pictures, and a ladder with bitstreams in each codec.
fn studio() -> Option<Sandbox> {
    let sandbox = have("ffmpeg").then(Sandbox::new)?;
    let pattern = "-f lavfi -i testsrc2=size=176x144:rate=30 -frames:v 40 -c:v ffv1";
    ffmpeg(&sandbox, pattern, &format!("file:{CLIP}"));
    for codec in ["mpeg4", "h264"] {
        let flags = "--bitstreams --gop 12 --height 144 --duration 2s --rates 150kbit,400kbit";
        let mut build = sandbox.command(&format!(
            "trace build {flags} --codec {codec} --out {codec} --"
        ));
        assert!(build.arg(CLIP).output().unwrap().status.success());
    }
    // Two rungs by another name are quantizer ladder enough, and far quicker to make than thirty.
    for (kbps, q) in [(400, 4), (150, 10)] {
        let [old, new] = [
            format!("mpeg4/_a_clip__moving_144p_{kbps}"),
            format!("mpeg4/st_Q{q}"),
        ];
        let trace = sandbox.read(&format!("{old}.txt"));
        let fields = trace
            .lines()
            .skip(2)
            .map(|line| line.split(' ').collect::<Vec<_>>());
        let lines: String = fields
            .map(|f| format!("{} {} {}\n", f[0], f[1], f[4]))
            .collect();
        sandbox.write(&format!("{new}.txt"), lines);
        std::fs::remove_file(sandbox.path(&format!("{old}.txt"))).unwrap();
        let [old, new] = [old, new].map(|name| sandbox.path(&format!("{name}.m4v")));
        std::fs::rename(old, new).unwrap();
    }
    Some(sandbox)
}

/// Plays [`STEADY`] with more `keys` and `flags` in the folder `out`.
pub(super) fn play(sandbox: &Sandbox, keys: &str, flags: &str, out: &str) {
    sandbox.write("case.toml", format!("{STEADY}{keys}"));
    sandbox.run(&format!(
        "run case.toml --link sim --seed 1 --out {out} {flags}"
    ));
}

pub(super) fn judge(sandbox: &Sandbox, flags: &str) -> Value {
    serde_json::from_str(&sandbox.run(&format!("quality --json {flags}"))).unwrap()
}

/// The pictures in the playable file `shown` that are not those of the bitstream `sent`.
fn changed(sandbox: &Sandbox, run: &str, sent: &str, shown: &str) -> Vec<usize> {
    let [sent, shown] =
        [sent, shown].map(|file| hashes(sandbox, &format!("-i {run}/flows/video/{file}")));
    assert!(sent.len() >= 60 && sent.len() == shown.len());
    (0..sent.len())
        .filter(|at| sent[*at] != shown[*at])
        .collect()
}

#[test]
fn without_loss_nothing_changes_and_a_lost_frame_does_harm_until_the_next_key_frame() {
    let Some(sandbox) = studio() else { return };
    for (case, (keys, sent)) in SOURCES.iter().enumerate() {
        let [clean, lossy] = ["clean", "lossy"].map(|name| format!("{name}{case}"));
        play(&sandbox, keys, "", &clean);
        let quality = judge(&sandbox, &clean);
        assert_eq!(
            changed(&sandbox, &clean, sent, "received.mp4"),
            [0; 0],
            "{keys}"
        );
        assert_eq!(quality["psnr_y_db"], quality["sender"]["psnr_y_db"]);
        // An original that was out of step, before or after the clip starts again, would be far worse.
        assert!(
            quality["psnr_y_db"]["min"].as_f64().unwrap() > 27.0,
            "{keys}: {}",
            quality["psnr_y_db"]
        );

        // Picture 17 is captured at 567 ms, and the key frame 36 at 1,200 ms.
        let outages = "--set forward.loss=0%,100%@560ms,0%@590ms,100%@1190ms,0%@1220ms";
        play(&sandbox, keys, outages, &lossy);
        let quality = judge(&sandbox, &format!("{lossy} --playout none"));
        let harmed: Vec<_> = (17..24).chain(36..48).collect();
        assert_eq!(
            changed(&sandbox, &lossy, sent, "received.mp4"),
            harmed,
            "{keys}"
        );
        assert_eq!(
            [&quality["frames_damaged"], &quality["frames_changed"]],
            [2, 19]
        );
    }
    let report = sandbox.read("lossy0/report.html");
    assert!(report.contains("Picture quality") && report.contains("data:image/jpeg;base64,/9j/"));

    assert_refused(
        &sandbox,
        "frames --source svbr --trace mpeg4 --set resolution=720p",
        "mpeg4: its pictures are 144p, not `720p`",
    );
    let path = sandbox.path("h264/_a_clip__moving_144p_150.h264");
    std::fs::File::options()
        .write(true)
        .open(path)
        .unwrap()
        .set_len(1_000)
        .unwrap();
    assert_refused(
        &sandbox,
        "frames --trace h264",
        "144p_150.h264: it has 1000 bytes, but its trace has",
    );
    ffmpeg(
        &sandbox,
        "-f lavfi -i testsrc2=size=320x180 -frames:v 2",
        "wide.y4m",
    );
    assert_refused(
        &sandbox,
        "quality clean0 --reference wide.y4m",
        "wide.y4m: scaled to its height the reference is 256x144, but the video is 176x144",
    );
    sandbox.write("junk.mp4", "not a video");
    assert_refused(
        &sandbox,
        "frames --source h264 --set clip=junk.mp4",
        "junk.mp4: ffmpeg says",
    );
    play(&sandbox, "", "", "filler");
    assert_refused(&sandbox, "quality filler", "no real video was stored here");
}

#[test]
fn a_buffer_throws_late_frames_away_a_deadline_shows_them_late_and_a_repair_counts() {
    let Some(sandbox) = have("ffmpeg").then(Sandbox::new) else {
        return;
    };
    // Picture 15 takes 175 ms, and holds up the four behind it, which then take 142, 108, 75 and 42 ms.
    let keys = "source = 'h264'\ngop = 12\nresolution = '144p'";
    play(
        &sandbox,
        keys,
        "--set forward.delay=20ms,170ms@495ms,20ms@520ms",
        "late",
    );
    let quality = judge(&sandbox, "late --playout none --pob 100ms --pod 100ms");
    let harmed = |file| changed(&sandbox, "late", "sent.h264", file);
    assert_eq!(quality["receivers"][0]["frames_changed"], 0);
    assert_eq!(
        harmed("received-pob-100ms.mp4"),
        (15..24).collect::<Vec<_>>()
    );
    assert_eq!(quality["frames_damaged"], 2);
    assert_eq!(harmed("received-pod-100ms.mp4"), [15, 16, 17]);

    let outage = "--set forward.loss=0%,100%@560ms,0%@590ms --set flow.video.nack=true";
    play(&sandbox, keys, outage, "mended");
    assert!(sandbox.path("mended/flows/video/repairs.csv").exists());
    assert_eq!(judge(&sandbox, "mended --no-video")["frames_changed"], 0);
}

#[test]
fn the_default_viewer_stands_still_for_as_long_as_the_playout_model_is_frozen() {
    let Some(sandbox) = have("ffmpeg").then(Sandbox::new) else {
        return;
    };
    // Nothing is lost, but the pictures from 15 on are held up for half a second.
    let flags = "--set forward.delay=20ms,520ms@495ms,20ms@520ms";
    play(
        &sandbox,
        "source = 'h264'\nresolution = '96p'",
        flags,
        "held",
    );
    for (playout, buffer) in [
        ("", "adaptive"),
        ("--playout 200ms", "200ms"),
        ("--playout 600ms", "600ms"),
    ] {
        let quality = judge(&sandbox, &format!("held --no-video {playout}"));
        let flow = &sandbox.json("held/summary.json")["flows"][0];
        let model = &flow["frames"]["playout"];
        assert_eq!(quality["limit"], format!("playout-{buffer}"));
        assert_eq!(model["freeze_count"], u8::from(buffer != "600ms"));
        let frozen_turns = model["freeze_s"].as_f64().unwrap() * 30.0;
        // The frozen picture's own turn, and the one in which the freeze ends, are not repeats.
        let repeated = quality["frames_repeated"].as_f64().unwrap();
        assert!(
            (frozen_turns - 2.0..=frozen_turns).contains(&repeated),
            "{repeated} of {frozen_turns}"
        );
        let [listed, scored] =
            [&flow["quality"], &quality].map(|scores| scores["mos"]["mean"].as_f64().unwrap());
        assert!((listed - scored).abs() < 1e-3);
    }
    assert_eq!(
        judge(&sandbox, "held --no-video --playout none")["frames_changed"],
        0
    );
}

#[test]
fn a_deadline_holds_whatever_the_receivers_clock_says() {
    let Some(sandbox) = have("ffmpeg").then(Sandbox::new) else {
        return;
    };
    let keys = "source = 'h264'\nresolution = '96p'";
    let flags = "--duration 4s --set forward.delay=20ms,170ms@495ms,20ms@520ms";
    for offset in ["5s", "-5s"] {
        let flags = format!("{flags} --set flow.video.clock_offset={offset}");
        play(&sandbox, keys, &flags, &format!("at{offset}"));
        let quality = judge(&sandbox, &format!("at{offset} --no-video --pod 100ms"));
        assert_eq!(quality["frames_changed"], 3, "{offset}");
    }
}

#[test]
fn pictures_that_nobody_listened_for_are_not_judged_however_the_log_was_saved() {
    let Some(sandbox) = have("ffmpeg").then(Sandbox::new) else {
        return;
    };
    play(
        &sandbox,
        "source = 'h264'\ngop = 12\nresolution = '96p'",
        "",
        "run",
    );
    let whole = judge(&sandbox, "run --no-video");

    // Picture 12 arrives at 425 ms and picture 44 at 1,492 ms.
    let start = sandbox.json("run/run.json")["start_s"].as_f64().unwrap();
    let heard = start + 0.41..start + 1.5;
    let [log, status] = ["received.log", "receiver.json"].map(|f| format!("run/flows/video/{f}"));
    let mut json = sandbox.json(&status);
    (json["from_s"], json["until_s"]) = (heard.start.into(), heard.end.into());
    json["files"]["rows"]["received.log"] = sandbox
        .log(&log)
        .iter()
        .filter(|line| heard.contains(&line.time))
        .count()
        .into();
    sandbox.write(&status, json.to_string());
    let text = sandbox.read(&log);
    let lines = text.lines().zip(sandbox.log(&log));
    let kept = lines.filter(|(_, line)| heard.contains(&line.time));
    let saved: String = kept
        .map(|(text, _)| text.replace('\t', ";") + "\r\n")
        .collect();
    sandbox.write(&log, format!("\u{feff}# saved again\r\n{saved}"));

    let part = judge(&sandbox, "run --no-video");
    assert_eq!([&part["frames_damaged"], &part["frames_changed"]], [0, 0]);
    let [whole, judged] = [&whole, &part].map(|q| q["psnr_y_db"]["per_frame"].as_array().unwrap());
    assert_eq!(judged[..], whole[12..45]);
    assert!(
        part["warnings"]
            .to_string()
            .contains("the first 12 pictures are not judged")
    );
}

/// ffmpeg binds the next port too. Both lie below those that the kernel gives to other tests.
fn free_pair_of_ports() -> u16 {
    let is_free = |port: u16| UdpSocket::bind(("127.0.0.1", port)).is_ok();
    let first = 20_000 + 2 * (std::process::id() % 5_000) as u16;
    let mut ports = (first..32_000).step_by(2);
    ports
        .find(|port| is_free(*port) && is_free(port + 1))
        .unwrap()
}

#[test]
fn a_raw_stream_is_repeated_in_every_trace() {
    let Some(sandbox) = have("ffmpeg").then(Sandbox::new) else {
        return;
    };
    ffmpeg(
        &sandbox,
        "-f lavfi -i testsrc2=size=96x64 -frames:v 12",
        "raw.h264",
    );
    sandbox
        .run("trace build raw.h264 --height 64 --rates 50kbit,90kbit --duration 1s --out ladder");
    for kbps in [50, 90] {
        let trace = sandbox.read(&format!("ladder/raw_64p_{kbps}.txt"));
        assert_eq!(
            trace.lines().filter(|line| !line.starts_with('%')).count(),
            30
        );
    }
}

#[test]
fn ffmpeg_decodes_the_stream_from_its_sdp_file_into_the_pictures_that_were_stored() {
    let Some(sandbox) = studio() else { return };
    let cases = [
        (
            "--source h264 --set resolution=144p --set gop=12",
            "sent.h264",
        ),
        ("--trace h264 --set stuffing=true", "sent.h264"),
        (
            "--trace mpeg4 --source svbr --set stuffing=true",
            "sent.m4v",
        ),
    ];
    for (case, (flags, sent)) in cases.into_iter().enumerate() {
        let port = free_pair_of_ports();
        let common =
            "--controller fixed --rate 300kbit --set circuit_breaker=report --duration 120s";
        let sender = sandbox.spawn(&format!(
            "send 127.0.0.1:{port} {flags} {common} --sdp {case}.sdp --out {case}"
        ));
        eventually(|| sandbox.path(&format!("{case}/sent.log")).exists());
        let input = format!(
            "-protocol_whitelist file,udp,rtp -analyzeduration 1000000 -i {case}.sdp -frames:v 48"
        );
        let played = hashes(&sandbox, &input);
        sender.interrupt();
        // It joins in the middle of a GOP, so only its later pictures must be right.
        let stored = hashes(&sandbox, &format!("-i {case}/{sent}"));
        assert!(
            stored.windows(24).any(|run| run == &played[24..]),
            "{flags}"
        );
    }
}

#[test]
fn the_bytes_on_the_wire_are_the_stored_ones() {
    let Some(sandbox) = studio() else { return };
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let flags = "--trace mpeg4 --controller fixed --rate 400kbit --duration 1s --out sender";
    let sender = sandbox.spawn(&format!("send {} {flags}", socket.local_addr().unwrap()));
    let (mut wire, mut frames, mut datagram) = (Vec::new(), 0, [0; 1_500]);
    while frames < 13 {
        let length = socket.recv(&mut datagram).unwrap();
        if datagram[1] & 0x7f == 98 {
            wire.extend_from_slice(&datagram[12..length]);
            frames += datagram[1] >> 7;
        }
    }
    sender.finish();
    let stored = std::fs::read(sandbox.path("sender/sent.m4v")).unwrap();
    assert!(stored.starts_with(&wire) && stored[wire.len()..].starts_with(&[0, 0, 1]));
}

#[test]
fn the_live_encoder_follows_its_target_answers_fir_and_repeats_itself_on_sim() {
    let sandbox = Sandbox::new();
    let flags = "--source h264 --set resolution=144p --rate 150kbit,450kbit@4s --count 240";
    let made = super::frames(&sandbox, flags);
    for (part, kbps) in [(&made[30..120], 150.0), (&made[150..], 450.0)] {
        assert!(
            (super::kbps(part) / kbps - 1.0).abs() < 0.1,
            "{}",
            super::kbps(part)
        );
    }

    let keys = "source = 'h264'\nresolution = '96p, 144p@1500ms'\nfps = '30, 15@1s'";
    let flags = "--set flow.video.keyframe_request=fir --set forward.loss=0%,100%@560ms,0%@590ms";
    let [first, second] = ["first", "second"].map(|out| {
        play(&sandbox, keys, flags, out);
        std::fs::read(sandbox.path(&format!("{out}/flows/video/sent.h264"))).unwrap()
    });
    assert!(first == second);
    assert!(
        sandbox
            .read("first/flows/video/events.csv")
            .contains("key_frame_requested,fir")
    );
    let table = sandbox.read("first/flows/video/sent_pictures.csv");
    let rows: Vec<Vec<&str>> = table
        .lines()
        .skip(1)
        .map(|line| line.split(',').collect())
        .collect();
    let keys: Vec<_> = (0..rows.len()).filter(|at| rows[*at][4] == "1").collect();
    assert!(matches!(keys[..], [0, 19..=22, 46 | 47]), "{keys:?}");
    assert_eq!(
        first
            .windows(4)
            .filter(|bytes| bytes == &[0, 0, 1, 0x65])
            .count(),
        3
    );
    assert_eq!(rows[32..60].iter().filter(|row| row[3] == "0").count(), 14);
    assert!(
        rows[1..30]
            .iter()
            .all(|row| row[6].parse::<f64>().unwrap() > 0.0)
    );
}
