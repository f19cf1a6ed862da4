#!/usr/bin/env bash
#SBATCH --job-name=tsar-dask
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --no-requeue

# From the project's root, with its environment active:
#   sbatch deploy/slurm/retrain.sbatch JOB.toml --interface ib0
exec python deploy/slurm/retrain.py "$@"
