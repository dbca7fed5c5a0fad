"""Plotting, and the two commands that make many runs. Those have no peer, so they race their runs' own steps."""

import json
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import flextrain

from .race import COMMAND, PYTHON, Bench, Race, once


def draw(run: Path, figures: Path) -> None:
    """Reads a run's logs, and draws as many figures as flextrain did, in the same kinds of file."""
    logs = {path.stem: pd.read_csv(path) for path in run.glob("*.csv")}
    losses = logs["train"]["loss"].to_numpy()
    points = losses[: len(losses) // 100 * 100].reshape(100, -1).mean(1)
    for path in figures.glob("*.svg"):
        figure = Figure()
        figure.subplots().plot(points)
        for ending in ["svg", "png", "pdf"]:
            figure.savefig(figures.parent / f"peer-{path.stem}.{ending}")


def plot(bench: Bench) -> Iterator[Race]:
    run, figures = bench.scratch / "plotted", bench.scratch / "figures"
    bench.output(
        "mlp", "--data", "synthetic", "--max-steps", 1000, "--set", "mlp.hidden=16", "--out", run
    )
    log = pd.read_csv(run / "train.csv")
    for rows in [1000, 1_000_000]:
        longer = pd.concat([log] * (rows // len(log)))
        longer.assign(step=np.arange(1, rows + 1)).to_csv(run / "train.csv", index=False)
        own = {
            COMMAND: bench.command("plot", run, "--out", figures),
            PYTHON: once(partial(flextrain.plot, run, out=figures)),
        }
        yield Race(
            f"Plot a run of {rows:,} steps",
            "pandas, Matplotlib",
            once(partial(draw, run, figures)),
            own,
        )


def time_in_steps(out: Path) -> float:
    seconds = sum(
        json.loads(path.read_text())["training_seconds"] for path in out.rglob("run.json")
    )
    shutil.rmtree(out)
    return float(seconds)


def searches(bench: Bench) -> Iterator[Race]:
    out = bench.scratch / "search"
    for command, flags in [
        ("diagnose", ["--format", "flex8+5"]),
        ("narrow", ["--search", "weight", "--tolerance", "0.05"]),
    ]:
        for steps in [30, 200]:
            subject = [
                "gpt",
                "--data",
                "synthetic",
                "--set",
                "gpt.blocks=2",
                "--max-steps",
                str(steps),
                "--scale-schedule",
            ]
            own = {COMMAND: bench.command(command, *subject, *flags, "--out", out)}
            yield Race(
                f"`{command}` a GPT, {steps} steps a run",
                "Its runs' steps",
                partial(time_in_steps, out),
                own,
            )
