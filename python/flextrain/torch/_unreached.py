"""Finding the products that are not the call of a linear layer's or a convolution's module."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import nn
from torch.overrides import TorchFunctionMode

MATRICES = (
    "linear bilinear matmul __matmul__ __rmatmul__ mm bmm addmm addbmm baddbmm einsum tensordot"
)
GROUPED = "grouped_mm _grouped_mm _scaled_mm"
CONVOLUTIONS = "conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d"
FUSED = "scaled_dot_product_attention multi_head_attention_forward flex_attention"
RECURRENT = "lstm gru rnn_tanh rnn_relu lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell"
FUNCTIONS = frozenset(f"{MATRICES} {GROUPED} {CONVOLUTIONS} {FUSED} {RECURRENT}".split())

# These are known to hide their products before any forward pass.
MODULES = (nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase, nn.Bilinear)


class Watch(TorchFunctionMode):
    """Tells of each function that takes a product."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        super().__init__()
        self.tell = tell

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name in FUNCTIONS:
            self.tell(name.strip("_"))
        return function(*args, **(kwargs or {}))
