"""One call of a layer, and finding it again when activation checkpointing repeats it."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ._sites import StoredAs, Turn, Write

SAMPLED_VALUES = 64
# A layer can be recomputed for up to so many of its latest calls.
KEPT_CALLS = 256


def sample_of(x: Tensor, count: int) -> Tensor:
    """Up to `count` values from all over `x`. An odd step keeps them from one channel."""
    values = x.detach().reshape(-1)
    return values[:: values.numel() // count | 1][:count].clone()


def is_recomputing() -> bool:
    """Whether a backward pass is under way. Only checkpointing runs a layer forward then."""
    return bool(torch._C._current_graph_task_id() != -1)


@dataclass
class Call:
    # Empty for a layer's first call in a forward pass, and then its number.
    usage: str
    turn: str
    # Of its input.
    sample: Tensor | None = None
    is_repeated: bool = False
    # Those of its forward pass, by their sites' tensors.
    writes: dict[str, Write] = field(default_factory=dict)
    # By the kind of operand.
    stored_as: dict[str, StoredAs | None] = field(default_factory=dict)

    def turn_of(self, tensor: str) -> Turn:
        return self.writes[tensor] if self.is_repeated else self.turn


class Calls:
    """A layer's latest calls that a backward pass may follow."""

    def __init__(self) -> None:
        self.latest: deque[Call] = deque(maxlen=KEPT_CALLS)

    def keep(self, call: Call, x: Tensor | None) -> None:
        call.sample = None if x is None else sample_of(x, SAMPLED_VALUES)
        self.latest.append(call)

    def repeat(self, x: Tensor | None) -> Call | None:
        """The latest call with this input, or else the latest of all."""
        if not self.latest:
            return None
        sample = None if x is None else sample_of(x, SAMPLED_VALUES)

        def had_it(at: int) -> bool:
            earlier = self.latest[at].sample
            return sample is not None and earlier is not None and torch.equal(sample, earlier)

        at = next(filter(had_it, reversed(range(len(self.latest)))), -1)
        call = self.latest[at]
        # Backward passes go from the latest call to the earliest, so the next wants another.
        del self.latest[at]
        self.latest.appendleft(call)
        return replace(call, is_repeated=True)
