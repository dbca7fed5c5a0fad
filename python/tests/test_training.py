"""Training a converted model."""

import json
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import flextrain
from flextrain.torch import convert

SETTINGS = {
    "flex": {"format": "flex12+5", "rounding": "stochastic"},
    "integer sums": {"format": "flex12+5", "accumulator": "int32"},
    "masters": {
        "format": "float16",
        "master_weights": True,
        "loss_scaling": {"mode": "dynamic", "interval": 2},
    },
    "delayed": {"preset": "fp8-delayed"},
    "nvfp4": {"preset": "nvfp4"},
}


class Tied(nn.Module):
    """Its head has the embedding's weights, and it calls one block twice."""

    def __init__(self, reentrant=None):
        super().__init__()
        self.embedding = nn.Embedding(11, 32)
        self.block = nn.Sequential(nn.Linear(32, 32), nn.ReLU(inplace=True), nn.LayerNorm(32))
        self.head = nn.Linear(32, 11, bias=False)
        self.head.weight = self.embedding.weight
        self.reentrant = reentrant

    def forward(self, tokens):
        x = self.embedding(tokens)
        for _ in range(2):
            is_plain = self.reentrant is None
            x = (
                self.block(x)
                if is_plain
                else checkpoint(self.block, x, use_reentrant=self.reentrant)
            )
        return self.head(x)


class Training:
    def __init__(self, settings, optimizer=torch.optim.AdamW, seed=0, **options):
        torch.manual_seed(seed)
        self.model = Tied(**options)
        self.optimizer = optimizer(self.model.parameters(), lr=0.01)
        self.simulation = convert(self.model, **settings)
        self.simulation.attach(self.optimizer)

    def loss(self, seed):
        tokens = torch.randint(11, (4, 9), generator=torch.Generator().manual_seed(seed))
        return F.cross_entropy(self.model(tokens).flatten(0, 1), (tokens.flatten() + 1) % 11)

    def run(self, steps, folder=None):
        losses = []
        for step in steps:
            self.optimizer.zero_grad()
            # Two forward passes wait for one backward pass, and a third is accumulated.
            (self.loss(3 * step) + self.loss(3 * step + 1)).backward()
            loss = self.loss(3 * step + 2)
            loss.backward()
            self.optimizer.step()
            losses.append(loss.item())
            if folder:
                self.simulation.log(folder, step=step, loss=loss)
        return losses

    def writes(self):
        sites = json.loads(self.simulation.state_dict()["sites"])["sites"]
        return {site["name"]: site["state"]["writes"] for site in sites}


def test_each_site_is_written_once_for_each_use():
    training = Training({"format": "flex16+5"})
    training.run([1, 2])
    writes = training.writes()
    assert [writes[site] for site in ("block.0.output", "block.0.delta@2", "head.output")] == [
        6,
        6,
        6,
    ]
    assert [writes[f"embedding.weight{part}"] for part in ("", ".gradient", ".exp_avg_sq")] == [
        3,
        2,
        2,
    ]
    assert "head.weight" not in writes and "head.input" not in writes
    assert training.model.head.weight is training.model.embedding.weight


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("name", SETTINGS)
def test_checkpointing_advances_no_site_and_changes_no_loss(name, reentrant):
    plain, recomputed = Training(SETTINGS[name]), Training(SETTINGS[name], reentrant=reentrant)
    # Reentrant checkpoints add up a shared weight's gradients in another order.
    assert recomputed.run([1, 2, 3]) == pytest.approx(
        plain.run([1, 2, 3]), rel=1e-5 * reentrant, abs=0
    )
    assert recomputed.writes() == plain.writes()


@pytest.mark.parametrize("name", SETTINGS)
def test_evaluation_is_repeatable_and_leaves_training_alone(name):
    plain, evaluated = Training(SETTINGS[name]), Training(SETTINGS[name])
    losses = evaluated.run([1, 2])
    evaluated.model.eval()
    first = evaluated.loss(50)
    with torch.inference_mode():
        evaluated.loss(51)
        assert evaluated.loss(50) == first
    evaluated.model.train()
    assert losses + evaluated.run([3, 4]) == plain.run([1, 2, 3, 4])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_resumed_run_has_the_same_losses_and_log(name, order):
    settings = SETTINGS[name] | {"log": {"statistics_every": 4}}
    whole, broken, resumed = Training(settings), Training(settings), Training(settings, seed=1)
    expected = whole.run(range(1, 9), "whole")
    losses = broken.run([1, 2, 3], "broken")
    parts = ["model", "optimizer", "simulation"][::order]
    torch.save({part: getattr(broken, part).state_dict() for part in parts}, "saved.pt")
    broken.run([4, 5], "broken")
    for part, state in torch.load("saved.pt").items():
        getattr(resumed, part).load_state_dict(state)
    assert losses + resumed.run(range(4, 9), "broken") == expected
    for file in ("train.csv", "tensors.csv", "histograms.csv"):
        assert Path("broken", file).read_bytes() == Path("whole", file).read_bytes()


def test_a_state_of_the_first_release_loads_and_another_formats_is_refused():
    state = json.loads(Path(__file__).with_name("state-1.json").read_text())
    training = Training({"format": "flex16+5"})
    training.simulation.load_state_dict(state)
    assert training.writes()["head.output"] == 3
    with pytest.raises(flextrain.UsageError, match=r"in flex16\+5, and here it is flex8\+5"):
        Training({"format": "flex8+5"}).simulation.load_state_dict(state)


@pytest.mark.parametrize("optimizer", ["SGD", "Adam", "RMSprop", "Adafactor", "NAdam", "LBFGS"])
def test_any_optimizer_leaves_rounded_tensors(optimizer):
    training = Training({"format": "bfloat16"}, getattr(torch.optim, optimizer))

    def closure():
        training.optimizer.zero_grad()
        loss = training.loss(0)
        loss.backward()
        return loss

    losses = [training.optimizer.step(closure).item() for _ in range(3)]
    assert losses[-1] < losses[0]
    weight = training.model.block[0].weight
    state = training.optimizer.state[weight]
    for x in [
        weight,
        weight.grad,
        *(state[name] for name in state.keys() & {"exp_avg", "square_avg", "row_var"}),
    ]:
        assert torch.equal(x, x.bfloat16().float())


def test_small_updates_are_lost_without_master_weights():
    for keeps_masters in (False, True):
        layer = nn.Linear(1, 1, bias=False)
        nn.init.ones_(layer.weight)
        optimizer = torch.optim.SGD(layer.parameters(), lr=2**-10)
        simulation = convert(layer, "bfloat16", master_weights=keeps_masters)
        simulation.attach(optimizer)
        for _ in range(16):
            layer.weight.grad = torch.ones(1, 1)
            optimizer.step()
        assert layer.weight == 1 - keeps_masters * 2**-6
        simulation.log(f"{keeps_masters}", step=16)
        tensors = flextrain.Run(f"{keeps_masters}").tensors
        assert tensors["update_share"][tensors["site"] == "model.weight"] == keeps_masters


def test_loss_scaling_saves_small_deltas_and_skips_a_step_that_overflows():
    def gradient(delta, **settings):
        layer = nn.Linear(1, 1, bias=False)
        nn.init.ones_(layer.weight)
        optimizer = torch.optim.SGD(layer.parameters(), lr=1)
        convert(layer, "float16", **settings).attach(optimizer)
        layer(torch.ones(1, 1)).backward(torch.tensor([[delta]]))
        optimizer.step()
        return layer.weight.grad, layer.weight

    dynamic = {"mode": "dynamic", "scale": 1024}
    assert gradient(2.0**-30)[0] == 0 and gradient(2.0**-30, loss_scaling=dynamic)[0] == 2.0**-30
    assert gradient(100.0, loss_scaling=dynamic) == (None, 1)


@pytest.mark.parametrize("is_evaluated", [False, True])
def test_logs_make_a_report(is_evaluated):
    for format in ("float32", "mxfp4", "flex8+5"):
        for seed in (0, 1):
            training, folder = (
                Training({"format": format, "seed": seed}, seed=seed),
                f"runs/{format}-{seed}",
            )
            with training.simulation as simulation:
                for step in range(1, 5):
                    [loss] = training.run([step], folder)
                    simulation.log(folder, step=step, val_loss=loss if is_evaluated else None)
    table = flextrain.plot("runs")
    assert "Tied" in table and "vs float32" in table
    assert ("Validation loss" if is_evaluated else "Training loss") in table
    for figure in ("loss", "gap", "snr", "histograms-mxfp4"):
        assert Path(f"runs/plots/torch-{figure}.svg").exists()
    assert "block.0.weight_gradient.delta" in flextrain.Run("runs/mxfp4-0").tensors["site"]


def test_a_log_replaces_nothing_unasked():
    Training({"format": "mxfp4"}).run([1], "a")
    simulation = Training({"format": "mxfp4"}).simulation
    with pytest.raises(flextrain.UsageError, match="overwrite=True"):
        simulation.log("a", step=1, loss=1)
    Path("b").mkdir()
    Path("b/train.csv").write_text("mine")
    with pytest.raises(flextrain.UsageError, match=r"train\.csv"):
        simulation.log("b", step=1, loss=1, overwrite=True)
    simulation.log("a", step=7, loss=float("nan"), overwrite=True)
    assert (
        flextrain.Run("a").train["step"].tolist() == [7] and flextrain.Run("a").status == "diverged"
    )


def small_model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Sequential(nn.Linear(32, 32), nn.ReLU()), nn.Linear(32, 4))


@pytest.mark.parametrize(
    ("layers", "advice"),
    [
        ({"0": {"products": {"format": "none"}}}, r'"0\.\*" matches'),
        ({"1": {"format": "float32"}}, "leave the products uncast"),
    ],
)
def test_an_exemption_that_would_change_nothing_is_refused(layers, advice):
    with pytest.raises(flextrain.UsageError, match=advice):
        convert(small_model(), "mxfp4", layers=layers)


def test_a_grad_scaler_is_refused_only_where_deltas_saturate():
    def step(format, is_enabled):
        model, scaler = small_model(), torch.amp.GradScaler("cpu", 4.0, enabled=is_enabled)
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        convert(model, format).attach(optimizer)
        scaler.scale(model(torch.ones(2, 32)).sum()).backward()
        scaler.step(optimizer)

    step("float16", True)
    step("flex16+5", False)
    with pytest.raises(flextrain.UsageError, match="GradScaler"):
        step("flex16+5", True)


def test_a_run_that_an_exception_ends_has_failed(tmp_path):
    with pytest.raises(KeyError), convert(small_model()) as simulation:
        simulation.log(tmp_path, step=1, loss=1)
        raise KeyError
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["status"], record["parameters"]) == ("failed", 33 * 36)


def test_a_frozen_weight_keeps_its_digits_through_a_resume():
    saved, resumed = (small_model().requires_grad_(False) for _ in range(2))
    state = convert(saved, "flex8+5").state_dict()
    with convert(resumed, "flex8+5") as simulation:
        resumed.load_state_dict(saved.state_dict())
        simulation.load_state_dict(state)
    assert torch.equal(resumed[1].weight, small_model()[1].weight)
