import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
COMMAND = str(Path(sys.executable).with_name("rtpbed"))
sys.path.insert(0, str(EXAMPLES))
# A controller is copied with its closures, so it reports to a test through here.
notes = None


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def data():
    """The public traces and captures."""
    if "RTPBED_TEST_DATA" in os.environ:
        return Path(os.environ["RTPBED_TEST_DATA"])
    why = "the Python tests on public data: RTPBED_TEST_DATA is not set"
    assert not os.environ.get("CI"), why
    if skips := os.environ.get("RTPBED_TEST_SKIPS"):
        Path(skips, "python").write_text(why + "\n")
    pytest.skip(why)


def command(*arguments, check=True):
    return subprocess.run(
        [COMMAND, *arguments], capture_output=True, text=True, check=check
    )


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def without_start(summary):
    return {key: value for key, value in summary.items() if key != "start_s"}


def logs(folder):
    """Every log and table of a run, with the times counted from its start."""
    start = int(json.loads(Path(folder, "run.json").read_text())["start_s"])
    found = {}
    for path in [*Path(folder).rglob("*.log"), *Path(folder).rglob("*.csv")]:
        lines = (line.partition(".") for line in path.read_text().splitlines())
        found[str(path.relative_to(folder))] = [
            (int(seconds) - start if seconds.isdigit() else seconds, rest)
            for seconds, _, rest in lines
        ]
    assert any(name.endswith("sent.log") for name in found)
    return found
