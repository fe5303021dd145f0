#!/usr/bin/env python3
"""Prints the notices of all that is built into a crate of this workspace. Usage: notices.py CRATE [CARGO_FLAG]..."""

import json
import re
import subprocess
import sys
from pathlib import Path

NOTICE = re.compile("licen[cs]e|copying|copyright|notice|patents", re.IGNORECASE)


def output(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def main(crate: str, *flags: str) -> None:
    tree = output(
        "cargo",
        "tree",
        "--locked",
        "-p",
        crate,
        *flags,
        "--edges",
        "normal,no-proc-macro",
        "--prefix",
        "none",
    )
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    host = output("rustc", "--print", "host-tuple").strip()
    metadata = json.loads(
        output(
            "cargo",
            "metadata",
            "--locked",
            "--all-features",
            "--format-version",
            "1",
            "--filter-platform",
            host,
        )
    )
    print("==== uPlot (MIT)")
    print(Path(metadata["workspace_root"], "analysis/assets/uplot/LICENSE").read_text())
    for package in metadata["packages"]:
        if (
            not package["source"]
            or (package["name"], "v" + package["version"]) not in linked
        ):
            continue
        print(
            f"==== {package['name']} {package['version']} ({package['license'] or 'see below'})"
        )
        files = sorted(Path(package["manifest_path"]).parent.rglob("*"))
        notices = [file for file in files if file.is_file() and NOTICE.match(file.name)]
        for file in notices:
            print(file.read_text(errors="replace"))
        if not notices:
            print(
                f"It ships no notice. Its authors: {', '.join(package['authors'])}. Its source: {package['repository']}\n"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
