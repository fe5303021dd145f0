"""How a Python controller gets to a flow: in this process, or as a plug-in."""

import hashlib
import inspect
import io
import marshal
import pickle
import re
import shlex
import sys
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from types import CodeType
from typing import Any

from ._alphartc import AlphaRTC
from ._controller import Controller, Session
from ._errors import InputError

SUFFIX = ".pickle"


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

    def respond(flow: int, line: str) -> str:
        if flow not in sessions:
            sessions[flow] = Session(instantiate(controller))
        return sessions[flow].respond(line)

    return respond


def _sources(controller: object) -> list[str]:
    """The files that define it. A pickle has only their names."""
    files = set()
    for part in (controller, getattr(controller, "source", None)):
        if isinstance(part, Path):
            files.add(str(part))
        elif part is not None:
            kind = part if isinstance(part, type) else type(part)
            for each in [part] if inspect.isfunction(part) else kind.__mro__:
                # What `__main__` defines is pickled whole.
                if each.__module__ != "__main__":
                    module = sys.modules.get(each.__module__)
                    files.add(getattr(module, "__file__", None) or "")
    # rtpbed's own are left out, to keep the command short.
    return sorted(f for f in files if f and Path(f).parent != Path(__file__).parent)


def _pickled(controller: object) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: object) -> Any:
            # cloudpickle drops the name of a function's file, which a traceback needs.
            if isinstance(value, CodeType):
                # Later versions of the format differ with the counts of references.
                return marshal.loads, (marshal.dumps(value, 2),)
            return super().reducer_override(value)

    file = io.BytesIO()
    Pickler(file).dump(controller)
    return file.getvalue()


def store(controller: object, name: str, out: Path) -> str:
    """Store it in `out`, and give the `exec:` controller that runs it.

    The command names its source files too, so that a suite sees when they change.
    """
    check(controller)
    try:
        data = _pickled(controller)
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
