"""Compare `flextrain fid` with pytorch-fid at 2048 features, with the same generated weights in both.

Run: python tests/oracles/compare_fid.py target/release/flextrain FOLDER_A FOLDER_B
Each folder holds PNG images of one size.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from inception import random_inception
from numpy.typing import NDArray
from pytorch_fid import fid_score

DIMS = 2048


def flextrain(binary: Path, *args: object) -> float | None:
    command = [str(part) for part in (binary, "fid", "--json", *args)]
    fid: float | None = json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    )["fid"]
    return fid


def features(network: torch.nn.Module, folder: Path) -> NDArray[np.float64]:
    files = sorted(folder.glob("*.png"))
    return np.asarray(fid_score.get_activations(files, network, dims=DIMS, num_workers=0))


def compare(binary: Path, folders: list[Path], scratch: Path) -> None:
    network, weights = random_inception((DIMS,))
    torch.save(weights, scratch / "zip.pth")
    torch.save(weights, scratch / "legacy.pth", _use_new_zipfile_serialization=False)
    a, b = [
        (rows.mean(0), np.cov(rows, rowvar=False))
        for rows in (features(network, f) for f in folders)
    ]
    np.savez_compressed(scratch / "numpy.npz", mu=b[0], sigma=b[1])

    ours = scratch / "ours.npz"
    flags = ("--other-weights", "--inception")
    print(
        "legacy .pth:",
        flextrain(binary, *folders, *flags, scratch / "legacy.pth", "--save", ours),
    )
    print("zip .pth:   ", flextrain(binary, ours, folders[1], *flags, scratch / "zip.pth"))
    print("numpy's npz:", flextrain(binary, ours, scratch / "numpy.npz", "--other-weights"))
    with np.load(ours) as saved:
        for name, expected in zip(("mu", "sigma"), a, strict=True):
            print(
                f"{name}: off by {abs(saved[name] - expected).max() / abs(expected).max():.1e} of its largest"
            )
    print("pytorch-fid:", fid_score.calculate_frechet_distance(*a, *b))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("a", type=Path)
    parser.add_argument("b", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compare(args.binary, [args.a, args.b], Path(scratch))


if __name__ == "__main__":
    main()
