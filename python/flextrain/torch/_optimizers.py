"""An optimizer's step: gradients are rounded before it, and state and weights after it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from traceback import walk_stack
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._native import UsageError
from ._sites import Sites
from ._weights import Weight

Arguments = tuple[tuple[Any, ...], dict[str, Any]]


def is_finite(gradient: Tensor | None) -> bool:
    if gradient is None:
        return True
    return bool((gradient.coalesce().values() if gradient.is_sparse else gradient).isfinite().all())


def is_under_grad_scaler() -> bool:
    """Whether a `GradScaler` that scales the loss has called the step."""
    frames = (frame for frame, _ in walk_stack(sys._getframe()))
    of_scalers = (f for f in frames if f.f_globals.get("__name__") == "torch.amp.grad_scaler")
    return any(frame.f_locals["self"].is_enabled() for frame in of_scalers)


class Attachment:
    def __init__(
        self, sites: Sites, weights: list[Weight], optimizer: Optimizer, takes_roots: bool
    ) -> None:
        self.sites = sites
        self.weights = weights
        self.optimizer = optimizer
        self.takes_roots = takes_roots
        self.keeps_masters = sites.native.keeps_masters()
        # The weights that the step under way moves, each with a sample of its values.
        self.moving: list[tuple[Weight, Tensor | None]] = []
        self.hooks = [
            optimizer.register_step_pre_hook(self.before_step),
            optimizer.register_step_post_hook(self.after_step),
        ]

    def own_weights(self) -> list[Weight]:
        own = {id(p) for group in self.optimizer.param_groups for p in group["params"]}
        return [weight for weight in self.weights if id(weight.parameter) in own]

    def before_step(self, _: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments:
        self.moving = []
        saturates = self.sites.native.saturates_deltas
        if is_under_grad_scaler() and any(saturates(weight.key.layer) for weight in self.weights):
            raise UsageError(
                "a GradScaler waits for infinite gradients, and these deltas saturate, so it would "
                "clip them unnoticed. Leave it out, or give it enabled=False"
            )
        closure: Callable[[], Any] | None = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            self.take_gradients()
            return args, kwargs

        def closure_with_rounding() -> Any:
            loss = closure()
            self.take_gradients()
            return loss

        if len(args) > 1:
            return (args[0], closure_with_rounding, *args[2:]), kwargs
        return args, kwargs | {"closure": closure_with_rounding}

    @torch.no_grad()
    def take_gradients(self) -> None:
        weights = [weight for weight in self.own_weights() if weight.parameter.grad is not None]
        for weight in weights:
            weight.refresh()
            weight.store_gradient()
        gradients = (weight.parameter.grad for weight in weights)
        is_trouble = self.sites.native.may_skip_steps() and not all(map(is_finite, gradients))
        if not self.sites.admit_step(not is_trouble):
            # An optimizer passes over a parameter that has no gradient.
            for weight in weights:
                weight.parameter.grad = None
            weights = []
        for weight in weights if self.keeps_masters else ():
            weight.unround()
        self.moving = [(weight, weight.sample() if weight.format else None) for weight in weights]

    @torch.no_grad()
    def after_step(self, optimizer: Optimizer, *_: Any) -> None:
        moved, self.moving = self.moving, []
        followed = []
        for weight, before in moved:
            weight.store_state(optimizer.state.get(weight.parameter, {}), self.takes_roots)
            if before is not None:
                followed.append((weight, weight.store_update(before, self.keeps_masters)))
        # Only now is a GPU waited for.
        for weight, samples in followed:
            weight.follow(samples)

    def remove(self) -> None:
        for hook in self.hooks:
            hook.remove()
