"""How linear layers and convolutions multiply: in PyTorch, and in the engine's layouts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# A product's tensors by their kinds: `input`, `weight`, and in the backward pass `delta`.
Tensors = dict[str, Tensor]
Multiply = Callable[[Tensor, Tensor], Tensor]

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
ONES = (1, 1)


class Geometry(Protocol):
    def fits(self, x: Tensor) -> bool:
        """Whether the module takes an input of this shape."""

    def forward(self, multiply: Multiply, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """All that the module does, with `multiply` for its product of input and weight."""

    def product(self, name: str, tensors: Tensors) -> Tensor:
        """One of the three products, by PyTorch's kernels."""

    def to_engine(self, kind: str, x: Tensor) -> Tensor: ...

    def from_engine(self, kind: str, x: Tensor, shape: Sequence[int]) -> Tensor: ...

    def output_shape(self, tensors: Tensors) -> Sequence[int]: ...

    def for_sums(self, tensors: Tensors) -> tuple[object, ...]:
        """The library's `Geometry`."""

    def for_cast(self, kind: str, tensors: Tensors) -> tuple[object, ...]:
        """One that puts the blocks of this operand where they belong."""


class Matrix:
    """`nn.Linear`, whose weight is transposed, or Hugging Face's `Conv1D`."""

    def __init__(self, module: Any, is_transposed: bool) -> None:
        self.module = module
        self.is_transposed = is_transposed

    def fits(self, x: Tensor) -> bool:
        weight = self.module.weight
        return bool(weight.numel()) and x.shape[-1:] == (weight.shape[self.is_transposed],)

    def forward(self, multiply: Multiply, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        y = multiply(x.reshape(-1, x.shape[-1]), self.module.weight)
        if self.module.bias is not None:
            y += self.module.bias
        return y if x.ndim == 2 else y.view(*x.shape[:-1], -1)

    def product(self, name: str, tensors: Tensors) -> Tensor:
        weight = tensors["weight"].T if self.is_transposed else tensors["weight"]
        if name == "forward":
            return tensors["input"] @ weight
        if name == "input_gradient":
            return tensors["delta"] @ weight.T
        if self.is_transposed:
            return tensors["delta"].T @ tensors["input"]
        return tensors["input"].T @ tensors["delta"]

    def to_engine(self, kind: str, x: Tensor) -> Tensor:
        return x[None, None] if kind == "weight" else x[:, None, None]

    def from_engine(self, kind: str, x: Tensor, shape: Sequence[int]) -> Tensor:
        return x.view(shape)

    def output_shape(self, tensors: Tensors) -> Sequence[int]:
        return len(tensors["input"]), tensors["weight"].shape[0 if self.is_transposed else 1]

    def for_sums(self, tensors: Tensors) -> tuple[object, ...]:
        rows, inputs = tensors["input"].shape
        filter_shape = (1, 1, *tensors["weight"].shape)
        return (rows, 1, 1, inputs), filter_shape, ONES, ONES, 1, self.is_transposed, True

    def for_cast(self, kind: str, tensors: Tensors) -> tuple[object, ...]:
        return self.for_sums(tensors)


def in_a_plane(sizes: Sequence[int]) -> tuple[int, int]:
    """A line is one row, and the planes of a volume lie one under the other."""
    return math.prod(sizes[:-1]), sizes[-1]


class Convolution:
    """Of any rank, and maybe transposed. Padding stays outside the product, as terms of zero."""

    def __init__(self, module: Any) -> None:
        self.module = module
        self.rank = len(module.kernel_size)

    def fits(self, x: Tensor) -> bool:
        has_rank = x.ndim - self.rank in (1, 2) and self.module.weight.numel()
        return bool(has_rank and x.shape[-self.rank - 1] == self.module.in_channels)

    def forward(self, multiply: Multiply, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        module = self.module
        if x.ndim == self.rank + 1:
            return self.forward(multiply, x[None], *args, **kwargs)[0]
        if module.transposed:
            y = F.pad(multiply(x, module.weight), self.cropping(x, *args, **kwargs))
        else:
            padding = module._reversed_padding_repeated_twice
            mode = "constant" if module.padding_mode == "zeros" else module.padding_mode
            y = multiply(F.pad(x, padding, mode) if any(padding) else x, module.weight)
        return y if module.bias is None else y + module.bias.view(-1, *[1] * self.rank)

    def cropping(self, x: Tensor, output_size: list[int] | None = None) -> list[int]:
        """The padding, mostly negative, that takes a whole transposed product to the output."""
        m = self.module
        extras = m._output_padding(
            x, output_size, m.stride, m.padding, m.kernel_size, self.rank, m.dilation
        )
        pairs = [(-pad, extra - pad) for pad, extra in zip(m.padding, extras, strict=True)]
        return [side for pair in reversed(pairs) for side in pair]

    def product(self, name: str, tensors: Tensors) -> Tensor:
        m, zeros = self.module, [0] * self.rank
        arguments = None, m.stride, zeros, m.dilation, m.transposed, zeros, m.groups
        x, weight = tensors["input"], tensors["weight"]
        if name == "forward":
            return torch.convolution(x, weight, *arguments)
        wanted = [name == "input_gradient", name == "weight_gradient", False]
        backward = torch.ops.aten.convolution_backward
        gradient: Tensor = backward(tensors["delta"], x, weight, *arguments, wanted)[
            wanted.index(True)
        ]
        return gradient

    def to_engine(self, kind: str, x: Tensor) -> Tensor:
        x = x.reshape(*x.shape[:2], *in_a_plane(x.shape[2:]))
        return x.permute(2, 3, 1, 0) if kind == "weight" else x.permute(0, 2, 3, 1)

    def from_engine(self, kind: str, x: Tensor, shape: Sequence[int]) -> Tensor:
        x = x.permute(3, 2, 0, 1) if kind == "weight" else x.permute(0, 3, 1, 2)
        return x.reshape(shape).contiguous()

    def output_shape(self, tensors: Tensors) -> Sequence[int]:
        m, (images, _, *sizes) = self.module, tensors["input"].shape
        spans = [
            (taps - 1) * step + 1 for taps, step in zip(m.kernel_size, m.dilation, strict=True)
        ]
        outputs = [
            (size - 1) * stride + span if m.transposed else (size - span) // stride + 1
            for size, span, stride in zip(sizes, spans, m.stride, strict=True)
        ]
        return images, m.out_channels, *outputs

    def for_sums(self, tensors: Tensors) -> tuple[object, ...]:
        m = self.module
        x, weight = (self.to_engine(kind, tensors[kind]).shape for kind in ("input", "weight"))
        stride, dilation = in_a_plane(m.stride), in_a_plane(m.dilation)
        return x, weight, stride, dilation, m.groups, m.transposed, False

    def for_cast(self, kind: str, tensors: Tensors) -> tuple[object, ...]:
        # Blocks run along channels or images, so the window does not matter to them.
        m, (outputs, inputs) = self.module, tensors["weight"].shape[:2]
        size = in_a_plane(tensors[kind].shape[2:])
        x = (1 if kind == "weight" else len(tensors[kind]), *size, m.in_channels)
        weight = (*(size if kind == "weight" else ONES), inputs, outputs)
        return x, weight, ONES, ONES, m.groups, m.transposed, False


def geometry_of(module: nn.Module) -> Geometry | None:
    """None for any other module, and for one of these that multiplies in a way of its own."""
    own = type(module)

    def inherits(base: type, *methods: str) -> bool:
        return issubclass(own, base) and all(getattr(own, m) is getattr(base, m) for m in methods)

    if "forward" in vars(module):
        return None
    if inherits(nn.Linear, "forward"):
        return Matrix(module, is_transposed=True)
    if own.__name__ == "Conv1D" and hasattr(module, "nf"):
        return Matrix(module, is_transposed=False)
    is_convolution = any(inherits(base, "forward", "_conv_forward") for base in CONVOLUTIONS)
    if is_convolution or any(inherits(base, "forward") for base in TRANSPOSED):
        return Convolution(module)
    return None
