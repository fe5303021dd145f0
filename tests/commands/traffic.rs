//! Audio and cross traffic.

use serde_json::Value;

use crate::bad_input::assert_refused;
use crate::support::{Sandbox, fields};

/// Runs the flows `flows` through 10 Mbit/s with a round trip of 20 ms.
fn run(flows: &str, flags: &str) -> (Sandbox, Value) {
    let sandbox = Sandbox::new();
    sandbox.write(
        "s.toml",
        format!("[forward]\nrate = '10mbit'\ndelay = '10ms'\nqueue = '50ms'\n{flows}"),
    );
    sandbox.run(&format!("run s.toml --seed 1 --out r {flags}"));
    let summary = sandbox.json("r/summary.json");
    (sandbox, summary)
}

fn number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is no number"))
}

#[test]
fn audio_and_udp_keep_their_rates_and_timelines() {
    let flows = "[[flow]]\nkind = 'audio'\ncount = 3\nstagger = '1s'\npause = '4s-6s'\n[[flow]]\nkind = 'udp'\nrate = '0, 1.2mbit@2s, 2.4mbit@5s, 0@8s'";
    let (sandbox, _) = run(flows, "--link sim --duration 10s");
    for (name, seconds) in [("audio-1", 8), ("audio-3", 6)] {
        let log = sandbox.log(&format!("r/flows/{name}/received.log"));
        assert!(
            log.len() == seconds * 50 && log.iter().all(|line| line.bytes == 50.0),
            "{name}"
        );
    }
    // 100 and then 200 packets of 1,500 IP bytes a second, each for three seconds.
    let packets = sandbox.deliveries("r", "udp");
    assert!(packets.len() == 900 && packets[0].arrival > 2.0 && packets[0].bytes == 1_460.0);
}

#[test]
fn quic_stands_in_for_tcp_in_virtual_time_and_repeats_exactly() {
    let flows = "[[flow]]\n[[flow]]\nkind = 'tcp'\ncount = 2\n[[flow]]\nkind = 'web'\n[[flow]]\nkind = 'quic'\ntransfers = 'short'";
    let (sandbox, summary) = run(flows, "--link sim --duration 10s");
    assert!(
        summary["notes"][0]
            .as_str()
            .unwrap()
            .contains("stands in for TCP")
    );
    assert!(number(&summary["links"][0]["carried_ratio"]) > 0.95);
    let (again, _) = run(flows, "--link sim --duration 10s");
    let log = "r/flows/video/received.log";
    assert!(fields(&sandbox.log(log)) == fields(&again.log(log)));
}

/// One group of 30 transfers of 40 KB, whose idle time outlasts the run.
const ONE_GROUP: &str = "[[flow]]\nkind = 'tcp'\ntransfers = 'short'\nmin_size = '40KB'\nmax_size = '40KB'\nidle = '24h'\ncongestion = 'reno'";

#[test]
fn short_transfers_deliver_every_byte_through_loss() {
    let (_, summary) = run(ONE_GROUP, "--link sim --duration 30s --set forward.loss=3%");
    let flow = &summary["flows"][0];
    assert_eq!(flow["bytes_received"], 30 * 40_000);
    assert!(number(&flow["transport"]["retransmitted_packets"]) > 10.0);
}

#[test]
fn kernel_tcp_delivers_every_byte_and_reports_the_kernels_counts() {
    let (sandbox, summary) = run(ONE_GROUP, "--duration 8s --set forward.queue=5s");
    if summary["link"] == "relay" {
        return crate::support::skip("this machine makes no namespaces");
    }
    let flow = &summary["flows"][0];
    assert_eq!(
        (&flow["bytes_received"], &flow["controller"]),
        (&(30 * 40_000).into(), &"reno".into())
    );
    assert!(
        number(&flow["bytes_sent"]) >= 30.0 * 40_000.0 && number(&flow["rtt_ms"]["min"]) >= 20.0
    );
    assert!(
        sandbox.json("r/run.json")["notes"]
            .as_array()
            .unwrap()
            .is_empty()
    );
}

#[test]
fn what_the_stand_in_for_tcp_offers_is_what_a_link_without_drops_carries() {
    let (_, summary) = run(ONE_GROUP, "--link sim --duration 5s --set forward.queue=5s");
    let link = &summary["links"][0];
    assert_eq!(link["queue_drops"], 0);
    assert!((number(&link["offered_ratio"]) / number(&link["carried_ratio"]) - 1.0).abs() < 1e-3);
}

#[test]
fn quic_heeds_classic_marks_and_refuses_l4s() {
    let flow = "aqm = 'codel'\n[[flow]]\nkind = 'quic'\necn = 'classic'";
    let (sandbox, summary) = run(flow, "--link sim --duration 10s");
    assert!(number(&summary["links"][0]["marks"]) > 0.0);
    let line = "run s.toml --link sim --set flow.quic.ecn=l4s";
    assert_refused(&sandbox, line, "takes `off` or `classic`");
}

#[test]
fn idle_cross_flows_are_not_starved_and_do_not_hide_the_video() {
    let flows = "[[flow]]\ncontroller = 'fixed'\nrate = '1mbit'\n[[flow]]\nkind = 'udp'\nrate = '0, 500kbit@5s'\n[[flow]]\nkind = 'udp'\nrate = '0'\ncount = 12";
    let (sandbox, summary) = run(flows, "--link sim --duration 10s");
    let ratio = &summary["links"][0]["fairness"][0]["cross_ratio"];
    assert!(
        ratio["count"] == 5 && (number(&ratio["mean"]) - 2.0).abs() < 0.4,
        "{ratio}"
    );
    assert!(
        sandbox
            .read("r/report.html")
            .contains("median of 13 other flows")
    );
}

#[test]
fn a_flow_that_falls_silent_does_not_cut_the_run_short() {
    for flow in [ONE_GROUP, "[[flow]]\nkind = 'udp'\nrate = '1mbit, 0@1s'"] {
        let (_, summary) = run(flow, "--link sim --duration 5s");
        assert!(
            summary["cut_short"] == false && summary["to_s"] == 5.0,
            "{flow}"
        );
    }
}

#[test]
fn an_endless_transfer_that_nothing_holds_back_is_refused_or_can_be_interrupted() {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", "[[flow]]\nkind = 'tcp'");
    assert_refused(&sandbox, "run s.toml --link sim", "needs a rate");
    assert_refused(&sandbox, "suite s.toml --link sim", "needs a rate");
    sandbox.run("run s.toml --link sim --duration 1s --set flow.1.start=2s --out late");
    // Until the first second is over, no time passes however much is sent.
    let mut running = sandbox.spawn("run s.toml --link sim --set forward.delay=0s,1ms@1s --out r");
    running.wait_for("running ");
    std::thread::sleep(std::time::Duration::from_millis(200));
    running.signal(nix::sys::signal::Signal::SIGTERM);
    running.finish();
    assert_eq!(sandbox.json("r/summary.json")["cut_short"], true);
}
