"""Python's arguments as the command line's flags, which Rust then checks."""

import json
import os
from collections.abc import Mapping
from typing import TypeAlias

StrPath: TypeAlias = str | os.PathLike[str]

# These shape the command's output or exit code, for which Python has its results.
_OF_THE_TERMINAL = {"check", "json", "list", "help"}


def text(value: object) -> str:
    """A value as it is written after `=`."""
    if isinstance(value, bool | list | tuple):
        return json.dumps(value)
    return str(os.fspath(value) if isinstance(value, os.PathLike) else value)


def flags(**options: object) -> list[str]:
    """`a_b=1` is `--a-b=1`. A list repeats its flag, and a dict gives `KEY=VALUE`s."""
    words = []
    for name, value in options.items():
        if name in _OF_THE_TERMINAL:
            raise TypeError(f"`{name}` is only for the command line; read the result")
        flag = "--" + name.rstrip("_").replace("_", "-")
        if value is True:
            words.append(flag)
        elif isinstance(value, Mapping):
            words += [f"{flag}={key}={text(each)}" for key, each in value.items()]
        elif isinstance(value, list | tuple):
            words += [f"{flag}={text(each)}" for each in value]
        elif value is not None and value is not False:
            words.append(f"{flag}={text(value)}")
    return words


def operands(*values: StrPath) -> list[str]:
    """The words that follow the flags."""
    return ["--", *(os.fspath(value) for value in values)]
