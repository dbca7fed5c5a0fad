"""Continue a float16 ResNet-20 in PyTorch, and print its statistics beside flextrain's own.

    compare_float16.py RUN cifar-10-batches-bin KEPT_EPOCH EPOCHS

RUN is a run folder with the default recipe, which kept a checkpoint at KEPT_EPOCH and went on for
at least EPOCHS more. PyTorch computes in float32 and rounds each stored tensor to float16. It draws
its own batches, so the two agree only as far as two seeds do. Needs torch, numpy and safetensors.
"""

import csv
import math
import sys
from collections import defaultdict
from pathlib import Path
from statistics import mean

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional as F

BATCH = 64
CHANNEL_MEANS = torch.tensor([127.0, 119.0, 104.0]).reshape(3, 1, 1)
DROPS = (82, 124)
MOMENTUM = 0.9
WEIGHT_DECAY = 1e-4
COUNT_EVERY = 32

Parameters = dict[str, Tensor]
Samples = dict[str, list[float]]


def to_float16(values: Tensor) -> Tensor:
    return values.half().float()


def zeroed_share(values: Tensor) -> float:
    """The share of the non-zero values that float16 stores as zero."""
    lost = (values != 0) & (values.half() == 0)
    return float(lost.sum() / values.count_nonzero())


class ResNet20:
    """The network, with float16 activations and deltas. It counts underflows into `samples`."""

    def __init__(self, parameters: Parameters, samples: Samples | None) -> None:
        self.parameters = parameters
        self.samples = samples

    def store_delta(self, delta: Tensor) -> Tensor:
        if self.samples is not None:
            self.samples["zeroed"].append(zeroed_share(delta))
            self.samples["zeroed if averaged"].append(zeroed_share(delta / BATCH))
        return to_float16(delta)

    def store(self, exact: Tensor) -> Tensor:
        stored = exact + (to_float16(exact.detach()) - exact.detach())
        stored.register_hook(self.store_delta)
        return stored

    def conv(self, layer: str, x: Tensor, stride: int = 1) -> Tensor:
        weight = self.parameters[f"{layer}.weight"]
        return F.conv2d(x, weight, stride=stride, padding=weight.shape[-1] // 2)

    def norm(self, layer: str, x: Tensor) -> Tensor:
        gamma = self.parameters[f"{layer}.gamma"]
        beta = self.parameters[f"{layer}.beta"]
        return F.batch_norm(x, None, None, gamma, beta, training=True, eps=1e-3)

    def activate(self, layer: str, x: Tensor) -> Tensor:
        return self.store(self.norm(layer, x).relu())

    def block(self, stage: int, number: int, x: Tensor) -> Tensor:
        name = f"stage{stage}.block{number}"
        stride = 2 if stage > 1 and number == 1 else 1
        branch = x if (stage, number) == (1, 1) else self.activate(f"{name}.bn1", x)
        shortcut = x
        if number == 1:
            shortcut = self.store(self.conv(f"{name}.projection", branch, stride))
        branch = self.store(self.conv(f"{name}.conv1", branch, stride))
        branch = self.activate(f"{name}.bn2", branch)
        branch = self.store(self.conv(f"{name}.conv2", branch))
        branch = self.activate(f"{name}.bn3", branch)
        return self.store(shortcut + self.conv(f"{name}.conv3", branch))

    def logits(self, images: Tensor) -> Tensor:
        x = self.store(self.conv("stem.conv", images))
        x = self.activate("stem.bn", x)
        for stage in (1, 2, 3):
            for number in (1, 2):
                x = self.block(stage, number, x)
        x = self.activate("head.bn", x)
        x = self.store(x.mean((2, 3)))
        x = self.store(F.linear(x, self.parameters["head.linear.weight"]))
        return self.store(self.norm("head.logits", x))


def read_training_set(folder: Path) -> tuple[np.ndarray, Tensor]:
    files = [np.fromfile(folder / f"data_batch_{n}.bin", np.uint8) for n in range(1, 6)]
    records = np.concatenate(files).reshape(-1, 3073)
    images = records[:, 1:].reshape(-1, 3, 32, 32)
    return images, torch.tensor(records[:, 0]).long()


def augment(image: np.ndarray, random: np.random.Generator) -> Tensor:
    padded = np.pad(image, ((0, 0), (4, 4), (4, 4)), mode="mean")
    top, left = random.integers(0, 9, 2)
    crop = torch.tensor(padded[:, top : top + 32, left : left + 32]) - CHANNEL_MEANS
    return crop.flip(2) if random.random() < 0.5 else crop


@torch.no_grad()
def update(parameters: Parameters, momenta: Parameters, rate: float, samples: Samples) -> None:
    """Take a step of SGD. Batch norm's parameters stay in float32, and the weights do not."""
    for name, value in parameters.items():
        is_weight = name.endswith(".weight")
        store = to_float16 if is_weight else torch.clone
        gradient = store(value.grad) / BATCH + WEIGHT_DECAY * value
        momenta[name] = store(MOMENTUM * momenta[name] - rate * gradient)
        updated = store(value + momenta[name])
        if is_weight:
            samples["unchanged"].append(float((updated == value).float().mean()))
        value.copy_(updated)
        value.grad = None


def logged_mean(path: Path, epoch: int, column: str, role: str | None = None) -> float:
    with path.open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["epoch"]) == epoch]
    return mean(float(row[column]) for row in rows if row.get("role") == role)


def report(run: Path, epoch: int, samples: Samples) -> None:
    logged = {
        "loss": logged_mean(run / "eval.csv", epoch, "train_loss"),
        "zeroed": logged_mean(run / "tensors.csv", epoch, "zeroed_share", "delta"),
        "unchanged": logged_mean(run / "tensors.csv", epoch, "unchanged_share", "weight"),
    }
    for name, values in samples.items():
        beside = f", flextrain {logged[name]:.4f}" if name in logged else ""
        print(f"epoch {epoch}, {name}: PyTorch {mean(values):.4f}{beside}", flush=True)


def main(run: Path, data: Path, kept_epoch: int, epochs: int) -> None:
    stored = load_file(run / f"checkpoint-{kept_epoch}.safetensors")
    names = [name for name in stored if name.endswith((".weight", ".gamma", ".beta"))]
    parameters = {name: stored[name].float().requires_grad_() for name in names}
    momenta = {name: stored[f"{name}.state"].float() for name in names}
    images, labels = read_training_set(data)
    random = np.random.default_rng(0)
    steps = math.ceil(len(images) / BATCH)

    for finished in range(kept_epoch, kept_epoch + epochs):
        rate = 0.1 * 0.1 ** sum(finished >= drop for drop in DROPS)
        samples: Samples = defaultdict(list)
        batches = np.resize(random.permutation(len(images)), (steps, BATCH))
        for step, batch in enumerate(batches):
            network = ResNet20(parameters, samples if step % COUNT_EVERY == 0 else None)
            inputs = torch.stack([augment(images[index], random) for index in batch])
            loss = F.cross_entropy(network.logits(inputs), labels[batch], reduction="sum")
            loss.backward()
            update(parameters, momenta, rate, samples)
            samples["loss"].append(loss.item() / BATCH)
        report(run, finished + 1, samples)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))
