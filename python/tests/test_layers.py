"""What a converted layer computes."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import flextrain
from flextrain import cast
from flextrain.torch import convert
from flextrain.torch._products import Products


class Conv1D(nn.Module):
    """As Hugging Face's: a linear layer whose weight is inputs by outputs."""

    def __init__(self, nf, nx):
        super().__init__()
        self.nf = nf
        self.weight = nn.Parameter(torch.randn(nx, nf))
        self.bias = nn.Parameter(torch.randn(nf))

    def forward(self, x):
        return x @ self.weight + self.bias


LAYERS = {
    "linear": (lambda: nn.Linear(40, 36), (3, 12, 40)),
    "vector": (lambda: nn.Linear(40, 36, bias=False), (40,)),
    "hugging face": (lambda: Conv1D(36, 40), (36, 40)),
    "line": (lambda: nn.Conv1d(6, 4, 3, stride=2, padding=2, padding_mode="circular"), (5, 6, 9)),
    "plane": (lambda: nn.Conv2d(6, 4, (3, 2), (2, 1), 1, (1, 2), groups=2), (5, 6, 8, 7)),
    "same, unbatched": (lambda: nn.Conv2d(6, 4, 3, padding="same"), (6, 5, 5)),
    "transposed": (lambda: nn.ConvTranspose2d(6, 4, 3, 2, (1, 0), 1, groups=2), (5, 6, 4, 3)),
    "volume": (lambda: nn.Conv3d(6, 4, 2, padding=1), (5, 6, 3, 4, 3)),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def three_products(layer, x, delta=None):
    x = x.clone().requires_grad_()
    y = layer(x)
    delta = (
        torch.randn(y.shape, generator=torch.Generator().manual_seed(1)) if delta is None else delta
    )
    return y.detach(), *torch.autograd.grad(y, [x, layer.weight], delta), delta


def assert_near(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5 * float(expected.abs().max()))


@pytest.mark.parametrize("way", ["engine", "accumulator", "as on a GPU"])
@pytest.mark.parametrize("name", LAYERS)
def test_each_product_casts_both_operands_along_its_sum(name, way, monkeypatch):
    accumulator = "float32" if way == "accumulator" else None
    if way == "as on a GPU":
        monkeypatch.setattr(Products, "suits_engine", lambda *_: False)
    make, shape = LAYERS[name]
    plain, x = make(), torch.randn(shape)
    layer, format = copy.deepcopy(plain), "float4_e2m1fn:2:e8m0"
    if name == "volume" and accumulator:
        with pytest.raises(flextrain.UsageError, match="three dimensions"):
            convert(layer, format, accumulator=accumulator)
        return
    convert(layer, format, accumulator=accumulator)
    y, input_gradient, weight_gradient, delta = three_products(layer, x)

    def in_groups(t, axis):
        groups = getattr(plain, "groups", 1)
        return torch.cat([cast(part, format, axis=axis) for part in t.chunk(groups, axis)], axis)

    def over_batch(t):
        if is_linear:
            return cast(t.reshape(-1, t.shape[-1]), format, axis=0).view(t.shape)
        return cast(t, format, axis=0) if channels else cast(t[None], format, axis=0)[0]

    def with_weight(axis):
        other, weight = copy.deepcopy(plain), plain.weight.detach()
        other.weight.data = in_groups(weight, 0) if axis == 0 else cast(weight, format, axis=1)
        return other

    is_linear = plain.weight.ndim == 2
    channels = -1 if is_linear else x.ndim - plain.weight.ndim + 1
    inputs, outputs = (0, 1) if name in ("hugging face", "transposed") else (1, 0)
    assert_near(y, three_products(with_weight(inputs), in_groups(x, channels))[0])
    assert_near(
        input_gradient, three_products(with_weight(outputs), x, in_groups(delta, channels))[1]
    )
    assert_near(weight_gradient, three_products(plain, over_batch(x), over_batch(delta))[2])


def test_a_wrong_shape_gets_pytorchs_error_and_an_empty_batch_passes():
    layer = nn.Linear(40, 36)
    convert(layer, "flex16+5")
    assert layer(torch.ones(0, 40)).shape == (0, 36)
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        layer(torch.ones(3, 80))


def test_an_accumulator_gives_matmuls_bits():
    layer, x = nn.Linear(64, 8, bias=False), torch.randn(32, 64)
    weight = layer.weight.detach()
    convert(layer, "float32", product_format="float8_e4m3fn", accumulator="h100")
    y, input_gradient, weight_gradient, delta = three_products(layer, x)
    for found, a, b in [
        (y, x, weight.T),
        (input_gradient, delta, weight),
        (weight_gradient, delta.T, x),
    ]:
        assert torch.equal(found, flextrain.matmul(a, b, "float8_e4m3fn", accumulator="h100"))


def test_an_integer_accumulator_sums_stored_mantissas():
    def train(accumulator):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(True), nn.Flatten(), nn.Linear(32, 4))
        simulation = convert(model, "flex8+5", accumulator=accumulator)
        model(torch.randn(16, 3, 4, 4)).square().sum().backward()
        simulation.log(str(accumulator), step=1, overwrite=True)
        return model[0].weight.grad

    assert torch.equal(train("int32"), train(None))
    assert not torch.equal(train("int12"), train(None))
    with open("int12/accumulators.csv") as file:
        assert "3.weight_gradient,int12" in file.read()


def test_a_stored_format_rounds_weights_outputs_and_deltas():
    model = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 2))
    x, delta = torch.randn(4, 8), torch.randn(4, 2)

    def q(t):
        return t.detach().bfloat16().float()

    w0, b0, w2, b2 = map(q, model.parameters())
    convert(model, "bfloat16")
    y = model(x)
    y.backward(delta)
    unrounded = torch.tanh(q(q(x) @ w0.T + b0))
    assert torch.equal(y, q(q(unrounded) @ w2.T + b2))
    assert_near(model[0].weight.grad, q(q(q(delta) @ w2) * (1 - unrounded**2)).T @ q(x))


def test_rules_for_layers_and_presets_apply_and_are_listed():
    model = nn.Sequential(
        nn.Embedding(9, 32), nn.Linear(32, 32), nn.LayerNorm(32), nn.Linear(32, 9)
    )
    with convert(model, preset="nvfp4") as simulation:
        assert simulation.converted["1"]["forward.weight"] == "nvfp4:16x16"
        assert simulation.converted["3"]["forward.weight"] == "bfloat16"
        model(torch.randint(9, (2, 16))).sum().backward()
    with convert(model, "mxfp4", layers={"3": {"products": {"format": "none"}}}) as simulation:
        assert list(simulation.converted) == ["1"] and "mxfp4: forward.input" in repr(simulation)
    with convert(model, "float16") as simulation:
        assert simulation.converted["2"] == {"output": "float16", "delta": "float16"}
    with pytest.raises(flextrain.UsageError, match="matches no tensor"):
        convert(model, "float16", layers={"lm_head": {"format": "float32"}})
    with pytest.raises(flextrain.UsageError, match="`epochs`"):
        convert(model, "float16", epochs=3)


@pytest.mark.parametrize(
    "preset",
    ["autocast-bf16", "autocast-fp16", "fp8-delayed", "fp8-current", "fp8-blockwise", "mxfp8"],
)
def test_every_preset_learns(preset):
    model = nn.Sequential(
        nn.Conv2d(2, 8, 3),
        nn.BatchNorm2d(8),
        nn.Flatten(),
        nn.Linear(32, 32),
        nn.GELU(),
        nn.Linear(32, 4),
    )
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    convert(model, preset=preset).attach(optimizer)
    x, labels = torch.randn(16, 2, 4, 4), torch.randint(4, (16,))
    for _ in range(30):
        optimizer.zero_grad()
        loss = F.cross_entropy(model(x), labels)
        loss.backward()
        optimizer.step()
    assert loss < 0.1


def test_removing_gives_the_model_back_and_a_copy_is_its_own():
    model, x = nn.Sequential(nn.Linear(8, 8), nn.ReLU()).eval(), torch.randn(4, 8)
    plain, keys = model(x), list(model.state_dict())
    simulation = convert(model, "flex6+5")
    rounded, twin = model(x), copy.deepcopy(model)
    assert list(model.state_dict()) == keys and not torch.equal(rounded, plain)
    with pytest.raises(flextrain.UsageError, match="converted already"):
        convert(model, "mxfp4")
    simulation.remove()
    assert torch.equal(model(x), plain) and torch.equal(twin(x), rounded)
    file = io.BytesIO()
    torch.save(rounded, file)
    file.seek(0)
    assert torch.equal(torch.load(file), rounded)


def test_weights_that_are_loaded_later_are_rounded_at_their_own_scale():
    layer, large = nn.Linear(8, 8), {"weight": 100 * torch.randn(8, 8), "bias": torch.zeros(8)}
    with convert(layer, "flex8+5"):
        layer.load_state_dict(large)
        layer(torch.randn(8))
        assert torch.equal(layer.weight, flextrain.Site("flex8+5").store(large["weight"]))
    assert torch.equal(layer.weight, large["weight"])


@pytest.mark.parametrize("format", ["flex16+5", "nvfp4"])
def test_autocast_rounds_no_operand_again(format):
    layer, x = nn.Linear(32, 8).eval(), torch.randn(4, 32)
    convert(layer, format)
    with torch.autocast("cpu", torch.bfloat16):
        y = layer(x)
        y.sum().backward()
    assert torch.equal(y, layer(x) if format == "flex16+5" else layer(x).bfloat16())


def test_a_bfloat16_model_widens_only_for_a_stored_format():
    layer, x = nn.Linear(32, 8).bfloat16(), torch.randn(4, 32).bfloat16()
    with convert(layer, "mxfp4"):
        assert layer(x).dtype == torch.bfloat16
    with pytest.warns(match="now float32"), convert(layer, "flex16+5"):
        assert layer(x).dtype == layer.weight.dtype == torch.float32


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.qkv = nn.Linear(8, 24)
        self.bare = nn.Parameter(torch.randn(8, 8))

    def forward(self, x):
        return F.linear(F.scaled_dot_product_attention(*self.qkv(x).chunk(3, -1)), self.bare)


def test_products_out_of_reach_are_named_and_refused_if_asked_for():
    model, x = nn.Sequential(nn.Sequential(Attention())), torch.randn(2, 5, 8)
    with convert(model, "mxfp4") as simulation:
        with pytest.warns(match="0.0: scaled_dot_product_attention, linear"):
            model(x)
        assert simulation.unreached == {"0.0": ["scaled_dot_product_attention", "linear"]}
    asking = {"products": {"format": "mxfp8"}}
    with pytest.raises(
        flextrain.UsageError, match=r"products of 0\.0, which flextrain cannot reach"
    ):
        convert(model, "mxfp4", layers={"0.0": asking})
    with (
        convert(model, "float32", layers={"0.*": asking}),
        pytest.raises(flextrain.UsageError, match="cannot reach"),
    ):
        model(x)
    with (
        convert(model, "float32", layers={"0.*": asking, "0.0": {"products": {"format": "none"}}}),
        pytest.warns(),
    ):
        model(x)


@pytest.mark.filterwarnings("ignore:flextrain cannot reach")
def test_pytorchs_fused_encoder_does_not_go_round_its_layers():
    layer = nn.TransformerEncoderLayer(32, 2, 32, dropout=0, batch_first=True)
    model, x = nn.TransformerEncoder(layer, 1).eval(), torch.randn(2, 5, 32)
    mask = torch.arange(5) >= torch.tensor([[5], [3]])
    assert convert(model, "mxfp4").unreached == {"layers.0.self_attn": ["MultiheadAttention"]}
    slow = model(x, src_key_padding_mask=mask)
    with torch.inference_mode():
        torch.testing.assert_close(model(x, src_key_padding_mask=mask), slow, atol=1e-3, rtol=0)


def test_cast_takes_tensors_and_passes_their_gradient():
    x = torch.randn(5, 64).T.requires_grad_()
    y = cast(x, "nvfp4", axis=0)
    assert torch.equal(y, torch.from_numpy(cast(x.detach().numpy(), "nvfp4", axis=0)))
    y.sum().backward()
    assert torch.equal(x.grad, torch.ones_like(x))
    for dtype in (torch.bfloat16, torch.float16, torch.float64):
        y = cast(x.detach().to(dtype), "mxfp4")
        assert y.dtype == dtype and torch.equal(
            y.float(), cast(x.detach().to(dtype).float(), "mxfp4")
        )
    assert torch.equal(cast(x, torch.float8_e5m2), x.to(torch.float8_e5m2).float())
    assert isinstance(cast(x, "mxfp4", details=True).scale_bits, torch.Tensor)
