#!/usr/bin/env bash
# Evaluates a pretrained network, unchanged, in six formats, and writes results/pretrained-NAME.csv.
# Other flags go to `flextrain eval`. $FORMATS names other formats, and $RESULTS stands for results/.
#
#   evaluate-pretrained.sh gpt2 openai-community/gpt2 --data wiki.txt --eval-limit 16
set -euo pipefail
here=$(dirname "${BASH_SOURCE[0]}")
# shellcheck source=scripts/find-flextrain.sh
source "$here/find-flextrain.sh"

usage="usage: ${0##*/} NAME NETWORK [FLAGS]"
name=${1:?$usage}
network=${2:?$usage}
kept=${RESULTS:-$here/../results}/pretrained-$name.csv

rows=$(
    for format in ${FORMATS:-float32 flex16+5 float16 mxfp8 mxfp4 nvfp4}; do
        # Status 3 comes with a row, which says that the evaluation diverged.
        "$FLEXTRAIN" eval "$network" --format "$format" "${@:3}" || status=$?
        ((${status:-3} == 3)) || exit "$status"
    done
)
# Each evaluation prints the header, which is kept once.
awk 'NR == 1 || NR % 2 == 0' <<<"$rows" >"$kept"
echo "kept the scores in $kept" >&2
