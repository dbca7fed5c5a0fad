#!/usr/bin/env python3
"""Time flextrain against PyTorch, taking turns, and print a table of medians.

    benchmark.py [--models resnet wgan] [--formats flex16+5] [--rounds 3] [--avx2] [-- BENCH FLAGS]
    benchmark.py --features [sampling plot] [--rounds 3]

A model is one of the paper's, gpt, or one of torchvision's, such as resnet18, by way of ONNX.
PyTorch runs in float32, or with `--against autocast` or `--against torchao` in low precision.
With `--device cuda` it replays a CUDA graph, its float32 is TF32, and memory is the GPU's.
Needs PyTorch, and flextrain on the PATH, in $FLEXTRAIN or built in this checkout. Use a quiet
machine, and trust the ratios rather than the speeds. `--against-build FILE` takes another build of
flextrain as the peer.

`--features` times everything else, through each interface that has it. That also needs the Python
package, `cargo build --release --example time_library`, and scripts/benchmarks/requirements.txt.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from statistics import median

from benchmarks.race import HEADER, Bench

HERE = Path(__file__).resolve().parent
# Training images in each of the paper's runs.
PAPER_IMAGES = {"resnet": 165 * 50_000, "alexnet": 60 * 1_281_167, "wgan": 25 * 3_033_042}
# Each kind of peer's name in the table, and its flags.
PEERS = {
    "float32": ("PyTorch float32", []),
    "autocast": ("PyTorch bfloat16 autocast", ["--bf16"]),
    "torchao": ("PyTorch with torchao's MXFP8", ["--mx"]),
}
# Each feature's module in `benchmarks`, which has a function of its name.
FEATURES = {
    "casts": "numbers",
    "products": "numbers",
    "evaluation": "language",
    "sampling": "language",
    "fine_tuning": "language",
    "data": "images",
    "onnx_evaluation": "images",
    "fid": "images",
    "plot": "reports",
    "searches": "reports",
}
HELD_TO_AVX2 = {
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
}


@dataclass
class Timing:
    speed: float
    memory: float


def measure(command: list[str], environment: dict[str, str]) -> Timing:
    done = subprocess.run(
        command, env=os.environ | environment, stdout=subprocess.PIPE, check=False
    )
    if done.returncode:
        sys.exit(f"{shlex.join(command)} failed")
    answer = json.loads(done.stdout.splitlines()[-1])
    print(f"{answer['images_per_second']:8.1f}  {shlex.join(command[1:])}", file=sys.stderr)
    device = answer.get("device")
    memory = device["peak_mib"] if isinstance(device, dict) else answer["peak_rss_mib"]
    return Timing(answer["images_per_second"], memory or float("nan"))


def row(model: str, name: str, own: list[Timing], peer: list[Timing]) -> str:
    ratios = [ours.speed / theirs.speed for ours, theirs in zip(own, peer, strict=True)]
    speed, memory = median(t.speed for t in own), median(t.memory for t in own)
    cells = [
        model,
        name,
        f"{speed:.0f}",
        f"{median(ratios):.2f}× ({min(ratios):.2f}–{max(ratios):.2f})",
        f"{memory:.0f} ({memory / median(t.memory for t in peer):.2f}×)",
        f"{PAPER_IMAGES[model] / speed / 3600:.3g}" if model in PAPER_IMAGES else "",
    ]
    return f"| {' | '.join(cells)} |"


def bench_arguments(model: str, folder: str) -> list[str]:
    """What names this model to `flextrain bench`. A torchvision model is exported into `folder`."""
    if model in PAPER_IMAGES or model == "gpt":
        return [model]
    path = str(Path(folder) / f"{model}.onnx")
    export = [sys.executable, str(HERE / "pytorch_peer.py"), model, "--export", path]
    subprocess.run(export, stdout=sys.stderr, check=True)
    return ["onnx", path]


def time_features(names: list[str], binary: str, rounds: int) -> None:
    example = os.environ.get("TIME_LIBRARY", HERE.parent / "target/release/examples/time_library")
    print(HEADER)
    for name in names:
        races = getattr(import_module(f"benchmarks.{FEATURES[name]}"), name)
        with tempfile.TemporaryDirectory() as scratch:
            for race in races(Bench(binary, str(example), Path(scratch))):
                print(race.row(rounds), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", nargs="+", default=list(PAPER_IMAGES))
    parser.add_argument("--formats", nargs="+", default=["flex16+5", "float16", "float32"])
    parser.add_argument("--against", choices=PEERS, default="float32")
    parser.add_argument(
        "--against-build", metavar="FILE", help="the peer is this build, in flex16+5"
    )
    parser.add_argument("--features", nargs="*", choices=FEATURES, help="all, if none is named")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=5)
    parser.add_argument("--warmup", type=int, default=2)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--avx2", action="store_true", help="hold both sides to AVX2")
    parser.add_argument(
        "--peer",
        default=shlex.join([sys.executable, str(HERE / "pytorch_peer.py")]),
        help="another command that takes the same arguments as pytorch_peer.py",
    )
    parser.add_argument("flags", nargs="*", help="more flags for `flextrain bench`")
    args = parser.parse_args()

    built = HERE.parent / "target/release/flextrain"
    binary = os.environ.get("FLEXTRAIN", str(built) if built.exists() else "flextrain")
    if args.features is not None:
        time_features(args.features or list(FEATURES), binary, args.rounds)
        return
    length = ["--steps", str(args.steps), "--warmup", str(args.warmup)]
    length += ["--device", args.device] if args.device != "cpu" else []
    flags = ["--json", "--threads", str(args.threads), *length, *args.flags]
    flags += ["--isa", "avx2"] if args.avx2 else []
    environment = {"OMP_NUM_THREADS": str(args.threads)} | (HELD_TO_AVX2 if args.avx2 else {})

    peer, peer_flags = PEERS[args.against]
    rows = []
    exports = tempfile.TemporaryDirectory()
    for model in args.models:
        bench = [binary, "bench", *bench_arguments(model, exports.name)]
        commands = {peer: [*shlex.split(args.peer), model, *peer_flags, *length]}
        if args.against_build:
            peer = Path(args.against_build).name
            commands = {peer: [args.against_build, *bench[1:], "--format", "flex16+5", *flags]}
        commands |= {f: [*bench, "--format", f, *flags] for f in args.formats}
        timings: dict[str, list[Timing]] = {name: [] for name in commands}
        for _ in range(args.rounds):
            for name, command in commands.items():
                timings[name].append(measure(command, environment))
        rows += [row(model, name, own, timings[peer]) for name, own in timings.items()]
    print("| Model | Format | Images/s | Against the peer | Peak MiB | Paper's run, hours |")
    print("| --- " * 6 + "|", *rows, sep="\n")


if __name__ == "__main__":
    main()
