"""Tensors on a GPU: in the interpreter behind a stand-in driver, and on a chip if there is one."""

import copy
import os
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

import flextrain
from flextrain.torch import convert

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.mark.skipif(
    "STAND_IN_DRIVER" not in os.environ, reason="it should name libstand_in_driver.so"
)
@pytest.mark.parametrize(
    ("corrupts", "printed"), [("0", "equal"), ("1", "does not give the CPU's bytes")]
)
def test_kernels_run_on_the_callers_memory_and_stream_after_a_check(python, corrupts, printed):
    shutil.copy(os.environ["STAND_IN_DRIVER"], "libcuda.so")
    script = Path(__file__).with_name("on_stand_in.py").read_text()
    folders = os.pathsep.join(filter(None, [os.getcwd(), os.environ.get("LD_LIBRARY_PATH")]))
    assert printed in python(script, LD_LIBRARY_PATH=folders, STAND_IN_CORRUPT=corrupts)


@needs_gpu
@pytest.mark.parametrize("format", ["flex16+5", "float8_e4m3fn", "mxfp4", "nvfp4:16x16"])
def test_a_cast_stays_on_the_gpu_with_the_cpus_bits(format):
    x = torch.randn(300, 1001)
    for stream in (torch.cuda.default_stream(), torch.cuda.Stream()):
        with torch.cuda.stream(stream):
            for axis in (0, 1):
                y = flextrain.cast((x.cuda() * 2)[1:], format, axis=axis, rounding="stochastic")
                expected = flextrain.cast(2 * x[1:], format, axis=axis, rounding="stochastic")
                assert y.is_cuda and torch.equal(y.cpu(), expected)


@needs_gpu
@pytest.mark.parametrize(
    "settings", [{"format": "flex8+5", "accumulator": "int32"}, {"format": "flex8+5"}]
)
def test_a_model_trains_on_the_gpu_as_on_the_cpu(settings):
    torch.manual_seed(0)
    first = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Flatten(), nn.Linear(32, 4))
    models, x = [first, copy.deepcopy(first).cuda()], torch.randn(16, 3, 4, 4)
    for model, device in zip(models, ["cpu", "cuda"], strict=True):
        optimizer = torch.optim.SGD(model.parameters(), 2**-6)
        convert(model, **settings).attach(optimizer)
        for _ in range(5):
            optimizer.zero_grad()
            model(x.to(device)).square().mean().backward()
            optimizer.step()
    torch.testing.assert_close(models[1][0].weight.cpu(), models[0][0].weight, rtol=0, atol=2**-8)
