#!/usr/bin/env bash
# sbatch [--account=... --partition=...] launch/gpu.slurm params.toml [options]
#
# 64 ranks on 16 nodes of 4 GPUs. Submit it with the cluster's MPI and onthefly's environment
# loaded. Ten minutes before the time limit the run writes a checkpoint, and the job requeues.
# `scancel --signal=USR1` before that stops it with a checkpoint, and it stays stopped.
# If you give sbatch another --signal, pass --set checkpoint.warning_seconds=... to match.
#
#SBATCH --job-name=onthefly
#SBATCH --nodes=16
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

if [ $# -eq 0 ]; then
    echo "usage: sbatch launch/gpu.slurm params.toml [options]" >&2
    exit 2
fi

ask() { SLURM_TIME_FORMAT=%s squeue -h -j "$SLURM_JOB_ID" -o "$1" 2>/dev/null; }

# So that the run can warn if a checkpoint would not fit. Slurm before 23.02 does not say it.
export SLURM_JOB_END_TIME=${SLURM_JOB_END_TIME:-$(ask %e)}

warning=600
if [[ "$*" =~ checkpoint\.warning_seconds=([0-9]+) ]]; then
    warning=${BASH_REMATCH[1]}
fi

# The signal goes to the ranks, not to this script. With no checkpoint, --resume starts afresh.
# Ranks leave one by one, and none must be killed at once for the 75 of another.
said=$(mktemp)
trap 'rm -f "$said"' EXIT
{
    srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=120 \
        python -m onthefly.run --set gravity.backend=cuda checkpoint.warning_seconds=600 \
        --resume "$@" 2>&1 >&3 | (trap '' TERM && exec tee "$said" >&2)
} 3>&1
status=$?

# Slurm's own signal may come a minute before the warning is due. Any earlier is a user's.
end=$(ask %e)
if grep -q "stopped on SIG" "$said" && [[ $end =~ ^[0-9]+$ ]] &&
    ((end - $(date +%s) > warning + 90)); then
    echo "stopped by a signal long before the time limit, so not requeued" >&2
elif [ $status -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID" || exit 1
fi
exit $status
