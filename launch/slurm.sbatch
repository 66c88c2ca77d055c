#!/bin/sh
# sbatch [--nodes=N --time=...] launch/slurm.sbatch CONFIG OUT [flags of `dphi run`]
#
# Two minutes before the time limit, Slurm warns the ranks, which save the last iterate and stop.
# Submit the same command again to go on, with any number of nodes. See docs/clusters.md.
#
#SBATCH --job-name=dphi
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

if [ $# -lt 2 ]; then
    echo "usage: sbatch launch/slurm.sbatch CONFIG OUT [flags]" >&2
    exit 2
fi
config=$1 out=$2
shift 2

# Load the site's MPI here, if your shell has not: module load openmpi

# sbatch runs a copy of this file, so the environment is found from where the job was submitted.
venv=${DPHI_VENV:-${SLURM_SUBMIT_DIR:-.}/.venv}

# SLURM_MPI_TYPE picks the interface where the site's default is wrong: pmix or pmi2.
exec srun --kill-on-bad-exit=1 "$venv/bin/python" -P -m dphi_mpi run "$config" --out "$out" --resume "$@"
