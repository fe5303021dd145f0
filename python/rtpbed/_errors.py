"""The package's exceptions, and its log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from . import _native

_LEVELS = {"INFO": logging.INFO, "WARN": logging.WARNING, "ERROR": logging.ERROR}
_log = logging.getLogger("rtpbed")


class Error(Exception):
    """Any error of rtpbed. Its text is what the command line would print."""


class InputError(Error, ValueError):
    """A scenario, an argument or a file is wrong. The command exits with code 2."""


class RunError(Error, RuntimeError):
    """A run could not start or did not end well. The command exits with code 1."""


def relay(line: str) -> None:
    """Log a line of rtpbed's. Any other, such as a plug-in's, is printed."""
    level, _, text = line.strip().partition(" ")
    if level in _LEVELS:
        _log.log(_LEVELS[level], "%s", text)
    else:
        print(line.rstrip("\n"), file=sys.stderr)


@contextmanager
def logged() -> Iterator[None]:
    """Log what the native module has said by the end of the block."""
    try:
        yield
    finally:
        for line in _native.take_messages().splitlines():
            relay(line)
