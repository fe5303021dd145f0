"""The imports of an AlphaRTC entry, kept from other entries and from the caller."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from ._pickling import is_installed

# `sys.modules`, `sys.path` and the working directory belong to all threads.
_TURN = threading.RLock()


def _places(module: ModuleType | None) -> list[str]:
    known = getattr(module, "__dict__", {})
    file = known.get("__file__")
    return [file] if file else list(known.get("__path__", ()))


class Entry:
    """A folder whose modules exist only within `imports`, for one flow."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = [str(folder)]
        self._modules: dict[str, ModuleType] = {}
        parts = (p for p in folder.iterdir() if p.suffix == ".py" or p.is_dir())
        self._names = {part.stem for part in parts} - {"__main__"}

    def _is_own(self, place: str) -> bool:
        # A virtual environment may lie within the folder.
        is_library = is_installed(place) and not is_installed(self._folder)
        return (
            Path(os.path.abspath(place)).is_relative_to(self._folder) and not is_library
        )

    def _hide_namesakes(self) -> dict[str, ModuleType]:
        """Take away the caller's modules that have the names of the entry's."""
        names = {
            name
            for name in self._names & sys.modules.keys()
            if not all(map(is_installed, _places(sys.modules[name])))
        }
        if not names:
            return {}
        hidden = [name for name in list(sys.modules) if name.split(".")[0] in names]
        return {name: sys.modules.pop(name) for name in hidden}

    @contextmanager
    def imports(self) -> Iterator[None]:
        """Meanwhile, `import` finds the entry's modules first."""
        with _TURN:
            hidden = self._hide_namesakes()
            path, before = sys.path[:], set(sys.modules)
            sys.path[:0] = self._path
            sys.modules.update(self._modules)
            try:
                yield
            finally:
                for name in sys.modules.keys() - before - self._modules.keys():
                    if any(map(self._is_own, _places(sys.modules.get(name)))):
                        self._modules[name] = sys.modules[name]
                for name in self._modules:
                    sys.modules.pop(name, None)
                sys.modules.update(hidden)
                for added in [each for each in sys.path if each not in path]:
                    if added not in self._path:
                        self._path.append(os.path.abspath(added))
                        # A relative path means another folder to the next entry.
                        sys.path_importer_cache.pop(added, None)
                sys.path[:] = path

    @contextmanager
    def starting(self) -> Iterator[None]:
        """As `imports`, in its folder: entries open their models by relative paths."""
        with _TURN:
            previous = os.getcwd()
            os.chdir(self._folder)
            try:
                with self.imports():
                    yield
            finally:
                os.chdir(previous)
