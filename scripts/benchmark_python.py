#!/usr/bin/env python3
"""Time the Python package against torchao's casts, taking turns, and print medians.

    benchmark_python.py [--device cuda] [--rounds 7] [--compiled]

Both sides go from float32 to the format and back. A step is the forward pass, the backward pass and
AdamW on a Llama, with the operands of all three products of each linear layer cast. With
`--compiled`, torchao's casts go through `torch.compile`. Needs flextrain, torchao and transformers.
"""

import argparse
import copy
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn
from torchao.prototype.mx_formats.mx_tensor import to_dtype, to_mx
from torchao.prototype.mx_formats.nvfp4_tensor import NVFP4Tensor, per_tensor_amax_to_scale
from transformers import AutoConfig, AutoModelForCausalLM

import flextrain
import flextrain.torch

Cast = Callable[[Tensor], Tensor]

SHAPES = [(1, 32), (64, 128), (768, 512), (4096, 4096)]
# A Llama's width and blocks, and the windows and tokens of a batch.
LLAMAS = [(128, 4, 12, 64), (512, 4, 4, 256)]
LEAST_ROUND_SECONDS = 0.1


def by_mx(element: torch.dtype, x: Tensor) -> Tensor:
    scales, codes = to_mx(x, element, 32)
    values: Tensor = to_dtype(codes, scales, element, 32, torch.float32)
    return values


def by_nvfp4(x: Tensor) -> Tensor:
    scale = per_tensor_amax_to_scale(x.abs().max())
    values: Tensor = NVFP4Tensor.to_nvfp4(x, per_tensor_scale=scale).dequantize(torch.float32)
    return values


CASTS: dict[str, Cast] = {
    "mxfp8": partial(by_mx, torch.float8_e4m3fn),
    "mxfp4": partial(by_mx, torch.float4_e2m1fn_x2),
    "nvfp4": by_nvfp4,
}


class CastProducts(torch.autograd.Function):
    """A linear layer's three products, with a cast that runs along the last axis."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, cast: Cast) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.cast = cast
        return cast(x) @ cast(weight).T

    @staticmethod
    def backward(ctx: Any, delta: Tensor) -> tuple[Tensor, Tensor, None]:
        x, weight = ctx.saved_tensors

        def product(a: Tensor, b: Tensor) -> Any:
            return ctx.cast(a.contiguous()) @ ctx.cast(b.contiguous()).T

        return product(delta, weight.T), product(delta.T, x.T), None


def cast_linear(layer: nn.Linear, cast: Cast, x: Tensor) -> Any:
    return CastProducts.apply(x.flatten(0, -2), layer.weight, cast).unflatten(0, x.shape[:-1])


def stepper(model: nn.Module, tokens: Tensor, format: str | None = None) -> Callable[[], None]:
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-4)
    if format:
        flextrain.torch.convert(model, format).attach(optimizer)

    def step() -> None:
        optimizer.zero_grad()
        model(tokens, labels=tokens).loss.backward()
        optimizer.step()

    return step


def seconds(work: Callable[[], object], repeats: int) -> float:
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return (time.perf_counter() - started) / repeats


def compare(label: str, works: list[Callable[[], object]], rounds: int) -> None:
    """The first of the `works` is flextrain's, and the second its peer's."""
    warmed = [min(seconds(work, 1) for _ in range(3)) for work in works]
    repeats = [1 + int(LEAST_ROUND_SECONDS / each) for each in warmed]
    times = [list(map(seconds, works, repeats)) for _ in range(rounds)]
    ours, peers = (1e3 * median(column) for column in zip(*times, strict=True))
    ratio = median(peer / own for own, peer in times)
    print(f"| {label} | {ours:.3g} | {peers:.3g} | {ratio:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--compiled", action="store_true")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "flextrain cannot reach")
    torch.manual_seed(0)
    torch._dynamo.config.recompile_limit = 64
    compile_cast = partial(torch.compile, dynamic=False)
    casts = (
        {name: compile_cast(cast) for name, cast in CASTS.items()} if options.compiled else CASTS
    )
    print("| Work | flextrain (ms) | Peer (ms) | Times as fast |\n| --- | --- | --- | --- |")
    for name, cast in casts.items():
        for shape in SHAPES:
            x = torch.randn(shape, device=options.device)
            works: list[Callable[[], object]] = [partial(flextrain.cast, x, name), partial(cast, x)]
            compare(f"{name}, {shape[0]} × {shape[1]}", works, options.rounds)
    for width, blocks, windows, length in LLAMAS:
        sizes = {"hidden_size": width, "intermediate_size": 3 * width, "num_hidden_layers": blocks}
        config = AutoConfig.for_model("llama", vocab_size=256, num_attention_heads=4, **sizes)
        model = AutoModelForCausalLM.from_config(config).to(options.device)
        tokens = torch.randint(256, (windows, length), device=options.device)
        label = f"Llama of width {width}, {windows * length} tokens"
        for name, cast in casts.items():
            peer = copy.deepcopy(model)
            for layer in peer.modules():
                if isinstance(layer, nn.Linear):
                    vars(layer)["forward"] = partial(cast_linear, layer, cast)
            works = [stepper(copy.deepcopy(model), tokens, name), stepper(peer, tokens)]
            compare(f"{name}, {label}", works, options.rounds)
        works = [stepper(copy.deepcopy(model), tokens, "flex16+5"), stepper(model, tokens)]
        compare(f"flex16+5, {label}, against plain float32", works, options.rounds)


if __name__ == "__main__":
    main()
