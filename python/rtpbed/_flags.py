"""Python's arguments as the command line's flags, which Rust then checks."""

import json
import os
from collections.abc import Mapping
from typing import Any, TypeAlias

from ._errors import InputError

StrPath: TypeAlias = str | os.PathLike[str]

# These shape the command's output or exit code, for which Python has its results.
_OF_THE_TERMINAL = {"check", "json", "list", "help"}


def _plain(value: Any) -> Any:
    """numpy's and pandas' values as Python's."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def text(value: object, key: str) -> str:
    """The value of `key` as it is written after `=`."""
    value = _plain(value)
    if value is None or isinstance(value, Mapping):
        raise InputError(
            f"`{key}`: {value!r} is no value; give text, a number or a list"
        )
    if isinstance(value, list):
        for each in value:
            text(each, key)
    return json.dumps(value) if isinstance(value, bool | list) else str(value)


def dotted(keys: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """`{"a": {"b": 1}}` is `{"a.b": 1}`."""
    flat = {}
    for key, value in keys.items():
        if isinstance(value, Mapping):
            flat.update(dotted(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def flags(**options: object) -> list[str]:
    """`a_b=1` is `--a-b=1`. A list repeats its flag, and a dict gives `KEY=VALUE`s."""
    words = []
    for name, value in options.items():
        if name in _OF_THE_TERMINAL:
            raise TypeError(f"`{name}` is only for the command line; read the result")
        flag = "--" + name.rstrip("_").replace("_", "-")
        value = _plain(value)
        if value is True:
            words.append(flag)
        elif isinstance(value, Mapping):
            words += [
                f"{flag}={key}={text(each, key)}" for key, each in dotted(value).items()
            ]
        elif isinstance(value, list):
            words += [f"{flag}={text(each, name)}" for each in value]
        elif value is not None and value is not False:
            words.append(f"{flag}={text(value, name)}")
    return words


def operands(*values: StrPath) -> list[str]:
    """The words that follow the flags."""
    return ["--", *(os.fspath(value) for value in values)]
