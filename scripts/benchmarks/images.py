"""Reading each form of data, evaluating an ONNX network, and FID."""

import hashlib
import io
import os
import pickle
import sys
import tarfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import lmdb
import numpy as np
import onnxruntime
import pyarrow as pa
import pyarrow.parquet as pq
import torch
import torchvision
from PIL import Image
from pytorch_fid import fid_score
from torch.utils.data import DataLoader
from torchvision import transforms

from .race import COMMAND, RUST, Bench, Race, once

CLASSES = 10
SPLITS = ["train", "val"]


def photographs(count: int) -> list[bytes]:
    """JPEGs of 320 × 240, with detail at several scales."""
    random = np.random.default_rng(0)
    files = []
    for _ in range(min(count, 100)):
        layers = [
            Image.fromarray(random.integers(256, size=(side, side, 3), dtype="u1"))
            for side in (4, 16, 96)
        ]
        pixels = np.mean([np.asarray(layer.resize((320, 240))) for layer in layers], 0).astype("u1")
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=90)
        files.append(file.getvalue())
    return [files[index % len(files)] for index in range(count)]


def write_folders(root: Path, files: list[bytes]) -> None:
    for split in SPLITS:
        for index, file in enumerate(files):
            path = root / split / str(index % CLASSES) / f"{index}.jpg"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(file)


def table_of(files: list[bytes]) -> pa.Table:
    labels = [index % CLASSES for index in range(len(files))]
    return pa.table({"image": [{"bytes": file} for file in files], "label": labels})


def write_parquet(root: Path, files: list[bytes]) -> None:
    for split in SPLITS:
        pq.write_table(table_of(files), root / f"{split}-0.parquet", row_group_size=100)


def write_arrow(root: Path, files: list[bytes]) -> None:
    table = table_of(files)
    for split in SPLITS:
        with pa.ipc.new_stream(str(root / f"{split}-0.arrow"), table.schema) as stream:
            stream.write_table(table, max_chunksize=100)


def write_webdataset(root: Path, files: list[bytes]) -> None:
    for split in SPLITS:
        with tarfile.open(root / f"{split}-0.tar", "w") as archive:
            for index, file in enumerate(files):
                for ending, contents in [("jpg", file), ("cls", b"%d" % (index % CLASSES))]:
                    member = tarfile.TarInfo(f"{index}.{ending}")
                    member.size = len(contents)
                    archive.addfile(member, io.BytesIO(contents))


def write_lmdb(root: Path, files: list[bytes]) -> None:
    with lmdb.open(str(root), map_size=1 << 31) as database, database.begin(write=True) as writing:
        for index, file in enumerate(files * len(SPLITS)):
            writing.put(b"%040x" % index, file)


def read_folders(root: Path) -> Iterable[bytes]:
    return map(Path.read_bytes, root.rglob("*.jpg"))


def read_tables(read: Callable[[str], pa.Table], root: Path) -> Iterable[bytes]:
    return (row["bytes"] for path in root.iterdir() for row in read(str(path))["image"].to_pylist())


def read_webdataset(root: Path) -> Iterator[bytes]:
    for path in root.iterdir():
        with tarfile.open(path) as archive:
            members = (archive.extractfile(each) for each in archive if each.name.endswith("jpg"))
            yield from (member.read() for member in members if member)


def read_lmdb(root: Path) -> Iterator[bytes]:
    with lmdb.open(str(root), readonly=True) as database, database.begin() as reading:
        yield from reading.cursor().iternext(keys=False)


def decode_all(read: Callable[[Path], Iterable[bytes]], root: Path) -> None:
    """As `flextrain data`, it hashes each image's pixels."""

    def digest(file: bytes) -> bytes:
        return hashlib.sha256(Image.open(io.BytesIO(file)).convert("RGB").tobytes()).digest()

    with ThreadPoolExecutor(os.cpu_count()) as threads:
        list(threads.map(digest, read(root)))


def read_cifar(root: Path) -> None:
    batches = [pickle.loads(path.read_bytes())[b"data"] for path in root.iterdir()]
    np.vstack(batches).reshape(-1, 3, 32, 32)


def data(bench: Bench) -> Iterator[Race]:
    forms: list[
        tuple[str, Callable[[Path, list[bytes]], None], Callable[[Path], Iterable[bytes]]]
    ] = [
        ("folders", write_folders, read_folders),
        ("parquet", write_parquet, partial(read_tables, pq.read_table)),
        (
            "Arrow",
            write_arrow,
            partial(read_tables, lambda path: pa.ipc.open_stream(path).read_all()),
        ),
        ("WebDataset", write_webdataset, read_webdataset),
        ("LMDB", write_lmdb, read_lmdb),
    ]
    for count in [200, 6000]:
        files = photographs(count // len(SPLITS))
        for form, write, read in forms:
            root = bench.scratch / f"{form}-{count}"
            root.mkdir()
            write(root, files)
            own = {COMMAND: bench.command("data", root)}
            yield Race(
                f"Decode {count:,} JPEGs in {form}",
                "Pillow's threads",
                once(partial(decode_all, read, root)),
                own,
            )
    root = bench.scratch / "cifar"
    root.mkdir()
    for name in ["test_batch", *(f"data_batch_{number}" for number in range(1, 6))]:
        pixels = np.random.default_rng(0).integers(256, size=(10_000, 3072), dtype="u1")
        (root / name).write_bytes(
            pickle.dumps({b"data": pixels, b"labels": list(range(CLASSES)) * 1000}, 3)
        )
    own = {COMMAND: bench.command("data", root, "--quick")}
    yield Race("Load CIFAR-10's pickles", "NumPy", once(partial(read_cifar, root)), own)


def classify(network: Path, root: Path) -> None:
    session = onnxruntime.InferenceSession(network)
    view = transforms.Compose(
        [transforms.Resize(256), transforms.CenterCrop(224), transforms.ToTensor()]
    )
    for images, _ in DataLoader(torchvision.datasets.ImageFolder(root / "val", view), 32):
        session.run(None, {session.get_inputs()[0].name: images.numpy()})


def onnx_evaluation(bench: Bench) -> Iterator[Race]:
    for name, count in [("resnet34", 40), ("resnet34", 400), ("regnet_x_800mf", 400)]:
        network, root = bench.scratch / f"{name}.onnx", bench.scratch / f"photographs-{count}"
        model = torchvision.models.get_model(name, num_classes=CLASSES).eval()
        example = (torch.randn(2, 3, 224, 224),)
        torch.onnx.export(model, example, network, dynamic_shapes=[{0: "images"}], verbose=False)
        write_folders(root, photographs(count))
        settings = f"model = 'onnx'\nonnx.file = '{network}'\ndata = '{root}'\nformat = 'float32'\nonnx.as_exported = true\neval_split = 'train'"
        own = {
            COMMAND: bench.command("eval", network, "--data", root, "--format", "float32"),
            RUST: bench.library("evaluate", settings),
        }
        yield Race(
            f"Load {name} from ONNX, and score {count} JPEGs",
            "ONNX Runtime",
            once(partial(classify, network, root)),
            own,
        )


def save_statistics(network: torch.nn.Module, scratch: Path, files: list[Path]) -> None:
    torch.load(scratch / "inception.pth")
    mu, sigma = fid_score.calculate_activation_statistics(
        files, network, min(len(files), 50), num_workers=0
    )
    np.savez_compressed(scratch / "peer.npz", mu=mu, sigma=sigma)


def fid(bench: Bench) -> Iterator[Race]:
    sys.path.append(str(Path(__file__).parents[2] / "tests/oracles"))
    from inception import random_inception

    network, weights = random_inception((2048,))
    torch.save(weights, bench.scratch / "inception.pth")
    flags = [
        "--other-weights",
        "--inception",
        bench.scratch / "inception.pth",
        "--save",
        bench.scratch / "fid.npz",
    ]
    for count in [20, 150]:
        root = bench.scratch / f"fid-{count}"
        write_folders(root, photographs(count))
        files = sorted((root / "train").rglob("*.jpg"))
        peer = partial(save_statistics, network, bench.scratch, files)
        yield Race(
            f"FID's statistics of {count} images",
            "pytorch-fid",
            once(peer),
            {COMMAND: bench.command("fid", root, *flags)},
        )
