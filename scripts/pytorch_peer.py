#!/usr/bin/env python3
"""The peer for benchmark.py: training steps in PyTorch, float32, channels last.

The models are the paper's three, the small GPT, and any of torchvision's classifiers by its name.
Prints JSON as `flextrain bench --json` does. --bf16 adds autocast, and --mx casts the operands of
the GPT's inner linear layers to MXFP8 with torchao. With --device cuda, float32 multiplies in
TF32, and the step is replayed from a CUDA graph.
"""

import argparse
import ctypes
import json
import resource
import sys
from collections.abc import Callable
from statistics import median
from time import perf_counter
from typing import Any

import torch
from torch import Tensor, nn

# Takes one step, and returns how many images that was.
Step = Callable[[], int]


def network(layers: list[nn.Module]) -> nn.Module:
    net = nn.Sequential(*layers)
    for parameter in net.parameters():
        if parameter.dim() == 4:
            parameter.data = parameter.data.contiguous(memory_format=torch.channels_last)
    return net


def pictures(count: int, side: int) -> Tensor:
    return torch.randn(count, side, side, 3).permute(0, 3, 1, 2)


def activated(channels: int) -> nn.Module:
    return nn.Sequential(nn.BatchNorm2d(channels, 1e-3), nn.ReLU(True))


class Bottleneck(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        opening = inputs == width
        stride = 2 if inputs == 2 * width else 1
        self.before = nn.Identity() if opening else activated(inputs)
        self.body = nn.Sequential(
            nn.Conv2d(inputs, width, 1, stride, bias=False),
            activated(width),
            nn.Conv2d(width, width, 3, padding=1, bias=False),
            activated(width),
            nn.Conv2d(width, 4 * width, 1, bias=False),
        )
        widens = inputs < 4 * width
        self.projection = nn.Conv2d(inputs, 4 * width, 1, stride, bias=False) if widens else None

    def forward(self, x: Tensor) -> Tensor:
        ready = self.before(x)
        result: Tensor = self.body(ready) + (self.projection(ready) if self.projection else x)
        return result


def classify(layers: list[nn.Module], x: Tensor, classes: int) -> Step:
    net, labels = network(layers), torch.randint(classes, [len(x)])
    sgd = torch.optim.SGD(net.parameters(), lr=0.01, momentum=0.9, weight_decay=1e-4, fused=True)

    def step() -> int:
        torch.autograd.backward(nn.functional.cross_entropy(net(x), labels))
        sgd.step()
        sgd.zero_grad()
        return len(x)

    return step


def resnet() -> Step:
    widths = [16] * 12 + [32] * 12 + [64] * 12
    layers = [nn.Conv2d(3, 16, 3, padding=1, bias=False), activated(16)]
    layers += map(Bottleneck, [16] + [4 * width for width in widths], widths)
    layers += [activated(256), nn.AvgPool2d(8), nn.Flatten(), nn.Linear(256, 10, bias=False)]
    return classify([*layers, nn.BatchNorm1d(10, 1e-3)], pictures(64, 32), 10)


def alexnet() -> Step:
    layers: list[nn.Module] = []
    channels = [3, 64, 192, 384, 256, 256]
    for index, window in enumerate([(11, 4, 3), (5, 1, 2), (3, 1, 1), (3, 1, 1), (3, 1, 1)]):
        layers += [nn.Conv2d(channels[index], channels[index + 1], *window), nn.ReLU(True)]
        layers += [nn.MaxPool2d(3, 2)] if index in (0, 1, 4) else []
    layers.append(nn.Flatten())
    for inputs in (9216, 4096):
        layers += [nn.Linear(inputs, 4096), nn.ReLU(True), nn.Dropout()]
    return classify([*layers, nn.Linear(4096, 1000)], pictures(128, 224), 1000)


def wgan() -> Step:
    def normalized(layer: nn.Conv2d | nn.ConvTranspose2d) -> nn.Module:
        return nn.Sequential(layer, nn.BatchNorm2d(layer.out_channels), nn.LeakyReLU(0.2, True))

    def same_size() -> list[nn.Module]:
        return [normalized(nn.Conv2d(64, 64, 3, padding=1, bias=False)) for _ in range(4)]

    up = [normalized(nn.ConvTranspose2d(2 * c, c, 4, 2, 1, bias=False)) for c in (256, 128, 64)]
    first = normalized(nn.ConvTranspose2d(100, 512, 4, bias=False))
    last = nn.ConvTranspose2d(64, 3, 4, 2, 1, bias=False)
    generator = network([first, *up, *same_size(), last, nn.Tanh()])
    down = [normalized(nn.Conv2d(c, 2 * c, 4, 2, 1, bias=False)) for c in (64, 128, 256)]
    entry = [nn.Conv2d(3, 64, 4, 2, 1, bias=False), nn.LeakyReLU(0.2, True)]
    critic = network([*entry, *same_size(), *down, nn.Conv2d(512, 1, 4, bias=False)])
    real = pictures(64, 64)
    optimizers = {
        net: torch.optim.RMSprop(net.parameters(), 5e-5, capturable=real.is_cuda)
        for net in (generator, critic)
    }

    def learn(net: nn.Module, batches: list[tuple[Tensor, int]]) -> None:
        for images, sign in batches:
            (sign * critic(images).mean()).backward(inputs=list(net.parameters()))
        optimizers[net].step()
        optimizers[net].zero_grad()

    def cycle() -> int:
        for _ in range(5):
            for parameter in critic.parameters():
                parameter.data.clamp_(-0.01, 0.01)
            with torch.no_grad():
                fake = generator(torch.randn(64, 100, 1, 1))
            learn(critic, [(fake, -1), (real, 1)])
        learn(generator, [(generator(torch.randn(64, 100, 1, 1)), 1)])
        return 5 * len(real)

    return cycle


def mxfp8_product(left: Tensor, right: Tensor) -> Tensor:
    """left · rightᵀ, after a round trip of both through MXFP8 in blocks along their rows."""
    # Importing torchao would add to the other peers' memory.
    from torchao.prototype.mx_formats import mx_tensor

    values = []
    for operand in (left, right):
        scales, elements = mx_tensor.to_mx(operand.contiguous(), torch.float8_e4m3fn, 32)
        values.append(mx_tensor.to_dtype(elements, scales, elements.dtype, 32, operand.dtype))
    return nn.functional.linear(*values)


class Mxfp8Products(torch.autograd.Function):
    """A linear layer's three products, each with its own casts."""

    @staticmethod
    def forward(context: Any, rows: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(rows, weight)
        return mxfp8_product(rows, weight)

    @staticmethod
    def backward(context: Any, *deltas: Tensor) -> tuple[Tensor, Tensor]:
        rows, weight = context.saved_tensors
        return mxfp8_product(deltas[0], weight.T), mxfp8_product(deltas[0].T, rows.T)


class Mxfp8Linear(nn.Linear):
    def forward(self, x: Tensor) -> Tensor:
        rows: Tensor = Mxfp8Products.apply(x.flatten(0, 1), self.weight)
        return rows.view(*x.shape[:2], -1)


class TransformerBlock(nn.Module):
    def __init__(self, width: int, heads: int, linear: type[nn.Linear]) -> None:
        super().__init__()
        self.heads = heads
        self.qkv = nn.Sequential(
            nn.LayerNorm(width, bias=False), linear(width, 3 * width, bias=False)
        )
        self.projection = linear(width, width, bias=False)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width, bias=False),
            linear(width, 4 * width, bias=False),
            nn.GELU(),
            linear(4 * width, width, bias=False),
        )

    def forward(self, x: Tensor) -> Tensor:
        parts = self.qkv(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        queries, keys, values = parts
        mixed = nn.functional.scaled_dot_product_attention(queries, keys, values, is_causal=True)
        x = x + self.projection(mixed.transpose(1, 2).flatten(2))
        result: Tensor = x + self.mlp(x)
        return result


def gpt(linear: type[nn.Linear] = nn.Linear) -> Step:
    tokens = nn.Parameter(0.02 * torch.randn(65, 128))
    positions = nn.Parameter(0.02 * torch.randn(64, 128))
    blocks = [TransformerBlock(128, 4, linear) for _ in range(4)]
    body = nn.Sequential(*blocks, nn.LayerNorm(128, bias=False))
    parameters = [tokens, positions, *body.parameters()]
    adam = torch.optim.AdamW(
        parameters, 1e-3, (0.9, 0.99), weight_decay=0.1, fused=True, capturable=tokens.is_cuda
    )
    inputs, targets = torch.randint(65, (2, 12, 64))

    def step() -> int:
        logits = body(nn.functional.embedding(inputs, tokens) + positions) @ tokens.T
        loss = nn.functional.cross_entropy(logits.flatten(0, 1), targets.flatten())
        torch.autograd.backward(loss)
        nn.utils.clip_grad_norm_(parameters, 1.0)
        adam.step()
        adam.zero_grad()
        return len(inputs)

    return step


def torchvision_network(name: str) -> nn.Module:
    # Only these models need torchvision, and importing it would add to the others' memory.
    import torchvision

    net: nn.Module = torchvision.models.get_model(name)
    return net


def export(name: str, path: str) -> None:
    """Writes a torchvision model as ONNX, with its batch norm and dropout."""
    net = torchvision_network(name).train()
    torch.onnx.export(net, (torch.randn(2, 3, 224, 224),), path, optimize=False, verbose=False)


def autocast(step: Step, device: str, is_enabled: bool) -> Step:
    def cast_step() -> int:
        # A graph cannot hold on to the casts that autocast would cache.
        with torch.autocast(device, torch.bfloat16, is_enabled, cache_enabled=device == "cpu"):
            return step()

    return cast_step


def replayed(step: Step) -> Step:
    """The step as a CUDA graph. Its first runs choose cuDNN's kernels and make the optimizer's state."""
    stream = torch.cuda.Stream()
    graph = torch.cuda.CUDAGraph()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        for _ in range(3):
            step()
    # Trying cuDNN's kernels took memory that a step does not need.
    torch.cuda.reset_peak_memory_stats()
    with torch.cuda.graph(graph, stream=stream):
        images = step()

    def replay() -> int:
        graph.replay()
        torch.cuda.synchronize()
        return images

    return replay


def main() -> None:
    models: dict[str, Callable[[], Step]] = {
        "resnet": resnet,
        "alexnet": alexnet,
        "wgan": wgan,
        "gpt": gpt,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help=f"{', '.join(models)}, or such as resnet18")
    parser.add_argument("--export", metavar="FILE", help="only write a torchvision model as ONNX")
    parser.add_argument("--bf16", action="store_true", help="autocast to bfloat16")
    parser.add_argument("--mx", action="store_true", help="the GPT with torchao's MXFP8 casts")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--steps", type=int, default=5)
    parser.add_argument("--warmup", type=int, default=2)
    args = parser.parse_args()
    if args.mx and args.model != "gpt":
        parser.error("--mx is for gpt only")
    if args.export:
        export(args.model, args.export)
        return
    # flextrain keeps freed pages, so to be fair glibc must too: M_TRIM_THRESHOLD and M_MMAP_MAX.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(-1, 2**31 - 1)
        mallopt(-4, 0)

    is_on_gpu = args.device == "cuda"
    if is_on_gpu:
        torch.set_default_device("cuda")
        torch.set_float32_matmul_precision("high")
        torch.backends.cudnn.benchmark = True

    if args.mx:
        step = gpt(Mxfp8Linear)
    elif args.model in models:
        step = models[args.model]()
    else:
        step = classify([torchvision_network(args.model)], pictures(32, 224), 1000)
    step = autocast(step, args.device, args.bf16)
    if is_on_gpu:
        step = replayed(step)
    speeds = []
    for _ in range(args.warmup + args.steps):
        started = perf_counter()
        images = step()
        speeds.append(images / (perf_counter() - started))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mib = peak >> (20 if sys.platform == "darwin" else 10)
    answer: dict[str, Any] = {
        "images_per_second": median(speeds[args.warmup :]),
        "peak_rss_mib": mib,
    }
    if is_on_gpu:
        answer["device"] = {"peak_mib": torch.cuda.max_memory_allocated() / 2**20}
    print(json.dumps(answer))


if __name__ == "__main__":
    main()
