"""Write training.json: a few float32 steps of three small models in PyTorch.

Weights, pixels, dropout masks and noise come from flextrain's hashes, repeated here, so that
src/train/tests/pytorch.rs can take the same steps. Run: python tests/oracles/training.py
"""

import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

Words = NDArray[np.uint64]
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
BATCH = 6
CLASSES = 10


def mix(x: Words) -> Words:
    x = x + GOLDEN
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def key(seed: int, purpose: str, index: int) -> int:
    state = mix(np.array([seed], np.uint64))
    for byte in purpose.encode():
        state = mix(state ^ np.uint64(byte))
    return int(mix(state ^ np.uint64(index))[0])


def uniforms(name: int, *shape: int) -> tuple[Tensor, Tensor]:
    bits = mix(np.uint64(name) + np.arange(math.prod(shape), dtype=np.uint64) * GOLDEN)
    cells = np.stack([bits >> np.uint64(41), bits & np.uint64(0x7FFFFF)])
    both = torch.tensor((cells + 0.5) / 2**23).float().reshape(2, *shape)
    return both[0], both[1]


def normal(name: int, *shape: int) -> Tensor:
    radius, turn = uniforms(name, *shape)
    return (-2 * radius.log()).sqrt() * (math.tau * turn).cos()


def dropout(x: Tensor, layer: str, step: int) -> Tensor:
    name = key(key(0, "dropout", step), layer, 0)
    h = np.arange(x.numel(), dtype=np.uint32) + np.uint32(name & 0xFFFFFFFF)
    h = (h ^ (h >> 16)) * np.uint32(0x21F0AAAD) ^ np.uint32(name >> 32)
    h = (h ^ (h >> 15)) * np.uint32(0x735A2D97)
    return x * torch.tensor((h ^ (h >> 15)) < 2**31).reshape(x.shape)


def images(step: int, side: int, mean: list[float], divisor: float) -> Tensor:
    pixels = (uniforms(key(0, "pixels", step), BATCH, side, side, 3)[0] * 256).floor()
    return ((pixels - torch.tensor(mean)) / divisor).permute(0, 3, 1, 2).contiguous()


class Net:
    """Makes each parameter when its layer first runs."""

    def __init__(self, epsilon: float = 0.0) -> None:
        self.epsilon = epsilon
        self.parameters: dict[str, Tensor] = {}
        self.initial: dict[str, Tensor] = {}

    def get(self, name: str, start: Tensor) -> Tensor:
        self.initial.setdefault(name, start.clone())
        return self.parameters.setdefault(name, start.contiguous().requires_grad_())

    def filter(self, layer: str, size: int, inputs: int, outputs: int, sigma: float) -> Tensor:
        values = normal(key(0, f"{layer}.weight", 0), size, size, inputs, outputs)
        sigma = sigma or math.sqrt(2 / (size * size * inputs))
        return self.get(f"{layer}.weight", sigma * values.permute(3, 2, 0, 1))

    def conv(
        self, layer: str, x: Tensor, outputs: int, window: tuple[int, int, int], sigma: float = 0
    ) -> Tensor:
        weight = self.filter(layer, window[0], x.shape[1], outputs, sigma)
        return F.conv2d(x, weight, None, *window[1:])

    def deconv(self, layer: str, x: Tensor, outputs: int, window: tuple[int, int, int]) -> Tensor:
        weight = self.filter(layer, window[0], outputs, x.shape[1], 0.02)
        return F.conv_transpose2d(x, weight, None, *window[1:])

    def norm(self, layer: str, x: Tensor) -> Tensor:
        gamma = self.get(f"{layer}.gamma", torch.ones(x.shape[1]))
        beta = self.get(f"{layer}.beta", torch.zeros(x.shape[1]))
        return F.batch_norm(x, None, None, gamma, beta, training=True, eps=self.epsilon)

    def changes(self) -> dict[str, list[float]]:
        """Each parameter's change: its length, and its projection on a random direction."""
        summary = {}
        for name, value in self.parameters.items():
            change = (value.detach() - self.initial[name]).flatten()
            direction = normal(key(0, "direction", 0), len(change))
            summary[name] = [float(f"{x:.6g}") for x in (change.norm(), change @ direction)]
        return summary


def resnet(net: Net, step: int) -> Tensor:
    x = images(step, 32, [127, 119, 104], 1)
    x = net.norm("stem.bn", net.conv("stem.conv", x, 4, (3, 1, 1))).relu()
    for stage, width in ((1, 4), (2, 8), (3, 16)):
        for block in (1, 2):
            name, stride = f"stage{stage}.block{block}", 2 if stage > 1 and block == 1 else 1
            a = x if (stage, block) == (1, 1) else net.norm(f"{name}.bn1", x).relu()
            if block == 1:
                x = net.conv(f"{name}.projection", a, 4 * width, (1, stride, 0))
            f = net.norm(f"{name}.bn2", net.conv(f"{name}.conv1", a, width, (1, stride, 0))).relu()
            f = net.norm(f"{name}.bn3", net.conv(f"{name}.conv2", f, width, (3, 1, 1))).relu()
            x = x + net.conv(f"{name}.conv3", f, 4 * width, (1, 1, 0))
    x = net.norm("head.bn", x).relu().mean((2, 3), keepdim=True)
    return net.norm("head.logits", net.conv("head.linear", x, CLASSES, (1, 1, 0)))


def alexnet(net: Net, step: int) -> Tensor:
    x = images(step, 224, [127, 119, 104], 1)
    table = [
        ("conv1", 4, (11, 4, 3), 0.01, 0),
        ("conv2", 6, (5, 1, 2), 0.01, 1),
        ("conv3", 9, (3, 1, 1), 0.03, 0),
        ("conv4", 8, (3, 1, 1), 0.03, 1),
        ("conv5", 5, (3, 1, 1), 0.03, 1),
        ("fc6", 24, (6, 1, 0), 0.01, 1),
        ("fc7", 17, (1, 1, 0), 0.01, 1),
        ("fc8", CLASSES, (1, 1, 0), 0.01, -7),
    ]
    for layer, outputs, window, sigma, start in table:
        bias = net.get(f"{layer}.bias", torch.full((outputs,), float(start)))
        x = net.conv(layer, x, outputs, window, sigma) + bias[:, None, None]
        x = x if layer == "fc8" else x.relu()
        if layer in ("conv1", "conv2", "conv5"):
            x = F.max_pool2d(x, 3, 2)
        if layer in ("fc6", "fc7"):
            x = dropout(x, f"dropout{layer[2]}", step)
    return x


def classifier(
    model: Callable[[Net, int], Tensor], rules: dict[bool, tuple[float, float]]
) -> dict[str, object]:
    """`rules` holds the learning rate and the weight decay, by whether a parameter is a bias."""
    net, losses = Net(1e-3), []
    model(net, 0)
    groups = [
        {"params": [value], "lr": rate, "weight_decay": decay}
        for name, value in net.parameters.items()
        for rate, decay in [rules[name.endswith("bias")]]
    ]
    sgd = torch.optim.SGD(groups, momentum=0.9)
    for step in range(1, 5):
        sgd.zero_grad()
        labels = (torch.arange(BATCH) * 3 + step) % CLASSES
        loss = F.cross_entropy(model(net, step).flatten(1), labels)
        torch.autograd.backward(loss)
        sgd.step()
        losses.append(loss.item())
    return {"losses": losses, "changes": net.changes()}


def wgan() -> dict[str, object]:
    g, d = Net(1e-5), Net(1e-5)
    squares: dict[str, Tensor] = {}

    def unit(net: Net, layer: str, x: Tensor) -> Tensor:
        return F.leaky_relu(net.norm(f"{layer}.bn", x), 0.2)

    def generate(purpose: str, index: int) -> Tensor:
        x = normal(key(0, purpose, index), BATCH, 7, 1, 1)
        for number, outputs in enumerate((24, 12, 6, 3), 1):
            layer = f"generator.deconv{number}"
            x = unit(g, layer, g.deconv(layer, x, outputs, (4, 1, 0) if number == 1 else (4, 2, 1)))
        x = unit(g, "generator.extra1", g.conv("generator.extra1", x, 3, (3, 1, 1), 0.02))
        return g.deconv("generator.deconv5", x, 3, (4, 2, 1)).tanh()

    def score(x: Tensor) -> Tensor:
        x = F.leaky_relu(d.conv("critic.conv1", x, 3, (4, 2, 1), 0.02), 0.2)
        x = unit(d, "critic.extra1", d.conv("critic.extra1", x, 3, (3, 1, 1), 0.02))
        for number, outputs in ((2, 6), (3, 12), (4, 24)):
            layer = f"critic.conv{number}"
            x = unit(d, layer, d.conv(layer, x, outputs, (4, 2, 1), 0.02))
        return d.conv("critic.conv5", x, 1, (4, 1, 0), 0.02).mean()

    def rmsprop(loss: Tensor, parameters: Iterable[tuple[str, Tensor]]) -> None:
        names, values = zip(*parameters, strict=True)
        for name, value, grad in zip(names, values, torch.autograd.grad(loss, values), strict=True):
            squares[name] = 0.99 * squares.get(name, 0) + 0.01 * grad**2
            value.data -= 5e-5 * grad / ((squares[name] + 1e-8).sqrt() + 1e-8)

    score(generate("", 0))
    estimates = []
    for batch in range(1, 7):
        for value in d.parameters.values():
            value.data.clamp_(-0.01, 0.01)
        real = images(batch, 64, [127.5] * 3, 127.5)
        gap = score(generate("critic noise", batch).detach()) - score(real)
        rmsprop(-gap, d.parameters.items())
        if batch % 2 == 0:
            rmsprop(score(generate("generator noise", batch // 2 - 1)), g.parameters.items())
            estimates.append(gap.item())
    # Without this, clipping would dwarf the critic's updates.
    d.initial = {name: value.clamp(-0.01, 0.01) for name, value in d.initial.items()}
    return {"losses": estimates, "changes": g.changes() | d.changes()}


def main() -> None:
    results = {
        "torch": torch.__version__,
        "resnet": classifier(resnet, {False: (0.01, 1e-2)}),
        "alexnet": classifier(alexnet, {False: (0.01, 5e-4), True: (0.02, 0)}),
        "wgan": wgan(),
    }
    Path(__file__).with_suffix(".json").write_text(
        json.dumps(results).replace("], ", "],\n") + "\n"
    )


if __name__ == "__main__":
    main()
