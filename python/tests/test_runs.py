"""`train`, `sweep`, `plot` and the command. Nothing here needs PyTorch."""

import signal
import threading
from pathlib import Path

import pytest

import flextrain

MLP = {
    "data": "synthetic",
    "mlp": {"hidden": 8},
    "batch_size": 8,
    "train_limit": 64,
    "eval_limit": 16,
}
FLAGS = "--data synthetic --set mlp.hidden=8 --batch-size 8 --train-limit 64 --eval-limit 16"


def test_a_run_has_the_command_lines_bytes_and_tells_each_row(command):
    rows = []

    def callback(row):
        assert threading.current_thread() is threading.main_thread()
        rows.append(row)

    run = flextrain.train(
        "mlp", **MLP, format="flex12+5", lr=0.05, max_steps=10, out="a", callback=callback
    )
    command(f"mlp {FLAGS} --format flex12+5 --lr 0.05 --max-steps 10 --out b")
    for name in ("train.csv", "eval.csv", "tensors.csv"):
        assert Path("a", name).read_bytes() == Path("b", name).read_bytes()
    assert run.status == "finished" and run.train["step"].tolist() == list(range(1, 11))
    assert [row["loss"] for row in rows if "loss" in row] == run.train["loss"].tolist()
    assert [row["top1_error"] for row in rows if "val_loss" in row] == run.eval[
        "top1_error"
    ].tolist()
    assert "fc1.weight" in run.tensors["site"]
    with pytest.raises(flextrain.UsageError, match="already holds a run"):
        flextrain.train("mlp", **MLP, out="a")


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupted_run_resumes_to_the_same_bytes(error):
    def interrupt(row):
        if row["step"] == 5:
            signal.raise_signal(signal.SIGINT) if error is KeyboardInterrupt else 1 / 0

    with pytest.raises(error):
        flextrain.train("mlp", **MLP, max_steps=40, out="a", callback=interrupt)
    assert flextrain.Run("a").status == "interrupted"
    resumed = flextrain.train("mlp", out="a", resume=True)
    whole = flextrain.train("mlp", **MLP, max_steps=40, out="b")
    assert resumed.train["loss"].tolist() == whole.train["loss"].tolist()


def test_a_sweep_names_each_rows_run_and_skips_what_is_done():
    rows = []
    lists = {"format": ["bfloat16", "mxfp4"], "seed": range(2), "max_steps": 3}
    arguments = {"out": "s", "jobs": 2, "baseline": "bfloat16", "callback": rows.append}
    sweep = flextrain.sweep("mlp", **MLP, **lists, **arguments)
    assert len(sweep) == 4 and "vs bfloat16" in repr(sweep)
    for name, run in sweep.runs.items():
        assert [r["loss"] for r in rows if r["run"] == name and "loss" in r] == run.train[
            "loss"
        ].tolist()
    assert sorted(sweep.summary["run"]) == sorted(sweep.runs)
    rows.clear()
    flextrain.sweep("mlp", **MLP, **lists, **arguments)
    assert not rows
    assert (
        "vs mxfp4" in flextrain.plot("s", baseline="mxfp4") and Path("s/plots/report.html").exists()
    )


def test_errors_have_their_kinds(command):
    with pytest.raises(flextrain.DivergedError):
        flextrain.train("mlp", **MLP, format="float16", lr=1e6, out="a")
    with pytest.raises(flextrain.UsageError, match="did you mean `epochs`"):
        flextrain.train("mlp", **MLP, epoch=1)
    with pytest.raises(TypeError, match="`callback`"):
        flextrain.train("mlp", **MLP, callback=3)
    command("mlp --format none", status=2)
    assert command("--version").split() == ["flextrain", flextrain.__version__]
