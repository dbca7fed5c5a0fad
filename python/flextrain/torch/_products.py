"""A layer's three products, with their operands cast."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._native import UsageError
from ._calls import Call
from ._geometry import Convolution, Geometry, Tensors
from ._sites import TRAIN, Operand, Sites, Turn

# Each product's two operands, and the kind of tensor that its result is shaped like.
PRODUCTS = {
    "forward": (("input", "weight"), "delta"),
    "input_gradient": (("delta", "weight"), "input"),
    "weight_gradient": (("input", "delta"), "weight"),
}


@contextlib.contextmanager
def in_float32(x: Tensor) -> Iterator[None]:
    """Keeps autocast and TF32 from rounding the operands a second time."""
    backends: list[Any] = []
    if x.is_cuda:
        backends = [torch.backends.cuda.matmul, torch.backends.cudnn.conv]  # type: ignore[attr-defined]
    precisions = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = "ieee"
        with torch.autocast(x.device.type, enabled=False):
            yield
    finally:
        for backend, precision in zip(backends, precisions, strict=True):
            backend.fp32_precision = precision


class Products:
    def __init__(self, sites: Sites, layer: str, kind: str, geometry: Geometry) -> None:
        self.sites = sites
        self.layer = layer
        self.kind = kind
        self.geometry = geometry
        treatments = {name: sites.native.treatment(layer, kind, name) for name in PRODUCTS}
        # What each of a product's operands is cast to, if anything.
        self.casts = {name: casts for name, (casts, _) in treatments.items()}
        # Of the products that only the engine can sum.
        self.accumulators = {name: sums for name, (_, sums) in treatments.items() if sums}
        self.is_volume = isinstance(geometry, Convolution) and geometry.rank > 2
        if self.accumulators and self.is_volume:
            raise UsageError(
                f"`accumulator` cannot sum {layer}, a convolution in three dimensions; "
                f'give layers={{"{layer}": {{"products": {{"accumulator": "auto"}}}}}}'
            )

    def is_plain(self) -> bool:
        return not self.accumulators and not any(map(any, self.casts.values()))

    def forward(self, call: Call, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        def multiply(x: Tensor, weight: Tensor) -> Tensor:
            y: Tensor = Multiplication.apply(x, weight, self, call)
            return y

        return self.geometry.forward(multiply, x, *args, **kwargs)

    def operand(self, name: str, kind: str, x: Tensor, call: Call) -> Operand:
        turn: Turn = call.turn_of(f"{name}.{kind}") if name == "forward" else TRAIN
        if kind == "delta" and self.sites.loss_scale != 1:
            x = x * self.sites.loss_scale
        return Operand(kind, self.geometry.to_engine(kind, x), turn, call.stored_as.get(kind))

    def take(self, name: str, tensors: Tensors, call: Call) -> Tensor:
        """The sums of the product of this name, in float32."""
        tensors = {kind: x.float() for kind, x in tensors.items()}
        if name in self.accumulators or self.suits_engine(tensors["input"]):
            return self.sum_in_engine(name, tensors, call)
        return self.sum_in_pytorch(name, tensors, call)

    def suits_engine(self, x: Tensor) -> bool:
        """On the host it is the faster, and gives the same bytes on every processor."""
        return x.is_cpu and not self.is_volume

    def sum_in_pytorch(self, name: str, tensors: Tensors, call: Call) -> Tensor:
        cast = dict(tensors)
        is_scaled = False
        for kind, format in zip(PRODUCTS[name][0], self.casts[name], strict=True):
            if format:
                where = (
                    self.layer,
                    call.usage,
                    self.kind,
                    name,
                    self.geometry.for_cast(kind, tensors),
                )
                operand = self.operand(name, kind, tensors[kind], call)
                values, call.writes[f"{name}.{kind}"] = self.sites.cast(where, operand)
                cast[kind] = self.geometry.from_engine(kind, values, tensors[kind].shape)
                is_scaled |= kind == "delta"
        with in_float32(cast["input"]):
            sums = self.geometry.product(name, cast)
        return self.unscaled(sums) if is_scaled else sums

    def sum_in_engine(self, name: str, tensors: Tensors, call: Call) -> Tensor:
        geometry, (kinds, result) = self.geometry, PRODUCTS[name]
        shape = geometry.output_shape(tensors) if name == "forward" else tensors[result].shape
        in_engine = geometry.to_engine(result, torch.empty(tuple(shape), device="meta")).shape
        where = self.layer, call.usage, self.kind, name, geometry.for_sums(tensors)
        left, right = (self.operand(name, kind, tensors[kind], call) for kind in kinds)
        sums, writes = self.sites.multiply(where, left, right, in_engine)
        call.writes.update(zip((f"{name}.{kind}" for kind in kinds), writes, strict=True))
        sums = geometry.from_engine(result, sums, shape)
        return self.unscaled(sums) if "delta" in kinds else sums

    def unscaled(self, sums: Tensor) -> Tensor:
        return sums if self.sites.loss_scale == 1 else sums.div_(self.sites.loss_scale)


class Multiplication(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, products: Products, call: Call) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.products, ctx.call = products, call
        # Autograd would not let a view be changed in place.
        return products.take("forward", {"input": x, "weight": weight}, call).detach()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, delta: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        tensors = {"input": x, "weight": weight, "delta": delta}
        wanted = zip(("input_gradient", "weight_gradient"), ctx.needs_input_grad, strict=False)
        gradients = (
            ctx.products.take(name, tensors, ctx.call) if it else None for name, it in wanted
        )
        return *gradients, None, None
