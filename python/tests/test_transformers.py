"""Hugging Face's own classes, with random weights."""

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from flextrain.torch import convert

SIZES = {"vocab_size": 50, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}


@pytest.mark.filterwarnings("ignore:flextrain cannot reach")
@pytest.mark.parametrize("format", ["flex16+5", "nvfp4"])
@pytest.mark.parametrize(
    ("kind", "layer"),
    [("llama", "model.layers.1.mlp.up_proj"), ("gpt2", "transformer.h.1.mlp.c_fc")],
)
def test_a_language_model_trains_alike_with_checkpointing_and_generates(kind, layer, format):
    def train(is_checkpointed):
        torch.manual_seed(0)
        config = AutoConfig.for_model(kind, intermediate_size=64, use_cache=False, **SIZES)
        model = AutoModelForCausalLM.from_config(config).train()
        if is_checkpointed:
            model.gradient_checkpointing_enable()
        optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
        simulation = convert(model, format, rounding="stochastic")
        simulation.attach(optimizer)
        tokens, losses = torch.arange(32).view(2, 16), []
        for _ in range(25):
            optimizer.zero_grad()
            loss = model(tokens, labels=tokens).loss
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
        assert format in simulation.converted[layer].values()
        assert ["scaled_dot_product_attention"] in simulation.unreached.values()
        generated = model.eval().generate(
            tokens[:1, 3:6], max_new_tokens=3, use_cache=True, pad_token_id=0
        )
        assert generated.tolist() == [list(range(3, 9))]
        return losses

    assert train(True) == train(False)
