"""One product, as a chip would take it."""

from __future__ import annotations

import functools
import math
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import numpy as np

from . import _native
from ._arrays import Array, floats, is_tensor, lend, like, receive
from ._casts import Stored, stored_from
from ._native import UsageError
from ._settings import encode

if TYPE_CHECKING:
    from ._native import Matrix


class IntegerSums(NamedTuple):
    """What an integer accumulator met. Each chunk of each result is one sum."""

    sums: int
    overflows: int
    running_bits: int
    """The bits, sign included, that hold every partial sum."""
    final_bits: int


@dataclass(frozen=True)
class Product:
    """The sums of a product, and its two operands as the multiplier got them."""

    values: Array
    a: Stored | None
    """None for mantissas, which are their own codes."""
    b: Stored | None
    integer_sums: IntegerSums | None


@functools.lru_cache(maxsize=256)
def multiplier_for(settings: str) -> _native.Multiplier:
    return _native.Multiplier(settings)


def as_matrix(x: Array) -> Matrix:
    return lend(x), (math.prod(x.shape[:-1]), x.shape[-1])


def beside(x: Array, other: Array, name: str) -> Array:
    """The argument `other` as the same kind of array as `x`."""
    if is_tensor(other) and is_tensor(x) and other.device != x.device:
        raise UsageError(f"`{name}` is on {other.device}, and the other arrays on {x.device}")
    return other if is_tensor(other) else like(x, np.array(other, np.float32))


def broadcast(x: Array, shape: tuple[int, ...], name: str) -> Array:
    try:
        return x.expand(shape) if is_tensor(x) else np.broadcast_to(x, shape)
    except (RuntimeError, ValueError):
        raise UsageError(f"`{name}` has the shape {tuple(x.shape)}, and must fit {shape}") from None


def one_product(
    multiplier: _native.Multiplier, a: Array, b: Array, start: Array | None
) -> tuple[Array, IntegerSums | None]:
    """`b` is a matrix, and all but the last axis of `a` are rows."""
    shape = (*a.shape[:-1], b.shape[-1])
    first = None if start is None else as_matrix(start)
    values, sums = receive(
        a, shape, lambda room: multiplier.multiply(as_matrix(a), as_matrix(b), first, room)
    )
    return values, None if sums is None else IntegerSums(*sums)


def holds_integers(x: Any) -> bool:
    is_array = is_tensor(x) or isinstance(x, np.ndarray)
    return is_array and "int" in str(x.dtype)


def product_of_mantissas(given: dict[str, Any], settings: str) -> Product:
    matrices = {}
    for name, x in given.items():
        if not holds_integers(x) or x.ndim != 2:
            raise UsageError(f"`{name}` must be a matrix of integers, since `a` holds mantissas")
        matrices[name] = x.reshape(-1).tolist(), tuple(x.shape)
    multiplier = _native.Multiplier.for_mantissas(settings)
    values, sums = multiplier.multiply_mantissas(
        matrices["a"], matrices["b"], matrices.get("start")
    )
    a = given["a"]
    return Product(
        like(a, np.array(values, np.int64).reshape(len(a), -1)), None, None, IntegerSums(*sums)
    )


@overload
def matmul(
    a: Any,
    b: Any,
    format: Any = None,
    *,
    start: Any = None,
    details: Literal[True],
    **settings: Any,
) -> Product: ...
@overload
def matmul(
    a: Any,
    b: Any,
    format: Any = None,
    *,
    start: Any = None,
    details: Literal[False] = False,
    **settings: Any,
) -> Array: ...
def matmul(
    a: Any, b: Any, format: Any = None, *, start: Any = None, details: bool = False, **settings: Any
) -> Array | Product:
    """`start` + `a` @ `b` in float32, with both operands cast to `format` along the summed axis.

    Shapes are as for NumPy's `matmul`. If `b` is a stack of matrices, each product is cast by
    itself. The result has no gradient. With `details` it is a `Product`, with the operands' codes.

    Matrices of integers are unscaled mantissas, and give the accumulator's own integers in int64.

    Other keywords are config keys, or `accumulator` and `scale_rule`. Under `products`, `a` is the
    `input` and `b` the `weight`.
    """
    encoded = encode({"format": format, **settings})
    given = {"a": a, "b": b} | ({} if start is None else {"start": start})
    if holds_integers(a):
        product = product_of_mantissas(given, encoded)
        return product if details else product.values
    multiplier = multiplier_for(encoded)
    arrays = {name: floats(x, name) for name, x in given.items()}
    model = next(filter(is_tensor, arrays.values()), arrays["a"])
    for name, x in arrays.items():
        if name != "start" and (x.ndim == 0 or 0 in x.shape):
            raise UsageError(
                f"`{name}` has the shape {tuple(x.shape)}, and needs an axis of values"
            )
        if is_tensor(model):
            arrays[name] = beside(model, x, name)
    a, b = arrays["a"], arrays["b"]
    rows = tuple(a.shape[-2:-1])
    columns = tuple(b.shape[-1:]) if b.ndim > 1 else ()
    b = b if columns else b[:, None]
    try:
        stack = np.broadcast_shapes(tuple(a.shape[:-2]), tuple(b.shape[:-2]))
    except ValueError:
        stack = None
    if stack is None or a.shape[-1] != b.shape[-2]:
        shapes = " and ".join(str(tuple(arrays[name].shape)) for name in "ab")
        raise UsageError(f"`a` and `b` have the shapes {shapes}, which cannot be multiplied")
    shape = (*stack, *rows, *columns)
    if start is not None:
        start = broadcast(arrays["start"], shape, "start").reshape(*stack, *rows, b.shape[-1])

    if b.ndim == 2:
        values, sums = one_product(multiplier, a, b, start)
        if not details:
            return values.reshape(shape)
        left = stored_from(multiplier.operand(as_matrix(a), True), a.reshape(-1, a.shape[-1]), 1)
        right = stored_from(multiplier.operand(as_matrix(b), False), b, 0)
        return Product(values.reshape(shape), left, right, sums)
    if details:
        raise UsageError("`details` are those of one product, so `b` must be one matrix")
    a = broadcast(a, (*stack, *a.shape[-2:]), "a")
    b = broadcast(b, (*stack, *b.shape[-2:]), "b")
    products = [
        one_product(multiplier, a[at], b[at], None if start is None else start[at])[0]
        for at in np.ndindex(stack)
    ]
    return (sys.modules["torch"] if is_tensor(a) else np).stack(products).reshape(shape)
