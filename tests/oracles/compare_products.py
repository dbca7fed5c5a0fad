"""Compare flextrain's casts, tensor cores and layers with those of others.

    compare_products.py casts                 gfloat and torchao, on random blocks of every scale
    compare_products.py cores recorded.csv    results that were recorded on GPUs
    compare_products.py layers                microxcaling, whose package `mx` must be importable
    compare_products.py four-over-six FILE    Transformer Engine's reference_nvfp4.py

Needs flextrain in $FLEXTRAIN or on the PATH. It exits with 1 if anything differs.
"""

import csv
import functools
import io
import itertools
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import blocks
import ml_dtypes
import numpy as np

ENGINES = [["--isa", "auto"], ["--isa", "portable"], ["--engine", "candle"]]
F32 = np.float32


def flextrain(*arguments, given=None):
    command = [os.environ.get("FLEXTRAIN", "flextrain"), *map(str, arguments)]
    done = subprocess.run(command, input=given, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def quantize(rows, *flags):
    lines = "\n".join(" ".join(f"{bits:08x}" for bits in row) for row in rows.view(np.uint32))
    table = csv.DictReader(io.StringIO(flextrain("quantize", "--read-bits", *flags, given=lines)))
    return np.array([row["values"].split() for row in table], np.float64).astype(F32)


def count_differences(what, actual, expected):
    differing = int((actual != expected).sum())
    print(f"{what}: {differing} of {expected.size} differ")
    return differing


def nvfp4(row):
    """Transformer Engine's arithmetic, in float32 throughout."""
    factor = min(F32(2688) / np.abs(row).max(), np.finfo(F32).max)
    values = row.reshape(-1, 16)
    scales = np.abs(values).max(1, keepdims=True) * (factor * (F32(1) / F32(6)))
    steps = scales.clip(0, 448).astype(ml_dtypes.float8_e4m3fn).astype(F32) * (F32(1) / factor)
    normalized = values * np.minimum(F32(1) / steps, np.finfo(F32).max)
    return (normalized.clip(-6, 6).astype(ml_dtypes.float4_e2m1fn).astype(F32) * steps).ravel()


def compare_casts():
    random = np.random.default_rng(0)
    spread = np.ldexp(random.normal(size=(2000, 32)), random.integers(-6, 1, (2000, 32)))
    rows = np.ldexp(spread, random.integers(-100, 120, (2000, 1))).astype(F32)
    # Values with few bits are often ties.
    rows[1000:] = rows[1000:].astype(ml_dtypes.bfloat16).astype(F32)
    differing = 0
    for name, (_, element) in blocks.FORMATS.items():
        probed = np.concatenate([rows, blocks.probe_blocks(name)])
        expected = {("gfloat", "floor"): blocks.by_gfloat(name, probed)}
        for rule in ["floor", "rceil"] if element is not None else []:
            expected["torchao", rule] = blocks.by_torchao(name, rule, probed)
        for ((oracle, rule), values), engine in itertools.product(expected.items(), ENGINES):
            actual = quantize(probed, "--format", name, "--scale-rule", rule, *engine)
            differing += count_differences(f"{name} {rule} {engine[1]}, {oracle}", actual, values)
    tensors = np.ldexp(spread.reshape(-1, 16), random.integers(-20, 1, (4000, 1))).astype(F32)
    tensors = tensors.reshape(-1, 128)
    for engine in ENGINES:
        actual = quantize(tensors, "--format", "nvfp4", *engine)
        expected = np.array([nvfp4(row) for row in tensors])
        differing += count_differences(f"nvfp4 {engine[1]}, ml_dtypes", actual, expected)
    return differing


def compare_four_over_six(reference):
    import torch

    # The reference needs a GPU only for what it imports.
    absent = mock.MagicMock(QuantizedTensorStorage=object, Quantizer=object)
    packages = ["", ".pytorch", ".pytorch.custom_recipes", ".pytorch.quantized_tensor"]
    with mock.patch.dict(sys.modules, {f"transformer_engine{name}": absent for name in packages}):
        theirs = runpy.run_path(reference)

    def cast(row):
        x = torch.from_numpy(row)[None]
        largest = x.abs().max()
        codes, scales = theirs["NVFP4QuantizerRef"]._quantize_blockwise_reference(
            x, largest, 16, 1, pow_2_scales=False, eps=0, **rule
        )
        steps = scales.float() * (1 / (torch.tensor(256.0 * 6) / largest))
        elements = theirs["cast_from_fp4x2"](codes, torch.float32)
        return (elements * steps.repeat_interleave(16, 1)).numpy()[0]

    rule = {"nvfp4_use_4over6": True, "nvfp4_e4m3_max": 256, "nvfp4_4over6_err_mode": "MSE"}
    random = np.random.default_rng(0)
    values = np.ldexp(random.normal(size=(16000, 16)), random.integers(-20, 1, (16000, 1)))
    tensors = np.ldexp(values.reshape(1000, -1), random.integers(-30, 30, (1000, 1))).astype(F32)
    tensors[500:] = tensors[500:].astype(ml_dtypes.bfloat16).astype(F32)
    expected = np.array([cast(row) for row in tensors])
    flags = ["--format", "nvfp4", "--scale-rule", "four-over-six"]
    return sum(
        count_differences(engine[1], quantize(tensors, *flags, *engine), expected)
        for engine in ENGINES
    )


def compare_cores(folder, recorded):
    with open(recorded, newline="") as file:
        cases = itertools.groupby(list(csv.DictReader(file)), lambda r: (r["device"], r["format"]))
    paths = {name: folder / f"{name}.npy" for name in "abcd"}
    differing = 0
    for (device, name), group in cases:
        rows = list(group)
        a, b, c, d = (np.array([row[key].split() for row in rows], F32) for key in "abcd")
        # Each recorded case is one entry of the diagonal.
        for key, matrix in zip("abc", [a, b.T, np.diag(c[:, 0])], strict=True):
            np.save(paths[key], matrix)
        for engine in ENGINES:
            flags = ["--format", name, "--accumulator", device, *engine]
            files = [paths["a"], paths["b"], "--add", paths["c"], "--out", paths["d"]]
            flextrain("matmul", *files, *flags)
            actual = np.diag(np.load(paths["d"]))
            differing += count_differences(f"{device} {name} {engine[1]}", actual, d[:, 0])
    return differing


def layer_gaps(dump, layer, source, reader, specs, **convolution):
    """How far a layer's three products in a dump are from microxcaling's."""
    import mx

    x = dump[f"{source}.output"].clone()
    weight = dump[f"{layer}.weight.before"].clone().requires_grad_()
    ours = [dump[f"{layer}.{tensor}"] for tensor in ["output", "delta", "weight.gradient"]]
    delta = dump[f"{reader}.delta"]
    x.requires_grad_()
    if convolution:
        output = mx.convolution.conv2d(x, weight, **convolution, mx_specs=specs)
    else:
        # As one matrix, so that the weight gradient's blocks run along all the batch's tokens.
        tokens = x.movedim(1, -1)
        output = mx.linear(tokens.flatten(0, -2), weight, mx_specs=specs)
        output = output.unflatten(0, tokens.shape[:-1]).movedim(-1, 1)
    output.backward(delta)
    # A convolution's stored delta has the derivative of the ReLU before it.
    theirs = [output.detach(), x.grad * (x > 0) if convolution else x.grad, weight.grad]
    return [float((a - b).abs().max() / b.abs().max()) for a, b in zip(ours, theirs, strict=True)]


def compare_layers(folder):
    import mx
    from safetensors.torch import load_file

    # microxcaling's convolutions ignore the setting `round`, and would send ties away from zero.
    mx.convolution.quantize_mx_op = functools.partial(mx.convolution.quantize_mx_op, round="even")
    small = ["--data", "synthetic", "--max-steps", 2, "--dump-step", 2, "--eval-limit", 4]
    resnet = ["resnet", "--depth", 11, "--batch-size", 40, "--set", "resnet.width=20"]
    gpt = ["gpt", "--set", "gpt.context=50", "--set", "gpt.sample_tokens=0"]
    elements = {"mxfp8": "fp8_e4m3", "mxfp6_e3m2": "fp6_e3m2", "mxfp4": "fp4", "mxint8": "int8"}
    differing = 0
    for name, element in elements.items():
        settings = {"w_elem_format": element, "a_elem_format": element, "round": "even"}
        specs = mx.finalize_mx_specs({**settings, "block_size": 32, "scale_bits": 8})
        for model, layers, convolution in [
            (gpt, ["block2.mlp.up", "block2.norm2", "block2.mlp.gelu"], {}),
            (
                resnet,
                [f"stage2.block1.{layer}" for layer in ["conv2", "bn2", "bn3"]],
                {"padding": 1},
            ),
        ]:
            flextrain(*model, *small, "--format", name, "--out", folder / "run", "--overwrite")
            dump = load_file(folder / "run" / "dump-2.safetensors")
            gaps = layer_gaps(dump, *layers, specs, **convolution)
            print(f"{name} {layers[0]}: largest gaps", ", ".join(f"{gap:.1e}" for gap in gaps))
            differing += sum(gap > 1e-5 for gap in gaps)
    return differing


def main():
    with tempfile.TemporaryDirectory() as name, np.errstate(all="ignore"):
        folder = Path(name)
        match sys.argv[1:]:
            case ["casts"]:
                return compare_casts()
            case ["cores", recorded]:
                return compare_cores(folder, recorded)
            case ["four-over-six", reference]:
                return compare_four_over_six(reference)
            case ["layers"]:
                return compare_layers(folder)
            case _:
                sys.exit(__doc__)


if __name__ == "__main__":
    sys.exit(main() > 0)
