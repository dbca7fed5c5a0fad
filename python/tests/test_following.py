"""PyTorch copies of the perceptron and of the small GPT follow flextrain's own runs."""

import json
from collections import OrderedDict

import pytest
import torch
import torch.nn.functional as F
from safetensors import safe_open
from torch import nn

import flextrain
from flextrain.torch import convert

STEPS = 20
# The largest difference in the loss, at the first step and at any.
TOLERANCES = {"float16": (1e-4, 2e-3), "mxfp8": (1e-4, 5e-3)}


def own_steps(model, format):
    """Each step's loss and tensors."""
    for step in range(1, STEPS + 1):
        settings = {"format": format, "max_steps": step, "log": {"dump_step": step}}
        quiet = {"gpt": {"sample_tokens": 0}} if model == "gpt" else {"train_limit": 1280}
        run = flextrain.train(
            model, data="synthetic", eval_limit=1, out="own", resume=True, **settings, **quiet
        )
        path = run.folder / f"dump-{step}.safetensors"
        with safe_open(path, "pt") as file:
            tensors = {
                name: file.get_tensor(name).float()
                for name in json.loads(file.metadata()["tensors"])
            }
        path.unlink()
        yield run.train["loss"][-1], run.train["learning_rate"][-1], tensors


def named(**modules):
    return nn.Sequential(OrderedDict(modules))


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.qkv = nn.Linear(128, 384, bias=False)
        self.projection = nn.Linear(128, 128, bias=False)

    def forward(self, x):
        heads = (part.unflatten(2, (4, 32)).transpose(1, 2) for part in self.qkv(x).chunk(3, 2))
        return self.projection(
            F.scaled_dot_product_attention(*heads, is_causal=True).transpose(1, 2).flatten(2)
        )


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(128, bias=False), nn.LayerNorm(128, bias=False)
        self.attention = Attention()
        self.mlp = named(
            up=nn.Linear(128, 512, bias=False), gelu=nn.GELU(), down=nn.Linear(512, 128, bias=False)
        )

    def forward(self, x):
        x = x + self.attention(self.norm1(x))
        return x + self.mlp(self.norm2(x))


class Embedding(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens = nn.Parameter(torch.empty(49, 128))
        self.positions = nn.Parameter(torch.empty(64, 128))

    def forward(self, tokens):
        return F.embedding(tokens, self.tokens) + self.positions


def gpt():
    head = named(norm=nn.LayerNorm(128, bias=False), linear=nn.Linear(128, 49, bias=False))
    model = named(embedding=Embedding(), **{f"block{n}": Block() for n in range(1, 5)}, head=head)
    head.linear.weight = model.embedding.tokens
    groups = [
        {
            "params": [p for p in model.parameters() if (p.ndim > 1) == decays],
            "weight_decay": 0.1 * decays,
        }
        for decays in (False, True)
    ]
    return model, torch.optim.AdamW(groups, betas=(0.9, 0.99))


def perceptron():
    model = named(
        flat=nn.Flatten(),
        fc1=nn.Linear(3072, 200, bias=False),
        relu=nn.ReLU(),
        fc2=nn.Linear(200, 10, bias=False),
    )
    return model, torch.optim.SGD(model.parameters(), momentum=0.9)


def batch_of(tensors):
    """A dump has no labels and no tokens, but it shows them."""
    labels = tensors["loss.delta"].argmin(1).flatten()
    if "input.output" in tensors:
        return tensors["input.output"], labels
    vectors = (
        tensors["embedding.output"].flatten(2).transpose(1, 2)
        - tensors["embedding.positions.before"]
    )
    return torch.cdist(vectors, tensors["embedding.tokens.before"][None]).argmin(2), labels


@pytest.mark.filterwarnings("ignore:flextrain cannot reach")
@pytest.mark.parametrize("format", TOLERANCES)
@pytest.mark.parametrize("name", ["mlp", "gpt"])
def test_a_copy_follows_flextrains_own_run(name, format):
    model, optimizer = gpt() if name == "gpt" else perceptron()
    gaps, losses = [], []
    for own_loss, rate, tensors in own_steps(name, format):
        if not gaps:
            for key, parameter in model.named_parameters():
                key = key.replace(".weight", ".gamma") if "norm" in key else key
                parameter.data = tensors[f"{key}.before"].view(parameter.shape)
            convert(model, format).attach(optimizer)
        x, labels = batch_of(tensors)
        optimizer.zero_grad()
        # flextrain's deltas are those of the sum over the batch, and its optimizer takes the mean.
        loss = F.cross_entropy(model(x).flatten(0, -2), labels, reduction="sum")
        loss.backward()
        for parameter in model.parameters():
            parameter.grad /= len(labels)
        if name == "gpt":
            nn.utils.clip_grad_norm_(model.parameters(), 1)
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.step()
        gaps.append(abs(loss.item() / len(labels) - own_loss))
        losses.append(own_loss)
    print(
        f"{name} {format}: {losses[0]:.2f} to {losses[-1]:.2f}, first gap {gaps[0]:.1e}, largest {max(gaps):.1e}"
    )
    assert losses[-1] < losses[0] - 0.2
    assert gaps[0] < TOLERANCES[format][0] and max(gaps) < TOLERANCES[format][1]
