"""Score a pretrained timm model on class folders in PyTorch and in flextrain, and print both.

    compare_onnx.py timm/resnet18.a1_in1k imagenette/val LOC_synset_mapping.txt [FORMAT...]

The folders must be named by WordNet id. Needs timm, onnxscript, and flextrain in $FLEXTRAIN or on
the PATH. It downloads the model.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import timm
import torch
from torchvision.datasets import ImageFolder


def score_in_pytorch(net, settings, images, class_list):
    outputs = [line.split()[0] for line in Path(class_list).read_text().splitlines()]
    data = ImageFolder(images, timm.data.create_transform(**settings))
    output_of_class = torch.tensor([outputs.index(name) for name in data.classes])
    loss = top1 = top5 = 0
    with torch.no_grad():
        for batch, classes in torch.utils.data.DataLoader(data, 32):
            logits = net(batch)
            labels = output_of_class[classes]
            loss += torch.nn.functional.cross_entropy(logits, labels, reduction="sum").item()
            hits = logits.topk(5).indices == labels[:, None]
            top1 += (~hits[:, 0]).sum().item()
            top5 += (~hits.any(1)).sum().item()
    totals = {"val_loss": loss, "top1_error": top1, "top5_error": top5}
    return {name: total / len(data) for name, total in totals.items()}


def score_in_flextrain(path, settings, images, class_list, number_format):
    in_bytes = {key: [255 * value for value in settings[key]] for key in ("mean", "std")}
    assignments = [
        f"input.mean={in_bytes['mean']}",
        f"input.divisor={in_bytes['std']}",
        f"input.crop={settings['crop_pct']}",
        f"input.interpolation={settings['interpolation']}",
    ]
    command = [os.environ.get("FLEXTRAIN", "flextrain"), "eval", path, "--json"]
    command += ["--data", images, "--classes", class_list, "--format", number_format]
    command += [f"--set={assignment}" for assignment in assignments]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def show(name, scores):
    errors = f"top-1 error {scores['top1_error']:.2%}, top-5 error {scores['top5_error']:.2%}"
    print(f"{name:<18}loss {scores['val_loss']:.4f}, {errors}", flush=True)


def main():
    model, images, class_list, *formats = sys.argv[1:]
    net = timm.create_model(f"hf_hub:{model}", pretrained=True).eval()
    settings = timm.data.resolve_model_data_config(net)
    show("PyTorch float32", score_in_pytorch(net, settings, images, class_list))
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/net.onnx"
        example = torch.randn(1, *settings["input_size"])
        torch.onnx.export(net, (example,), path, optimize=False, verbose=False)
        for number_format in formats or ["float32"]:
            scores = score_in_flextrain(path, settings, images, class_list, number_format)
            show(number_format, scores)


if __name__ == "__main__":
    main()
