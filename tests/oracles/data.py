"""Writes tests/fixtures/data with Python's own libraries, from generated pixels.

Needs numpy, scipy, pillow, pyarrow and lmdb. Run it from anywhere: python tests/oracles/data.py
"""

import collections
import gzip
import io
import json
import pickle
import shutil
import struct
import tarfile
from pathlib import Path
from typing import Any

import lmdb
import numpy as np
import pyarrow as pa  # type: ignore[import-untyped]
import pyarrow.parquet as pq  # type: ignore[import-untyped]
import scipy.io  # type: ignore[import-untyped]
from numpy.typing import NDArray
from PIL import Image

OUT = Path(__file__).resolve().parents[1] / "fixtures" / "data"
TRAIN, TEST = range(10), range(10, 14)


def pixels(number: int, width: int = 32, height: int = 32) -> NDArray[np.uint8]:
    """Image `number`, whose label is its last digit. The Rust tests use the same formula."""
    y, x, channel = np.indices((height, width, 3))
    return np.asarray((37 * number + 5 * y + 3 * x + 80 * channel + x * y % 7) % 256, np.uint8)


def encode(image: Image.Image, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def lossless(number: int) -> bytes:
    """In one of three formats. A BMP is large enough to get pages of its own in an LMDB."""
    return encode(
        Image.fromarray(pixels(number)), ["PNG", "WEBP", "BMP"][number % 3], lossless=True
    )


def write(name: str, contents: bytes) -> None:
    (OUT / name).parent.mkdir(parents=True, exist_ok=True)
    (OUT / name).write_bytes(contents)


class Python2Pickler(pickle._Pickler):
    """Writes bytes as Python 2 wrote `str`, which is what the published batches hold."""

    def save(self, obj: Any, save_persistent_id: bool = True) -> None:
        if isinstance(obj, bytes):
            self.write(pickle.BINSTRING + struct.pack("<i", len(obj)) + obj)  # type: ignore[attr-defined]
        else:
            super().save(obj, save_persistent_id)  # type: ignore[misc]


def cifar_python() -> None:
    """Each batch in another of pickle's dialects."""
    parts = [(f"data_batch_{k + 1}", TRAIN[2 * k : 2 * k + 2], k + 1) for k in range(5)]
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, numbers, protocol in [("test_batch", TEST, None), *reversed(parts)]:
            planes = np.stack([pixels(n).transpose(2, 0, 1).ravel() for n in numbers])
            batch = {b"data": planes, b"labels": [n % 10 for n in numbers]}
            file = io.BytesIO()
            (pickle.Pickler(file, protocol) if protocol else Python2Pickler(file, 2)).dump(batch)
            entry = tarfile.TarInfo(f"cifar-10-batches-py/{name}")
            entry.size = file.tell()
            archive.addfile(entry, io.BytesIO(file.getvalue()))
    write("cifar-10-python.tar.gz", gzip.compress(buffer.getvalue(), mtime=0))


def parquet() -> None:
    (OUT / "parquet").mkdir()
    for split, numbers, codec in [("train", TRAIN, "snappy"), ("test", TEST, "zstd")]:
        images = [{"bytes": lossless(n), "path": None} for n in numbers]
        table = pa.table({"img": images, "label": [n % 10 for n in numbers]})
        path = OUT / "parquet" / f"{split}-00000-of-00001.parquet"
        pq.write_table(table, path, row_group_size=2, compression=codec, write_statistics=False)


def arrow() -> None:
    """As Hugging Face's streams, and as a compressed file with other column types."""
    (OUT / "arrow").mkdir()
    label = {"names": [f"digit {n}" for n in range(10)], "_type": "ClassLabel"}
    metadata = {"huggingface": json.dumps({"info": {"features": {"label": label}}})}
    images = [{"bytes": lossless(n), "path": None} for n in TRAIN]
    table = pa.table({"img": images, "label": [n % 10 for n in TRAIN]}, metadata=metadata)
    with pa.ipc.new_stream(str(OUT / "arrow/digits-train.arrow"), table.schema) as stream:
        stream.write_table(table, max_chunksize=2)
    columns = {
        "note": pa.array(["a"] * len(TEST)).dictionary_encode(),
        "label": pa.array([n % 10 for n in TEST], pa.uint8()),
        "image": pa.array([lossless(n) for n in TEST], pa.large_binary()),
    }
    table = pa.table(columns, metadata=metadata)
    options = pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_file(
        str(OUT / "arrow/digits-test.arrow"), table.schema, options=options
    ) as file:
        file.write_table(table, max_chunksize=3)


def codecs() -> None:
    """Images 0 and 1 in the codecs that `parquet` does not use, and a table without images."""
    (OUT / "codecs").mkdir()
    table = pa.table({"image": [{"bytes": lossless(n)} for n in (0, 1)], "label": [0, 1]})
    for codec in ("none", "gzip", "brotli", "lz4"):
        path = OUT / "codecs" / f"{codec}.parquet"
        pq.write_table(table, path, compression=codec, write_statistics=False)
    pq.write_table(pa.table({"image": ["0.png"], "caption": ["a"]}), OUT / "codecs/text.parquet")


def other_formats() -> None:
    """Formats beyond the web's, and beside each file the pixels that Pillow reads from it."""
    rgb = Image.fromarray(pixels(0, 12, 8))
    files = {
        "ppm": encode(rgb, "PPM"),
        "pgm": encode(rgb.convert("L"), "PPM"),
        "gif": encode(rgb, "GIF"),
        "tiff": encode(rgb, "TIFF"),
        "lzw-tiff": encode(rgb, "TIFF", compression="tiff_lzw"),
        "grey-tiff": encode(rgb.convert("L"), "TIFF", compression="tiff_adobe_deflate"),
        "cmyk-tiff": encode(rgb.convert("CMYK"), "TIFF"),
        "bilevel-tiff": encode(rgb.convert("1"), "TIFF"),
    }
    for name, contents in files.items():
        write(f"colours/{name}.JPEG", contents)
        Image.open(io.BytesIO(contents)).convert("RGB").save(OUT / "colours" / f"{name}.png")


def cifar_100_python() -> None:
    for name, numbers in [("train", (0, 1)), ("test", (2,))]:
        planes = np.stack([pixels(n).transpose(2, 0, 1).ravel() for n in numbers])
        batch = {b"data": planes, b"fine_labels": [99 * (n % 2) for n in numbers]}
        file = io.BytesIO()
        Python2Pickler(file, 2).dump(batch | {b"coarse_labels": [7] * len(numbers)})
        write(f"cifar-100-python/{name}", file.getvalue())


def databases() -> None:
    """In both of LMDB's file formats, with values padded until the tree needs a branch page."""
    for version in (0, 1):
        folder = OUT / f"lmdb-{version}"
        with (
            lmdb.open(str(folder), lock=False, lib_version=version) as env,
            env.begin(write=True) as txn,
        ):
            for n in TRAIN:
                txn.put(f"{n:0{40 - n % 2}x}".encode()[::-1], lossless(n).ljust(900, b"\0"))


def colours() -> None:
    """Each file, and beside it the pixels that Pillow reads from it."""
    y, x = np.indices((16, 24))
    four = np.stack([10 * x, 15 * y, 250 - 6 * (x + y), 4 * x + 3 * y], axis=-1).astype(np.uint8)
    rgba = Image.fromarray(four)
    rgb = rgba.convert("RGB")
    inks = Image.frombytes("CMYK", rgba.size, four.tobytes())
    cmyk, halved = (encode(inks, "JPEG", quality=95, subsampling=level) for level in (0, 2))
    # Pillow writes no YCCK, but one byte of Adobe's marker declares it.
    transform = cmyk.index(b"Adobe") + 11
    files = {
        "cmyk": cmyk,
        "ycck": cmyk[:transform] + b"\2" + cmyk[transform + 1 :],
        "subsampled-ycck": halved[:transform] + b"\2" + halved[transform + 1 :],
        "grey": encode(rgb.convert("L"), "JPEG"),
        "progressive": encode(rgb, "JPEG", progressive=True),
        "rgba": encode(rgba, "PNG"),
        "palette": encode(rgb.quantize(16), "PNG"),
        "webp": encode(rgb, "WEBP"),
    }
    for name, contents in files.items():
        write(f"colours/{name}.JPEG", contents)
        Image.open(io.BytesIO(contents)).convert("RGB").save(OUT / "colours" / f"{name}.png")


def views() -> None:
    (OUT / "views").mkdir()
    Image.fromarray(np.pad(pixels(0), ((4, 4), (4, 4), (0, 0)), mode="mean")).save(
        OUT / "views/padded.png"
    )
    wide = Image.fromarray(pixels(0, 500, 375))
    crop = np.asarray(wide.resize((341, 256), Image.Resampling.BILINEAR))[16:240, 58:282]
    Image.fromarray(crop[::8, ::8]).save(OUT / "views/imagenet-every-8th.png")
    square = wide.resize((24, 24), Image.Resampling.BILINEAR, box=(62, 0, 437, 375))
    square.save(OUT / "views/square.png")
    # These are torchvision's Resize(22) and Resize(20), each followed by CenterCrop(20).
    small = Image.fromarray(pixels(0, 100, 75))
    bicubic = small.resize((29, 22), Image.Resampling.BICUBIC)
    bicubic.crop((4, 1, 24, 21)).save(OUT / "views/bicubic-crop.png")
    bilinear = small.resize((26, 20), Image.Resampling.BILINEAR)
    bilinear.crop((3, 0, 23, 20)).save(OUT / "views/bilinear-whole.png")


def devkit() -> None:
    """Three classes, numbered out of their sorted order as in ImageNet's devkit."""
    rows = [(1.0, "n00000030", "c"), (2.0, "n00000010", "a"), (3.0, "n00000020", "b")]
    synsets = np.array(rows, dtype=[("ILSVRC2012_ID", "O"), ("WNID", "O"), ("words", "O")])
    scipy.io.savemat(OUT / "meta.mat", {"synsets": synsets}, do_compression=True)


class StoragePickler(pickle.Pickler):
    def persistent_id(self, obj: Any) -> Any:
        return ("storage", 7) if obj is Ellipsis else None


def pickle_stream() -> None:
    """Pickles one after another with raw bytes behind them, as in PyTorch's legacy files."""
    shared = [-1, 2**40, -(2**40), 0.5, True, None]
    file = io.BytesIO()
    pickle.dump(2**70, file, 2)
    StoragePickler(file, 2).dump(
        collections.OrderedDict(weight=..., first=shared, second=shared, call=print)
    )
    write("stream.pickle", file.getvalue() + b"rest")


if __name__ == "__main__":
    shutil.rmtree(OUT, ignore_errors=True)
    sets = (cifar_python, cifar_100_python, parquet, arrow, codecs, databases)
    for step in (*sets, colours, other_formats, views, devkit, pickle_stream):
        step()
