"""Print a GPT-2's loss on a text by the transformers package and by flextrain, on the same windows.

    compare_gpt2.py openai-community/gpt2 wiki.txt WINDOWS [FORMAT...]

Needs transformers, and flextrain in $FLEXTRAIN or on the PATH. It downloads the model.
"""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer


def loss_in_pytorch(name, text_file, windows):
    net = AutoModelForCausalLM.from_pretrained(name).eval()
    text = Path(text_file).read_text(encoding="utf-8")
    tokens = torch.tensor(AutoTokenizer.from_pretrained(name)(text, verbose=False).input_ids)
    context = net.config.n_positions
    total = 0.0
    with torch.no_grad():
        for start in range(0, windows * context, context):
            window = tokens[start : start + context + 1]
            logits = net(window[None, :-1]).logits[0]
            total += torch.nn.functional.cross_entropy(logits, window[1:]).item()
    return total / windows


def loss_in_flextrain(name, text_file, windows, number_format):
    command = [os.environ.get("FLEXTRAIN", "flextrain"), "eval", name, "--data", text_file]
    command += ["--eval-limit", str(windows), "--format", number_format, "--json"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(printed)["val_loss"]


def show(name, loss):
    print(f"{name:<22}loss {loss:.6f}, perplexity {math.exp(loss):.3f}", flush=True)


def main():
    name, text_file, windows, *formats = sys.argv[1:]
    show("transformers float32", loss_in_pytorch(name, text_file, int(windows)))
    for number_format in formats or ["float32"]:
        show(number_format, loss_in_flextrain(name, text_file, windows, number_format))


if __name__ == "__main__":
    main()
