"""Evaluating, sampling from and fine-tuning distilgpt2 in float32, against transformers."""

import json
import random
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import tomllib
import torch
from huggingface_hub import snapshot_download
from transformers import AutoModelForCausalLM, AutoTokenizer

import flextrain

from .race import COMMAND, PYTHON, RUST, Bench, Race, Timed, once, warmed

# Each is one of GPT-2's tokens.
WORDS = "the of and to in is was for that on with as by at from it an be this which or are"


def weights() -> str:
    return str(
        snapshot_download(
            "distilbert/distilgpt2", allow_patterns=["*.json", "*.txt", "*.safetensors"]
        )
    )


def write_text(path: Path, tokens: int) -> Path:
    path.parent.mkdir(exist_ok=True)
    path.write_text(" ".join(random.Random(0).choices(WORDS.split(), k=tokens)))
    return path


def settings(bench: Bench, context: int, validation_tokens: int, more: str) -> str:
    folder = bench.scratch / "text"
    write_text(folder / "train.txt", 20_000)
    write_text(folder / "val.txt", validation_tokens)
    gpt = f"gpt.weights = '{weights()}'\ngpt.context = {context}"
    return f"model = 'gpt'\nformat = 'float32'\ndata = '{folder}'\n{gpt}\n{more}"


def evaluate_text(folder: str, text: Path) -> None:
    model = AutoModelForCausalLM.from_pretrained(folder)
    tokens = AutoTokenizer.from_pretrained(folder)(text.read_text(), return_tensors="pt").input_ids
    with torch.inference_mode():
        for window in tokens[:, :-1].split(model.config.n_positions, 1):
            model(window, labels=window)


def evaluation(bench: Bench) -> Iterator[Race]:
    for tokens in [1024, 8192]:
        given = settings(bench, 1024, tokens + 1, "")
        text = bench.scratch / "text/val.txt"
        own = {
            COMMAND: bench.command("eval", weights(), "--data", text, "--format", "float32"),
            RUST: bench.library("evaluate", given),
        }
        peer = once(partial(evaluate_text, weights(), text))
        yield Race(f"Load distilgpt2, and score {tokens:,} tokens", "transformers", peer, own)


def runs(bench: Bench, given: str) -> dict[str, Timed]:
    """A whole run through each interface."""
    config = bench.scratch / f"{abs(hash(given))}.toml"
    config.write_text(given)
    out = bench.scratch / "run"
    return {
        COMMAND: bench.command("run", config, "--out", out, "--overwrite"),
        RUST: bench.library("run", given, out),
        PYTHON: once(partial(flextrain.train, config, out=out, overwrite=True)),
    }


def time_to_sample(run: Timed, folder: Path) -> float:
    """From the checkpoint after a run's only step to its sample. That includes evaluating one window."""
    run()
    (sample,) = (folder / "samples").iterdir()
    return sample.stat().st_mtime - (folder / "checkpoint.safetensors").stat().st_mtime


def sampling(bench: Bench) -> Iterator[Race]:
    model: Any = AutoModelForCausalLM.from_pretrained(weights())
    for tokens in [100, 600]:
        more = f"max_steps = 1\ngpt.sample_tokens = {tokens}"
        own: dict[str, Timed] = {
            name: partial(time_to_sample, run, bench.scratch / "run")
            for name, run in runs(bench, settings(bench, tokens + 20, tokens + 21, more)).items()
        }
        lengths = {"min_new_tokens": tokens, "max_new_tokens": tokens}
        generate = partial(
            model.generate, torch.tensor([[198]]), do_sample=True, top_k=0, **lengths
        )
        yield Race(f"Sample {tokens} tokens from distilgpt2", "transformers", once(generate), own)


def fine_tuning_step(context: int) -> Callable[[], None]:
    model = AutoModelForCausalLM.from_pretrained(weights())
    optimizer = torch.optim.AdamW(model.parameters(), 5e-6, fused=True)
    window = torch.randint(model.config.vocab_size, (1, context))

    def step() -> None:
        model(window, labels=window).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()

    return step


def step_by_command(bench: Bench, context: int) -> float:
    flags = [
        "--set",
        f"gpt.weights={weights()}",
        "--set",
        f"gpt.context={context}",
        "--format",
        "float32",
    ]
    timing = bench.output(
        "bench", "gpt", *flags, "--batch-size", 1, "--warmup", 2, "--steps", 1, "--json"
    )
    return float(1 / json.loads(timing)["images_per_second"])


def step_by_python(bench: Bench, given: str) -> float:
    keys = tomllib.loads(given)
    times: list[float] = []
    flextrain.train(
        keys.pop("model"),
        **keys,
        out=bench.scratch / "run",
        overwrite=True,
        callback=lambda _: times.append(time.perf_counter()),
    )
    return times[2] - times[1]


def fine_tuning(bench: Bench) -> Iterator[Race]:
    for context in [96, 768]:
        given = settings(bench, context, context + 1, "max_steps = 3\ngpt.sample_tokens = 0")
        own: dict[str, Timed] = {
            COMMAND: partial(step_by_command, bench, context),
            RUST: bench.library("step", given),
            PYTHON: partial(step_by_python, bench, given),
        }
        yield Race(
            f"Fine-tune distilgpt2 on {context} tokens",
            "transformers",
            warmed(fine_tuning_step(context)),
            own,
        )
