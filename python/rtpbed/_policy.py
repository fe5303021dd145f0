"""The gym's observation, and a trained policy as a controller."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from . import _native
from ._controller import Answer, Controller, Event, Flow
from ._errors import InputError

STEP_S = 0.06


class Observation(NamedTuple):
    """The fields of an observation's array, in order: `Observation(*array)`.

    All come from feedback and the sender's own state. One that is not known yet is 0.
    """

    target_mbps: float
    """The target in this step, within the flow's range."""
    receive_mbps: float
    """The payload reported as arrived in the last half second, as a rate."""
    queuing_s: float
    """The mean one-way delay of the step's reported packets, less the minimum so far."""
    queuing_change_s: float
    """Its change from the step before."""
    loss_ratio: float
    """The share of the step's reported packets that were lost."""
    mark_ratio: float
    """The share that were marked CE."""
    rtt_s: float
    """The smoothed round-trip time."""
    min_rtt_s: float
    """Its minimum so far."""
    queued_mbit: float
    """The payload in the sender's queue at the last feedback."""
    in_flight_mbit: float
    """The payload that was not reported yet at the last feedback."""
    silence_s: float
    """The time since the last feedback, or since the start."""


def action_bps(action: Any) -> float:
    """The rate of an action, which is one number of Mbit/s, alone or in an array."""
    try:
        mbps = action.item() if hasattr(action, "item") else action
        (mbps,) = mbps if isinstance(mbps, list | tuple) else (mbps,)
        if math.isfinite(mbps):
            return float(mbps) * 1e6
    except (TypeError, ValueError):
        pass
    raise InputError(f"an action is one finite rate in Mbit/s, not {action!r}")


class Policy(Controller):
    """A policy of `rtpbed/Bandwidth-v0` as a controller, with the same observations.

    `policy` takes an observation's array and gives an action. `step_s` is the
    environment's. The observations are stored as the controller's state.
    """

    def __init__(self, policy: Callable[[Any], Any], step_s: float = STEP_S) -> None:
        self.source = policy
        self.timer_s = self.feedback_interval_s = self._step_s = step_s

    def on_start(self, flow: Flow) -> Answer:
        import numpy

        self._array = partial(numpy.array, dtype=numpy.float32)
        self._observer = _native.Observer(self._step_s)
        self._range = flow["min_rate_bps"], flow["max_rate_bps"]
        self._set_target(flow["start_rate_bps"])
        state = dict.fromkeys(Observation._fields)
        return {"target_bps": self._target_bps, "state": state}

    def on_feedback(self, event: Event) -> Answer:
        self._observer.add(event)
        return None

    def on_timer(self, event: Event) -> Answer:
        values = self._observer.observe(self._target_bps)
        self._set_target(action_bps(self.source(self._array(values))))
        state = dict(zip(Observation._fields, values, strict=True))
        return {"target_bps": self._target_bps, "state": state}

    def _set_target(self, bps: float) -> None:
        self._target_bps = min(max(bps, self._range[0]), self._range[1])
