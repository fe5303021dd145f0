from collections.abc import Callable, Sequence
from os import PathLike
from typing import TypeAlias, final

from ._controller import Event

__all__ = [
    "ERROR_VARIABLE",
    "HOSTED",
    "PARENT_VARIABLE",
    "VERSION",
    "Analysis",
    "Episode",
    "Observer",
    "link_traces",
    "main",
    "read_json",
    "run",
    "table",
    "take_messages",
]

_Path: TypeAlias = str | PathLike[str]
_Column: TypeAlias = tuple[str, str, bytearray, list[str] | None]

VERSION: str
ERROR_VARIABLE: str
PARENT_VARIABLE: str
HOSTED: str

def main(arguments: Sequence[str], command: _Path, library: _Path) -> int: ...
def run(
    arguments: Sequence[str], respond: Callable[[int, str], str] | None
) -> None: ...
def link_traces(folder: _Path) -> list[str]: ...
def read_json(path: _Path) -> str: ...
def table(folder: _Path) -> str: ...
def take_messages() -> str: ...
@final
class Analysis:
    def __new__(cls, arguments: Sequence[str]) -> Analysis: ...
    def flows(self) -> list[str]: ...
    def table(self, name: str, flow: int) -> list[_Column]: ...
    def links(self) -> list[list[_Column]]: ...

@final
class Observer:
    def __new__(cls, step_s: float) -> Observer: ...
    def add(self, feedback: Event) -> None: ...
    def observe(self, target_bps: float) -> list[float]: ...

@final
class Episode:
    def __new__(
        cls, arguments: Sequence[str], flows: Sequence[str], seed: int, step_s: float
    ) -> Episode: ...
    @staticmethod
    def flows(arguments: Sequence[str], flow: str | None) -> list[str]: ...
    def rates(self) -> tuple[float, float]: ...
    def step(self, target_bps: float | None) -> tuple[list[float], bool]: ...
    def summary(self) -> str: ...
