"""Runs a Python controller as a plug-in, on any link and from any command.

    rtpbed run --controller "exec:python3 -m rtpbed.plugin my.py Aimd"

The arguments are a file or a module, and the name in it of a `Controller` or of
an AlphaRTC estimator. The name may be left out if it is `Estimator`.
"""

import os
import sys
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from . import _hosting
from ._alphartc import ENTRY_FILE, AlphaRTC, import_file
from ._child import TRACEBACK_VARIABLE
from ._controller import Session
from ._errors import InputError


def _find(place: str, name: str = "Estimator", *_sources: str) -> Any:
    if place.endswith(_hosting.SUFFIX):
        return _hosting.read(Path(place))
    if Path(place).name == ENTRY_FILE and name == "Estimator":
        return AlphaRTC(place)
    is_file = place.endswith(".py")
    module = import_file(Path(place).absolute()) if is_file else import_module(place)
    if not hasattr(module, name):
        raise InputError(f"{place} has no `{name}`; name the controller after it")
    return getattr(module, name)


def main() -> None:
    """Answer standard input until it closes."""
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    # Whatever the controller or its libraries print must not pass for an answer.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    try:
        session = Session(_hosting.instantiate(_find(*sys.argv[1:])))
        for line in sys.stdin:
            print(session.respond(line), file=answers)
    except Exception:
        # Both are written before the answers close, since that ends the run.
        text = traceback.format_exc()
        print(text, end="", file=sys.stderr, flush=True)
        if path := os.environ.get(TRACEBACK_VARIABLE):
            # Of several flows that fail, the first is reported.
            with suppress(OSError), open(path, "x", errors="replace") as file:
                file.write(text)
        sys.exit(1)


if __name__ == "__main__":
    main()
