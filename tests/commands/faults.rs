//! What a run leaves when a process, the disk, the network or the machine fails it.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use rand::RngExt;
use rtpbed_common::Seed;
use serde_json::Value;

use crate::support::{Running, Sandbox, eventually, fields};

const STEADY: &str = "--controller fixed --source cbr --rate 1mbit --set circuit_breaker=report";

fn unix_time() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

fn problems(summary: &Value) -> String {
    assert_eq!(summary["health"]["ok"], false);
    summary["health"]["problems"].to_string()
}

/// Kills `victim` over a second after `log` has grown, and sees that the log holds all but its last second.
fn kill(sandbox: &Sandbox, victim: Running, log: &str) {
    let size = || sandbox.path(log).metadata().map_or(0, |file| file.len());
    eventually(|| size() > 0);
    let before = size();
    eventually(|| size() > before);
    sleep(Duration::from_millis(1_300));
    victim.signal(Signal::SIGKILL);
    let killed = unix_time();
    assert_eq!(victim.end().0, None);
    let missing = killed - sandbox.log(log).last().unwrap().time;
    assert!(missing < 1.0, "{missing} s are missing");
}

#[test]
fn a_killed_end_leaves_its_log_and_is_not_taken_for_loss() {
    for log in ["c/sent.log", "c/received.log"] {
        let sandbox = Sandbox::new();
        let (receiver, address) = sandbox.recv("127.0.0.1", "--out c");
        let sender = sandbox.spawn(&format!("send {address} {STEADY} --duration 100s --out c"));
        let (victim, other) = if log == "c/sent.log" {
            (sender, receiver)
        } else {
            (receiver, sender)
        };
        kill(&sandbox, victim, log);
        other.interrupt();
        let summary = sandbox.analyze("c");
        assert!(problems(&summary).contains("did not finish"));
        assert!(summary["flows"][0]["packets_received"].as_u64() > Some(20));
        assert_eq!(summary["flows"][0]["packets_lost"], 0, "{log}");
    }
}

/// What the links in `/proc/*/NAME` point to, by process.
fn of_each_process(name: &str) -> impl Iterator<Item = (PathBuf, PathBuf)> {
    let processes = Path::new("/proc").read_dir().unwrap().flatten();
    processes
        .filter_map(move |entry| Some((entry.path(), entry.path().join(name).read_link().ok()?)))
}

#[test]
fn a_killed_runner_leaves_its_logs_and_no_process_or_mount() {
    let sandbox = Sandbox::new();
    let mounts = || std::fs::read_to_string("/proc/self/mounts").unwrap();
    let has_ours = || of_each_process("cwd").any(|(_, folder)| folder == sandbox.path("."));
    let namespaces_before = mounts().matches("/netns/rtpbed").count();
    let run = sandbox.spawn("run --duration 100s --set forward.queue=9s --out r");
    assert!(has_ours());
    kill(&sandbox, run, "r/flows/video/sent.log");
    // A namespace lasts only while a process or a mount holds it.
    eventually(|| !has_ours());
    assert_eq!(mounts().matches("/netns/rtpbed").count(), namespaces_before);
    let summary = sandbox.analyze("r");
    assert!(problems(&summary).contains("did not finish"));
    assert_eq!(summary["cut_short"], true);
    assert_eq!(summary["flows"][0]["packets_lost"], 0);
}

#[test]
fn a_full_disk_ends_the_run_and_names_the_file() {
    let sandbox = Sandbox::new();
    let (_receiver, address) = sandbox.recv("127.0.0.1", "--out r");
    std::fs::create_dir(sandbox.path("s")).unwrap();
    std::os::unix::fs::symlink("/dev/full", sandbox.path("s/sent_frames.csv")).unwrap();
    let (code, said) = sandbox
        .spawn(&format!("send {address} --duration 100s --out s"))
        .end();
    assert_eq!(code, Some(1));
    assert!(said.contains("sent_frames.csv: No space left"), "{said}");
}

#[test]
fn a_stalled_disk_is_waited_for_aloud_and_leaves_no_hole() {
    let sandbox = Sandbox::new();
    let (receiver, address) = sandbox.recv("127.0.0.1", "--out r");
    std::fs::create_dir(sandbox.path("s")).unwrap();
    let pipe = sandbox.path("s/sent_frames.csv");
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut sender = sandbox.spawn(&format!("send {address} {STEADY} --duration 1s --out s"));
    sender.wait_for("waiting for the disk");
    let moved = sandbox.path("pipe");
    std::fs::hard_link(&pipe, &moved).unwrap();
    std::fs::remove_file(&pipe).unwrap();
    assert!(!std::fs::read(moved).unwrap().is_empty());
    sender.finish();
    receiver.interrupt();
    assert_eq!(
        fields(&sandbox.log("s/sent.log")),
        fields(&sandbox.log("r/received.log"))
    );
}

#[test]
fn a_run_that_is_stopped_and_resumes_goes_on_in_bad_health() {
    let sandbox = Sandbox::new();
    let run = sandbox.spawn("run --link relay --duration 5s --set forward.queue=9s --out r");
    eventually(|| sandbox.has_lines("r/flows/video/received.log"));
    run.signal(Signal::SIGSTOP);
    sleep(Duration::from_secs(1));
    run.signal(Signal::SIGCONT);
    let resumed = unix_time();
    run.finish();
    let [sent, received] =
        ["sent", "received"].map(|log| sandbox.log(&format!("r/flows/video/{log}.log")));
    assert_eq!(fields(&sent), fields(&received));
    assert!(sent.last().unwrap().time > resumed);
    assert!(problems(&sandbox.json("r/summary.json")).contains("ran late"));
}

#[test]
fn a_receiver_that_restarts_is_heard_again() {
    for feedback in ["ccfb", "twcc"] {
        let sandbox = Sandbox::new();
        let (first, address) = sandbox.recv("127.0.0.1", "--out first");
        let flags = format!("{STEADY} --feedback {feedback} --duration 100s --out s");
        let sender = sandbox.spawn(&format!("send {address} {flags}"));
        eventually(|| sandbox.has_lines("first/received.log"));
        drop(first);
        let restarted = unix_time();
        let _second = sandbox.spawn(&format!(
            "recv --listen {address} --duration 100s --out second"
        ));
        // A controller that never changes its mind has a row only for a report that tells it something new.
        eventually(|| {
            let rows =
                std::fs::read_to_string(sandbox.path("s/controller.csv")).unwrap_or_default();
            let times = rows
                .lines()
                .filter_map(|row| row.split(',').next()?.parse::<f64>().ok());
            times.filter(|time| *time > restarted).count() > 10
        });
        sender.interrupt();
    }
}

#[test]
fn every_controller_comes_back_after_an_outage_of_30_s() {
    let sandbox = Sandbox::new();
    let way = "rate = '1mbit'\ndelay = '50ms'\nqueue = '300ms'\nloss = '0%, 100%@20s, 0%@50s'";
    let scenario =
        format!("duration = '130s'\n[forward]\n{way}\n[backward]\n{way}\n[[flow]]\nsource = 'cbr'");
    sandbox.write("outage.toml", scenario);
    for controller in ["nada", "gcc", "scream", "tfrc", "vtfrc"] {
        sandbox.run(&format!(
            "run outage.toml --link sim --seed 1 --controller {controller} --out {controller}"
        ));
        let packets = sandbox.deliveries(controller, "video");
        let rate = |from: f64, to: f64| {
            let within = packets
                .iter()
                .filter(|packet| (from..to).contains(&packet.arrival));
            within.map(|packet| packet.bytes * 8.0).sum::<f64>() / (to - from)
        };
        assert_eq!(rate(21.0, 50.0), 0.0);
        assert!(
            rate(110.0, 130.0) > 700e3,
            "{controller}: {}",
            rate(110.0, 130.0)
        );
    }
}

#[test]
fn a_stream_that_crosses_the_wrap_of_its_timestamps_is_whole() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "s.toml",
        "[forward]\ndelay = '20ms'\n[[flow]]\nsource = 'cbr'\nfps = 5\nmax_rate = '150kbit'",
    );
    let timestamps = |seed: u32, seconds: u32| -> Vec<u32> {
        let out = format!("{seed}-{seconds}");
        sandbox.run(&format!(
            "run s.toml --link sim --seed {seed} --duration {seconds}s --out {out}"
        ));
        let log = sandbox.log(&format!("{out}/flows/video/received.log"));
        log.iter()
            .map(|line| line.fields.split('\t').nth(3).unwrap().parse().unwrap())
            .collect()
    };
    // The first timestamp is random, and one seed in 24 has it within 2,000 s of the wrap.
    let seconds_to_wrap = |seed| (seed, (u32::MAX - timestamps(seed, 1)[0]) / 90_000);
    let (seed, seconds) = (1..)
        .map(seconds_to_wrap)
        .find(|(_, seconds)| *seconds < 2_000)
        .unwrap();
    let all = timestamps(seed, seconds + 10);
    assert!(all[all.len() - 1] < all[0]);
    let flow = &sandbox.json(&format!("{seed}-{}/summary.json", seconds + 10))["flows"][0];
    assert_eq!(
        (&flow["packets_received"], &flow["packets_lost"]),
        (&all.len().into(), &0.into())
    );
    assert_eq!(flow["delay_ms"]["max"], 20.0);
    assert_eq!(flow["frames"]["decodable"], (seconds + 10) * 5);
}

#[test]
fn a_run_that_is_starved_of_cpu_has_bad_health() {
    let sandbox = Sandbox::new();
    // What this thread starts stays on its one processor, where the run gets a seventieth of the time.
    let mut one = CpuSet::new();
    one.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &one).unwrap();
    let run = sandbox.spawn(
        "run --link relay --controller fixed --set flow.video.rate=50mbit --duration 100s --out r",
    );
    eventually(|| sandbox.has_lines("r/flows/video/received.log"));
    let tasks = std::fs::read_dir(format!("/proc/{}/task", run.id())).unwrap();
    let threads = tasks.map(|task| task.unwrap().file_name());
    assert!(
        Command::new("renice")
            .args(["19", "-p"])
            .args(threads)
            .output()
            .unwrap()
            .status
            .success()
    );
    let began = unix_time();
    while unix_time() < began + 2.0 {
        std::hint::spin_loop();
    }
    run.interrupt();
    assert!(problems(&sandbox.json("r/summary.json")).contains("short of CPU"));
}

#[test]
fn a_hundred_thousand_junk_datagrams_leave_the_counts_right() {
    let sandbox = Sandbox::new();
    let (receiver, address) = sandbox.recv("127.0.0.1", "--out c");
    let sender = sandbox.spawn(&format!("send {address} {STEADY} --duration 100s --out c"));
    eventually(|| sandbox.has_lines("c/received.log"));
    let (stranger, mut rng) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Seed(1).rng("junk"));
    for count in 0..100_000 {
        let mut junk: Vec<u8> = (0..rng.random_range(2..80)).map(|_| rng.random()).collect();
        // Two thirds begin as video or as a sender report does.
        junk[..2].copy_from_slice(&[[0x80, 96], [0x80, 200], rng.random()][count % 3]);
        stranger.send_to(&junk, address).unwrap();
        if count % 50 == 0 {
            sleep(Duration::from_millis(1));
        }
    }
    sender.interrupt();
    receiver.interrupt();
    let (sent, received) = (sandbox.log("c/sent.log"), sandbox.log("c/received.log"));
    let real: HashSet<_> = fields(&sent).into_iter().collect();
    assert!(fields(&received).iter().all(|line| real.contains(line)));
    // On a busy machine the socket may overflow, and says so.
    let count = |key| sandbox.json("c/receiver.json")[key].as_u64().unwrap() as usize;
    assert!(sent.len() - received.len() <= count("socket_drops"));
    assert!(count("ignored_datagrams") + count("socket_drops") >= 100_000);
    let flows = &sandbox.json("c/summary.json")["flows"];
    assert_eq!(
        (&flows[0]["packets_received"], &flows[1]),
        (&received.len().into(), &Value::Null)
    );
}
