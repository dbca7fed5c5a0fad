#!/usr/bin/env bash
# Does all that a GPU is needed for, from a binary that was built with `--features cuda`. It needs no network.
#
#   scripts/check-gpu.sh [FOLDER [STEP...]]
#
# The steps are selftest, sanitizer, kernels and benchmark. Each leaves FOLDER/STEP.log, and a failure stops no other.
# The sanitizer is CUDA's compute-sanitizer, and the benchmark needs PyTorch. PEER replaces scripts/pytorch_peer.py.
set -uo pipefail
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=scripts/find-flextrain.sh
source "$here/find-flextrain.sh"
export FLEXTRAIN FLEXTRAIN_OFFLINE=1

folder=${1:-gpu-check}
steps=("${@:2}")
((${#steps[@]})) || steps=(selftest sanitizer kernels benchmark)
models=(resnet gpt alexnet wgan)

selftest() {
    "$FLEXTRAIN" selftest --device cuda
}

# Eight steps reach the specialized kernels, the graphs and a replay.
sanitize() {
    compute-sanitizer --tool "$1" --error-exitcode 1 "$FLEXTRAIN" bench "${@:2}" --device cuda --warmup 7 --steps 1
}

sanitizer() {
    local runs=(
        "resnet --depth 11 --batch-size 3"
        "resnet --depth 11 --batch-size 3 --format float16"
        "gpt --batch-size 1 --set gpt.blocks=1"
        "gpt --batch-size 1 --set gpt.blocks=1 --preset nvfp4"
    )
    local run tool words pids=() pid status=0
    for run in "${runs[@]}"; do
        read -ra words <<<"$run"
        for tool in memcheck racecheck; do
            sanitize "$tool" "${words[@]}" 2>&1 | sed "s/^/$tool, $run: /" &
            pids+=($!)
        done
    done
    for pid in "${pids[@]}"; do
        wait "$pid" || status=1
    done
    return "$status"
}

kernels() {
    local model status=0
    # Compiling takes longer than timing, so all models do that side by side first.
    for model in "${models[@]}"; do
        "$FLEXTRAIN" bench "$model" --device cuda --steps 1 >/dev/null &
    done
    wait
    for model in "${models[@]}"; do
        "$FLEXTRAIN" bench "$model" --device cuda --kernels || status=1
    done
    return "$status"
}

benchmark() {
    python3 "$here/benchmark.py" --device cuda --against autocast --models "${models[@]}" --formats flex16+5 \
        --rounds 1 --warmup 20 --steps 200 ${PEER:+--peer "$PEER"}
}

mkdir -p "$folder" || exit
nvidia-smi --query-gpu=name,driver_version --format=csv,noheader
status=0
for step in "${steps[@]}"; do
    SECONDS=0
    outcome=passed
    case $step in
    selftest) selftest ;;
    sanitizer) sanitizer ;;
    kernels) kernels ;;
    benchmark) benchmark ;;
    *) echo "there is no such step" && false ;;
    esac >"$folder/$step.log" 2>&1 || { outcome=FAILED && status=1; }
    echo "$step: $outcome in $SECONDS s; see $folder/$step.log"
done
exit "$status"
