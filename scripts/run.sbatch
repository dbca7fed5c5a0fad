#!/usr/bin/env bash
# One run over several nodes, with a rank on each. A job that is pre-empted or nears its time limit writes a
# checkpoint and goes back into the queue. The run's folder must be one that all nodes share.
#
#   sbatch --nodes=8 --cpus-per-task=32 --time=4:00:00 scripts/run.sbatch alexnet --data /datasets/imagenet
#
# flextrain must be built with `--features mpi`, and be on the PATH or named by $FLEXTRAIN. $SLURM_MPI_TYPE chooses
# how srun starts MPI, such as pmix. `scancel` ends the job for good, with a checkpoint.
#SBATCH --job-name=flextrain
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -uo pipefail

flextrain=${FLEXTRAIN:-flextrain}

# Slurm itself requeues a pre-empted job after its SIGTERM. At the time limit it does not, so we ask.
# srun passes USR1 on to every rank, where on TERM it would kill them.
requeue=no
stopping=no
pid=
stop() {
    stopping=yes
    [[ -z $pid ]] || kill -USR1 "$pid"
}
trap 'requeue=yes; stop' USR1
trap stop TERM

# A requeued job runs this script again with the same arguments, and must go on with what it began. The run's folder
# records the job that overwrote it, so a job that was requeued before it got that far still replaces the old run.
existing=--resume
arguments=()
for argument in "$@"; do
    case $argument in
    --overwrite) existing=--overwrite${SLURM_JOB_ID:+-once=$SLURM_JOB_ID} ;;
    --resume) ;;
    *) arguments+=("$argument") ;;
    esac
done

srun --kill-on-bad-exit --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    "$flextrain" ${arguments[@]+"${arguments[@]}"} "$existing" &
pid=$!
# A signal may have come before there was a process to pass it to.
[[ $stopping == no ]] || stop
# A trapped signal ends `wait` early, so wait until the checkpoint is written.
while kill -0 "$pid" 2>/dev/null; do
    wait "$pid"
done
wait "$pid"
status=$?

# The second status is that of a rank which USR1 reached before it had begun to train.
if [[ $requeue == yes ]] && ((status == 130 || status == 138)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
