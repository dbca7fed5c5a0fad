"""Draw the images that `flextrain selftest` decodes. Their hashes are pinned, so add files only.

Usage: selftest_images.py FOLDER. Needs numpy and Pillow.
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

# Neither side is a whole number of JPEG blocks.
HEIGHT, WIDTH = 75, 101


def picture():
    """Smooth colour, saturated edges and noise: flat blocks, clipping and every frequency."""
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    pixels = np.stack([x * 2.5, y * 3.4, 255 - x - y], axis=-1)
    pixels[:20, :36] = (200, 30, 90)
    pixels[40:, 60:] = 255 * np.stack([x // 5 % 2, y // 3 % 2, (x + y) // 7 % 2], -1)[40:, 60:]
    pixels[24:48, 10:50] += np.random.default_rng(0).normal(0, 50, (24, 40, 3))
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


folder, image = Path(sys.argv[1]), picture()
image.save(folder / "420.jpg", quality=85, subsampling=2, optimize=True)
image.save(folder / "422.jpg", quality=60, subsampling=1, optimize=True)
image.save(folder / "progressive.jpg", quality=75, subsampling=0, progressive=True)
image.convert("L").save(folder / "grey.jpg", quality=75, optimize=True)
image.convert("CMYK").save(folder / "cmyk.jpg", quality=50, optimize=True)
image.save(folder / "lossy.webp", quality=70)
