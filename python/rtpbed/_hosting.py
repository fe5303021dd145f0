"""How a Python controller gets to a flow: in this process, or as a plug-in."""

import hashlib
import logging
import pickle
import re
import shlex
import sys
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

from . import _pickling
from ._alphartc import AlphaRTC
from ._controller import Controller, Session
from ._errors import InputError

SUFFIX = ".pickle"
_LOG = logging.getLogger("rtpbed")


def check(controller: object) -> None:
    """Refuse what cannot be a controller."""
    kind = controller if isinstance(controller, type) else type(controller)
    if not issubclass(kind, Controller) and not hasattr(kind, "report_states"):
        raise TypeError(
            f"{controller!r} is no controller: give a name, an rtpbed.Controller, "
            "an AlphaRTC estimator, or rtpbed.Policy(function)"
        )


def instantiate(controller: Any) -> Controller:
    """One flow's own object."""
    check(controller)
    if hasattr(controller, "report_states"):
        return AlphaRTC(controller)
    made: Controller = (
        controller() if isinstance(controller, type) else deepcopy(controller)
    )
    return made


def label(controller: object) -> str:
    """What tables and charts call it."""
    return (controller if isinstance(controller, type) else type(controller)).__name__


def responder(controller: object) -> Callable[[int, str], str]:
    """Answers, in this process, the lines of any number of flows."""
    check(controller)
    sessions: dict[int, Session] = {}
    copy: Callable[[], Any] | None = None

    def own() -> Any:
        nonlocal copy
        try:
            copy = copy or _pickling.copier(controller)
            return copy()
        # An object's own way of being pickled may raise anything.
        except Exception as error:
            if len(sessions) == 1:
                _LOG.warning(
                    "`%s` cannot be pickled (%s), so its flows share what it keeps in "
                    "closures, classes and globals; make that part in on_start",
                    label(controller),
                    error,
                )
            return controller

    def respond(flow: int, line: str) -> str:
        if flow not in sessions:
            sessions[flow] = Session(instantiate(own()))
        return sessions[flow].respond(line)

    return respond


def _sources(controller: object) -> list[str]:
    """The files that define it, of which a pickle may have only the names."""
    files = set(_pickling.modules(controller))
    if isinstance(source := getattr(controller, "source", None), Path):
        files.add(str(source))
    # rtpbed's own are left out, to keep the command short.
    return sorted(f for f in files if Path(f).parent != Path(__file__).parent)


def _pickled(controller: object, name: str) -> bytes:
    try:
        return _pickling.dumps(controller)
    except Exception as error:
        data = _pickling.dumps(controller, by_value=False)
        _LOG.warning(
            "`%s` cannot be pickled with its module's state (%s), so the plug-in "
            "imports that module afresh, without what was set since its import",
            name,
            error,
        )
        return data


def store(controller: object, name: str, out: Path) -> str:
    """Store it in `out`, and give the `exec:` controller that runs it.

    The command names its source files too, so that a suite sees when they change.
    """
    check(controller)
    try:
        data = _pickled(controller, name)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"`{name}` must be pickled to run as a plug-in: {error}; "
            "make that part in on_start"
        ) from error
    stem = re.sub(r"\W", "_", name) + "-" + hashlib.sha256(data).hexdigest()[:12]
    path = out.absolute() / "controllers" / (stem + SUFFIX)
    search_path = [str(Path(folder).absolute()) for folder in sys.path]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(search_path) + data)
    except OSError as error:
        raise InputError(f"{out}: cannot write here: {error.strerror}") from error
    words = [sys.executable, "-m", "rtpbed.plugin", str(path), *_sources(controller)]
    return "exec:" + shlex.join(words)


def read(path: Path) -> Any:
    """The controller that `store` wrote, with the modules that its maker could find."""
    with path.open("rb") as file:
        sys.path[:0] = pickle.load(file)
        return pickle.load(file)
