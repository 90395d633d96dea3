#!/usr/bin/env bash
# sbatch [--array=1-16 --account=... --partition=...] launch/suite.slurm params.toml [options]
#
# Each job of the array is one node of 4 GPUs, and each GPU makes one member at a time. The jobs
# share the suite, and may start at any time. For larger members, pass --ranks-per-run. For CPUs,
# give sbatch --gpus-per-node=0, and a task for every core or few.
# Ten minutes before the time limit the members write checkpoints, and the job exits with 75.
# Submit it again to go on.
#
#SBATCH --job-name=onthefly-suite
#SBATCH --array=1-16
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@600
set -uo pipefail

if [ $# -eq 0 ]; then
    echo "usage: sbatch launch/suite.slurm params.toml [options]" >&2
    exit 2
fi

srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=120 \
    python -m onthefly suite --resume "$@"
