"""An estimator that was written for AlphaRTC, as a controller."""

import os
import sys
from contextlib import nullcontext
from copy import deepcopy
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from ._controller import Answer, Controller, Event, Flow
from ._entry import Entry
from ._errors import InputError

ENTRY_FILE = "BandwidthEstimator.py"
_IP_AND_UDP_BYTES = 28


def import_file(path: Path) -> ModuleType:
    """Import a file as a module that can import its neighbours."""
    spec = spec_from_file_location(path.stem, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"{path}: no such Python file")
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    module = module_from_spec(spec)
    # Dataclasses look for their module here.
    sys.modules.setdefault(spec.name, module)
    spec.loader.exec_module(module)
    return module


class AlphaRTC(Controller):
    """Runs an object with `report_states` and `get_estimated_bandwidth`, unchanged.

    `estimator` is its class, an instance, or the path of a `BandwidthEstimator.py`
    or of its folder. `interval_s` is AlphaRTC's `bwe_feedback_duration`.
    """

    def __init__(
        self, estimator: Any, interval_s: float = 0.2, payload_type: int = 125
    ) -> None:
        if isinstance(estimator, str | os.PathLike):
            path = Path(os.path.abspath(estimator))
            estimator = path / ENTRY_FILE if path.is_dir() else path
            if not estimator.is_file():
                raise InputError(f"{estimator}: no such Python file")
        self.source = estimator
        self.feedback_interval_s = interval_s
        self._payload_type = payload_type

    def on_start(self, flow: Flow) -> Answer:
        source = self.source
        self._entry = Entry(source.parent) if isinstance(source, Path) else None
        with self._entry.starting() if self._entry else nullcontext():
            if self._entry:
                source = getattr(import_file(source), "Estimator", None)
                if source is None:
                    raise InputError(f"{self.source} has no `Estimator`")
            self._estimator = source() if isinstance(source, type) else deepcopy(source)
        self._header_bytes = flow["overhead_bytes"] - _IP_AND_UDP_BYTES
        self._offset_s: float | None = None
        return None

    def on_feedback(self, event: Event) -> Answer:
        # An entry may import within its methods.
        with self._entry.imports() if self._entry else nullcontext():
            return self._estimate(event)

    def _estimate(self, event: Event) -> Answer:
        arrivals = [
            (packet["arrived_s"], packet)
            for packet in event["packets"]
            if packet["arrived_s"] is not None
        ]
        for arrived_s, packet in sorted(arrivals, key=lambda arrival: arrival[0]):
            if self._offset_s is None:
                # The receiver's clock may be anywhere, and these times are unsigned.
                one_way_s = (event["rtt_s"] or 0) / 2
                self._offset_s = packet["sent_s"] + one_way_s - arrived_s
            padding = packet["bytes"] if packet["kind"] == "padding" else 0
            stats = {
                "send_time_ms": round(packet["sent_s"] * 1e3),
                "arrival_time_ms": round((arrived_s + self._offset_s) * 1e3),
                "payload_type": self._payload_type,
                # Feedback numbers all of a flow's packets together, as one stream.
                "sequence_number": packet["number"] % 65_536,
                "ssrc": 1,
                "padding_length": padding,
                "header_length": self._header_bytes,
                "payload_size": packet["bytes"] - padding,
            }
            self._estimator.report_states(stats)
        if not arrivals:
            return None
        estimate = int(self._estimator.get_estimated_bandwidth())
        return max(estimate, 0)
