"""A result's folder: the caller's own, or a temporary one."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path, PosixPath
from typing import Any

from ._flags import StrPath


def _remove(path: Path, owner: int) -> None:
    # A forked process has copies of its parent's objects.
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


class _Keeping(PosixPath):
    folder: "Folder"


class Folder:
    """Without a path, a temporary folder that lasts as long as this object."""

    def __init__(self, path: StrPath | None) -> None:
        self.is_temporary = path is None
        self.parent: Folder | None = None
        """The folder that this one is in, if that must be kept."""
        self.path = Path(tempfile.mkdtemp(prefix="rtpbed-") if path is None else path)
        self.path = self.path.absolute()
        if self.is_temporary:
            weakref.finalize(self, _remove, self.path, os.getpid())

    def file(self, name: str) -> Path:
        """A path in it, which keeps it for as long as that path lasts."""
        path = _Keeping(self.path / name)
        path.folder = self
        return path

    def __reduce__(self) -> tuple[Any, ...]:
        """A temporary folder travels with its files, as from a pool's worker."""
        if not (self.parent or self).is_temporary:
            return Folder, (self.path,)
        files = filter(Path.is_file, self.path.rglob("*"))
        return _filled, ({f.relative_to(self.path): f.read_bytes() for f in files},)


def _filled(files: dict[Path, bytes]) -> Folder:
    folder = Folder(None)
    for name, data in files.items():
        (folder.path / name).parent.mkdir(parents=True, exist_ok=True)
        (folder.path / name).write_bytes(data)
    return folder
