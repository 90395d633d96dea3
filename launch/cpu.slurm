#!/usr/bin/env bash
# sbatch [--account=... --partition=...] launch/cpu.slurm params.toml [options]
#
# 64 ranks on 8 nodes of 64 cores. Submit it with the cluster's MPI and onthefly's environment
# loaded. Ten minutes before the time limit the run writes a checkpoint, and the job requeues.
# If you give sbatch another --signal, pass --set checkpoint.warning_seconds=... to match.
#
#SBATCH --job-name=onthefly
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

if [ $# -eq 0 ]; then
    echo "usage: sbatch launch/cpu.slurm params.toml [options]" >&2
    exit 2
fi

# So that the run can warn if a checkpoint would not fit. Slurm before 23.02 does not say it.
if [ -z "${SLURM_JOB_END_TIME:-}" ]; then
    SLURM_JOB_END_TIME=$(SLURM_TIME_FORMAT=%s squeue -h -j "$SLURM_JOB_ID" -o %e 2>/dev/null)
    export SLURM_JOB_END_TIME
fi

# The signal goes to the ranks, not to this script. With no checkpoint, --resume starts afresh.
# Ranks leave one by one, and none must be killed at once for the 75 of another.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=120 \
    python -m onthefly.run --set gravity.backend=cpu checkpoint.warning_seconds=600 \
    --resume "$@"
status=$?
if [ $status -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID" || exit 1
fi
exit $status
