//! Mistakes get one line and exit code 2, and cost no results.

use crate::support::{Sandbox, fields};

#[track_caller]
pub(crate) fn assert_refused(sandbox: &Sandbox, line: &str, expected: &str) {
    let output = sandbox.output(line);
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(
        (output.status.code(), said.lines().count()),
        (Some(2), 1),
        "{line}: {said}"
    );
    assert!(said.contains(expected), "{line}: {said}");
    assert!(
        !sandbox.path("rtpbed-results").exists(),
        "{line} left a folder"
    );
}

#[test]
fn bad_flags_are_named() {
    let sandbox = Sandbox::new();
    for (line, expected) in [
        ("run --lnk sim", "'--lnk'"),
        (
            "run --duration 30",
            "--duration 30: duration: `30` is not a time",
        ),
        ("run --controller nado", "`nado` is not one of nada"),
        (
            "run --set forward.dlay=1ms",
            "the nearest known key is `delay`",
        ),
        (
            "run --set flow.video.min_rate=2mbit",
            "min_rate, 2mbit, is above max_rate",
        ),
        ("run --set flow.video.nada.kappa=-1", "kappa: -1 is outside"),
        ("run --set flow.video.name=../up", "it names a folder"),
        ("run --trace nowhere", "nowhere: cannot read this folder"),
        ("run nothing.toml", "nothing.toml: no such file"),
        ("send", "<HOST:PORT>"),
        ("send 127.0.0.1", "not a usable HOST:PORT"),
        ("send 127.0.0.1:9 --set mtu=20", "mtu: 20B is outside"),
        (
            "send 127.0.0.1:9 --feedback twcc --ecn l4s",
            "cannot report ECN marks",
        ),
        ("recv --listen 5004", "--listen"),
        ("frames --rate 0", "rate: 0bit is outside"),
    ] {
        assert_refused(&sandbox, line, expected);
    }
}

#[test]
fn an_unknown_key_gets_the_full_key_or_no_suggestion() {
    let sandbox = Sandbox::new();
    for (line, expected) in [
        ("run --set loss=1%", "key is `forward.loss`"),
        ("run --set dealy=1ms", "key is `forward.delay`"),
        ("run --set max_rate=1mbit", "key is `flow.video.max_rate`"),
        ("run --set flow.video.xref=1ms", "key is `nada.xref`"),
        (
            "suite default --vary max_rate=1mbit,2mbit",
            "key is `flow.video.max_rate`",
        ),
        ("send 127.0.0.1:9 --set flow.video.fps=10", "key is `fps`"),
        ("run --set zebra=1", "unknown key `zebra`\n"),
        ("run zebra", "`rtpbed scenarios` lists"),
    ] {
        assert_refused(&sandbox, line, expected);
    }
}

#[test]
fn a_bad_scenario_is_named_by_its_line() {
    let sandbox = Sandbox::new();
    for (text, expected) in [
        (
            "[[flow]]\nmax_rat = '1mbit'",
            "s.toml:2: unknown key `max_rat`; the nearest known key is `max_rate`",
        ),
        (
            "[[flow]]\n[forward]\nloss = 0.01",
            "s.toml:3: loss: `0.01` is not a percentage",
        ),
        (
            "[[flow]]\nname = 'a'\n[[flow]]\nname = 'a'",
            "s.toml:4: name: two flows",
        ),
        ("duration\u{a0}= '1s'", "a space that is not ASCII"),
        (
            "[[flow]]\nprograms = '/dev/null'",
            "/dev/null: sender: a command flow needs",
        ),
        ("duration = 30s", "s.toml:1: "),
        ("", "s.toml: a scenario has 1 to"),
    ] {
        sandbox.write("s.toml", text);
        assert_refused(&sandbox, "run s.toml --link sim", expected);
    }
}

#[test]
fn a_scenario_past_a_limit_is_refused() {
    let sandbox = Sandbox::new();
    let keys = |count| String::from_iter((0..count).map(|n| format!("a_long_key_{n} = 1\n")));
    let steps = String::from_iter((1..=32).map(|n| format!(", 90p@{n}s")));
    for (text, expected) in [
        ("\n".repeat(1_000_001), "larger than 1000000 bytes"),
        (keys(2_001), "s.toml:2001: a table has at most 2000 keys"),
        ("[[check]]\n".repeat(2_001), "a list has at most 2000"),
        (
            format!("description = '{}'", "x".repeat(100_001)),
            "s.toml:1: a value has at most",
        ),
        (
            format!("[defaults.video]\n{}", keys(2_000)),
            "s.toml:1: defaults: ",
        ),
        (format!("a = {}", "[".repeat(50_000)), "s.toml:1: "),
        ("extends = 's.toml'".into(), "and no circle"),
        ("duration = '25h'".into(), "is outside 1ms to 86400s"),
        ("[[flow]]\ncount = 600\n".repeat(2), "at most 1000 flows"),
        (
            format!("[[flow]]\nresolution = '90p{steps}'"),
            "at most 32 steps",
        ),
        (format!("duration = '{}'", "x".repeat(9_000)), "x [...] x"),
    ] {
        sandbox.write("s.toml", text);
        assert_refused(&sandbox, "run s.toml --link sim", expected);
    }
}

#[test]
fn a_file_without_end_is_refused() {
    let sandbox = Sandbox::new();
    for line in [
        "run /dev/zero",
        "run --link sim --controller command:/dev/zero",
        "run --link sim --set forward.loss_trace=/dev/zero",
        "analyze /dev/zero",
        "recv --listen 127.0.0.1:0 --cert /dev/zero --key /dev/zero",
    ] {
        assert_refused(&sandbox, line, "/dev/zero:1: the line is longer than");
    }
}

#[test]
fn a_run_with_a_long_schedule_can_be_read_again() {
    let sandbox = Sandbox::new();
    let steps = String::from_iter((1..2_000).map(|n| format!(",\n{n}kbit@{n}s")));
    let text = format!("duration = '1s'\nforward.rate = \'\'\'1mbit{steps}\'\'\'\n[[flow]]");
    sandbox.write("s.toml", text);
    sandbox.run("run s.toml --link sim --out r");
    assert_eq!(sandbox.analyze("r")["links"][0]["capacity_bps"]["max"], 1e6);
}

#[test]
fn a_scenario_saved_by_notepad_gives_the_same_run() {
    let sandbox = Sandbox::new();
    let text = "duration = \"2s\" # café\n[forward]\nrate = \"300 kbit/s\"\n[[flow]]\n";
    let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    sandbox.write("clean.toml", text);
    sandbox.write(
        "saved.toml",
        saved
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    let [clean, saved] = ["clean", "saved"].map(|name| {
        sandbox.run(&format!("run {name}.toml --link sim --seed 1 --out {name}"));
        sandbox.log(&format!("{name}/flows/video/received.log"))
    });
    assert_eq!(fields(&clean), fields(&saved));
}

#[test]
fn results_are_never_written_over() {
    let sandbox = Sandbox::new();
    sandbox.run("run --link sim --duration 1s --out r");
    let before = sandbox.read("r/flows/video/sent.log");
    for line in [
        "run --link sim --out r",
        "send 127.0.0.1:9 --out r",
        "send 127.0.0.1:9 --out r/flows/video",
    ] {
        assert_refused(&sandbox, line, "already holds results");
    }
    assert_eq!(sandbox.read("r/flows/video/sent.log"), before);
}

#[test]
fn a_key_that_has_no_effect_is_warned_of_once() {
    let sandbox = Sandbox::new();
    let warnings = |flags: &str| {
        let output = sandbox.output(&format!("run --link sim --duration 100ms {flags}"));
        assert!(output.status.success(), "{flags}");
        let said = String::from_utf8(output.stderr).unwrap();
        Vec::from_iter(
            said.lines()
                .filter(|line| line.contains("no effect"))
                .map(str::to_owned),
        )
    };
    sandbox.write("jitter.toml", "forward.jitter_std = '9ms'\n[[flow]]");
    sandbox.write("audio.toml", "[[flow]]\nkind = 'audio'");
    sandbox.write(
        "tcp.toml",
        "forward.rate = '1mbit'\n[[flow]]\nkind = 'tcp'\ntransfers = 'long'",
    );
    for (flags, reason) in [
        ("jitter.toml", "set `jitter`"),
        ("audio.toml --controller gcc", "audio.toml has none"),
        ("--set backward.queue=1ms", "no queue forms"),
        ("--set defaults.tcp.congestion=reno", "no flow is tcp"),
        (
            "--controller gcc --set flow.1.gcc.filter=trendline --set flow.1.gcc.chi=0.1",
            "`trendline`",
        ),
        ("--controller gcc --set flow.1.nada.xref=1ms", "`gcc`"),
        (
            "tcp.toml --set flow.1.idle=1s",
            "where `transfers` is `long`",
        ),
        ("--set flow.1.sigma_b=0.5", "`laplacian`"),
        (
            "rfc8867-5.4 --set defaults.video.repair_window=1s",
            "`nack` is off",
        ),
    ] {
        let said = warnings(flags);
        assert!(
            said.len() == 1 && said[0].contains(reason),
            "{flags}: {said:?}"
        );
    }
    assert_eq!(warnings("jitter.toml --set forward.jitter=none"), [""; 0]);
    assert_eq!(warnings("--set flow.1.nada.xref=1ms"), [""; 0]);
}

#[test]
fn a_run_in_which_no_flow_starts_says_so() {
    let table = Sandbox::new().run("run --link sim --duration 1s --set flow.video.start=5s");
    assert!(
        table.contains("no flow starts") && !table.contains("cut short"),
        "{table}"
    );
}
