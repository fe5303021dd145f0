"""The Gymnasium environment `rtpbed/Bandwidth-v0`."""

import json
import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from numpy.typing import NDArray

from . import _native
from ._errors import InputError, logged
from ._flags import StrPath, dotted, flags, operands, text
from ._policy import STEP_S, Observation, Policy, action_bps

__all__ = ["BandwidthEnv", "default_reward"]

_Array: TypeAlias = NDArray[np.float32]
_Keys: TypeAlias = Mapping[str, object]
# The native observer holds every value within this.
_LIMIT = 1e4


def default_reward(seen: Observation) -> float:
    """ln(receive rate), less 5 for each second of queuing and 5 times the loss ratio.

    Queuing counts the sender's own queue, so that delay cannot be hidden there.
    """
    queuing_s = seen.queuing_s + seen.queued_mbit / seen.target_mbps
    return math.log(seen.receive_mbps + 0.01) - 5 * queuing_s - 5 * seen.loss_ratio


def _listed(given: StrPath | Sequence[StrPath], name: str) -> list[str]:
    paths = [given] if isinstance(given, str | os.PathLike) else given
    if not paths:
        raise InputError(f"`{name}` is empty")
    return [os.fspath(path) for path in paths]


def _trace_files(path: str) -> list[str]:
    """A file, or those of a folder that `suite --link-traces` would take."""
    return _native.link_traces(path) if os.path.isdir(path) else [path]


class BandwidthEnv(gymnasium.Env[_Array, _Array]):
    """Set one video flow's target rate, in Mbit/s, once a step of virtual time.

    An observation is an array with the fields of `rtpbed.Observation`. An episode
    is truncated when the flow stops.

    Args:
        scenario: A built-in scenario or a file; of several, each reset draws one.
            The default is `default`, or `link-trace` if there are `traces`.
        traces: Files or folders of bandwidth traces, of which each reset draws one.
        set: Keys as for `--set`, or a function that draws them from a generator.
        flow: The agent's flow; by default the first video flow under test.
        step_s: The length of a step, which is also the feedback interval.
        reward: A function of the step's `Observation`.
    """

    def __init__(
        self,
        scenario: StrPath | Sequence[StrPath] | None = None,
        *,
        traces: StrPath | Sequence[StrPath] | None = None,
        set: _Keys | Callable[[np.random.Generator], _Keys] | None = None,
        flow: str | None = None,
        step_s: float = STEP_S,
        reward: Callable[[Observation], float] = default_reward,
        render_mode: None = None,
    ) -> None:
        if scenario is None:
            scenario = "default" if traces is None else "link-trace"
        self._scenarios = _listed(scenario, "scenario")
        paths = [] if traces is None else _listed(traces, "traces")
        self._traces = [file for path in paths for file in _trace_files(path)]
        self._set, self._step_s, self._reward = set or {}, step_s, reward
        self._flow = flow
        self._flows: dict[str, list[str]] = {}
        self._episode: _native.Episode | None = None
        self._has_ended = False

        # Starting each scenario and trace once also shows a mistake now, and not in training.
        keys = self._draw(np.random.default_rng(0))[1]
        rates = [self._start(each, keys, 0).rates() for each in self._scenarios]
        for trace in self._traces:
            self._start(self._scenarios[0], {**keys, "forward.trace": trace}, 0)
        self._has_warned = False
        low, high = np.float32(np.min(rates) / 1e6), np.float32(np.max(rates) / 1e6)
        self.action_space = gymnasium.spaces.Box(low, high, (1,))
        top = np.full(len(Observation._fields), _LIMIT, np.float32)
        bottom = np.where(np.array(Observation._fields) == "queuing_change_s", -top, 0)
        self.observation_space = gymnasium.spaces.Box(bottom, top)

    def _draw(self, random: np.random.Generator) -> tuple[str, dict[str, object]]:
        scenario = self._scenarios[random.integers(len(self._scenarios))]
        keys = dotted(self._set(random) if callable(self._set) else self._set)
        if self._traces:
            keys["forward.trace"] = self._traces[random.integers(len(self._traces))]
        return scenario, keys

    def _start(self, scenario: str, keys: _Keys, seed: int) -> _native.Episode:
        arguments = flags(set=keys) + operands(scenario)
        with logged():
            if scenario not in self._flows:
                self._flows[scenario] = _native.Episode.flows(arguments, self._flow)
            return _native.Episode(arguments, self._flows[scenario], seed, self._step_s)

    def _check_range(self, episode: _native.Episode) -> None:
        ends = (np.array(episode.rates()) / 1e6).astype(np.float32)
        is_within = all(np.array([end]) in self.action_space for end in ends)
        if not is_within and not self._has_warned:
            self._has_warned = True
            logging.getLogger("rtpbed").warning(
                "this episode's flow takes %g to %g Mbit/s, beyond the action space %s, "
                "which is from one draw of `set`; give `action_space` the widest range",
                *ends,
                self.action_space,
            )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[_Array, dict[str, Any]]:
        """Draw an episode, and play its first step at the flow's start rate.

        The info has the episode's `scenario`, `set` and `seed`. As `options` they
        take the place of what is drawn, and `rtpbed.run` takes them too.
        """
        super().reset(seed=seed)
        self._episode = None
        scenario, keys = self._draw(self.np_random)
        drawn = int(self.np_random.integers(2**63))
        info: dict[str, Any] = {"scenario": scenario, "set": keys, "seed": drawn}
        if unknown := (options or {}).keys() - info.keys():
            raise InputError(f"options has scenario, set and seed, not {min(unknown)}")
        info.update(options or {})
        # As text, one key has one type in all the environments of a vector.
        info["set"] = {
            key: text(value, key) for key, value in dotted(info["set"]).items()
        }
        episode = self._start(os.fspath(info["scenario"]), info["set"], info["seed"])
        self._check_range(episode)
        values, _ = episode.step(None)
        self._episode, self._has_ended = episode, False
        return np.array(values, np.float32), info

    def step(self, action: Any) -> tuple[_Array, float, bool, bool, dict[str, Any]]:
        """Play one step at the rate `action`, held within the flow's range."""
        if self._episode is None or self._has_ended:
            raise gymnasium.error.ResetNeeded("no episode is under way; call reset")
        values, self._has_ended = self._episode.step(action_bps(action))
        reward = float(self._reward(Observation._make(values)))
        return np.array(values, np.float32), reward, False, self._has_ended, {}

    def summary(self) -> dict[str, Any]:
        """End the episode at its last target, and give its `summary.json`."""
        episode, self._episode = self._episode, None
        if episode is None:
            raise gymnasium.error.ResetNeeded("no episode is under way; call reset")
        with logged():
            summary: dict[str, Any] = json.loads(episode.summary())
        return summary

    def controller(self, policy: Callable[[_Array], Any]) -> Policy:
        """`policy` as a controller with this environment's step."""
        return Policy(policy, self._step_s)

    def close(self) -> None:
        """Let go of the episode."""
        self._episode = None
