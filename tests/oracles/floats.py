"""Write floats.txt: checksums of how gfloat rounds every code, tie and neighbour of some formats.

Where ml_dtypes has the format, it must agree. Run: python tests/oracles/floats.py
"""

import dataclasses
import zlib
from pathlib import Path

import gfloat
import ml_dtypes
import numpy as np
from gfloat import formats as known
from numpy.typing import NDArray

Floats = NDArray[np.float32]
MODES = {"nearest": gfloat.RoundMode.TiesToEven, "toward-zero": gfloat.RoundMode.TowardZero}


def ieee(exponent: int, mantissa: int) -> gfloat.FormatInfo:
    return gfloat.FormatInfo(
        f"e{exponent}m{mantissa}",
        1 + exponent + mantissa,
        mantissa + 1,
        bias=2 ** (exponent - 1) - 1,
        is_signed=True,
        domain=gfloat.Domain.Extended,
        has_nz=True,
        num_high_nans=2**mantissa - 1,
        has_subnormals=True,
        is_twos_complement=False,
    )


def fnuz(exponent: int, mantissa: int) -> gfloat.FormatInfo:
    finite = {"domain": gfloat.Domain.Finite, "has_nz": False, "num_high_nans": 0}
    return dataclasses.replace(ieee(exponent, mantissa), bias=2 ** (exponent - 1), **finite)


def probes(info: gfloat.FormatInfo) -> Floats:
    """The same values, in the same order, as `probes` in src/format/tests.rs."""
    codes = gfloat.decode_ndarray(info, np.arange(2 ** (info.k - 1)))
    codes = codes[np.isfinite(codes)]
    ties = np.append((codes[:-1] + codes[1:]) / 2, codes[-1] + (codes[-1] - codes[-2]) / 2)
    centres = np.concatenate([codes, ties]).astype(np.float32)
    below, above = (np.nextafter(centres, np.float32(way)) for way in (-np.inf, np.inf))
    ends = np.array([np.finfo(np.float32).max, np.inf, np.nan], np.float32)
    values = np.concatenate([np.stack([np.abs(below), centres, above], 1).ravel(), ends])
    return np.stack([values, -values], 1).ravel()


def canonical(values: Floats) -> bytes:
    return np.where(np.isnan(values), np.float32(np.nan), values).astype("<f4").tobytes()


def main() -> None:
    formats = [
        ("float8_e4m3fn", known.format_info_ocp_e4m3, ml_dtypes.float8_e4m3fn),
        ("float8_e5m2", ieee(5, 2), ml_dtypes.float8_e5m2),
        ("bfloat16", ieee(8, 7), ml_dtypes.bfloat16),
        ("float16", ieee(5, 10), np.float16),
        ("e4m3", ieee(4, 3), ml_dtypes.float8_e4m3),
        ("e3m4", ieee(3, 4), ml_dtypes.float8_e3m4),
        *((f"e{x}m{y}", ieee(x, y), None) for x, y in [(2, 1), (6, 9), (7, 3), (8, 1), (3, 12)]),
        ("float6_e3m2fn", known.format_info_ocp_e3m2, ml_dtypes.float6_e3m2fn),
        ("float6_e2m3fn", known.format_info_ocp_e2m3, ml_dtypes.float6_e2m3fn),
        ("float4_e2m1fn", known.format_info_ocp_e2m1, ml_dtypes.float4_e2m1fn),
        ("float8_e4m3fnuz", fnuz(4, 3), ml_dtypes.float8_e4m3fnuz),
        ("float8_e5m2fnuz", fnuz(5, 2), ml_dtypes.float8_e5m2fnuz),
        ("tf32", ieee(8, 10), None),
        *((f"binary8p{p}", known.format_info_p3109(8, p), None) for p in range(1, 8)),
    ]
    lines = []
    for name, info, twin in formats:
        values = probes(info)
        has_nan = info.num_nans > 0
        if not has_nan:
            values = values[~np.isnan(values)]
        for mode_name, mode in MODES.items():
            for saturate in (False, True) if has_nan else (True,):
                exact = gfloat.round_ndarray(info, values.astype(np.float64), mode, saturate)
                rounded = canonical(exact.astype(np.float32))
                if twin is not None and mode_name == "nearest" and saturate != has_nan:
                    assert rounded == canonical(values.astype(twin).astype(np.float32)), name
                overflow = "saturate" if saturate else "overflow"
                checksum = zlib.crc32(rounded)
                lines.append(f"{name} {mode_name} {overflow} {len(values)} {checksum:08x}\n")
    Path(__file__).with_suffix(".txt").write_text("".join(lines))


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
