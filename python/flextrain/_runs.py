"""Training flextrain's own models, and reading what they leave."""

from __future__ import annotations

import csv
import functools
import json
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import _native
from ._settings import AnyPath, encode, path_of, whole

Callback = Callable[[dict[str, Any]], object]
Columns = dict[str, np.ndarray[Any, Any]]

MOST_JOBS = 1024


def column_of(cells: Sequence[str]) -> np.ndarray[Any, Any]:
    """Integers if all are; else floats, with NaN for an empty cell; else text."""
    for parse, kind in ((int, np.int64), (lambda cell: float(cell or "nan"), np.float64)):
        try:
            return np.array([parse(cell) for cell in cells], kind)
        except ValueError:
            continue
    return np.array(cells)


def columns_of(path: Path) -> Columns:
    with path.open(newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    # A run that is still going may be half way through its last row.
    whole_rows = [row for row in rows if len(row) == len(header)]
    return {name: column_of([row[at] for row in whole_rows]) for at, name in enumerate(header)}


class Run:
    """A run's folder. Each of its CSVs is read when first asked for, as columns by their names."""

    def __init__(self, folder: AnyPath) -> None:
        self.folder = path_of(folder, "folder").absolute()
        self.record: dict[str, Any] = json.loads((self.folder / "run.json").read_bytes())

    @property
    def status(self) -> str:
        return str(self.record["status"])

    @functools.cached_property
    def train(self) -> Columns:
        return columns_of(self.folder / "train.csv")

    @functools.cached_property
    def eval(self) -> Columns:
        return columns_of(self.folder / "eval.csv")

    @functools.cached_property
    def tensors(self) -> Columns:
        return columns_of(self.folder / "tensors.csv")

    def __repr__(self) -> str:
        return f"flextrain.Run({str(self.folder)!r})"


@dataclass(frozen=True, repr=False)
class Sweep:
    """A sweep's folder. It prints as its table, and iterates over its runs."""

    folder: Path
    runs: dict[str, Run]
    """By the names of their folders."""
    summary: Columns
    table: str

    def __iter__(self) -> Iterator[Run]:
        return iter(self.runs.values())

    def __len__(self) -> int:
        return len(self.runs)

    def __repr__(self) -> str:
        return self.table


def listener(callback: Callback | None) -> Callable[[str, Any], None]:
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function, not {type(callback).__name__}")

    def listen(kind: str, content: Any) -> None:
        if kind == "note":
            logging.getLogger("flextrain").info("%s", content)
        elif kind == "warning":
            warnings.warn(content, stacklevel=3)
        elif callback is not None:
            callback(content)

    return listen


def source_of(model: Any) -> str:
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"`model` must name a model or a config, and is {type(model).__name__}; "
            "flextrain.torch.convert takes a PyTorch model"
        )
    return str(os.fspath(model))


def folder_of(out: AnyPath | None) -> Path | None:
    return None if out is None else path_of(out, "out")


def train(
    model: AnyPath,
    *,
    out: AnyPath | None = None,
    resume: bool = False,
    overwrite: bool = False,
    callback: Callback | None = None,
    **settings: Any,
) -> Run:
    """Trains a model, or a config, into a run folder, as the command line does.

    `callback` gets each row of train.csv and eval.csv as a dictionary, on the caller's thread. After
    Ctrl-C, or an exception in the callback, the run writes a checkpoint, and `resume` goes on there.

    Other keywords are config keys, with dictionaries for tables.
    """
    if resume and overwrite:
        raise _native.UsageError("give `resume` or `overwrite`, not both")
    arguments = source_of(model), encode(settings), folder_of(out)
    return Run(_native.train(*arguments, resume, overwrite, listener(callback)))


def sweep(
    model: AnyPath,
    *,
    out: AnyPath | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    baseline: str | None = None,
    callback: Callback | None = None,
    **settings: Any,
) -> Sweep:
    """Trains every combination of the settings that are lists, and writes the report.

    The same call again skips the finished runs, and resumes the others. `callback` is as for
    `train`, and its rows also name their `run`.
    """
    jobs = None if jobs is None else whole(jobs, "jobs", 1, MOST_JOBS)
    arguments = source_of(model), encode(settings), folder_of(out)
    folder, names, table = _native.sweep(*arguments, jobs, overwrite, baseline, listener(callback))
    runs = {name: Run(folder / name) for name in names}
    return Sweep(folder.absolute(), runs, columns_of(folder / "summary.csv"), table)


def plot(
    *folders: AnyPath,
    out: AnyPath | None = None,
    baseline: str | None = None,
    sites: str | Sequence[str] = (),
    bare: bool = False,
) -> str:
    """Writes the figures and the report of some runs, as `flextrain plot` does. Returns the table."""
    if not folders:
        raise TypeError("`folders` needs at least one run's or sweep's folder")
    paths = [path_of(folder, "folders") for folder in folders]
    patterns = [sites] if isinstance(sites, str) else list(sites)
    return _native.plot(paths, folder_of(out), baseline, patterns, bare, listener(None))
