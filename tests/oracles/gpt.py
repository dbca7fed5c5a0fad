"""Write gpt.json: ten float32 steps of two small GPTs in PyTorch.

One has nanoGPT's layout, and the other GPT-2's biases and GELU. Weights and tokens come from
flextrain's hashes, as in training.py. Run: python tests/oracles/gpt.py
"""

import json
import math
from pathlib import Path

import torch
from torch.nn import functional as F
from training import BATCH, CLASSES, Net, key, normal, uniforms

BLOCKS, HEADS, WIDTH, CONTEXT = 2, 3, 21, 13
DEVIATION = 0.2
CLIP_NORM = 2.0


def matrix(net, name, inputs, outputs, deviation=DEVIATION):
    return net.get(name, deviation * normal(key(0, name, 0), inputs, outputs).T)


def logits_of(net, tokens, like_gpt2):
    def vector(name, length):
        return net.get(name, torch.zeros(length)) if like_gpt2 else None

    def norm(layer, x):
        gamma = net.get(f"{layer}.gamma", torch.ones(WIDTH))
        return F.layer_norm(x, [WIDTH], gamma, vector(f"{layer}.beta", WIDTH))

    def linear(layer, x, outputs, deviation=DEVIATION):
        weight = matrix(net, f"{layer}.weight", x.shape[-1], outputs, deviation)
        return F.linear(x, weight, vector(f"{layer}.bias", outputs))

    table = matrix(net, "embedding.tokens", WIDTH, CLASSES)
    x = F.embedding(tokens, table) + matrix(net, "embedding.positions", WIDTH, CONTEXT)
    into_stream = DEVIATION / math.sqrt(2 * BLOCKS)
    for block in (f"block{number + 1}" for number in range(BLOCKS)):
        qkv = linear(f"{block}.attention.qkv", norm(f"{block}.norm1", x), 3 * WIDTH)
        parts = qkv.view(BATCH, CONTEXT, 3, HEADS, -1).permute(2, 0, 3, 1, 4)
        mixed = F.scaled_dot_product_attention(*parts, is_causal=True).transpose(1, 2)
        x = x + linear(f"{block}.attention.projection", mixed.flatten(2), WIDTH, into_stream)
        hidden = linear(f"{block}.mlp.up", norm(f"{block}.norm2", x), 4 * WIDTH)
        hidden = F.gelu(hidden, approximate="tanh" if like_gpt2 else "none")
        x = x + linear(f"{block}.mlp.down", hidden, WIDTH, into_stream)
    return F.linear(norm("head.norm", x), table)


def share_of_rate(step, warmup=3, end=8, final=0.1):
    if step < warmup:
        return (step + 1) / (warmup + 1)
    angle = math.pi * min(1, (step - warmup) / (end - warmup))
    return final + (1 - final) * (1 + math.cos(angle)) / 2


def train(like_gpt2, epsilon):
    net = Net()
    logits_of(net, torch.zeros(BATCH, CONTEXT, dtype=torch.long), like_gpt2)
    parameters = list(net.parameters.values())
    groups = [{"params": [p], "weight_decay": 0.1 if p.dim() > 1 else 0} for p in parameters]
    adam = torch.optim.AdamW(groups, 0.01, (0.9, 0.99), epsilon)
    schedule = torch.optim.lr_scheduler.LambdaLR(adam, share_of_rate)
    losses, norms = [], []
    for step in range(1, 11):
        tokens = (uniforms(key(0, "tokens", step), BATCH, CONTEXT)[0] * CLASSES).long()
        targets = (3 * tokens + 1) % CLASSES
        adam.zero_grad()
        loss = F.cross_entropy(logits_of(net, tokens, like_gpt2).flatten(0, 1), targets.flatten())
        loss.backward()
        norms.append(torch.nn.utils.clip_grad_norm_(parameters, CLIP_NORM).item())
        adam.step()
        schedule.step()
        losses.append(loss.item())
    assert min(norms) < CLIP_NORM < max(norms), f"only some steps should be clipped: {norms}"
    return {"losses": losses, "changes": net.changes()}


def main():
    # The keys' bias has no true gradient, so a larger epsilon keeps rounding noise from moving it.
    results = {"torch": torch.__version__, "nano": train(False, 1e-8), "gpt2": train(True, 1e-4)}
    text = json.dumps(results).replace("], ", "],\n") + "\n"
    Path(__file__).with_suffix(".json").write_text(text)


if __name__ == "__main__":
    main()
