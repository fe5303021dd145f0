"""The command in a child process.

A real link changes its process's namespaces, and must keep time whatever the
caller's threads do. Suites and searches start processes and handle signals.
"""

import json
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from . import _native
from ._errors import InputError, RunError, relay

# Names the file in which a plug-in leaves the traceback of its exception.
TRACEBACK_VARIABLE = "RTPBED_TRACEBACK_FILE"
_BAD_INPUT = 2


@cache
def script() -> Path:
    """The command that was installed with this package, whatever is on PATH."""
    from importlib import metadata

    # `pip install --target` puts it beside the package, and records a wrong path.
    places = [Path(__file__).parent.parent / "bin" / "rtpbed"]
    for package in metadata.distributions(name="rtpbed"):
        files = package.files or []
        places += [Path(file.locate()) for file in files if file.name == "rtpbed"]
    for place in places:
        if place.is_file():
            return place.resolve()
    raise RunError("the rtpbed command is missing; install the package again")


def _follow(child: "subprocess.Popen[str]") -> None:
    """Relay its messages until it ends. Its error comes by a file."""
    for line in child.stderr or ():
        if not line.startswith("error: "):
            relay(line)
    child.wait()


def _wait(child: "subprocess.Popen[str]") -> None:
    """Pass on each Ctrl-C, so that the command ends in order, and then raise it."""
    try:
        _follow(child)
    except BaseException:
        child.terminate()
        _wait(child)
        raise


def call(arguments: list[str]) -> None:
    """Run `rtpbed ARGUMENTS`, and raise its error if it has one."""
    with tempfile.TemporaryDirectory(prefix="rtpbed-") as scratch:
        error, traceback = Path(scratch, "error.json"), Path(scratch, "traceback.txt")
        variables = {
            _native.ERROR_VARIABLE: str(error),
            _native.PARENT_VARIABLE: str(os.getpid()),
            TRACEBACK_VARIABLE: str(traceback),
        }
        # In a session of its own it gets Ctrl-C once, from us.
        with subprocess.Popen(
            [script(), *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            env={**os.environ, **variables},
            start_new_session=True,
            errors="replace",
        ) as child:
            _wait(child)
        if child.returncode == 0:
            return
        message = f"rtpbed ended with code {child.returncode}"
        if error.exists():
            message = json.loads(error.read_bytes())["error"]
        if traceback.exists():
            message += "\n\n" + traceback.read_text(errors="replace").rstrip()
        raise (InputError if child.returncode == _BAD_INPUT else RunError)(message)
