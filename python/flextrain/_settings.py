"""Keyword arguments as a config's settings. The Rust library checks what they mean."""

import json
import math
import operator
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ._native import UsageError

AnyPath = str | os.PathLike[str]

# The flags whose keys have other names.
FLAGS = {
    "accumulator": "products.accumulator",
    "lr": "optimizer.learning_rate",
    "product_format": "products.format",
    "scale_rule": "products.scale_rule",
}
DEEPEST = 16
LARGEST_INTEGER = 2**63 - 1


def plain(value: Any, key: str, depth: int = 0) -> Any:
    """The value as a config would hold it."""
    if isinstance(value, str | bool):
        return value
    if depth > DEEPEST:
        raise UsageError(f"`{key}` is nested more than {DEEPEST} levels deep, which no setting is")
    if isinstance(value, int | float):
        if abs(value) > LARGEST_INTEGER if isinstance(value, int) else not math.isfinite(value):
            raise UsageError(f"`{key}` is {value}, and a setting's numbers are finite, in 64 bits")
        return value
    if isinstance(value, Mapping):
        given = ((str(name), item) for name, item in value.items() if item is not None)
        return {name: plain(item, f"{key}.{name}", depth + 1) for name, item in given}
    if isinstance(value, list | tuple | range):
        return [plain(item, key, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.generic)):
        return np.dtype(value).name
    if type(value).__module__ == "torch" and type(value).__name__ in ("dtype", "device"):
        return str(value).removeprefix("torch.")
    if hasattr(value, "tolist"):
        return plain(value.tolist(), key, depth + 1)
    raise TypeError(f"`{key}` cannot be {type(value).__name__}")


def encode(settings: Mapping[str, Any]) -> str:
    """The settings as JSON. One that is None is left out."""
    given = {key: plain(value, key) for key, value in settings.items() if value is not None}
    for flag in FLAGS.keys() & given.keys():
        table, name = FLAGS[flag].split(".")
        if FLAGS[flag] in given or (isinstance(given.get(table), dict) and name in given[table]):
            raise UsageError(f"`{flag}` sets `{FLAGS[flag]}`; give one of them")
    return json.dumps({FLAGS.get(key, key): value for key, value in given.items()})


def whole(value: Any, name: str, least: int = 0, most: int = LARGEST_INTEGER) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, not {type(value).__name__}") from None
    if not least <= number <= most:
        raise UsageError(f"`{name}` is {number}, but must be from {least} to {most}")
    return number


def path_of(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"`{name}` must be a path, not {type(value).__name__}")
    return Path(value).expanduser()
