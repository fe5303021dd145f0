//! Two hosts, a receiver that stays up, RTP over QUIC, and other people's programs.

mod chromium;
mod clocks;
mod gstreamer;
mod programs;
mod quic;
mod server;
mod ssh;
mod stock;
#[allow(dead_code, unused_imports)]
#[path = "../commands/support.rs"]
mod support;
mod tcp;

use std::process::Command;

use support::{Running, Sandbox};

/// Whether `probe` succeeds. If not, the test is skipped for lack of `what`.
fn can(what: &str, probe: &mut Command) -> bool {
    let works = probe.output().is_ok_and(|output| output.status.success());
    if !works {
        support::skip(format!("there is no {what}"));
    }
    works
}

/// Whether the shell commands `probe` succeed in new namespaces.
fn in_namespaces(what: &str, probe: &str) -> bool {
    let probe = format!("PATH=$PATH:/usr/sbin:/sbin; ip link set lo up && {probe}");
    can(
        what,
        Command::new("unshare").args(["-Urnm", "sh", "-c", &probe]),
    )
}

fn has_namespaces() -> bool {
    in_namespaces("way to make namespaces", "true")
}

/// Starts a relay to `to`, and gives its port.
fn relay(sandbox: &Sandbox, to: &str, flags: &str) -> (Running, String) {
    let mut relay = sandbox.spawn(&format!("relay --listen 127.0.0.1:0 --to {to} {flags}"));
    let port = relay
        .wait_for("relaying 127.0.0.1:")
        .split(' ')
        .next()
        .unwrap()
        .to_owned();
    (relay, port)
}

fn number(json: &serde_json::Value) -> f64 {
    json.as_f64()
        .unwrap_or_else(|| panic!("{json} is not a number"))
}

/// The cells of one column of a CSV file, which may still be being written.
fn column(csv: &str, name: &str) -> Vec<String> {
    let lines = csv
        .split_inclusive('\n')
        .filter_map(|line| line.strip_suffix('\n'));
    let mut rows = lines.map(|line| line.split(','));
    let place = rows
        .next()
        .map_or(0, |mut header| header.position(|own| own == name).unwrap());
    rows.map(|mut row| row.nth(place).unwrap().to_owned())
        .collect()
}

fn numbers(csv: &str, name: &str) -> Vec<f64> {
    column(csv, name)
        .iter()
        .map(|cell| cell.parse().unwrap())
        .collect()
}
