//! What `send` and `recv` put on the wire, as tshark reads it.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use crate::support::{Sandbox, fields, have};

/// A pcap file of raw IPv4, in which the sender has port 5006 and the receiver port 5004.
struct Capture(Vec<u8>);

impl Capture {
    fn new() -> Self {
        Self(
            [0xa1b2_c3d4u32, 0x0004_0002, 0, 0, 65_535, 101]
                .map(u32::to_le_bytes)
                .concat(),
        )
    }

    fn add(&mut self, to_receiver: bool, payload: &[u8]) {
        let length = payload.len() as u16 + 28;
        let (from, to) = if to_receiver {
            (5006, 5004)
        } else {
            (5004, 5006)
        };
        self.0.extend(
            [0, 0, length.into(), length.into()]
                .map(u32::to_le_bytes)
                .concat(),
        );
        let ip = [0x4500, length, 0, 0, 0x4011, 0, 0x7f00, 1, 0x7f00, 1];
        self.0.extend(
            ip.into_iter()
                .chain([from, to, length - 20, 0])
                .flat_map(u16::to_be_bytes),
        );
        self.0.extend(payload);
    }
}

/// Passes datagrams both ways until the sender's BYE, and loses the RTP packets at the places in `lose`.
fn tap(socket: &UdpSocket, receiver: SocketAddr, lose: &[usize]) -> Capture {
    let (mut capture, mut buffer) = (Capture::new(), [0; 2_000]);
    let (mut sender, mut place) = (receiver, 0);
    socket
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    loop {
        let (length, from) = match socket.recv_from(&mut buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => continue,
            received => received.unwrap(),
        };
        let (datagram, forward) = (&buffer[..length], from != receiver);
        let is_rtcp = (192..224).contains(&datagram[1]);
        sender = if forward { from } else { sender };
        place += usize::from(!is_rtcp);
        capture.add(forward, datagram);
        if is_rtcp || !lose.contains(&place) {
            socket
                .send_to(datagram, if forward { receiver } else { sender })
                .unwrap();
        }
        if forward && is_rtcp && datagram[length - 7] == 203 {
            return capture;
        }
    }
}

/// Runs `send` with `flags` against `recv` into the folder `both`, and stores the capture as `wire.pcap`.
pub(crate) fn record(sandbox: &Sandbox, flags: &str, lose: &[usize]) {
    let (receiver, address) = sandbox.recv("127.0.0.1", "--out both");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&socket)
        .set_recv_buffer_size(4 << 20)
        .unwrap();
    let sender = sandbox.spawn(&format!(
        "send {} --out both {flags}",
        socket.local_addr().unwrap()
    ));
    sandbox.write("wire.pcap", tap(&socket, address, lose).0);
    sender.finish();
    receiver.interrupt();
}

/// The `fields` of each packet of `wire.pcap` that matches `filter`.
pub(crate) fn tshark(sandbox: &Sandbox, filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command.arg("-r").arg(sandbox.path("wire.pcap"));
    command.args([
        "-n",
        "-d",
        "udp.port==5004,rtp",
        "-d",
        "rtp.pt==96,h264",
        "-Y",
        filter,
        "-T",
        "fields",
    ]);
    let output = command
        .args(fields.iter().flat_map(|field| ["-e", field]))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines()
        .map(|line| line.split('\t').map(str::to_owned).collect())
        .collect()
}

#[test]
fn tshark_reads_the_packets_that_were_logged() {
    if !have("tshark") {
        return;
    }
    let sandbox = Sandbox::new();
    record(
        &sandbox,
        "--controller fixed --rate 600kbit --duration 4s --seed 1",
        &[3, 150],
    );
    let faults = tshark(
        &sandbox,
        "_ws.malformed || _ws.expert.severity == error || !(rtp || rtcp)",
        &["frame.number", "_ws.expert.message"],
    );
    assert!(faults.is_empty(), "{faults:?}");

    let names = [
        "rtp.p_type",
        "rtp.ssrc",
        "rtp.seq",
        "rtp.timestamp",
        "rtp.marker",
        "udp.length",
    ];
    let line = |f: Vec<String>| {
        let (marker, payload) = (
            u8::from(f[4] == "1" || f[4] == "True"),
            f[5].parse::<u32>().unwrap() - 20,
        );
        format!(
            "{}\t{}\t{}\t{}\t{marker}\t{payload}",
            f[0],
            &f[1][2..],
            f[2],
            f[3]
        )
    };
    let mut seen: Vec<String> = tshark(&sandbox, "rtp", &names)
        .into_iter()
        .map(line)
        .collect();
    assert_eq!(seen, fields(&sandbox.log("both/sent.log")));
    seen.remove(149);
    seen.remove(2);
    assert_eq!(seen, fields(&sandbox.log("both/received.log")));

    let frames = sandbox.read("both/sent_frames.csv");
    let key_frames = frames
        .lines()
        .filter(|line| line.ends_with(",1"))
        .map(|line| line.split(',').nth(2).unwrap());
    let mut idr = tshark(
        &sandbox,
        "h264.nal_unit_type == 5 || h264.nal_unit_hdr == 5",
        &["rtp.timestamp"],
    )
    .concat();
    idr.dedup();
    assert_eq!(idr, key_frames.collect::<Vec<_>>());

    // The first loss spoils the first key frame, which calls for FIR, and the second calls for PLI.
    let kinds = tshark(
        &sandbox,
        "rtcp",
        &["rtcp.pt", "rtcp.rtpfb.fmt", "rtcp.psfb.fmt"],
    );
    let has = |column: usize, value: &str| {
        kinds
            .iter()
            .any(|row| row[column].split(',').any(|v| v == value))
    };
    assert!(
        ["200", "201", "202", "203"].iter().all(|kind| has(0, kind)),
        "{kinds:?}"
    );
    assert!(has(1, "11") && has(2, "4") && has(2, "1"), "{kinds:?}");
}

#[test]
fn tshark_reads_our_transport_wide_feedback_as_the_times_that_were_logged() {
    if !have("tshark") {
        return;
    }
    let sandbox = Sandbox::new();
    record(
        &sandbox,
        "--controller gcc --feedback twcc --set nack=true --duration 3s --seed 1",
        &[5, 20, 21],
    );
    assert_eq!(
        tshark(
            &sandbox,
            "_ws.malformed || _ws.expert.severity == error",
            &["frame.number"]
        )
        .len(),
        0
    );
    assert!(!tshark(&sandbox, "rtcp.rtpfb.fmt == 1", &["frame.number"]).is_empty());

    let logged: HashMap<_, _> = sandbox
        .log("both/received.log")
        .into_iter()
        .map(|line| {
            (
                line.fields
                    .split('\t')
                    .skip(1)
                    .take(2)
                    .collect::<Vec<_>>()
                    .join(" "),
                line.time,
            )
        })
        .collect();
    let by_number = |f: Vec<String>| {
        (
            u16::from_str_radix(&f[0].replace(':', ""), 16).unwrap(),
            logged.get(&format!("{} {}", &f[1][2..], f[2])).copied(),
        )
    };
    let arrivals: HashMap<_, _> = tshark(
        &sandbox,
        "rtp",
        &["rtp.ext.rfc5285.data", "rtp.ssrc", "rtp.seq"],
    )
    .into_iter()
    .map(by_number)
    .collect();

    // tshark gives the deltas only in its text: "Recv Delta: 0x5a Small Delta: [seq: 7] 22.500000 ms".
    let mut command = Command::new("tshark");
    command.arg("-r").arg(sandbox.path("wire.pcap")).args([
        "-n",
        "-d",
        "udp.port==5004,rtp",
        "-Y",
        "rtcp",
        "-V",
    ]);
    let text = String::from_utf8(command.output().unwrap().stdout).unwrap();
    let (mut seconds, mut checked) = (0.0, 0);
    for line in text.lines().map(str::trim) {
        if let Some(reference) = line.strip_prefix("Reference Time: ") {
            seconds = reference.split(' ').next().unwrap().parse::<f64>().unwrap() * 0.064;
        } else if let Some((_, rest)) = line.split_once("Delta: [seq: ") {
            let (number, delta) = rest.split_once("] ").unwrap();
            seconds += delta.trim_end_matches(" ms").parse::<f64>().unwrap() / 1e3;
            let wrap = f64::from(1 << 24) * 0.064;
            let error = (arrivals[&(number.parse::<u32>().unwrap() as u16)].unwrap() - seconds
                + wrap / 2.0)
                .rem_euclid(wrap)
                - wrap / 2.0;
            assert!(error.abs() < 127e-6, "{line}: {error}");
            checked += 1;
        }
    }
    assert!(checked > logged.len() / 2, "{checked} of {}", logged.len());
}
