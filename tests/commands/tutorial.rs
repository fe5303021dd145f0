//! `docs/tutorial.md`, followed as a reader follows it.
//!
//! Set `RTPBED_UPDATE_EXPECTED` to write the real output into the page, and review its diff.

use std::path::Path;
use std::process::Command;

use crate::support::{Sandbox, have};

const FENCE: &str = "```";
const PROMPT: &str = "$ ";
const SHOW_EXIT_CODE: &str = "echo $?";

/// Runs the commands of a `console` block, and gives the block with their real standard output.
fn replay(sandbox: &Sandbox, block: &str) -> String {
    let binaries = Path::new(env!("CARGO_BIN_EXE_rtpbed")).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    let mut commands = block
        .lines()
        .filter_map(|line| line.strip_prefix(PROMPT))
        .peekable();
    let mut transcript = String::new();
    while let Some(command) = commands.next() {
        let output = Command::new("sh")
            .args(["-c", command])
            .env("PATH", &path)
            .current_dir(sandbox.path(""))
            .output()
            .unwrap();
        let stdout = String::from_utf8(output.stdout).unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        transcript += &format!("{PROMPT}{command}\n{stdout}");
        if commands.next_if_eq(&SHOW_EXIT_CODE).is_some() {
            let code = output.status.code().unwrap();
            transcript += &format!("{PROMPT}{SHOW_EXIT_CODE}\n{code}\n");
        } else {
            assert!(output.status.success(), "{command}: {stderr}");
        }
        // The page leaves standard error out, so nothing there may matter to a reader.
        assert!(!stderr.contains("WARN"), "{command}: {stderr}");
    }
    transcript
}

/// The name in "Save this as `NAME`:", with which `prose` must end.
fn file_name(prose: &str) -> &str {
    let rest = prose.rsplit_once("Save this as `").map(|(_, rest)| rest);
    rest.and_then(|rest| rest.trim_end().strip_suffix("`:"))
        .unwrap_or_else(|| panic!("no file is named for the block after: {prose}"))
}

#[test]
fn its_commands_print_what_it_shows() {
    if !have("python3") {
        return;
    }
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/tutorial.md");
    let page = std::fs::read_to_string(&path).unwrap();
    let sandbox = Sandbox::new();
    // Prose and blocks alternate.
    let shown = Vec::from_iter(page.split(FENCE));
    let mut real = Vec::from_iter(shown.iter().map(|part| (*part).to_owned()));
    for at in (1..shown.len()).step_by(2) {
        match shown[at].split_once('\n').unwrap() {
            ("console", block) => real[at] = format!("console\n{}", replay(&sandbox, block)),
            (_, content) => sandbox.write(file_name(shown[at - 1]), content),
        }
    }
    if std::env::var_os("RTPBED_UPDATE_EXPECTED").is_some() {
        std::fs::write(&path, real.join(FENCE)).unwrap();
    } else {
        for (shown, real) in shown.iter().zip(&real) {
            assert!(shown == real, "it shows {shown}\nbut gives {real}");
        }
    }
    // What its prose promises, which an update of the output must not undo.
    assert!(real.concat().contains("$ echo $?\n3\n"));
    assert_eq!(sandbox.json("new/suite.json")["verdict"], "pass");
    for file in ["first/report.html", "old/index.html", "old/results.csv"] {
        assert!(sandbox.has_lines(file), "{file}");
    }
}
