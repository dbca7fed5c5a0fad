"""Rounding one tensor, or one after another."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np

from . import _native
from ._arrays import Array, floats, in_type_of, is_tensor, lend, like, receive
from ._settings import encode, whole

if TYPE_CHECKING:
    from ._native import Axis


@dataclass(frozen=True)
class Stored:
    """A tensor as a format holds it. A value is its code times its scale."""

    format: str
    values: Array
    codes: Array
    """Each an integer mantissa, a small float or a table's value, in float32."""
    bits: Array
    """Each code as hardware holds it, in int64."""
    overflowed: bool
    shift: int | None = None
    """Without blocks, the scale is 2 ** shift."""
    exponent: int | None = None
    """Flexpoint's e for that shift, if a policy chose it."""
    scales: Array | None = None
    """Each block's, in the tensor's shape with a block in place of its values."""
    scale_bits: Array | None = None
    tensor_scale: float | None = None
    """The second level, which `scales` already includes."""


def normalized(axis: Any, shape: Sequence[int]) -> int:
    return whole(axis, "axis", -len(shape), len(shape) - 1) % len(shape)


def layout_of(shape: Sequence[int], axis: int) -> Axis:
    """The tensor as planes of matrices. Tiles span `axis` and the last axis, or the last two."""
    if axis == len(shape) - 1:
        rows = shape[-2] if axis else 1
        return (math.prod(shape[:-2]), rows, shape[-1]), shape[-1], True
    return (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])), shape[-1], False


def stored_from(details: dict[str, Any], x: Array, axis: int) -> Stored:
    """From what the library says of `x`."""
    shapes = {name: list(x.shape) for name in ("values", "codes", "bits")}
    if block := details.pop("block"):
        blocks = list(x.shape) or [1]
        across = len(blocks) - 2 if axis == len(blocks) - 1 else len(blocks) - 1
        blocks[axis] = math.ceil(blocks[axis] / block[0])
        if across >= 0:
            blocks[across] = math.ceil(blocks[across] / block[1])
        shapes.update(scales=blocks, scale_bits=blocks)
    for name, shape in shapes.items():
        kind = np.int64 if name.endswith("bits") else np.float32
        details[name] = like(x, np.asarray(details[name], kind).reshape(shape))
    return Stored(**details)


def store(site: _native.Site, x: Any, axis: Any, details: bool) -> Array | Stored:
    x = floats(x, "x")
    shape = tuple(x.shape) or (1,)
    axis = normalized(axis, shape)
    layout = layout_of(shape, axis)
    if 0 in shape:
        if details:
            raise _native.UsageError("`x` is empty, so it has no codes and no scale")
        return x.clone() if is_tensor(x) else x.copy()
    if details:
        return stored_from(site.store_in_detail(lend(x), layout), x, axis)

    def rounded(x: Array) -> Array:
        values, _ = receive(x, x.shape, lambda room: (site.store(lend(x), layout, room), None))
        return in_type_of(x, values)

    if is_tensor(x) and x.requires_grad:
        from .torch._rounding import round_both_ways

        return round_both_ways(x, rounded, lambda delta: delta)
    return rounded(x)


@functools.lru_cache(maxsize=256)
def site_for_casts(settings: str) -> _native.Site:
    return _native.Site.for_one_cast(settings)


@overload
def cast(
    x: Any, format: Any, *, axis: int = -1, seed: int = 0, details: Literal[True], **settings: Any
) -> Stored: ...
@overload
def cast(
    x: Any,
    format: Any,
    *,
    axis: int = -1,
    seed: int = 0,
    details: Literal[False] = False,
    **settings: Any,
) -> Array: ...
def cast(
    x: Any, format: Any, *, axis: int = -1, seed: int = 0, details: bool = False, **settings: Any
) -> Array | Stored:
    """Rounds `x` to a format, and returns its values as the same kind of array.

    Blocks run along `axis`. A flex format takes its scale from the tensor's own maximum. Stochastic
    rounding depends only on `seed` and on a value's position. A gradient passes straight through.
    With `details`, the result is a `Stored`, which has the codes and the scales too.

    Other keywords are config keys, such as `rounding`, `saturate`, `scale_rule` and `formats`.
    """
    seed = whole(0 if seed is None else seed, "seed")
    if format is None:
        raise TypeError("`format` must name a format, such as 'mxfp4'")
    # All seeds but 0 are checked alike, and so share their place in the cache.
    site = site_for_casts(encode({"format": format, "seed": min(seed, 1), **settings}))
    return store(site.afresh(seed), x, axis, details)


class Site:
    """One place where tensors are stored again and again, as `flextrain quantize` has one.

    It keeps its policy's history, so under Autoflex each scale is predicted from earlier tensors.
    `role` picks the settings under `roles`, and `exponent` holds Flexpoint's e in place of a policy.
    Other keywords are config keys.
    """

    def __init__(
        self,
        format: Any = None,
        *,
        role: str = "activation",
        exponent: int | None = None,
        **settings: Any,
    ) -> None:
        held = None if exponent is None else whole(exponent, "exponent", -(2**15), 2**15)
        self._site = _native.Site(encode({"format": format, **settings}), role, held)

    @property
    def format(self) -> str:
        return self._site.format()

    @overload
    def store(self, x: Any, *, axis: int = -1, details: Literal[True]) -> Stored: ...
    @overload
    def store(self, x: Any, *, axis: int = -1, details: Literal[False] = False) -> Array: ...
    def store(self, x: Any, *, axis: int = -1, details: bool = False) -> Array | Stored:
        """Stores the next tensor. The arguments and the result are as for `cast`."""
        return store(self._site, x, axis, details)

    def __repr__(self) -> str:
        return f"flextrain.Site({self.format!r})"
