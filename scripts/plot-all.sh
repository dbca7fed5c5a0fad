#!/usr/bin/env bash
# Redraws the figures and report of each sweep or run in a folder (by default $RUNS, or ./runs), in place.
#
#   plot-all.sh [FOLDER]
set -uo pipefail
# shellcheck source=scripts/find-flextrain.sh
source "$(dirname "${BASH_SOURCE[0]}")/find-flextrain.sh"

parent=${1:-${RUNS:-runs}}
shopt -s nullglob
folders=("$parent"/*/)
if ((${#folders[@]} == 0)); then
    echo "$parent holds no runs or sweeps: name the folder that does" >&2
    exit 1
fi

status=0
for folder in "${folders[@]}"; do
    "$FLEXTRAIN" plot "$folder" --out "$folder" || status=1
done
exit "$status"
