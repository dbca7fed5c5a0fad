"""The Rust library's sites, for tensors."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .. import _native
from .._arrays import lend, receive

if TYPE_CHECKING:
    from .._native import Floats, Loan

T = TypeVar("T")

# The shift and the number of a write, with which it can be repeated.
Write = tuple[int, int]
# One of the three below, or the write to repeat.
Turn = str | Write
TRAIN = "train"
# The site forgets its history first.
RESTART = "restart"
# The scale comes from this tensor alone, and training's sites do not see it.
EVALUATE = "evaluate"

# The layer, the role and the shift that a tensor was stored with.
StoredAs = tuple[str, str, int]


class Key(NamedTuple):
    """A site, whose name is `layer.tensor.part@usage`."""

    layer: str
    tensor: str
    part: str
    usage: str
    role: str


class Operand(NamedTuple):
    """In the engine's layout, with four axes."""

    kind: str
    values: Tensor
    turn: Turn
    stored_as: StoredAs | None = None

    def lent(self) -> _native.Operand:
        return self.kind, lend(self.values), self.values.shape, self.turn, self.stored_as


class Sites:
    def __init__(self, settings: str, layers: str, class_name: str, parameters: int) -> None:
        self.arguments = settings, layers, class_name, parameters
        self.native = _native.Simulation(*self.arguments)
        self.loss_scale = self.native.loss_scale()
        self.last_gpu: torch.device | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Sites, self.arguments, self.save()

    def __setstate__(self, saved: str) -> None:
        with self.reading():
            self.native.load(saved)
        self.loss_scale = self.native.loss_scale()

    load = __setstate__

    def reading(self) -> contextlib.AbstractContextManager[Any]:
        """For a call that reads the last GPU's reports, which makes that the thread's device."""
        return torch.cuda.device(self.last_gpu) if self.last_gpu else contextlib.nullcontext()

    def save(self) -> str:
        with self.reading():
            return self.native.save()

    def admit_step(self, are_gradients_finite: bool) -> bool:
        with self.reading():
            is_admitted = self.native.admit_step(are_gradients_finite)
        self.loss_scale = self.native.loss_scale()
        return is_admitted

    def receive(
        self, x: Tensor, shape: Sequence[int], work: Callable[[Loan | None], tuple[Floats, T]]
    ) -> tuple[Tensor, T]:
        if x.is_cuda:
            self.last_gpu = x.device
        if not torch.is_inference_mode_enabled():
            return receive(x, shape, work)
        # An inference tensor would not count its changes, by which we know that it is still stored.
        with torch.inference_mode(False), torch.no_grad():
            return receive(x, shape, work)

    def store(self, key: Key, turn: Turn, x: Tensor) -> tuple[Tensor, Write]:
        """The result is in float32, unless `x` is wider."""
        stored, write = self.receive(
            x, x.shape, lambda room: self.native.store(key, turn, lend(x), room)
        )
        return (stored.double() if x.dtype == torch.float64 else stored), write

    def store_scaled(self, key: Key, x: Tensor) -> tuple[Tensor, Write]:
        """For a delta or a gradient, which is stored times the loss scale."""
        if self.loss_scale == 1:
            return self.store(key, TRAIN, x)
        stored, write = self.store(key, TRAIN, x.float() * self.loss_scale)
        return stored.div_(self.loss_scale), write

    def cast(self, call: _native.Call, operand: Operand) -> tuple[Tensor, Write]:
        x = operand.values
        return self.receive(x, x.shape, lambda room: self.native.cast(call, operand.lent(), room))

    def multiply(
        self, call: _native.Call, left: Operand, right: Operand, shape: Sequence[int]
    ) -> tuple[Tensor, list[Write]]:
        return self.receive(
            left.values,
            shape,
            lambda room: self.native.multiply(call, left.lent(), right.lent(), room),
        )
