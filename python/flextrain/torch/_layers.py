"""One module's call: its input, its products, and its outputs with their deltas."""

from __future__ import annotations

import itertools
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ._calls import Call, Calls
from ._products import Products
from ._rounding import round_both_ways
from ._sites import Key, Sites, StoredAs
from ._weights import Weight

# The attribute with which a tensor says that it is stored. It holds only what `torch.load` allows.
MARK = "_flextrain_stored"


def version_of(x: Tensor) -> int:
    return -1 if x.is_inference() else x._version


def is_rounded(x: Tensor) -> bool:
    return x.is_floating_point() and x.numel() > 0


class Layer:
    def __init__(self, sites: Sites, name: str, module: nn.Module, is_leaf: bool) -> None:
        self.sites = sites
        self.name = name
        self.module = module
        self.original = module.forward
        self.is_leaf = is_leaf
        self.output_format = sites.native.stored_format(name, "activation") if is_leaf else None
        self.delta_format = sites.native.stored_format(name, "delta") if is_leaf else None
        # Present if it is a linear layer or a convolution that anything rounds.
        self.products: Products | None = None
        self.weight: Weight | None = None
        self.calls = Calls()

    def has_sites(self) -> bool:
        return bool(self.products or self.output_format or self.delta_format)

    def mark(self, x: Tensor, stored_as: StoredAs | None) -> None:
        setattr(x, MARK, (id(self.sites), version_of(x), self.output_format, stored_as))

    def mark_of(self, x: Tensor) -> tuple[str | None, StoredAs | None] | None:
        """The format that a layer stored `x` in, and how, if it has not changed since."""
        for tensor in (x, x._base):
            owner, version, format, stored_as = getattr(tensor, MARK, [None] * 4)
            if owner == id(self.sites) and version == version_of(x):
                return format, stored_as
        return None

    def run_unrounded(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """For a leaf that the rules leave in float32, which the next layer must respect."""
        y = self.original(*args, **kwargs)
        if isinstance(y, Tensor) and not self.mark_of(y):
            self.mark(y, None)
        return y

    def run(self, call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self.products:
            y = self.multiply(self.products, call, args, dict(kwargs))
        else:
            y = self.original(*args, **kwargs)
        if not (self.output_format or self.delta_format):
            self.mark(y, None)
            return y
        if isinstance(y, Tensor):
            return self.store_output(call, y, "")
        numbers = itertools.chain([""], map(str, itertools.count(2)))
        return tree_map_only(Tensor, lambda y: self.store_output(call, y, next(numbers)), y)

    def multiply(
        self, products: Products, call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        x, *others = args or [kwargs.pop("input" if "input" in kwargs else "x")]
        if not (is_rounded(x) and products.geometry.fits(x)):
            # There is nothing to multiply, or PyTorch has an error to raise.
            return self.original(x, *others, **kwargs)
        if self.weight and not call.is_repeated:
            call.stored_as["weight"] = self.weight.stored_as()
        y = products.forward(call, self.store_input(call, x), *others, **kwargs)
        if self.output_format:
            return y.double() if x.dtype == torch.float64 else y
        device = x.device.type
        is_autocast = torch.is_autocast_enabled(device)
        return y.to(torch.get_autocast_dtype(device) if is_autocast else x.dtype)

    def store(self, call: Call, tensor: str, x: Tensor) -> Tensor:
        key = Key(self.name, tensor, "", call.usage, "activation")
        stored, call.writes[tensor] = self.sites.store(key, call.turn_of(tensor), x)
        return stored

    def store_input(self, call: Call, x: Tensor) -> Tensor:
        """A product multiplies stored tensors, so an input that no layer stored is stored here."""
        if not call.is_repeated and (mark := self.mark_of(x)):
            call.stored_as["input"] = mark[1]
            return x
        if not self.output_format or (call.is_repeated and "input" not in call.writes):
            return x
        x = round_both_ways(x, lambda x: self.store(call, "input", x), lambda delta: delta)
        call.stored_as["input"] = self.name, "activation", call.writes["input"][0]
        return x

    def store_output(self, call: Call, y: Tensor, number: str) -> Tensor:
        tensor = "output" + number
        if not is_rounded(y):
            return y
        if call.is_repeated:
            is_passed_on = bool(self.output_format) and tensor not in call.writes
        else:
            # Such as a dropout's output in evaluation, or a flattened tensor.
            mark = self.mark_of(y)
            is_passed_on = bool(self.output_format and mark and mark[0] == self.output_format)
        if is_passed_on:
            return y

        def forward(y: Tensor) -> Tensor:
            return self.store(call, tensor, y) if self.output_format else y.clone()

        def backward(delta: Tensor) -> Tensor:
            if not self.delta_format:
                return delta
            key = Key(self.name, "delta" + number, "", call.usage, "delta")
            stored, (shift, _) = self.sites.store_scaled(key, delta)
            call.stored_as["delta"] = self.name, "delta", shift
            return stored

        y = round_both_ways(y, forward, backward)
        write = call.writes.get(tensor)
        self.mark(y, write and (self.name, "activation", write[0]))
        return y
