"""`cast`, `Site` and `matmul` on NumPy arrays. Nothing here needs PyTorch."""

import csv
import io
import threading
import time

import numpy as np
import pytest

import flextrain

X = np.random.default_rng(0).normal(size=(6, 70)).astype(np.float32)


def flags_of(settings):
    return " ".join(f"--{key.replace('_', '-')} {value}" for key, value in settings.items())


def quantize(command, rows, format, settings):
    lines = "\n".join(" ".join(map(str, row)) for row in rows)
    printed = command(f"quantize --format {format} --bits {flags_of(settings)}", lines)
    return list(csv.DictReader(io.StringIO(printed)))


@pytest.mark.parametrize(
    ("format", "settings"),
    [
        ("flex8+5", {}),
        ("float16", {"rounding": "toward-zero"}),
        ("float8_e4m3fn", {"scaling": "delayed"}),
        ("mxfp4", {"rounding": "stochastic", "seed": 7}),
        ("mxint8", {"scale_rule": "rceil"}),
        ("nvfp4", {"scale_rule": "four-over-six"}),
        ("nf4:64:float32", {}),
    ],
)
def test_a_site_gives_the_command_lines_bits(command, format, settings):
    rows = X * np.float32([[1], [2], [300], [1], [1e-3], [1]])
    plain, detailed = (flextrain.Site(format, **settings) for _ in range(2))
    for row, line in zip(rows, quantize(command, rows, format, settings), strict=True):
        stored = detailed.store(row, details=True)
        assert plain.store(row).tobytes() == stored.values.tobytes()
        assert np.array_equal(stored.values, np.float32(line["values"].split()))
        assert stored.bits.tolist() == [int(code, 16) for code in line["bits"].split()]
    if not format.startswith("flex"):
        first = flextrain.Site(format, **settings).store(X)
        assert np.array_equal(flextrain.cast(X, format, **settings), first)


def test_a_flex_cast_takes_its_own_scale_and_no_cast_remembers():
    assert flextrain.cast([1000.0, 1.0], "flex8+5").tolist() == [1000, 0]
    assert flextrain.cast([0.5, 0.01], "flex8+5").tolist() == [0.5, 2.0**-7]
    one, same, other = (
        flextrain.cast(X, "mxfp4", rounding="stochastic", seed=s) for s in (1, 1, 2)
    )
    assert np.array_equal(one, same) and not np.array_equal(one, other)


@pytest.mark.parametrize("axis", [0, 1, 2, -1, -3])
def test_blocks_run_along_any_axis_of_any_strides(axis):
    x = np.random.default_rng(1).normal(size=(40, 66, 70)).astype(np.float32)[::-1, ::2].T
    lines = np.moveaxis(x, axis, -1)
    expected = flextrain.cast(lines.reshape(-1, lines.shape[-1]).copy(), "nvfp4")
    assert np.array_equal(
        np.moveaxis(flextrain.cast(x, "nvfp4", axis=axis), axis, -1), expected.reshape(lines.shape)
    )


@pytest.mark.parametrize(
    ("format", "axis", "block"), [("mxfp4", 0, (32, 1)), ("nvfp4:4x16", 1, (4, 16))]
)
def test_codes_times_scales_are_the_values(format, axis, block):
    stored = flextrain.cast(X, format, axis=axis, details=True)
    scales = np.kron(stored.scales, np.ones(block, np.float32))[:6, :70]
    assert np.array_equal(stored.codes * scales, stored.values)
    assert np.array_equal(stored.values, flextrain.cast(X, format, axis=axis))
    assert stored.scale_bits.shape == stored.scales.shape and stored.bits.max() < 16


def test_types_and_shapes_come_back():
    for x in (X.astype(np.float64), X.astype(np.float16), X.astype(">f4"), X[:0], np.float32(0.3)):
        y = flextrain.cast(x, "mxfp4")
        assert (y.shape, y.dtype) == (x.shape, x.dtype)
        assert np.array_equal(y, flextrain.cast(x.astype(np.float32), "mxfp4"))
    # float16 would round NVFP4's values a second time.
    assert flextrain.cast(X.astype(np.float16), "nvfp4").dtype == np.float32
    assert not np.shares_memory(flextrain.cast(X, "float32"), X)


def test_a_format_of_ones_own():
    formats = {"ternary": {"values": np.array([-1, 0, 1])}}
    assert flextrain.cast([0.4, -7], "ternary", formats=formats).tolist() == [0, -1]


@pytest.mark.parametrize(
    ("format", "accumulator"),
    [("float8_e4m3fn", "h100"), ("flex8+5", "int16"), ("nvfp4", "float16")],
)
def test_matmul_gives_the_command_lines_bits(command, format, accumulator):
    start = X[:, :4].copy() if accumulator == "h100" else None
    for name, x in [("a", X), ("b", X[:4].T.copy()), ("c", X[:, :4].copy())]:
        np.save(name, x)
    add = "" if start is None else "--add c.npy"
    command(f"matmul a.npy b.npy --out d.npy --format {format} --accumulator {accumulator} {add}")
    product = flextrain.matmul(X, X[:4].T, format, accumulator=accumulator, start=start)
    assert product.tobytes() == np.load("d.npy").tobytes()


def test_matmul_tells_a_testbench_its_operands_codes():
    product = flextrain.matmul(
        X, X.T, "flex8+5", accumulator="int32", rounding="stochastic", details=True
    )
    sums = product.a.codes.astype(np.int64) @ product.b.codes.astype(np.int64)
    assert np.array_equal(product.values, np.ldexp(sums, product.a.shift + product.b.shift))
    assert product.integer_sums.final_bits == int(np.abs(sums).max()).bit_length() + 1
    assert flextrain.matmul(X, X.T, "mxfp4", details=True).b.scales.shape == (3, 6)


@pytest.mark.parametrize(
    ("a", "b"),
    [((5,), (5,)), ((5,), (5, 3)), ((2, 4, 5), (5,)), ((2, 1, 4, 5), (3, 5, 2)), ((5,), (3, 5, 2))],
)
def test_matmul_has_numpys_shapes(a, b):
    a, b = (np.arange(np.prod(shape), dtype=np.float32).reshape(shape) for shape in (a, b))
    assert np.array_equal(flextrain.matmul(a, b, "float16", start=1.0), a @ b + 1)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: flextrain.cast(X, "mxfp5"), flextrain.UsageError, "mxfp5"),
        (lambda: flextrain.cast(X, "mxfp4", axis=2), ValueError, "`axis`"),
        (lambda: flextrain.cast(X, "mxfp4", axis=0.5), TypeError, "`axis`"),
        (lambda: flextrain.cast(X, "mxfp4", rounding="up"), ValueError, "rounding"),
        (lambda: flextrain.cast(X, "mxfp4", rouding="nearest"), ValueError, "`rounding`"),
        (lambda: flextrain.cast(X, "mxfp4", seed=-1), ValueError, "`seed`"),
        (lambda: flextrain.cast(X, "mxfp4", scaling=object()), TypeError, "`scaling`"),
        (lambda: flextrain.cast(X, 16), ValueError, "format"),
        (lambda: flextrain.cast("1.5", "mxfp4"), TypeError, "`x`"),
        (lambda: flextrain.cast(np.arange(3), "mxfp4"), TypeError, "`x`"),
        (lambda: flextrain.cast([np.nan], "flex16+5"), flextrain.DivergedError, "NaN"),
        (lambda: flextrain.Site("float16", role="bias"), ValueError, "`role`"),
        (lambda: flextrain.matmul(X, X), ValueError, "`a` and `b`"),
        (lambda: flextrain.matmul(X, X.T, start=X), ValueError, "`start`"),
        (lambda: flextrain.matmul(X, X.T, "float16", accumulator="int8"), ValueError, "int8"),
    ],
)
def test_a_bad_argument_is_named(call, error, cause):
    with pytest.raises(error, match=cause):
        call()


def test_a_site_goes_on_after_an_error():
    site = flextrain.Site("flex16+5")
    site.store([1.0])
    with pytest.raises(flextrain.DivergedError):
        site.store([np.inf])
    assert site.store([0.5]).tolist() == [0.5]


def test_other_threads_run_during_a_product():
    a = np.ones((400, 400), np.float32)
    worker = threading.Thread(
        target=flextrain.matmul, args=(a, a), kwargs={"accumulator": "float16"}
    )
    worker.start()
    turns = 0
    while worker.is_alive():
        time.sleep(0.001)
        turns += 1
    assert turns > 3


def test_ctrl_c_ends_a_product_that_would_take_many_minutes(python):
    script = """
import os, signal, threading, numpy, flextrain
a = numpy.ones((6000, 6000), "f4")
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    flextrain.matmul(a, a, "float16", accumulator="v100")
except KeyboardInterrupt:
    print(flextrain.cast([0.3], "float4_e2m1fn"))
"""
    assert python(script) == "[0.5]\n"


def test_a_forked_worker_casts_and_nothing_imports_pytorch(python):
    script = """
import multiprocessing, sys, numpy, flextrain
def total(_): return flextrain.cast(numpy.ones(1 << 21), "mxfp4").sum()
total(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map(total, [0])[0], "torch" in sys.modules)
"""
    assert python(script) == "2097152.0 False\n"


def test_integers_are_mantissas_with_exact_sums():
    a, b = np.random.default_rng(0).integers(-32768, 32768, (2, 40, 40))
    sums = flextrain.matmul(a.astype(np.int16), b, "flex16+5")
    assert sums.dtype == np.int64 and (sums == a @ b).all()
    assert (
        flextrain.matmul(a, b, "flex16+5", accumulator="int32-wrap") == (a @ b).astype(np.int32)
    ).all()
    with pytest.raises(flextrain.UsageError, match="`b` must be a matrix of integers"):
        flextrain.matmul(a, b * 1.0, "flex16+5")
