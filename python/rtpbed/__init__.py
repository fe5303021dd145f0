"""A testbed for congestion control of real-time video.

    result = rtpbed.run("rfc8867-5.1", controller="nada", set={"forward.loss": "1%"})
    result.summary, result.packets("video"), result.frames("video")

`run`, `suite`, `search` and `analyze` do what the commands of those names do,
and `load` opens what they stored. The manual is docs/python.md.
"""

from . import _native, _registration
from ._alphartc import AlphaRTC
from ._commands import analyze, run, search, suite
from ._controller import Answer, Controller, Decision, Event, Flow, Packet
from ._errors import Error, InputError, RunError
from ._policy import Observation, Policy
from ._results import Result, Search, Suite, load

__all__ = [
    "AlphaRTC",
    "Answer",
    "Controller",
    "Decision",
    "Error",
    "Event",
    "Flow",
    "InputError",
    "Observation",
    "Packet",
    "Policy",
    "Result",
    "RunError",
    "Search",
    "Suite",
    "analyze",
    "load",
    "run",
    "search",
    "suite",
]
__version__ = _native.VERSION

_registration.register_with_gymnasium()
