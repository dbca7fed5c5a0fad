#!/usr/bin/env bash
# Runs each config as a sweep into $RUNS/NAME (by default ./runs), with its report. Run it again to go on.
#
#   run-configs.sh paper-resnet my.toml -- --jobs 2 --data /datasets
set -uo pipefail
# shellcheck source=scripts/find-flextrain.sh
source "$(dirname "${BASH_SOURCE[0]}")/find-flextrain.sh"

configs=()
while (($#)) && [[ $1 != -- ]]; do
    configs+=("$1")
    shift
done
shift || true
if ((${#configs[@]} == 0)); then
    echo "usage: ${0##*/} CONFIG... [-- FLAGS FOR EVERY SWEEP]" >&2
    exit 2
fi

status=0
for config in "${configs[@]}"; do
    "$FLEXTRAIN" sweep "$config" --out "${RUNS:-runs}/$(basename "$config" .toml)" "$@"
    case $? in
    0) ;;
    130) exit 130 ;;
    *) status=1 ;;
    esac
done
exit "$status"
