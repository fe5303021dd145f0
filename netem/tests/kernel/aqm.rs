//! The model's queues beside the kernel's own, under CUBIC from iperf3. This gives the table in
//! `docs/links.md`: `scripts/test-netem.sh --ignored --nocapture aqm::`.

use std::process::{Command, Stdio};
use std::thread::sleep;

use rtpbed_netem::End;

use crate::Kind;
use crate::support::*;

const SECONDS: usize = 50;
const WARM_UP: usize = 20;
const BPS: f64 = 5e6;

/// The mean queue in milliseconds, and the link's utilization.
fn standing_queue(kind: Kind, keys: &str) -> Option<(f64, f64)> {
    let (mut backend, records) =
        kind.build(&format!("[forward]; rate='{BPS}bit'; delay='20ms'; {keys}"))?;
    let iperf3 = |end, arguments: &str| {
        let mut command = Command::new("iperf3");
        command.args(arguments.split(' ')).stdout(Stdio::null());
        backend.site(0, end).confine(&mut command);
        command
    };
    let sink = backend.site(0, End::Sink).ip();
    let mut client = iperf3(
        End::Source,
        &format!("-c {sink} -C cubic -P 4 -t {SECONDS}"),
    );
    let mut server = iperf3(End::Sink, "-s -1").spawn().unwrap();
    sleep(ms(3_000));
    backend
        .start(records.clock.now(), records.folder())
        .unwrap();
    assert!(client.status().unwrap().success());
    server.wait().unwrap();
    backend.finish().unwrap();
    let rows = &records.rows()[WARM_UP * 10..SECONDS * 10];
    let queues: Vec<f64> = rows
        .iter()
        .map(|row| row.queue_bytes.as_f64() * 8e3 / BPS)
        .collect();
    let (first, last) = (&rows[0], &rows[rows.len() - 1]);
    Some((
        mean(&queues),
        ((last.sent_bytes - first.sent_bytes) / (last.time - first.time)).bps() / BPS,
    ))
}

fn compare(keys: &str) {
    if !rtpbed_test_support::have("iperf3") {
        return;
    }
    let results = [Kind::Netem, Kind::Userspace].map(|kind| standing_queue(kind, keys));
    let [
        Some((kernel, kernel_utilization)),
        Some((model, model_utilization)),
    ] = results
    else {
        return;
    };
    println!(
        "{keys}: kernel {kernel:.1} ms at {kernel_utilization:.3} of the link, model {model:.1} ms at {model_utilization:.3}"
    );
    assert_near(model, kernel, kernel * 0.2);
    assert_near(model_utilization, kernel_utilization, 0.03);
}

#[test]
#[ignore = "slow; scripts/test.sh --full runs it"]
fn codel() {
    compare("aqm='codel'");
}

#[test]
#[ignore = "slow; scripts/test.sh --full runs it"]
fn fq_codel() {
    compare("aqm='fq_codel'");
}

#[test]
#[ignore = "slow; scripts/test.sh --full runs it"]
fn pie() {
    // The kernel rounds the interval up to its clock's tick.
    compare("aqm='pie'; interval='16ms'");
}

#[test]
#[ignore = "slow; scripts/test.sh --full runs it"]
fn red() {
    compare("aqm='red'; red_gentle=false; red_adaptive=false");
}
