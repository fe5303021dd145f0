//! FlexFEC from end to end.

use std::collections::BTreeMap;
use std::process::Command;

use bytes::Bytes;
use rtpbed_common::wire::Packet;
use rtpbed_receiver::Recovery;

use crate::support::{Sandbox, have, number};

const FIXED: &str =
    "[[flow]]; controller = 'fixed'; source = 'cbr'; rate = '4mbit'; keyframe_request = 'none'";

#[test]
fn loss_after_row_fec_matches_the_formula() {
    let sandbox = Sandbox::new();
    for p in [0.01, 0.05, 0.1f64] {
        let toml = format!(
            "duration = '300s'; forward = {{ delay = '20ms', loss = '{}%' }}; {FIXED}; fec = '20%'",
            p * 100.0
        );
        let summary = sandbox.simulate(&toml, "--keep summary");
        let get = |key: &str| number(&summary, &format!("/flows/0/{key}"));
        // A loss stays unless the four other packets of its row and the repair packet all arrive.
        let expected = p * (1.0 - (1.0 - p).powi(5));
        // What stays of a row is its binomial count of losses, less one if that is the only loss of all six.
        let square = 5.0 * p * (1.0 - p) + 25.0 * p * p - 5.0 * p * (1.0 - p).powi(5);
        let error =
            ((square - 25.0 * expected * expected) / (get("packets_sent") / 5.0)).sqrt() / 5.0;
        let found = get("repair/loss_ratio_after_repair");
        println!("{p}: {found} for {expected} ± {}", 2.576 * error);
        assert!(
            (found - expected).abs() < 2.576 * error,
            "{p}: {found} for {expected} ± {error}"
        );
        assert_eq!(
            get("repair/fec_packets_sent"),
            (get("packets_sent") / 5.0).floor()
        );
        // FEC is inside the controller's rate.
        assert!(
            ((get("bytes_sent") + get("repair/bytes_sent")) * 8.0 / 300.0 / 4e6 - 1.0).abs() < 0.01
        );
    }
}

#[test]
fn columns_withstand_the_bursts_that_rows_do_not_and_adaptive_fec_follows_the_loss() {
    let sandbox = Sandbox::new();
    let get = |loss: &str, fec: &str, key: &str| {
        let summary = sandbox.simulate(
            &format!("duration = '60s'; forward = {{ delay = '20ms', {loss} }}; {FIXED}; {fec}"),
            "--keep summary",
        );
        number(&summary, &format!("/flows/0/repair/{key}"))
    };
    let left = |layout| {
        get(
            "gilbert_elliott = '0.4%, 40%'",
            &format!("fec = '20%'; {layout}"),
            "loss_ratio_after_repair",
        )
    };
    assert!(left("fec_layout = 'columns'; fec_columns = 8") < 0.5 * left(""));
    // Its share is ln(1 - p) / ln(0.8), of the loss p that there was.
    for loss in ["0%", "1%", "5%"] {
        let summary = sandbox.simulate(
            &format!("duration = '120s'; forward = {{ delay = '20ms', loss = '{loss}' }}; {FIXED}; fec = 'adaptive'"),
            "--keep summary",
        );
        let get = |key: &str| number(&summary, &format!("/flows/0/{key}"));
        let expected = (1.0 - get("loss_ratio")).ln() / 0.8f64.ln();
        let found = get("repair/fec_packets_sent") / get("packets_sent");
        assert!(
            (found - expected).abs() <= 0.1 * expected,
            "{loss}: {found} for {expected}"
        );
    }
}

/// The UDP payloads in one of our captures from `sim`, which has raw IPv4.
fn datagrams(capture: &[u8]) -> impl Iterator<Item = Bytes> {
    let mut rest = &capture[24..];
    std::iter::from_fn(move || {
        let length = u32::from_le_bytes(*rest.get(8..)?.first_chunk()?) as usize;
        let record;
        (record, rest) = rest.split_at(16 + length);
        Some(Bytes::copy_from_slice(&record[16 + 28..]))
    })
}

#[test]
fn recovered_h264_decodes_bit_for_bit() {
    let sandbox = Sandbox::new();
    let flow = "[[flow]]; source = 'h264'; controller = 'fixed'; fec = '67%'; fec_layout = 'both'; first_sequence = 0; ssrc = 7";
    let summary = sandbox.simulate(
        &format!(
            "duration = '5s'; forward = {{ delay = '20ms', loss = '0%, 3%@0.1s, 0%@4.5s' }}; {flow}"
        ),
        "--pcap",
    );
    let flow = &summary["flows"][0];
    assert!(number(flow, "/packets_lost") >= 5.0);
    assert_eq!(
        (
            &flow["repair"]["packets_lost_after_repair"],
            &flow["frames"]["decodable"]
        ),
        (&0.into(), &flow["frames"]["count"])
    );

    // The receiver stores no payloads, so its decoder is run again on what it captured.
    let (mut recovery, mut payloads) =
        (Recovery::new(rtpbed_common::wire::Ssrc(7)), BTreeMap::new());
    for datagram in datagrams(&std::fs::read(sandbox.path("r/flows/video/receiver.pcap")).unwrap())
    {
        let packets = match Packet::parse(datagram.clone()).unwrap() {
            Packet::Rtp(packet) if packet.ssrc.0 == 7 => {
                [recovery.on_source(&packet, datagram), vec![packet]].concat()
            }
            Packet::Rtp(packet) => recovery.on_repair(&packet),
            Packet::Rtcp(_) => continue,
        };
        payloads.extend(
            packets
                .into_iter()
                .map(|packet| (packet.sequence.0, packet.payload)),
        );
    }
    // RFC 6184: type 28 is a fragment, whose first has the start bit.
    let annex_b = payloads.values().flat_map(|payload| match payload[..] {
        [indicator, header, ..] if indicator & 31 == 28 && header >= 128 => {
            [&[0, 0, 0, 1, indicator & !31 | header & 31], &payload[2..]].concat()
        }
        [indicator, ..] if indicator & 31 == 28 => payload[2..].to_vec(),
        _ => [&[0, 0, 0, 1], &payload[..]].concat(),
    });
    sandbox.write("recovered.h264", Vec::from_iter(annex_b));
    if have("ffmpeg") {
        let hashes = |name| {
            let mut ffmpeg = Command::new("ffmpeg");
            let output = ffmpeg
                .args(["-v", "error", "-i"])
                .arg(sandbox.path(name))
                .args(["-f", "framemd5", "-"])
                .output();
            String::from_utf8(output.unwrap().stdout).unwrap()
        };
        let sent = hashes("r/flows/video/sent.h264");
        assert!(sent.lines().count() >= 150 && hashes("recovered.h264") == sent);
        let quality: serde_json::Value =
            serde_json::from_str(&sandbox.run("quality r --json")).unwrap();
        assert!(quality["frames_changed"] == 0 && number(&quality, "/frames") >= 150.0);
        assert_eq!(
            number(&quality, "/psnr_y_db/min"),
            number(&quality, "/sender/psnr_y_db/min")
        );
    }
}
