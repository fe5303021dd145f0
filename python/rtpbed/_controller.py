"""A congestion controller in Python. It speaks the protocol of docs/plugins.md."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, SupportsFloat, TypeAlias, TypedDict


class Flow(TypedDict):
    """What a controller knows of its flow. `params` is the flow's `exec.params`."""

    min_rate_bps: float
    max_rate_bps: float
    start_rate_bps: float
    fps: float
    priority: float
    max_payload_bytes: int
    overhead_bytes: int
    ecn: str
    params: dict[str, Any]


class Packet(TypedDict):
    """A packet that feedback has reported. `arrived_s` has an unknown offset."""

    number: int
    bytes: int
    sent_s: float
    fate: Literal["arrived", "lost", "late"]
    arrived_s: float | None
    ecn: str | None
    kind: Literal["video", "audio", "retransmission", "fec", "padding"]
    cluster: int | None


class _FrameKeys(TypedDict, total=False):
    bytes: int
    key: bool
    target_bps: float


class Event(_FrameKeys):
    """The sender's state at an event. Only a frame has `bytes`, `key`, `target_bps`."""

    type: str
    time_s: float
    rtt_s: float | None
    queued_bytes: int
    in_flight_bytes: int
    packets: list[Packet]


class Decision(TypedDict, total=False):
    """An answer with more than a rate. The first one names the columns of `state`."""

    target_bps: float
    pacing_bps: float
    window_bytes: float
    padding_bps: float
    probes: Sequence[Mapping[str, float]]
    state: Mapping[str, float | None]


Answer: TypeAlias = SupportsFloat | Decision | None
"""A target rate in bit/s, a `Decision`, or `None` to leave all as it is."""


class Controller:
    """Subclass this, and override the events that you need. Each gives an `Answer`.

    Every flow gets an object of its own: a class is called with no arguments,
    and an instance is copied. Closures and class attributes are copied too.
    """

    timer_s: float | None = None
    """The period of `on_timer`, from 0.005 to 1."""

    feedback_interval_s: float | None = None
    """The time between reports, 0.1 by default. A flow's own key takes precedence."""

    def on_start(self, flow: Flow) -> Answer:
        """The flow is about to begin. `None` starts it at `start_rate_bps`."""
        return None

    def on_feedback(self, event: Event) -> Answer:
        """A feedback packet has come."""
        return None

    def on_tick(self, event: Event) -> Answer:
        """No feedback has come for 500 ms."""
        return None

    def on_timer(self, event: Event) -> Answer:
        """Another `timer_s` has passed."""
        return None

    def on_frame(self, event: Event) -> Answer:
        """The source has made a frame."""
        return None

    def on_pause(self, event: Event) -> Answer:
        """One of the flow's pauses begins."""
        return None

    def on_resume(self, event: Event) -> Answer:
        """That pause ends."""
        return None


_EVENTS = {"feedback", "tick", "timer", "frame", "pause", "resume"}
_SUBSCRIPTIONS = {"frames": ["on_frame"], "pauses": ["on_pause", "on_resume"]}


def _plain(value: Any) -> Any:
    """One of numpy's or PyTorch's numbers as Python's."""
    if hasattr(value, "item"):
        return value.item()
    raise TypeError(f"a controller answered with {value!r}, which is not a number")


def _known(value: Any) -> Any:
    """JSON has no NaN, and in a state it means `unknown`."""
    return None if value != value or value in (math.inf, -math.inf) else value


class Session:
    """One flow's controller as a plug-in, in this process or in its own."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._decision: dict[str, Any] = {}

    def respond(self, line: str) -> str:
        """The answer to one line."""
        message, controller = json.loads(line), self._controller
        if message["type"] == "init":
            self._decision = {"target_bps": message["start_rate_bps"]}
            answer = self._take(controller.on_start(message)) | self._requests()
        elif message["type"] in _EVENTS:
            answer = self._take(getattr(controller, "on_" + message["type"])(message))
        else:
            answer = self._decision
        return json.dumps(answer, default=_plain)

    def _take(self, answer: Answer) -> dict[str, Any]:
        if answer is None:
            return self._decision
        given = dict(answer) if isinstance(answer, Mapping) else {"target_bps": answer}
        whole: dict[str, Any] = {"target_bps": self._decision["target_bps"], **given}
        if isinstance(whole.get("state"), Mapping):
            whole["state"] = {key: _known(each) for key, each in whole["state"].items()}
        # Probes are sent once, so they are no part of the decision that stands.
        self._decision = {key: each for key, each in whole.items() if key != "probes"}
        return whole

    def _requests(self) -> dict[str, Any]:
        controller = self._controller

        def is_overridden(name: str) -> bool:
            method = getattr(getattr(controller, name), "__func__", None)
            return method is not getattr(Controller, name)

        wanted = _SUBSCRIPTIONS.items()
        return {
            "protocol": 1,
            "subscribe": [key for key, of in wanted if any(map(is_overridden, of))],
            "timer_s": controller.timer_s,
            "feedback_interval_s": controller.feedback_interval_s,
        }
