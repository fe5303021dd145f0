//! The limit on open files, and what the messages of a run say.

use std::net::UdpSocket;
use std::process::Command;

use crate::support::{Running, Sandbox, eventually};

/// `rtpbed` with `line`, allowed `files` descriptors.
fn limited(sandbox: &Sandbox, files: u32, line: &str) -> Command {
    let mut shell = Command::new("sh");
    let script = format!("ulimit -n {files} && exec \"$0\" {line}");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_rtpbed")]);
    shell.current_dir(sandbox.path(""));
    shell
}

#[test]
fn a_run_with_too_many_flows_is_refused_and_the_limit_that_it_names_is_enough() {
    let sandbox = Sandbox::new();
    let lossy = "forward.loss = '10%'\n[[flow]]\nnack = true\necn = 'classic'";
    for (link, count) in [("sim", 500), ("relay", 40)] {
        sandbox.write("s.toml", format!("{lossy}\ncount = {count}"));
        let line = format!("run s.toml --link {link} --seed 1 --duration 2s --out {link}");
        let output = limited(&sandbox, 256, &line).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(2) && said.contains("ulimit -n"),
            "{said}"
        );
        assert!(!sandbox.path(link).exists());
        if link == "relay" {
            let needed = said
                .split("about ")
                .nth(1)
                .unwrap()
                .split(' ')
                .next()
                .unwrap();
            let output = limited(&sandbox, needed.parse().unwrap(), &line)
                .output()
                .unwrap();
            assert!(
                output.status.success(),
                "{}",
                String::from_utf8_lossy(&output.stderr)
            );
        }
    }
}

#[test]
fn a_receiver_short_of_descriptors_turns_newcomers_away_and_goes_on() {
    let sandbox = Sandbox::new();
    let line = "recv --listen 127.0.0.1:0 --per-sender --duration 120s --out r";
    let mut receiver = Running::start(limited(&sandbox, 98, line));
    let address = receiver.wait_for("listening on ");
    let senders = Vec::from_iter((0..40).map(|_| UdpSocket::bind("127.0.0.1:0").unwrap()));
    let send = |index: usize, sequence: u8| {
        let packet = [
            0x80,
            96,
            0,
            sequence,
            0,
            0,
            0,
            sequence,
            0,
            0,
            1,
            index as u8,
            0,
        ];
        senders[index].send_to(&packet, &address).unwrap();
    };
    for index in 0..senders.len() {
        (1..=2).for_each(|sequence| send(index, sequence));
    }
    send(0, 3);
    let port = senders[0].local_addr().unwrap().port();
    let log = format!("r/000001-127.0.0.1-{port}/received.log");
    eventually(|| sandbox.has_lines(&log) && sandbox.read(&log).lines().count() == 3);
    let said = receiver.interrupt();
    assert!(
        said.contains("the 10 senders that `ulimit -n` allows"),
        "{said}"
    );
    assert_eq!(sandbox.path("r").read_dir().unwrap().count(), 10 + 1);
}

#[test]
fn a_receiver_listens_on_a_name() {
    let sandbox = Sandbox::new();
    let (receiver, address) = sandbox.recv("localhost", "--out r");
    assert!(address.ip().is_loopback());
    sandbox.run(&format!(
        "send localhost:{} --duration 300ms --out s",
        address.port()
    ));
    receiver.interrupt();
    assert!(sandbox.has_lines("r/received.log"));
}

#[test]
fn a_circuit_breaker_names_its_flow() {
    let line = "run --link sim --seed 1 --set backward.loss=100% --set flow.1.name=camera";
    let said = String::from_utf8(Sandbox::new().output(line).stderr).unwrap();
    assert!(said.contains("tripped for the flow `camera`"), "{said}");
}

#[test]
fn a_fit_says_that_its_scale_is_capped_and_the_times_are_bunched() {
    let sandbox = Sandbox::new();
    // Six frames at a time: five intervals are 1 below the mean and one is 5 above, so the scale is 10/6.
    let frame = |n: u32| format!("{n}\tP\t1000\t1\t{:.3}\n", f64::from(n / 6) * 0.2);
    sandbox.write("bursts.st", String::from_iter((0..621).map(frame)));
    let fit: serde_json::Value =
        serde_json::from_str(&sandbox.run("trace fit bursts.st --json")).unwrap();
    assert_eq!(fit["keys"]["scale_t"], 1.0);
    let said = String::from_utf8(sandbox.output("trace fit bursts.st").stderr).unwrap();
    assert!(
        said.contains("scale_t is capped at 1, the model's maximum; the trace's is 1.667"),
        "{said}"
    );
    assert!(said.contains("bunched: 83 %"), "{said}");
}
