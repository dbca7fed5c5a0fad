"""A parameter, which is kept rounded in place, with its gradient and its optimizer's state."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from .._arrays import lend
from ._calls import sample_of
from ._sites import RESTART, TRAIN, Key, Sites, StoredAs, Write

# How many of a parameter's values have their updates followed, as in flextrain's own models.
FOLLOWED_VALUES = 256
SECOND_MOMENTS = ("exp_avg_sq", "max_exp_avg_sq")


def roles_of(module: nn.Module) -> list[str]:
    """Of a module's parameters, their gradients and their state."""
    return ["norm"] * 3 if "Norm" in type(module).__name__ else ["weight", "gradient", "state"]


class Weight:
    def __init__(self, sites: Sites, layer: str, module: nn.Module, tensor: str) -> None:
        self.sites = sites
        self.module = module
        self.name = f"{layer}.{tensor}"
        role, self.gradient_role, self.state_role = roles = roles_of(module)
        self.key = Key(layer, tensor, "", "", role)
        self.format, self.gradient_format, self.state_format = (
            sites.native.stored_format(layer, role) for role in roles
        )
        # The last write, and the values that it rounded. Those are kept until the first update, and
        # from then on only as a master copy.
        self.write: Write | None = None
        self.exact: Tensor | None = None
        self.stamp: tuple[int, int] | None = None

    @property
    def parameter(self) -> Tensor:
        parameter: Tensor = getattr(self.module, self.key.tensor)
        return parameter

    def stored_as(self) -> StoredAs | None:
        return self.write and (self.key.layer, self.key.role, self.write[0])

    def current_stamp(self) -> tuple[int, int]:
        """It changes with the parameter's values, unless they are written through `.data`."""
        parameter = self.parameter
        return parameter.data_ptr(), parameter._version

    def as_last_written(self, x: Tensor) -> Tensor:
        return x if self.write is None else self.sites.store(self.key, self.write, x)[0]

    def most_exact(self) -> Tensor:
        """The values before their rounding, but for any that someone has changed since."""
        current = self.parameter.detach()
        if self.exact is None or self.exact.shape != current.shape:
            return current.clone()
        exact = self.exact.to(current)
        return torch.where(self.as_last_written(exact) == current, exact, current)

    @torch.no_grad()
    def store(self, turn: str, exact: Tensor | None) -> None:
        stored, self.write = self.sites.store(
            self.key, turn, self.parameter if exact is None else exact
        )
        self.parameter.copy_(stored)
        self.exact = exact
        self.stamp = self.current_stamp()

    def refresh(self) -> None:
        """Rounds values that came from elsewhere, such as from a checkpoint."""
        if not self.format or self.stamp == self.current_stamp():
            return
        current = self.parameter.detach()
        if self.write is None or not torch.equal(self.as_last_written(current), current):
            self.store(RESTART, self.most_exact())
        self.stamp = self.current_stamp()

    @torch.no_grad()
    def unround(self) -> None:
        if self.exact is not None:
            self.parameter.copy_(self.most_exact())

    def store_gradient(self) -> None:
        gradient = self.parameter.grad
        if gradient is None or not self.gradient_format:
            return
        if gradient.is_sparse:
            self.parameter.grad = gradient.coalesce()
            gradient = self.parameter.grad.values()
        if gradient.numel():
            key = self.key._replace(part="gradient", role=self.gradient_role)
            gradient.copy_(self.sites.store_scaled(key, gradient)[0])

    def store_state(self, state: dict[str, Any], takes_roots: bool) -> None:
        """A single number, such as a count of steps, stays as it is unless the weight is one too."""
        for name, x in state.items() if self.state_format else ():
            if not (isinstance(x, Tensor) and x.is_floating_point() and not x.is_sparse):
                continue
            if name == "step" or (x.ndim == 0 and self.parameter.ndim > 0):
                continue
            key = self.key._replace(part=name, role=self.state_role)
            if takes_roots and name in SECOND_MOMENTS:
                x.copy_(self.sites.store(key, TRAIN, x.sqrt())[0].square_())
            else:
                x.copy_(self.sites.store(key, TRAIN, x)[0])

    def sample(self) -> Tensor:
        return sample_of(self.parameter, FOLLOWED_VALUES).float()

    def store_update(self, before: Tensor, keeps_master: bool) -> Tensor:
        """Rounds what the optimizer left. Returns the samples that `follow` takes."""
        intended = self.sample()
        self.store(TRAIN, self.parameter.detach().clone() if keeps_master else None)
        return torch.cat([before, intended, intended if keeps_master else self.sample()])

    def follow(self, samples: Tensor) -> None:
        self.sites.native.follow_update(self.key, lend(samples.cpu()))
