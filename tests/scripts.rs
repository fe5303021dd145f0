//! The scripts that run the tests, with stand-ins for the package manager.

use std::process::{Command, Output};

const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");

/// An apt that has every package but `absent`, and tells what it is asked. Like the real one, it installs all or none.
const APT: &str = r#"
    apt_get() { [[ " $* " != *" absent "* ]] && echo "APT $*"; }
    apt-get() { echo "APT $*"; }
    apt-cache() { printf '  Depends: %s\n' adduser libwrap0; }
    dpkg-query() { :; }
    dpkg-deb() { echo UNPACKED; }"#;

/// Runs `commands` after `test-tools.sh`, in a scratch folder, and with `CI` set to `ci`.
fn with_tools(ci: &str, commands: &str) -> (Output, String) {
    let folder = tempfile::tempdir().unwrap();
    let script = format!("source \"$0/scripts/test-tools.sh\"\n{APT}\n{commands}");
    let output = Command::new("bash")
        .args(["-euc", &script, REPOSITORY])
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap())
        .env("HOME", folder.path())
        .env("CI", ci)
        .env("THIS_TEST", std::env::current_exe().unwrap())
        .current_dir(&folder)
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stdout).into_owned();
    (output, said)
}

#[test]
#[ignore = "is run by the next test"]
fn lacks_a_tool() {
    assert!(!rtpbed_test_support::have("no-such-tool"));
}

#[test]
fn a_skip_is_listed_at_the_end_and_fails_in_ci() {
    for (commands, line) in [
        ("skip 'a lint: no linter'", "a lint: no linter"),
        (
            "\"$THIS_TEST\" --ignored lacks_a_tool",
            "lacks_a_tool: no-such-tool is not installed",
        ),
    ] {
        let commands = format!("collect_skips; {commands}; echo went on");
        let (output, said) = with_tools("", &commands);
        assert!(output.status.success(), "{output:?}");
        assert!(
            said.ends_with(&format!("went on\n\nSkipped:\n  {line}\n")),
            "{said}"
        );
        let (output, said) = with_tools("1", &commands);
        assert!(
            !output.status.success() && !said.contains("went on"),
            "{said}"
        );
    }
}

#[test]
fn packages_are_named_first_and_one_that_is_missing_stops_no_other() {
    let (output, said) = with_tools("", "install_packages one absent two");
    assert!(output.status.success(), "{output:?}");
    assert!(
        said.lines().next().unwrap().ends_with(": one absent two"),
        "{said}"
    );
    let installed = said
        .lines()
        .filter_map(|line| line.strip_prefix("APT install --no-install-recommends "));
    assert_eq!(installed.collect::<Vec<_>>(), ["one", "two"]);

    let (_, said) = with_tools(
        "",
        "RTPBED_TEST_NO_INSTALL=1; install_packages one; unpack_sshd",
    );
    assert_eq!(said, "not installing these Debian packages: one\n");
}

#[test]
fn sshd_is_unpacked_and_only_its_libraries_are_installed() {
    let no_sshd = r#"command() { [[ $2 != sshd ]] && builtin command "$@"; }"#;
    let (_, said) = with_tools("", &format!("{no_sshd}; unpack_sshd"));
    let asked: Vec<_> = said
        .lines()
        .filter_map(|line| line.strip_prefix("APT "))
        .collect();
    assert_eq!(
        asked,
        [
            "update",
            "install --no-install-recommends libwrap0",
            "download -qq openssh-server"
        ]
    );
    assert!(said.ends_with("UNPACKED\n"), "{said}");
}

#[test]
fn the_virtual_machine_names_all_missing_tools_at_once() {
    let script = r#"uname() { echo x86_64; }; PATH=/nowhere; source "$0/scripts/netem-vm.sh" true"#;
    let output = Command::new("bash")
        .args(["-c", script, REPOSITORY])
        .output()
        .unwrap();
    assert_eq!(
        (
            output.status.code(),
            &*String::from_utf8_lossy(&output.stderr)
        ),
        (
            Some(125),
            "netem-vm.sh: tools are missing: apt-get install qemu-system-x86 busybox-static cpio xz-utils dpkg\n"
        )
    );
}
