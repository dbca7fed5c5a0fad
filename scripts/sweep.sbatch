#!/usr/bin/env bash
# A sweep as a Slurm job array: each task takes one shard. A task that is pre-empted or nears its time
# limit writes a checkpoint and goes back into the queue. The folder must be one that all nodes share.
#
#   sbatch --array=1-3 --cpus-per-task=32 --time=4:00:00 scripts/sweep.sbatch paper-resnet --data /datasets
#
# flextrain must be on the PATH, or named by $FLEXTRAIN. `scancel` ends a task for good, with a checkpoint.
# The sweep's folder remembers the array, so that a later `--array=2` redoes the second of those three shards.
#SBATCH --job-name=flextrain
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -uo pipefail

flextrain=${FLEXTRAIN:-flextrain}
job=${SLURM_ARRAY_JOB_ID:-${SLURM_JOB_ID:-}}

# Slurm itself requeues a pre-empted job after its SIGTERM. At the time limit it does not, so we ask.
requeue=no
stopping=no
pid=
stop() {
    stopping=yes
    [[ -z $pid ]] || kill -TERM "$pid"
}
trap 'requeue=yes; stop' USR1
trap stop TERM

# A requeued task runs this script again with the same arguments and job number. Each run's folder records
# the job that overwrote it, so the task resumes the runs that it has begun and still replaces the others.
arguments=()
names_shard=no
dry_run=no
for argument in "$@"; do
    case $argument in
    --shard | --shard=*) names_shard=yes ;;
    --dry-run) dry_run=yes ;;
    --overwrite) [[ -z $job ]] || argument=--overwrite-once=$job ;;
    esac
    arguments+=("$argument")
done

# Sets `shard` to this task's I/N: by the array that the sweep's folder records if this one is a part of it,
# and else by this array, which is then recorded.
choose_shard() {
    local task=$SLURM_ARRAY_TASK_ID
    local min=${SLURM_ARRAY_TASK_MIN:-$task}
    local max=${SLURM_ARRAY_TASK_MAX:-$task}
    local stride=${SLURM_ARRAY_TASK_STEP:-1}
    local listing first last step record=

    # Each line of a dry run is a run's folder and a tab. If it fails, it has said why.
    listing=$("$flextrain" sweep --dry-run --threads 1 "$@") || exit
    if [[ $listing == *$'\t'* ]]; then
        record=$(dirname -- "${listing%%$'\t'*}")/.slurm-array
    fi

    if [[ -f $record ]] && read -r first last step <"$record" &&
        [[ "$first $last $step" =~ ^[0-9]+\ [0-9]+\ [1-9][0-9]*$ ]] &&
        ((first <= min && max <= last && (min - first) % step == 0 && (min == max || stride % step == 0))); then
        if ((min != first || max != last || stride != step)); then
            echo "note: task $task keeps its shard of the array $first-$last; to divide the sweep anew, remove $record" >&2
        fi
    else
        first=$min
        last=$max
        step=$stride
        local count=$(((last - first) / step + 1))
        if ((first > 1 || count != ${SLURM_ARRAY_TASK_COUNT:-$count})); then
            echo "error: this array looks like part of another, so the number of shards is unknown. Give a range" \
                "from 0 or 1 without gaps, or redo one shard by adding --shard I/N to the sweep's flags" >&2
            exit 2
        fi
        if [[ -n $record && $dry_run == no ]] && mkdir -p -- "${record%/*}"; then
            echo "$first $last $step" >"$record.$task" && mv -f -- "$record.$task" "$record"
        fi
    fi
    shard=$(((task - first) / step + 1))/$(((last - first) / step + 1))
}

shard=1/1
if [[ -n ${SLURM_ARRAY_TASK_ID:-} && $names_shard == no ]]; then
    choose_shard "$@"
fi

"$flextrain" sweep --shard "$shard" --threads "${SLURM_CPUS_PER_TASK:-1}" ${arguments[@]+"${arguments[@]}"} &
pid=$!
# A signal may have come before there was a process to pass it to.
[[ $stopping == no ]] || stop
# A trapped signal ends `wait` early, so wait until the checkpoint is written.
while kill -0 "$pid" 2>/dev/null; do
    wait "$pid"
done
wait "$pid"
status=$?

if [[ $requeue == yes ]] && ((status == 130 || status == 143)); then
    scontrol requeue "$job${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
