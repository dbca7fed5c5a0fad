"""How often a ViT keeps its answer in several formats: python evaluate_vit.py IMAGE_FOLDER"""

import sys
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from transformers import AutoImageProcessor, AutoModelForImageClassification

import flextrain.torch

NAME = "google/vit-base-patch16-224"

model: Any = AutoModelForImageClassification.from_pretrained(NAME).eval()
processor: Any = AutoImageProcessor.from_pretrained(NAME)
files = sorted(Path(sys.argv[1]).rglob("*"))
images = [
    Image.open(f).convert("RGB") for f in files if f.suffix.lower() in (".jpg", ".jpeg", ".png")
]
batches = processor(images, return_tensors="pt").pixel_values.split(10)

reference = None
for format in ["float32", "flex16+5", "mxfp8", "mxfp4", "nvfp4"]:
    with flextrain.torch.convert(model, format), torch.no_grad():
        scores = torch.cat([model(batch).logits for batch in batches]).log_softmax(1)
    reference = scores if reference is None else reference
    kept = (scores.argmax(1) == reference.argmax(1)).sum()
    divergence = (reference.exp() * (reference - scores)).sum(1).mean()
    print(f"{format:10} float32's class for {kept} of {len(images)} images, KL {divergence:.4f}")
