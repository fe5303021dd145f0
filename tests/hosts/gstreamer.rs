//! GStreamer at the other end, and beside us.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use crate::support::{Sandbox, eventually, median};
use crate::{can, column, has_namespaces, number, numbers, relay};

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/gstreamer");

fn has_gstreamer() -> bool {
    let element = |name| can(name, Command::new("gst-inspect-1.0").arg(name));
    ["rtpbin", "x264enc", "srtpenc"].into_iter().all(element)
        && can(
            "GStreamer for Python",
            Command::new(format!("{EXAMPLES}/peer.py")).arg("--help"),
        )
}

struct Peer(Child);

impl Peer {
    fn start(arguments: &str) -> Self {
        let mut command = Command::new(format!("{EXAMPLES}/peer.py"));
        Self(
            command
                .args(arguments.split(' '))
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        )
    }

    /// Starts a receiver, and gives its port.
    fn recv(flags: &str) -> (Self, String) {
        let mut peer = Self::start(&format!("recv 127.0.0.1 0 --duration 120{flags}"));
        let mut lines = BufReader::new(peer.0.stderr.as_mut().unwrap()).lines();
        let port = lines
            .find_map(|line| Some(line.unwrap().strip_prefix("listening on port ")?.to_owned()));
        (peer, port.unwrap())
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn our_controller_adapts_on_rtpbins_feedback() {
    if !has_gstreamer() {
        return;
    }
    let sandbox = Sandbox::new();
    let (_peer, port) = Peer::recv("");
    let (_relay, port) = relay(
        &sandbox,
        &format!("127.0.0.1:{port}"),
        "--rate 2mbit,400kbit@12s --delay 20ms",
    );
    sandbox.run(&format!(
        "send 127.0.0.1:{port} --feedback twcc --duration 22s --out s"
    ));
    let csv = sandbox.read("s/controller.csv");
    let (times, targets) = (numbers(&csv, "time_s"), numbers(&csv, "target_bps"));
    let first = times[0];
    let between = |from: f64, to: f64| {
        let rows = times.iter().zip(&targets);
        rows.filter(move |(time, _)| (from..to).contains(&(*time - first)))
            .map(|row| *row.1)
    };
    // A stall of the machine looks like a queue, and can take the target down at any time.
    let high = between(0.0, 12.0).fold(0.0, f64::max);
    let low = median(between(17.0, 22.0));
    eprintln!(
        "the target went from {} to {high} and then {low} bit/s",
        targets[0]
    );
    assert!(high > 500e3 && low < 450e3, "{high} {low}");
}

#[test]
fn its_requests_make_key_frames_here() {
    if !has_gstreamer() {
        return;
    }
    for kind in ["pli", "fir"] {
        let sandbox = Sandbox::new();
        let (_peer, port) = Peer::recv(&format!(" --ask {kind}"));
        let sender = sandbox.spawn(&format!(
            "send 127.0.0.1:{port} --feedback twcc --duration 100s --out s"
        ));
        let keys = || numbers(&sandbox.read("s/sent_frames.csv"), "key");
        eventually(|| sandbox.path("s/events.csv").exists() && keys().iter().sum::<f64>() >= 2.0);
        sender.interrupt();
        let events = sandbox.read("s/events.csv");
        let asked = column(&events, "detail")
            .iter()
            .position(|detail| detail == kind)
            .expect(&events);
        let (asked, times) = (
            numbers(&events, "time_s")[asked],
            numbers(&sandbox.read("s/sent_frames.csv"), "time_s"),
        );
        let second_key = keys().iter().skip(1).position(|key| *key == 1.0).unwrap() + 1;
        // A sender that is held up captures a frame after its time.
        assert!(
            second_key > 10 && times[second_key - 1] <= asked,
            "{events}"
        );
    }
}

#[test]
fn our_receiver_logs_its_stream_and_our_requests_make_key_frames_there() {
    if !has_gstreamer() {
        return;
    }
    for (kind, keys) in [("pli", 2), ("fir", 2), ("none", 1)] {
        let sandbox = Sandbox::new();
        let (receiver, address) = sandbox.recv(
            "127.0.0.1",
            &format!("--set keyframe_request={kind} --out r"),
        );
        let (_relay, port) = relay(
            &sandbox,
            &address.to_string(),
            "--loss 0%,100%@1500ms,0%@2500ms",
        );
        let _peer = Peer::start(&format!("send 127.0.0.1 {port} --duration 120"));
        let frames = |name| numbers(&sandbox.read("r/received_frames.csv"), name);
        let count = |name| frames(name).iter().sum::<f64>();
        let has_rows = || sandbox.path("r/received_frames.csv").exists();
        eventually(|| has_rows() && frames("key").len() > 90 && count("key") >= f64::from(keys));
        receiver.interrupt();
        let feedback = column(&sandbox.read("r/feedback.csv"), "contents").join(" ");
        assert!(
            feedback.contains("twcc") && feedback.contains(kind) == (kind != "none"),
            "{feedback}"
        );
        assert_eq!(count("key") > 1.0, kind != "none");
        assert_eq!(
            frames("decodable").iter().rev().nth(1) == Some(&1.0),
            kind != "none"
        );
        assert_eq!(count("packets"), sandbox.log("r/received.log").len() as f64);
    }
}

#[test]
fn the_example_runs_a_pipeline_against_nada_and_reports_on_both() {
    if !has_gstreamer() || !has_namespaces() {
        return;
    }
    let sandbox = Sandbox::new();
    let mut command =
        sandbox.command("run --link userspace --duration 8s --set flow.gstreamer.start=1s --out r");
    let output = command
        .arg(format!("{EXAMPLES}/against-nada.toml"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let (summary, report) = (
        sandbox.json("r/summary.json"),
        sandbox.read("r/report.html"),
    );
    for (place, name) in ["nada", "gstreamer"].into_iter().enumerate() {
        let flow = &summary["flows"][place];
        assert!(flow["name"] == name && report.contains(name));
        assert!(
            number(&flow["packets_received"]) > 100.0 && number(&flow["delay_ms"]["min"]) >= 50.0,
            "{flow}"
        );
    }
}

#[test]
fn srtp_is_logged_without_its_tag() {
    if !has_gstreamer() || !has_namespaces() {
        return;
    }
    let sandbox = Sandbox::new();
    let pipeline = format!(
        "gst-launch-1.0 -q audiotestsrc is-live=true num-buffers=50 samplesperbuffer=160 ! audio/x-raw,rate=8000,channels=1 \
         ! mulawenc ! rtppcmupay ! srtpenc key={} ! udpsink host={{receiver_ip}} port={{port}}",
        "01".repeat(30)
    );
    sandbox.write("s.toml", format!("duration = '8s'\n[[flow]]\nkind = 'command'\nsrtp_tag = 10\nwarmup = '0s'\nsender = '{pipeline}'"));
    sandbox.run("run s.toml --link userspace --out r");
    let sizes = sandbox
        .log("r/flows/command/received.log")
        .into_iter()
        .map(|line| line.bytes);
    assert_eq!(Vec::from_iter(sizes), [160.0; 50]);
}
