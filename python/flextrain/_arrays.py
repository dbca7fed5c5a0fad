"""NumPy arrays and PyTorch tensors on their way to the Rust library and back.

The library takes contiguous float32 by its address, and trusts the addresses that this file gives.
"""

from __future__ import annotations

import ctypes
import functools
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from ._native import Floats, Loan

# A NumPy array or a PyTorch tensor. PyTorch is optional, so the type cannot name it.
Array = Any
T = TypeVar("T")

CUDA_ALIGNMENT = 16


def is_tensor(x: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(x, torch.Tensor)


def floats(x: Any, name: str) -> Array:
    """The argument of this name as an array of any float type. Python's numbers become float32."""
    if is_tensor(x):
        if not x.is_floating_point() or x.is_nested or x.layout != sys.modules["torch"].strided:
            raise TypeError(f"`{name}` must be a dense tensor of floats, not {x.type()}")
        return x
    if isinstance(x, np.ndarray | np.generic):
        # The types of ml_dtypes, such as bfloat16, are of no kind that NumPy knows.
        if "float" not in x.dtype.name:
            raise TypeError(f"`{name}` must hold floats, not {x.dtype}")
        return np.asarray(x)
    try:
        numbers = np.asarray(x)
    except ValueError as error:
        raise TypeError(f"`{name}` is no array: {error}") from None
    if numbers.dtype.kind not in "fiu":
        raise TypeError(f"`{name}` must be an array of floats, not {type(x).__name__}")
    return in_float32(numbers)


def in_float32(x: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    if x.dtype == np.float32 and x.flags.c_contiguous and x.flags.aligned:
        return x
    with np.errstate(over="ignore"):
        return x.astype(np.float32, order="C")


@functools.cache
def openmp() -> int | None:
    """The function with which PyTorch starts its threads, if it has OpenMP's."""
    function = getattr(ctypes.CDLL(sys.modules["torch"]._C.__file__), "GOMP_parallel", None)
    return function and ctypes.cast(function, ctypes.c_void_p).value


def lend(x: Array) -> Loan:
    """The values of an array that is not empty, copied only if the library cannot read them so."""
    if isinstance(x, np.ndarray):
        x = in_float32(x)
        return x, x.ctypes.data, x.size, None, None
    torch = sys.modules["torch"]
    x = x.detach().resolve_neg().float().contiguous()
    if not x.is_cuda:
        address = openmp()
        threads = (address, torch.get_num_threads()) if address else None
        return *lend(x.cpu().numpy())[:4], threads
    if x.data_ptr() % CUDA_ALIGNMENT:
        x = x.clone()
    stream = torch.cuda.current_stream(x.device).cuda_stream
    return x, x.data_ptr(), x.numel(), (x.device.index, stream), None


def like(x: Array, values: np.ndarray[Any, Any]) -> Array:
    """The values as the same kind of array as `x`, on its device."""
    if isinstance(x, np.ndarray):
        return values
    tensor = sys.modules["torch"].from_numpy(values)
    return tensor if x.is_cpu else tensor.to(x.device)


def receive(
    x: Array, shape: Sequence[int], work: Callable[[Loan | None], tuple[Floats, T]]
) -> tuple[Array, T]:
    """The float32 result of `work`, where `x` lies. On a GPU, `work` gets the room for it."""
    if isinstance(x, np.ndarray) or not x.is_cuda:
        values, rest = work(None)
        return like(x, np.asarray(values).reshape(shape)), rest
    torch = sys.modules["torch"]
    result = torch.empty(tuple(shape), dtype=torch.float32, device=x.device)
    with torch.cuda.device(x.device):
        return result, work(lend(result))[1]


def in_type_of(x: Array, values: Array) -> Array:
    """The float32 values in the type of `x`, if that holds them all."""
    if values.dtype == x.dtype:
        return values
    if isinstance(x, np.ndarray):
        with np.errstate(over="ignore", invalid="ignore"):
            narrowed = values.astype(x.dtype)
        is_exact = np.array_equal(narrowed.astype(np.float32), values, equal_nan=True)
    else:
        narrowed = values.to(x.dtype)
        back = narrowed.float()
        is_exact = back.equal(values) or back.allclose(values, rtol=0, atol=0, equal_nan=True)
    return narrowed if is_exact else values
