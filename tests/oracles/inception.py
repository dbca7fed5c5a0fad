"""Write the fixtures of the FID tests with PyTorch, pytorch-fid and numpy.

Run: python tests/oracles/inception.py
"""

import math
import zlib
from collections import OrderedDict
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_fid import inception

HERE = Path(__file__).parent
SIZES = (64, 192, 768, 2048)


def noise(key: str, count: int) -> NDArray[np.float32]:
    """In -1..1. This and `parameter` have twins in src/metrics/fid/tests.rs."""
    x = np.arange(count, dtype=np.uint64) + np.uint64(zlib.crc32(key.encode()) << 32)
    x *= np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(29))) * np.uint64(0x94D049BB133111EB)
    return np.asarray((x >> np.uint64(48)).astype(np.int16) / 32768, dtype=np.float32)


def parameter(key: str, shape: torch.Size) -> torch.Tensor:
    if len(shape) == 4:
        centre, spread = 0.0, (6 / math.prod(shape[1:])) ** 0.5
    else:
        centre, spread = float(key.endswith(("weight", "var"))), 0.25
    return torch.from_numpy(noise(key, math.prod(shape))).reshape(shape).mul(spread).add(centre)


def random_inception(sizes: tuple[int, ...]) -> tuple[torch.nn.Module, dict[str, torch.Tensor]]:
    """pytorch-fid's network with generated weights in place of its download, and those weights."""
    weights: dict[str, torch.Tensor] = OrderedDict()

    def fill(network: torch.nn.Module, _downloaded: None) -> None:
        weights.update(network.state_dict())
        for key, tensor in weights.items():
            if tensor.is_floating_point():
                tensor.copy_(parameter(key, tensor.shape))

    with (
        mock.patch.object(inception, "load_state_dict_from_url", return_value=None),
        mock.patch.object(torch.nn.Module, "load_state_dict", fill),
    ):
        network = inception.InceptionV3([SIZES.index(size) for size in sizes])
    return network.eval(), weights


def write_features() -> None:
    network, _ = random_inception(SIZES)
    features = []
    # One image grows and one shrinks on its way to 299x299.
    for width, height in ((40, 31), (310, 420)):
        pixels = (128 * noise("image", 3 * width * height) + 128).astype(np.uint8)
        image = torch.from_numpy(pixels).reshape(1, height, width, 3).permute(0, 3, 1, 2) / 255
        features.append([output.mean((2, 3)) for output in network(image)])
    by_size = {str(size): torch.cat(rows) for size, *rows in zip(SIZES, *features, strict=True)}
    torch.save(by_size, HERE / "inception-features.pth")


def write_states() -> None:
    values = torch.arange(6.0).reshape(2, 3)
    state = OrderedDict(
        float32=values,
        float64=values.double(),
        float16=values.half(),
        bfloat16=values.bfloat16(),
        parameter=torch.nn.Parameter(values.clone()),
        view=values.T[1:],
        count=torch.tensor(7),
    )
    torch.save(state, HERE / "state-zip.pth")
    torch.save(state, HERE / "state-legacy.pth", _use_new_zipfile_serialization=False)


def write_statistics() -> None:
    samples = 1000 + noise("samples", 300 * 5).astype(np.float64).reshape(300, 5)
    sigma = np.asfortranarray(np.cov(samples, rowvar=False))
    np.savez_compressed(HERE / "statistics.npz", mu=samples.mean(0), sigma=sigma)


if __name__ == "__main__":
    write_features()
    write_states()
    write_statistics()
