"""Lends the library memory and a stream of the stand-in driver, as PyTorch would a GPU's.

`test_gpu.py` runs this in a process of its own. The driver runs nothing until a stream is waited
for, so work on any other stream than the caller's would give wrong values.
"""

import ctypes
import json
from ctypes import byref, c_size_t, c_uint64, c_void_p

import numpy as np

import flextrain
from flextrain import _native
from flextrain._arrays import lend

driver = ctypes.CDLL("libcuda.so")


def call(name, *arguments):
    assert getattr(driver, name)(*arguments) == 0, name


def made(name, *arguments):
    handle = c_uint64()
    call(name, byref(handle), *arguments)
    return handle


call("cuInit", 0)
call("cuCtxSetCurrent", made("cuDevicePrimaryCtxRetain", 0))


class OnDevice:
    def __init__(self, x, stream):
        self.stream, self.bytes = stream, c_size_t(x.nbytes)
        self.address = made("cuMemAlloc_v2", self.bytes)
        self.pinned = c_void_p(made("cuMemHostAlloc", self.bytes, 0).value)
        ctypes.memmove(self.pinned, x.tobytes(), x.nbytes)
        self.loan = self, self.address.value, x.size, (0, stream.value), None

    def send(self):
        call("cuMemcpyHtoDAsync_v2", self.address, self.pinned, self.bytes, self.stream)
        return self.loan

    def fetch(self):
        call("cuMemcpyDtoHAsync_v2", self.pinned, self.address, self.bytes, self.stream)
        call("cuStreamSynchronize", self.stream)
        return ctypes.string_at(self.pinned, self.bytes.value)


def check(work, inputs, size, stream):
    """`work` takes whether it is for the device, the loans, and the room."""
    expected = np.asarray(work(False, *map(lend, inputs), None)).tobytes()
    lent = [OnDevice(x, stream) for x in inputs]
    room = OnDevice(np.zeros(size, np.float32), stream)
    work(True, *(x.send() for x in lent), room.loan)
    assert room.fetch() == expected
    assert all(x.fetch() == given.tobytes() for x, given in zip(lent, inputs, strict=True))


def main():
    streams = [made("cuStreamCreate", 1) for _ in range(2)]
    x, w = (np.random.default_rng(n).normal(size=(n, 40)).astype(np.float32) for n in (6, 8))
    for settings in ({"format": "flex8+5"}, {"format": "nvfp4", "rounding": "stochastic"}):
        sites = [_native.Site(json.dumps(settings), "activation", None) for _ in range(2)]

        def store(on_device, x, room, sites=sites):
            return sites[on_device].store(x, ((1, 6, 40), 40, True), room)

        for factor, stream in zip((1, 9), streams, strict=True):
            check(store, [factor * x], x.size, stream)

    multiplier = _native.Multiplier('{"format": "float8_e4m3fn", "products.accumulator": "h100"}')

    def multiply(_, a, b, room):
        return multiplier.multiply((a, (6, 40)), (b, (40, 8)), None, room)[0]

    check(multiply, [x, w], 48, streams[0])

    settings = (
        '{"format": "flex12+5", "products.format": "mxint8", "products.accumulator": "int32"}'
    )
    layers = '[{"name": "fc", "roles": ["activation"], "kind": "inner"}]'
    simulations = [_native.Simulation(settings, layers, "Linear", 320) for _ in range(2)]
    where = (
        "fc",
        "",
        "inner",
        "forward",
        ((6, 1, 1, 40), (1, 1, 8, 40), (1, 1), (1, 1), 1, True, True),
    )

    def store_output(on_device, x, room):
        return simulations[on_device].store(
            ("fc", "output", "", "", "activation"), "train", x, room
        )[0]

    def forward(on_device, x, w, room):
        operands = (
            ("input", x, (6, 1, 1, 40), "train", None),
            ("weight", w, (1, 1, 8, 40), "train", None),
        )
        return simulations[on_device].multiply(where, *operands, room)[0]

    for factor in (1, 50, 2):
        check(store_output, [factor * x], x.size, streams[0])
        check(forward, [factor * x, w], 48, streams[0])
    assert simulations[0].save() == simulations[1].save()
    assert np.array_equal(
        flextrain.cast(x, "mxfp4", device="simulator"), flextrain.cast(x, "mxfp4")
    )


try:
    main()
    print("equal")
except (RuntimeError, flextrain.UsageError) as error:
    print(error)
