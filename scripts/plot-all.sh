#!/usr/bin/env bash
# Redraws the figures and report of each sweep or run in a folder (by default $RUNS, or ./runs), in place.
#
#   plot-all.sh [FOLDER]
set -uo pipefail
# shellcheck source=scripts/find-flextrain.sh
source "$(dirname "${BASH_SOURCE[0]}")/find-flextrain.sh"

status=0
for folder in "${1:-${RUNS:-runs}}"/*/; do
    "$FLEXTRAIN" plot "$folder" --out "$folder" || status=1
done
exit "$status"
