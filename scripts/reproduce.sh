#!/usr/bin/env bash
# Runs results/NAME.toml into $RUNS/NAME (by default ./runs), and replaces results/NAME by its files
# without the checkpoints and the earlier sample grids. Data sets are found by name, as in $FLEXTRAIN_DATA.
#
#   reproduce.sh resnet20
#   reproduce.sh wgan --inception FILE
set -euo pipefail
here=$(dirname "${BASH_SOURCE[0]}")
# shellcheck source=scripts/find-flextrain.sh
source "$here/find-flextrain.sh"

name=${1:?usage: ${0##*/} NAME [FLAGS]}
runs=${RUNS:-runs}/$name kept=$here/../results/$name
"$FLEXTRAIN" sweep "$kept.toml" --out "$runs" "${@:2}"

rm -rf "$kept"
cp -R "$runs" "$kept"
# `flextrain plot` makes the report and the PNGs again.
rm -f "$kept"/*/{checkpoint.safetensors,.lock,curves.svg} "$kept"/{report.html,*.png,*-sites.csv}
for samples in "$kept"/*/samples; do
    grids=("$samples"/*.png)
    rm -f "${grids[@]:0:${#grids[@]}-1}"
done
for config in "$kept"/*/config.toml; do
    # Paths mean nothing on another machine.
    sed -E -i.orig 's#^(data|inception|statistics) = "/.*/#\1 = "#' "$config"
    rm "$config.orig"
done
