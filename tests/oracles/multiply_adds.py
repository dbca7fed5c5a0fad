"""Writes multiply_adds.json: what PyTorch's FlopCounterMode counts in one step of each model.

The keys are the arguments of `flextrain cost` for the same step. Needs torch.
"""

import json
import sys
from pathlib import Path

import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent.parent / "scripts"))
import pytorch_peer as peer


def perceptron():
    layers = [nn.Linear(3072, 200), nn.ReLU(), nn.Linear(200, 10)]
    return peer.classify(layers, torch.randn(32, 3072), 10)


MODELS = {
    "mlp --batch-size 32": perceptron,
    "resnet --batch-size 64": peer.resnet,
    "alexnet --batch-size 128": peer.alexnet,
    "wgan --batch-size 64": peer.wgan,
    "gpt --batch-size 12": peer.gpt,
}

counts = {}
for arguments, model in MODELS.items():
    step = model()
    # The counter does not see into the CPU's fused attention.
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        step()
    counts[arguments] = counter.get_total_flops() // 2
(HERE / "multiply_adds.json").write_text(json.dumps(counts, indent=1) + "\n")
