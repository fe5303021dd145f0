//! Stock ffmpeg and `rtpbin` at the other end, with RTCP on the next port.

use std::net::UdpSocket;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use rtpbed_common::wire::twcc::EXTENSION_URI;

use crate::support::{Sandbox, eventually};
use crate::{can, column, numbers};

/// A program that is killed when the test ends. What it prints is in the file `printed`.
struct Program(Child);

impl Program {
    fn start(sandbox: &Sandbox, line: &str) -> Self {
        let printed = std::fs::File::create(sandbox.path("printed")).unwrap();
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(sandbox.path(""));
        Self(
            command
                .stdin(Stdio::null())
                .stdout(printed)
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// An even port that is free, as is the next. They are below those that the kernel hands out.
fn free_ports() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let first = 10_000 + 32 * (std::process::id() % 300) as u16;
    let is_free = |port: u16| UdpSocket::bind(("0.0.0.0", port)).is_ok();
    let mut ports = (0..100).map(|_| first + TAKEN.fetch_add(2, Ordering::Relaxed));
    ports
        .find(|port| is_free(*port) && is_free(port + 1))
        .unwrap()
}

fn has_ffmpeg() -> bool {
    ["ffmpeg", "ffprobe"]
        .into_iter()
        .all(|tool| can(tool, Command::new(tool).arg("-version")))
}

fn has_rtpbin() -> bool {
    let element = |name| can(name, Command::new("gst-inspect-1.0").arg(name));
    ["rtpbin", "x264enc"].into_iter().all(element)
}

/// A file of the sandbox, which is empty until it is written.
fn text(sandbox: &Sandbox, name: &str) -> String {
    std::fs::read_to_string(sandbox.path(name)).unwrap_or_default()
}

/// Whether a receiver report has echoed a sender report, for which RTCP must have gone both ways.
fn has_round_trip(sandbox: &Sandbox) -> bool {
    let times = column(&text(sandbox, "s/receiver_reports.csv"), "rtt_ms");
    times.iter().any(|time| !time.is_empty())
}

#[test]
fn ffmpeg_joins_our_stream_late_and_reads_its_pictures_and_sender_reports() {
    if !has_ffmpeg() {
        return;
    }
    let (sandbox, port) = (Sandbox::new(), free_ports());
    let sender = sandbox.spawn(&format!(
        "send 127.0.0.1:{port} --rtcp-port next --source h264 --set resolution=144p --controller fixed --rate 300kbit \
         --set nack=true --feedback twcc --set circuit_breaker=report --duration 120s --sdp s.sdp --out s"
    ));
    eventually(|| sandbox.has_lines("s/sent.log"));
    let _player = Program::start(
        &sandbox,
        "ffprobe -v fatal -protocol_whitelist file,udp,rtp -show_packets -show_frames s.sdp",
    );
    // It sends no RTCP when it plays from SDP, but takes the wall-clock time from a sender report.
    eventually(|| {
        let printed = text(&sandbox, "printed");
        printed.matches("width=176").count() > 30 && printed.contains("Producer Reference Time")
    });
    sender.interrupt();
}

#[test]
fn ffmpegs_stream_is_one_sender_and_gets_our_reports() {
    if !has_ffmpeg() {
        return;
    }
    let sandbox = Sandbox::new();
    let (receiver, address) = sandbox.recv("127.0.0.1", "--rtcp-port next --out r");
    // Its muxer never reads RTCP, so that goes through a socket of the test, which sees the answers.
    let tap = UdpSocket::bind("127.0.0.1:0").unwrap();
    tap.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let source = format!("rtcpport={}", tap.local_addr().unwrap().port());
    let _sender = Program::start(
        &sandbox,
        &format!(
            "ffmpeg -v fatal -re -f lavfi -i testsrc=size=176x144 -t 120 -c:v mpeg4 -f rtp rtp://{address}?{source}"
        ),
    );
    let decodable = || numbers(&text(&sandbox, "r/received_frames.csv"), "decodable");
    eventually(|| decodable().iter().sum::<f64>() > 30.0);
    let (mut datagram, next_port) = ([0; 1_500], ("127.0.0.1", address.port() + 1));
    let length = tap.recv(&mut datagram).unwrap();
    let sender_report = datagram[..length].to_vec();
    tap.send_to(&sender_report, next_port).unwrap();
    let mut answers = (0..1_000).map(|_| {
        let (length, from) = tap.recv_from(&mut datagram).unwrap();
        (datagram[..length].to_vec(), from.port())
    });
    let (report, port) = answers.find(|(packet, _)| packet[1] == 201).unwrap();
    // LSR is the middle of the sender report's NTP time.
    assert_eq!(
        (&report[24..28], port),
        (&sender_report[10..14], next_port.1)
    );
    assert_eq!(receiver.interrupt().matches("has come").count(), 1);
    assert!(!sandbox.read("r/feedback.csv").contains("fir"));
}

#[test]
fn our_controller_gets_stock_rtpbins_feedback() {
    if !has_rtpbin() {
        return;
    }
    let (sandbox, theirs, ours) = (Sandbox::new(), free_ports(), free_ports());
    let _receiver = Program::start(
        &sandbox,
        &format!(
            "gst-launch-1.0 -q rtpbin name=bin rtp-profile=avpf udpsrc address=127.0.0.1 port={theirs} \
             caps=application/x-rtp,media=video,clock-rate=90000,encoding-name=H264,payload=96,extmap-3=(string)\"{EXTENSION_URI}\" \
             ! bin.recv_rtp_sink_0 bin. ! rtph264depay ! fakesink udpsrc address=127.0.0.1 port={} ! bin.recv_rtcp_sink_0 \
             bin.send_rtcp_src_0 ! udpsink host=127.0.0.1 port={} sync=false async=false",
            theirs + 1,
            ours + 1
        ),
    );
    let sender = sandbox.spawn(&format!(
        "send 127.0.0.1:{theirs} --bind 127.0.0.1:{ours} --rtcp-port next --feedback twcc --set twcc_id=3 \
         --set circuit_breaker=report --duration 120s --out s"
    ));
    let targets = || numbers(&text(&sandbox, "s/controller.csv"), "target_bps");
    eventually(|| has_round_trip(&sandbox) && targets().iter().any(|target| *target > 160e3));
    sender.interrupt();
    assert!(!sandbox.read("s/sender.json").contains("could not be used"));
}

#[test]
fn stock_rtpbin_is_one_sender_and_heeds_our_pli() {
    if !has_rtpbin() {
        return;
    }
    let (sandbox, theirs) = (Sandbox::new(), free_ports() + 1);
    let flags = format!("--rtcp-port next --sender-rtcp-port {theirs} --out r");
    let (receiver, address) = sandbox.recv("127.0.0.1", &flags);
    let _sender = Program::start(
        &sandbox,
        &format!(
            "gst-launch-1.0 -q rtpbin name=bin rtp-profile=avpf videotestsrc is-live=true num-buffers=3600 \
             ! video/x-raw,width=176,height=144 ! x264enc tune=zerolatency key-int-max=100000 option-string=scenecut=0 \
             ! rtph264pay pt=102 config-interval=-1 ! bin.send_rtp_sink_0 bin.send_rtp_src_0 ! identity drop-probability=0.03 \
             ! udpsink host=127.0.0.1 port={} bin.send_rtcp_src_0 ! udpsink host=127.0.0.1 port={} sync=false async=false \
             udpsrc address=127.0.0.1 port={theirs} ! bin.recv_rtcp_sink_0",
            address.port(),
            address.port() + 1
        ),
    );
    let keys = || numbers(&text(&sandbox, "r/received_frames.csv"), "key");
    eventually(|| keys().iter().sum::<f64>() >= 4.0);
    assert_eq!(receiver.interrupt().matches("has come").count(), 1);
}
