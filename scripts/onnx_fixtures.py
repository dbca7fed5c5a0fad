"""Writes tests/fixtures/onnx: small networks as PyTorch exports them, and what PyTorch computes.

Needs torch, torchvision, onnx, onnxscript and safetensors. Run it from the repository's root.

For each network, NAME.safetensors holds the images and labels of five batches, the evaluation
logits of the first, the five losses of SGD, and the state dict after those steps.
"""

import copy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import onnx
import torch
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.densenet import DenseNet
from torchvision.models.mobilenetv2 import InvertedResidual
from torchvision.models.resnet import BasicBlock, Bottleneck
from torchvision.models.squeezenet import Fire
from torchvision.ops import Conv2dNormActivation, SqueezeExcitation

FOLDER = Path("tests/fixtures/onnx")
CLASSES = 5
SIDE = 12
BATCH = 4
STEPS = 5
KEPT_NOTES = (".name_scopes", ".graph_signature")


def shortcut(inputs: int, outputs: int, stride: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs))


class ResNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 4, 3, 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(4)
        self.relu = nn.ReLU(inplace=True)
        self.maxpool = nn.MaxPool2d(3, 2, 1)
        self.layer1 = nn.Sequential(BasicBlock(4, 4))
        self.layer2 = nn.Sequential(Bottleneck(4, 2, 2, shortcut(4, 8, 2), groups=2))
        self.avgpool = nn.AdaptiveAvgPool2d(1)
        self.fc = nn.Linear(8, CLASSES)

    def forward(self, x: Tensor) -> Any:
        x = self.maxpool(self.relu(self.bn1(self.conv1(x))))
        x = self.avgpool(self.layer2(self.layer1(x)))
        return self.fc(torch.flatten(x, 1))


class Vgg(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            *(nn.Conv2d(3, 4, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(4, 6, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        )
        self.avgpool = nn.AdaptiveAvgPool2d(3)
        self.classifier = nn.Sequential(
            nn.Linear(54, 8), nn.ReLU(), nn.Dropout(0.25), nn.Linear(8, CLASSES)
        )
        # torchvision starts biases at zero, and the newer exporter's optimizer drops those.
        nn.init.zeros_(self.get_parameter("features.3.bias"))

    def forward(self, x: Tensor) -> Any:
        x = self.avgpool(self.features(x))
        return self.classifier(x.view(x.size(0), -1))


class MobileNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            Conv2dNormActivation(3, 4, stride=2, activation_layer=nn.ReLU6),
            InvertedResidual(4, 4, 1, 2),
            InvertedResidual(4, 6, 2, 2),
        )
        self.classifier = nn.Sequential(nn.Dropout(0.2), nn.Linear(6, CLASSES))

    def forward(self, x: Tensor) -> Any:
        x = functional.adaptive_avg_pool2d(self.features(x), 1)
        return self.classifier(torch.flatten(x, 1))


class SqueezeNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            *(nn.Conv2d(3, 6, 3), nn.ReLU(), nn.MaxPool2d(3, 2, ceil_mode=True)),
            Fire(6, 4, 4, 4),
        )
        self.classifier = nn.Sequential(
            nn.Dropout(0.5), nn.Conv2d(8, CLASSES, 1), nn.ReLU(), nn.AdaptiveAvgPool2d(1)
        )

    def forward(self, x: Tensor) -> Any:
        return torch.flatten(self.classifier(self.features(x)), 1)


def densenet() -> nn.Module:
    network: nn.Module = DenseNet(2, (2, 1), 4, bn_size=2, num_classes=CLASSES)
    # With a stride of 2, the last block would be left with a single pixel.
    stem: Any = network.get_submodule("features.conv0")
    stem.stride = (1, 1)
    return network


class Assorted(nn.Module):
    """The operations that the five families lack."""

    mean: Tensor
    std: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor([0.1, -0.2, 0.3]).view(1, 3, 1, 1))
        self.register_buffer("std", torch.tensor([0.9, 1.1, 1.2]).view(1, 3, 1, 1))
        self.dilated = nn.Conv2d(3, 4, 3, padding=2, dilation=2, bias=False)
        self.norm = nn.BatchNorm2d(4, eps=1e-3, momentum=0.3)
        self.silu = nn.SiLU()
        self.excite = SqueezeExcitation(4, 2, nn.Hardswish, nn.Hardsigmoid)
        self.gain = nn.Parameter(torch.linspace(1.0, 4.0, 4).view(4, 1, 1))
        self.padded_pool = nn.AvgPool2d(3, 2, 1, ceil_mode=True)
        self.shared = nn.Conv2d(4, 4, (2, 3), padding="same")
        self.gelu = nn.GELU()
        self.gelu_tanh = nn.GELU("tanh")
        self.unpadded_pool = nn.AvgPool2d(3, 2, 1, count_include_pad=False)
        self.strided = nn.Conv2d(4, 6, 3, (2, 1))
        self.hidden = nn.Linear(6, 7, bias=False)
        self.plain_norm = nn.BatchNorm1d(7, affine=False)
        self.head = nn.Linear(7, CLASSES)

    def forward(self, x: Tensor) -> Any:
        x = self.silu(self.norm(self.dilated((x - self.mean) / self.std)))
        x = self.padded_pool(self.excite(x) * self.gain)
        x = self.gelu(self.shared(x))
        x = self.gelu_tanh(self.shared(x)) + torch.sigmoid(x)
        x = functional.leaky_relu(self.unpadded_pool(x) - 0.5, 0.1)
        x = torch.tanh(self.strided(functional.pad(x, (0, 1, 0, 1)))).mean((2, 3))
        x = self.plain_norm(self.hidden(x)).clamp(-1.25, 1.5)
        return functional.log_softmax(self.head(x), 1)


# For each network, the exports that are kept. `export` explains the words.
NETWORKS: dict[str, tuple[Callable[[], nn.Module], list[str]]] = {
    "resnet": (ResNet, ["new", "new-plain", "old", "old-plain", "old-train"]),
    "vgg": (Vgg, ["new-dynamic", "new-plain-train", "old-dynamic"]),
    "mobilenet": (MobileNet, ["new-plain-train", "old-train"]),
    "squeezenet": (SqueezeNet, ["new", "old-train"]),
    "densenet": (densenet, ["new", "new-plain-dynamic", "old-plain"]),
    "assorted": (Assorted, ["new-plain-opset18", "old-plain-dynamic", "old-plain-opset13"]),
}


def export(network: nn.Module, example: Tensor, mode: str, path: Path) -> None:
    """Exports a copy of the network. `mode` is made of these words:

    new or old, for the exporter; plain, for no optimisation; train, for training mode;
    dynamic, for a batch of any size; and opsetN, for an operator set that lacks some activations.
    """
    words = mode.split("-")
    network = copy.deepcopy(network).train("train" in words)
    options: dict[str, Any] = {"dynamo": "new" in words, "input_names": ["x"], "verbose": False}
    if words[-1].startswith("opset"):
        options["opset_version"] = int(words[-1].removeprefix("opset"))
    if "new" in words:
        options["optimize"] = "plain" not in words
        options["external_data"] = mode == "new"
        if "dynamic" in words:
            options["dynamic_shapes"] = ({0: "batch"},)
    else:
        options["do_constant_folding"] = "plain" not in words and "train" not in words
        if "train" in words:
            options["training"] = torch.onnx.TrainingMode.TRAINING
        if "dynamic" in words:
            options["dynamic_axes"] = {"x": {0: "batch"}}
    torch.onnx.export(network, (example,), path, **options)


def strip(path: Path) -> None:
    """Drops stack traces, which hold the machine's paths, and other notes that only take room."""
    model = onnx.load(path, load_external_data=False)
    graph = model.graph
    del graph.value_info[:]
    for part in [graph, *graph.node, *graph.initializer, *graph.input, *graph.output]:
        part.ClearField("doc_string")
        kept = [note for note in part.metadata_props if note.key.endswith(KEPT_NOTES)]
        del part.metadata_props[:]
        part.metadata_props.extend(kept)
    path.write_bytes(model.SerializeToString())


def restore_statistics(network: nn.Module, path: Path) -> None:
    """Undoes the update of the running statistics that the older exporter's tracing makes."""
    model = onnx.load(path)
    state = network.state_dict()
    for tensor in model.graph.initializer:
        if ".running_" in tensor.name:
            tensor.raw_data = state[tensor.name].numpy().tobytes()
    path.write_bytes(model.SerializeToString())


def enlarge_weights(network: nn.Module) -> None:
    """With PyTorch's defaults the signal fades, and the logits would hardly depend on the image."""
    for module in network.modules():
        if isinstance(module, nn.Conv2d | nn.Linear):
            nn.init.kaiming_normal_(module.weight)


def disturb_batch_norms(network: nn.Module) -> None:
    """Changes every other batch norm. The rest stay equal, so that the exporters join them."""
    norms = [module for module in network.modules() if isinstance(module, nn.BatchNorm2d)]
    for norm in norms[::2]:
        for name, tensor in norm.state_dict().items():
            if name in ("weight", "running_var"):
                tensor.uniform_(0.5, 3.0)
            elif name in ("bias", "running_mean"):
                tensor.uniform_(-0.5, 0.5)


def record(network: nn.Module) -> dict[str, Tensor]:
    """Evaluates and then trains the network, without dropout."""
    # Eighths are exact in float16, which halves the file.
    images = (torch.randn(STEPS, BATCH, 3, SIDE, SIDE) * 8).round() / 8
    labels = torch.randint(CLASSES, (STEPS, BATCH))
    logits = network.eval()(images[0]).detach()
    spread = logits.std(0).max() / logits.abs().max()
    assert spread > 0.01, f"the logits differ by only {spread} between images"
    for module in network.modules():
        module.training = not isinstance(module, nn.Dropout)
    optimizer = torch.optim.SGD(network.parameters(), lr=0.02, momentum=0.9, weight_decay=0.01)
    losses = []
    for batch, targets in zip(images, labels, strict=True):
        optimizer.zero_grad()
        loss = functional.cross_entropy(network(batch), targets)
        torch.autograd.backward(loss)
        optimizer.step()
        losses.append(loss.detach())
    state = {name: value for name, value in network.state_dict().items() if value.ndim > 0}
    results = {"images": images.half(), "labels": labels.float(), "logits": logits}
    return {**state, **results, "losses": torch.stack(losses)}


def main() -> None:
    """Makes the networks that the arguments name, or else all."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or NETWORKS:
        make, modes = NETWORKS[name]
        torch.manual_seed(0)
        network = make()
        enlarge_weights(network)
        disturb_batch_norms(network)
        for mode in modes:
            path = FOLDER / f"{name}-{mode}.onnx"
            export(network, torch.zeros(2, 3, SIDE, SIDE), mode, path)
            strip(path)
            if mode == "old-train":
                restore_statistics(network, path)
        torch.manual_seed(1)
        save_file(record(network), FOLDER / f"{name}.safetensors")


if __name__ == "__main__":
    main()
