"""Write blocks.txt: checksums of how gfloat and torchao cast ties and edges to the MX formats.

gfloat gives `floor`, and torchao must agree. torchao gives `rceil`, for the formats that it has.
Run: python tests/oracles/blocks.py
"""

import zlib
from pathlib import Path

import gfloat
import numpy as np
import torch
from floats import probes
from gfloat import formats
from torchao.prototype.mx_formats.config import ScaleCalculationMode
from torchao.prototype.mx_formats.mx_tensor import to_dtype, to_mx

LENGTH = 32
EXPONENTS = [-100, -7, 0, 20]
FORMATS = {
    "mxfp8_e4m3": (formats.format_info_mxfp8_e4m3, torch.float8_e4m3fn),
    "mxfp8_e5m2": (formats.format_info_mxfp8_e5m2, torch.float8_e5m2),
    "mxfp6_e3m2": (formats.format_info_mxfp6_e3m2, "fp6_e3m2"),
    "mxfp6_e2m3": (formats.format_info_mxfp6_e2m3, "fp6_e2m3"),
    "mxfp4": (formats.format_info_mxfp4_e2m1, torch.float4_e2m1fn_x2),
    "mxint8": (formats.format_info_mxint8, None),
}


def by_gfloat(name, blocks):
    info = FORMATS[name][0]
    if name == "mxint8":
        # gfloat uses the code -128, which OCP leaves out so that the range is symmetric.
        return np.sign(blocks) * by_gfloat_unsigned(info, np.abs(blocks))
    return by_gfloat_unsigned(info, blocks)


def by_gfloat_unsigned(info, blocks):
    wide = blocks.astype(np.float64)
    cast = [gfloat.quantize_block(info, block, gfloat.compute_scale_amax) for block in wide]
    return np.array(cast, np.float32)


def by_torchao(name, rule, blocks):
    element = FORMATS[name][1]
    mode = ScaleCalculationMode[rule.upper()]
    scales, elements = to_mx(torch.from_numpy(blocks), element, LENGTH, mode)
    return to_dtype(elements, scales, element, LENGTH, torch.float32).numpy()


def probe_blocks(name):
    """The same blocks, in the same order, as `probe_blocks` in src/engine/tests/blocks.rs."""
    element = FORMATS[name][0].etype
    largest = np.float32(element.max)
    top_binade = np.float32(2.0**element.emax)
    values = probes(element)
    blocks = []
    for maximum in [
        top_binade,
        largest,
        largest * np.float32(1.0078125),
        top_binade * 1.9990234375,
    ]:
        inside = values[np.abs(values) <= maximum]
        for start in range(0, len(inside), LENGTH - 1):
            part = inside[start : start + LENGTH - 1]
            blocks.append(np.concatenate([[maximum], part, np.zeros(LENGTH - 1 - len(part))]))
    scaled = [np.ldexp(np.array(blocks, np.float32), exponent) for exponent in EXPONENTS]
    return np.concatenate(scaled)


def main():
    lines = []
    for name, (_, element) in FORMATS.items():
        blocks = probe_blocks(name)
        results = {"floor": by_gfloat(name, blocks)}
        if element is not None:
            assert (by_torchao(name, "floor", blocks) == results["floor"]).all(), name
            results["rceil"] = by_torchao(name, "rceil", blocks)
        for rule, values in results.items():
            # Adding zero drops the sign of zeros, which integers do not have.
            checksum = zlib.crc32((values + np.float32(0)).astype("<f4").tobytes())
            lines.append(f"{name} {rule} {values.size} {checksum:08x}\n")
    Path(__file__).with_suffix(".txt").write_text("".join(lines))


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
