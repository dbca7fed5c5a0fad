"""Trains a small Llama on a text's bytes in three formats: python train_llama.py TEXT_FILE"""

import sys
from pathlib import Path
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM

import flextrain.torch

text = torch.tensor(list(Path(sys.argv[1]).read_bytes()))
training, validation = text[:-8192].unfold(0, 64, 1), text[-8192:].view(-1, 64)
sizes = {
    "hidden_size": 128,
    "intermediate_size": 384,
    "num_hidden_layers": 4,
    "num_attention_heads": 4,
}

for format in ["float32", "flex16+5", "nvfp4"]:
    torch.manual_seed(0)
    config = AutoConfig.for_model("llama", vocab_size=256, **sizes)
    model: Any = AutoModelForCausalLM.from_config(config)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3)
    with flextrain.torch.convert(model, format) as simulation:
        simulation.attach(optimizer)
        for step in range(1, 301):
            batch = training[torch.randint(len(training), (12,))]
            loss = model.train()(batch, labels=batch).loss
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            with torch.no_grad():
                held_out = None if step % 50 else model.eval()(validation, labels=validation).loss
            simulation.log(f"runs/llama/{format}", step=step, loss=loss, val_loss=held_out)

print(flextrain.plot("runs/llama"))
