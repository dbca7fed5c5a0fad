#!/usr/bin/env bash
# A sweep as a Slurm job array: each task takes one shard. A task that is pre-empted or nears its time
# limit writes a checkpoint and goes back into the queue. The folder must be one that all nodes share.
#
#   sbatch --array=1-3 --cpus-per-task=32 --time=4:00:00 scripts/sweep.sbatch paper-resnet --data /datasets
#
# flextrain must be on the PATH, or named by $FLEXTRAIN. `scancel` ends a task for good, with a checkpoint.
#SBATCH --job-name=flextrain
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -uo pipefail

first=${SLURM_ARRAY_TASK_MIN:-1} step=${SLURM_ARRAY_TASK_STEP:-1}
shard=$(((${SLURM_ARRAY_TASK_ID:-1} - first) / step + 1))
shards=$(((${SLURM_ARRAY_TASK_MAX:-1} - first) / step + 1))

# Slurm itself requeues a pre-empted job after its SIGTERM. At the time limit it does not, so we ask.
requeue=no pid=
trap 'requeue=yes; kill -TERM "$pid"' USR1
trap 'kill -TERM "$pid"' TERM

"${FLEXTRAIN:-flextrain}" sweep --shard "$shard/$shards" --threads "${SLURM_CPUS_PER_TASK:-1}" "$@" &
pid=$!
# A trapped signal ends `wait` early, so wait until the checkpoint is written.
while kill -0 "$pid" 2>/dev/null; do
    wait "$pid"
done
wait "$pid"
status=$?

if [[ $requeue == yes ]] && ((status == 130 || status == 143)); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
