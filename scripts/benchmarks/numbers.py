"""Casts and products, against torchao's casts and apytypes' accumulators."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from apytypes import APyFloatAccumulatorContext, APyFloatArray
from benchmark_python import CASTS
from torch import Tensor

import flextrain

from .race import COMMAND, PYTHON, RUST, Bench, Race, once, warmed

Product = Callable[[Tensor], object]


def cast_text(source: Path, format: str) -> None:
    rounded = CASTS[format](torch.from_numpy(np.loadtxt(source, "f4", ndmin=2)))
    np.savetxt(source.with_suffix(".out"), rounded.numpy(), "%.9g")


def casts(bench: Bench) -> Iterator[Race]:
    for format, rows in [("mxfp8", 20), ("mxfp8", 9000), ("nvfp4", 9000)]:
        x = torch.randn(rows, 320)
        own = {
            RUST: bench.library("cast", format, x.numel()),
            PYTHON: warmed(partial(flextrain.cast, x, format)),
        }
        yield Race(
            f"Cast {x.numel():,} values to {format}",
            "torchao",
            warmed(partial(CASTS[format], x)),
            own,
        )
    for rows in [100, 3000]:
        text = bench.scratch / "numbers.txt"
        np.savetxt(text, torch.randn(rows, 320).numpy(), "%.9g")
        own = {COMMAND: bench.command("quantize", "--format", "mxfp8", text=text)}
        peer = once(partial(cast_text, text, "mxfp8"))
        yield Race(f"Cast {rows * 320:,} values as text", "NumPy, torchao", peer, own)


def in_mxfp4(x: Tensor) -> Tensor:
    return CASTS["mxfp4"](x) @ CASTS["mxfp4"](x.T.contiguous()).T


def in_flex16(x: Tensor) -> Tensor:
    """Exact sums need float64."""

    def mantissas() -> Tensor:
        return (x * torch.exp2(14 - x.abs().max().log2().floor())).round().double()

    return (mantissas() @ mantissas()).float()


def summed_in_e6m9(x: Tensor) -> object:
    halves = APyFloatArray.from_float(x.numpy(), exp_bits=5, man_bits=10)
    with APyFloatAccumulatorContext(exp_bits=6, man_bits=9):
        return np.asarray(halves @ halves)


def multiply_files(product: Product, file: Path) -> None:
    left, _ = np.load(file), np.load(file)
    np.save(file.with_name("peer.npy"), np.asarray(product(torch.from_numpy(left))))


def products(bench: Bench) -> Iterator[Race]:
    kinds: list[tuple[str, str, list[int], str, Product]] = [
        ("mxfp4", "auto", [96, 2400], "torchao", in_mxfp4),
        ("flex16+5", "auto", [96, 2400], "PyTorch's float64", in_flex16),
        ("float16", "e6m9", [96, 600], "apytypes", summed_in_e6m9),
    ]
    for format, accumulator, sizes, peer_name, peer in kinds:
        for size in sizes:
            x = torch.randn(size, size)
            settings = f"format = '{format}'\nproducts.accumulator = '{accumulator}'"
            own = {
                RUST: bench.library("matmul", settings, size),
                PYTHON: warmed(partial(flextrain.matmul, x, x, format, accumulator=accumulator)),
            }
            summed = "" if accumulator == "auto" else f", summed in {accumulator}"
            work = f"Multiply {size} × {size} in {format}{summed}"
            yield Race(work, peer_name, warmed(partial(peer, x)), own)
        file, out = bench.scratch / "x.npy", bench.scratch / "c.npy"
        np.save(file, x.numpy())
        own = {
            COMMAND: bench.command(
                "matmul", file, file, "--format", format, "--accumulator", accumulator, "--out", out
            )
        }
        yield Race(
            "The same, from files", peer_name, once(partial(multiply_files, peer, file)), own
        )
