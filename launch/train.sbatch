#!/usr/bin/env bash
# From the project's folder: sbatch launch/train.sbatch CONFIG WORKDIR [--config.KEY=VALUE ...]
#
# JAX gives each task the GPU of its local rank, so there are as many tasks as GPUs. WORKDIR and the
# data set must be on a file system that all nodes share. Two minutes before the time limit, the
# tasks get SIGTERM and save; submit the same line again to resume.
#SBATCH --job-name=jaxfill
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

export JAXFILL_CLUSTER=slurm
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" "$SLURM_SUBMIT_DIR/launch/train.sh" "$@"
