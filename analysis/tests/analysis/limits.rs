//! Input past each stated limit.

use rtpbed_analysis::Input;
use serde_json::json;

use crate::support::{Files, gzip, log, mentions, refusal, steady};

/// The header of a pcap file of raw IP.
const PCAP: [u32; 6] = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101];

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

#[test]
fn what_never_ends_is_refused() {
    let files = Files::new();
    let refused = |content: Vec<u8>| refusal(&files.received(content));
    mentions(
        refused(vec![b'\n'; 1_100_000]),
        "in:1000001: 1000000 lines or blocks in a row",
    );
    mentions(
        refused([words(&PCAP), vec![0; 17_000_000]].concat()),
        "1000000 lines or blocks in a row",
    );
    mentions(
        refused(b"1 0 1 0 0 0 0\n".repeat(1_100_000)),
        "in:1000001: 1000001 records within 0ns",
    );
    mentions(
        refused(vec![0; 20_000]),
        "in:1: the line is longer than 16384 bytes",
    );
    let capacity = files.write("capacity", "\n".repeat(1_000_001));
    let input = Input {
        capacity: Some(capacity.display().to_string()),
        ..files.received(log(&steady(1, 100, 1)))
    };
    mentions(
        refusal(&input),
        "capacity: the file has more than 1000000 lines",
    );
}

#[test]
fn a_gzip_bomb_is_refused() {
    let files = Files::new();
    let comments = format!("#{}\n", " ".repeat(9_999)).repeat(100);
    let frames = [words(&[0, 0, 10_000, 10_000]), vec![0; 10_000]]
        .concat()
        .repeat(100);
    for (head, body) in [(Vec::new(), comments.into_bytes()), (words(&PCAP), frames)] {
        let bomb = [gzip(&head), gzip(&body).repeat(1_000)].concat();
        mentions(
            refusal(&files.received(bomb)),
            "it unpacks to more than 200 times its size",
        );
    }
}

#[test]
fn a_manifest_that_no_run_has_is_refused() {
    let files = Files::simple_run(|_| Some(50));
    let many = Vec::from_iter((0..1_001).map(|n| json!({"name": n.to_string()})));
    for (flows, cause) in [
        (json!(many), "run.json: a run has at most 1000 flows"),
        (
            json!([{"name": "v"}, {"name": "v"}]),
            "two flows are called `v`",
        ),
        (json!([{"name": "../v"}]), "`../v` is not the name"),
    ] {
        files.manifest(flows, json!([]));
        mentions(refusal(&files.folder()), cause);
    }
    files.write("run.json", "{}");
    mentions(refusal(&files.folder()), "run.json: it has no start_s");
}
