"""Rounding inside autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Rounder = Callable[[Tensor], Tensor]


class Rounding(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, forward: Rounder, backward: Rounder) -> Tensor:
        ctx.backward_rounder = backward
        return forward(x)

    @staticmethod
    def backward(ctx: Any, delta: Tensor) -> tuple[Tensor, None, None]:
        # A gradient of this gradient passes straight through.
        return round_both_ways(delta, ctx.backward_rounder, lambda x: x), None, None


def round_both_ways(x: Tensor, forward: Rounder, backward: Rounder) -> Tensor:
    """`forward(x)`, whose delta reaches `x` through `backward`."""
    if not (x.requires_grad and torch.is_grad_enabled()):
        return forward(x)
    rounded: Tensor = Rounding.apply(x, forward, backward)
    return rounded
