//! A suite reuses a cell only if all that shaped it is unchanged.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::bad_input::assert_refused;
use crate::support::Sandbox;

const SUITE: &str = "suite s.toml --link sim --duration 1s --out s";

fn plugin(bps: u32) -> String {
    format!(
        "#!/bin/sh\nwhile read -r line; do echo '{{\"protocol\": 1, \"target_bps\": {bps}}}'; done\n"
    )
}

/// Runs a suite of one cell, and tells whether the cell ran.
#[track_caller]
fn ran(command: &mut Command) -> bool {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{said}");
    said.contains("running 1 of 1 cells")
}

#[test]
fn a_change_to_any_file_that_a_cell_reads_runs_it_again() {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("ladder")).unwrap();
    let files = [
        ("s.toml", "extends = 'base.toml'\n[[flow]]\ntrace = 'ladder'\ncontroller = 'exec:./my.sh --model=a.bin b.bin'\nexec.timeout = '60s'\n".to_owned()),
        ("base.toml", "forward.trace = 'link.txt'\n".to_owned()),
        ("link.txt", "5\n10\n".to_owned()),
        ("ladder/a_360p_500.txt", String::from_iter((0..60).map(|n| format!("{n} P 0 0 2000\n")))),
        ("my.sh", plugin(500_000)),
        ("a.bin", "1".to_owned()),
        ("b.bin", "2".to_owned()),
    ];
    files
        .iter()
        .for_each(|(name, text)| sandbox.write(name, text));
    std::fs::set_permissions(sandbox.path("my.sh"), PermissionsExt::from_mode(0o755)).unwrap();
    let ran = |flags| ran(&mut sandbox.command(&format!("{SUITE} {flags}")));
    assert!(ran(""));
    for (name, text) in &files {
        sandbox.write(name, text);
        assert!(!ran(""), "{name} was only saved again");
        sandbox.write(name, format!("{text}\n"));
        assert!(ran(""), "{name}");
    }
    assert!(ran("--fresh"));
    assert!(ran("--set forward.delay=1ms"));
    assert_eq!(
        sandbox.path("s/replaced").read_dir().unwrap().count(),
        files.len() + 2
    );
    assert_refused(
        &sandbox,
        &format!("{SUITE} --no-replace"),
        "results of other settings",
    );
}

#[test]
fn a_plug_in_that_now_crashes_does_not_keep_its_pass() {
    let sandbox = Sandbox::new();
    let check = "[[check]]\nmetric = 'loss_ratio'\nflow = 'video'\nmax = 1";
    sandbox.write(
        "s.toml",
        format!("[[flow]]\ncontroller = 'exec:sh my.sh'\nexec.timeout = '60s'\n{check}"),
    );
    sandbox.write("my.sh", plugin(500_000));
    sandbox.run(&format!("{SUITE} --check"));
    sandbox.write("my.sh", "exit 1");
    assert_eq!(
        sandbox.output(&format!("{SUITE} --check")).status.code(),
        Some(1)
    );
    assert_eq!(sandbox.json("s/suite.json")["verdict"], "error");
}

#[test]
fn another_binary_runs_the_cells_again_and_a_copy_does_not() {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", "[[flow]]");
    assert!(ran(&mut sandbox.command(SUITE)));
    // A shell writes the copies: a file that this process had open for writing could be busy when it is run.
    let with = |tail: &str| {
        let script = format!("cp \"$0\" other && printf '{tail}' >> other && ./other {SUITE}");
        let mut shell = Command::new("sh");
        ran(shell
            .args(["-c", &script, env!("CARGO_BIN_EXE_rtpbed")])
            .current_dir(sandbox.path("")))
    };
    assert!(!with(""));
    assert!(with("x"));
}

#[test]
fn cells_without_a_record_of_their_inputs_are_collected_but_not_reused() {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", "[[flow]]");
    let table = sandbox.run(SUITE);
    std::fs::remove_file(sandbox.path("s/s_seed1/inputs.json")).unwrap();
    assert_eq!(sandbox.run("suite --collect s"), table);
    assert!(ran(&mut sandbox.command(SUITE)));

    std::fs::create_dir(sandbox.path("old")).unwrap();
    let stored = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/format-1");
    std::os::unix::fs::symlink(stored, sandbox.path("old/cell")).unwrap();
    assert!(sandbox.run("suite --collect old").contains("1 cell on "));
}

#[test]
fn cells_left_from_another_command_are_warned_of() {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", "[[flow]]");
    sandbox.run(&format!("{SUITE} --repeat 3"));
    let said = String::from_utf8(sandbox.output(SUITE).stderr).unwrap();
    assert!(said.contains("s holds other cells too (2)"), "{said}");
}
