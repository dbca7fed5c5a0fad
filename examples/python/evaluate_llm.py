"""A language model's perplexity in several formats: python evaluate_llm.py TEXT_FILE"""

import sys
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import flextrain.torch

NAME, WINDOWS, LENGTH = "HuggingFaceTB/SmolLM2-135M-Instruct", 16, 512

model: Any = AutoModelForCausalLM.from_pretrained(NAME, dtype=torch.float32).eval()
text = Path(sys.argv[1]).read_text(encoding="utf-8")
tokens = AutoTokenizer.from_pretrained(NAME)(text, return_tensors="pt", verbose=False).input_ids[0]
windows = tokens.unfold(0, LENGTH, LENGTH)[:WINDOWS, None]

for format in ["float32", "flex16+5", "mxfp8", "mxfp4", "nvfp4"]:
    # As is usual with block formats, the output layer's operands are not cast.
    layers = {"lm_head": {"products": {"format": "none"}}}
    with flextrain.torch.convert(model, format, layers=layers), torch.no_grad():
        loss = torch.stack([model(window, labels=window).loss for window in windows]).mean()
    print(f"{format:10} perplexity {loss.exp():.2f}")
