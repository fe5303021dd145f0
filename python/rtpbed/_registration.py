"""Registers the environment, whether Gymnasium is imported before rtpbed or after.

Importing Gymnasium here would slow every start of the command, and numpy's
threads would keep the command from entering a user namespace.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_ID = "rtpbed/Bandwidth-v0"


def _register(gymnasium: ModuleType) -> None:
    if _ID not in gymnasium.registry:
        gymnasium.register(_ID, entry_point="rtpbed.gym:BandwidthEnv")


class _Loader:
    """Gymnasium's own loader, followed by the registration."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        _register(module)


class _Finder:
    _is_searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "gymnasium" or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec: Any = find_spec(name)
        finally:
            self._is_searching = False
        if spec is None or spec.loader is None:
            return None
        spec.loader = _Loader(spec.loader)
        return spec  # type: ignore[no-any-return]


def register_with_gymnasium() -> None:
    gymnasium = sys.modules.get("gymnasium")
    if gymnasium is None:
        sys.meta_path.insert(0, _Finder())
    else:
        _register(gymnasium)
