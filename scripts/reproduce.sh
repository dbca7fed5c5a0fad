#!/usr/bin/env bash
# Runs the experiment results/NAME.toml, or goes on with it, and replaces results/NAME by what is worth keeping.
# A run that is kept there stays, if it was not made again.
# A NAME that begins with "diagnose-" or "narrow-" goes to that command, and any other is swept.
# The whole runs stay in $RUNS/NAME (by default ./runs/NAME), and $RESULTS stands for results/.
#
#   reproduce.sh resnet110-full --data cifar-10-batches-bin --jobs 2
#   reproduce.sh wgan --inception FILE
#   reproduce.sh resnet20-full --keep-only    trains nothing, and keeps the runs as far as they have come
set -euo pipefail
here=$(dirname "${BASH_SOURCE[0]}")
# shellcheck source=scripts/find-flextrain.sh
source "$here/find-flextrain.sh"

name=${1:?usage: ${0##*/} NAME [FLAGS]}
runs=${RUNS:-runs}/$name kept=${RESULTS:-$here/../results}/$name
pages=("${kept%/*}"/*.md)
LONG_CSV_BYTES=262144
MOST_STEPS=500
FIRST_STEPS=10

if [[ ! -f $kept.toml ]]; then
    echo "there is no experiment $kept.toml: give the name of one of that folder's configs, without .toml" >&2
    exit 2
fi
mkdir -p "$runs"
if [[ $runs -ef $kept ]]; then
    echo "$runs would be replaced by its own thinned copy: set RUNS to another folder" >&2
    exit 2
fi

# Prints the files in the experiment's folder that this script did not put there.
foreign_files() {
    local file
    find "$kept" ! -type d 2>/dev/null | while IFS= read -r file; do
        case ${file#"$kept"/} in
        */samples/step-*.png | */config.toml | */run.json | */eval-in-flex16+5.csv) ;;
        */train.csv | */eval.csv | */tensors.csv | */histograms.csv | */trace.csv | */accumulators.csv) ;;
        summary.csv | diagnosis.csv | narrow.csv | narrowest.toml) ;;
        *.svg) head -n 1 "$file" | grep --quiet '^<svg xmlns=.*DejaVu Sans Condensed' || echo "$file" ;;
        *) echo "$file" ;;
        esac
    done
}

foreign=$(foreign_files || true)
if [[ -n $foreign ]]; then
    printf '%s\n' "$kept is written anew, so move these files out of it:" "$foreign" >&2
    exit 2
fi

# Prints a run's CSV whose first column is the epoch. A long one is cut to its first epoch, its last,
# and those of the run's `keep_checkpoints`, from which controls branch.
thin_epochs() {
    local csv=$1 first last checkpoints
    if (($(wc -c <"$csv") <= LONG_CSV_BYTES)); then
        cat "$csv"
        return
    fi
    first=$(sed -n '2s/,.*//p' "$csv")
    last=$(sed -n '$s/,.*//p' "$csv")
    checkpoints=$(sed -n 's/^keep_checkpoints = //p' "${csv%/*}/config.toml" | tr -c '0-9' ' ')
    awk -F, -v epochs=" $first $checkpoints $last " 'NR == 1 || index(epochs, " " $1 " ")' "$csv"
}

# Prints a train.csv: its first steps, its last, and evenly spaced ones between them.
thin_steps() {
    local lines
    lines=$(wc -l <"$1")
    awk -v first=$FIRST_STEPS -v every=$(((lines - 2) / MOST_STEPS + 1)) -v last="$lines" \
        'NR <= last && (NR - 1 <= first || (NR - 1) % every == 0 || NR == last)' "$1"
}

# Whether a page of the results links this path of the experiment. Without a README.md, everything is worth keeping.
is_shown() {
    [[ ! -f ${kept%/*}/README.md ]] || grep --quiet --fixed-strings "($name/$1)" "${pages[@]}"
}

# Whether a page links this run's histograms.csv, or a figure of the experiment's histograms.
histograms_are_shown() {
    is_shown "${1##*/}/histograms.csv" || grep --quiet "($name/[^/)]*-histograms-" "${pages[@]}"
}

without_paths() {
    sed -E 's#^(data|from|inception|statistics) = "/.*/#\1 = "#' "$1"
}

# Copies a run without its checkpoint, its earlier sample grids or this machine's paths.
keep_run() {
    local run=$1 copy=$2 log record grids=("$1"/samples/*.png)
    mkdir "$copy"
    for log in train eval tensors histograms trace accumulators; do
        [[ ! -f $run/$log.csv ]] || cp "$run/$log.csv" "$copy"
    done
    # The message of an interrupted run names its folder.
    record=$(<"$run/run.json")
    printf '%s\n' "${record//"$run"/${run##*/}}" >"$copy/run.json"
    without_paths "$run/config.toml" >"$copy/config.toml"
    thin_epochs "$run/tensors.csv" >"$copy/tensors.csv"
    if histograms_are_shown "$run"; then
        thin_epochs "$run/histograms.csv" >"$copy/histograms.csv"
    else
        rm "$copy/histograms.csv"
    fi
    # A WGAN's figure takes a running median over its steps, so it needs them all.
    if ! head -n 1 "$run/train.csv" | grep --quiet wasserstein; then
        thin_steps "$run/train.csv" >"$copy/train.csv"
    fi
    if [[ -f ${grids[0]} ]] && is_shown "${run##*/}/samples"; then
        mkdir "$copy/samples"
        cp "${grids[@]: -1}" "$copy/samples"
    fi
}

# Adds a run that was kept before to the new copy of the experiment, with its row of the summary.
carry_over() {
    local run=$1 copy=$2 summary=$kept/summary.csv
    cp -r "$run" "$copy"
    [[ -f $summary ]] || return 0
    [[ -f $copy/summary.csv ]] || head -n 1 "$summary" >"$copy/summary.csv"
    if [[ $(head -n 1 "$summary") != "$(head -n 1 "$copy/summary.csv")" ]]; then
        echo "$run was kept from a sweep over other settings: make it again, or remove it" >&2
        exit 2
    fi
    awk -F, -v run="${run##*/}" '$1 == run' "$summary" >>"$copy/summary.csv"
}

# A search has dozens of runs, so only its table, its figure and its answer are kept.
keep_search() {
    cp "$runs/narrow.csv" "$runs/narrow.svg" "$draft"
    without_paths "$runs/narrowest.toml" >"$draft/narrowest.toml"
}

keep_runs() {
    local table config record run
    # The summary counts the overflows of every epoch, and the report takes them from it for a thinned run.
    for table in summary.csv diagnosis.csv; do
        [[ ! -f $runs/$table ]] || cp "$runs/$table" "$draft"
    done
    for config in "$runs"/*/config.toml; do
        run=${config%/*}
        keep_run "$run" "$draft/${run##*/}"
        if [[ ${run##*/} == float32_seed* ]] && grep -q '"status": "finished"' "$run/run.json"; then
            # The paper says that a network trained in float32 runs unchanged in Flexpoint.
            "$FLEXTRAIN" eval "$run" --format flex16+5 >"$draft/${run##*/}/eval-in-flex16+5.csv"
        fi
    done
    for record in "$kept"/*/run.json; do
        run=${record%/*}
        [[ ! -f $record || -d $draft/${run##*/} || $command == diagnose ]] || carry_over "$run" "$draft"
    done
}

# They are drawn from the copy, so that `flextrain plot` makes the same ones from what is kept.
keep_figures() {
    local figure
    "$FLEXTRAIN" plot "$draft" --out "$work/figures" >/dev/null 2>"$work/log" || { cat "$work/log" >&2 && exit 1; }
    rm -f "$work"/figures/*-samples.svg # It would hold the sample grids a second time.
    for figure in "$work"/figures/*.svg; do
        if is_shown "${figure##*/}"; then
            cp "$figure" "$draft"
        fi
    done
}

command=sweep
[[ $name != diagnose-* && $name != narrow-* ]] || command=${name%%-*}
if [[ ${2:-} != --keep-only ]]; then
    "$FLEXTRAIN" "$command" "$kept.toml" --out "$runs" "${@:2}"
elif ! compgen -G "$runs/*/run.json" >/dev/null; then
    echo "$runs holds no run to keep: set RUNS to the folder that holds $name, or leave out --keep-only" >&2
    exit 2
fi
for flag in "${@:2}"; do
    # These leave the sweep incomplete, so there is nothing to keep yet.
    [[ $flag != --dry-run && $flag != --shard* ]] || exit 0
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
draft=$work/$name
mkdir "$draft"
if [[ $command == narrow ]]; then
    keep_search
else
    keep_runs
    keep_figures
fi

rm -rf "$kept"
mv "$draft" "$kept"
echo "kept the experiment's CSVs and figures in $kept" >&2
