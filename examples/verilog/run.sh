#!/usr/bin/env bash
# Holds mac.v to the vectors of a convolution's three products, in flex16+5 and in MXFP4, under Icarus Verilog.
# Then it plants a fault in mac.v, which the testbench must find.
set -euo pipefail
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=scripts/find-flextrain.sh
source "$here/../../scripts/find-flextrain.sh"
work=$(mktemp --directory)
trap 'rm -rf "$work"' EXIT
layer=stage3.block1.conv2

# Takes a folder of vectors, a product and the multiply-accumulator's file.
simulate() {
    iverilog -I "$1" -D "PRODUCT=\"$2\"" -D "SIZES=\"$2.vh\"" -o "$1/simulation" "$here/testbench.v" "$3"
    (cd "$1" && vvp simulation)
}

# Takes a sed command that plants the fault, and then flextrain's flags.
check() {
    local fault=$1
    shift
    echo "$*"
    "$FLEXTRAIN" resnet --depth 11 --data synthetic --batch-size 4 --max-steps 5 --eval-limit 4 "$@" \
        --dump-step 5 --dump-layers "$layer" --out "$work/run" --overwrite >/dev/null
    "$FLEXTRAIN" vectors "$work/run/dump-5.safetensors" --layer "$layer" --rows 8 --out "$work/vectors" >/dev/null
    for product in forward input_gradient weight_gradient; do
        simulate "$work/vectors" "$product" "$here/mac.v"
    done
    sed "$fault" "$here/mac.v" >"$work/faulty.v"
    if [[ $(simulate "$work/vectors" forward "$work/faulty.v" || true) != *"the sum is"* ]]; then
        echo "the testbench missed the planted fault" >&2
        exit 1
    fi
    echo "the planted fault was found"
}

# The first fault drops each product's lowest bit, and the second takes E2M1's subnormal for zero.
check 's/sum + product;/sum + (product \& ~1);/' --format flex16+5
check 's/== 0 ? code\[0\]/== 0 ? 0/' --format mxfp4 --accumulator int16
