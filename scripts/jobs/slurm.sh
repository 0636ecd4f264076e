#!/bin/bash
#SBATCH --job-name=polydg
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#
#   sbatch slurm.sh CASE.input [options of polydg run]
#
# Five minutes before the time limit the run writes a checkpoint and stops. Submit the job again to continue.
# `bash slurm.sh CASE.input` runs it without Slurm. docs/clusters.md lists the variables.
set -eu

# Load the site's MPI and PETSc here, and activate the environment:
# module load openmpi petsc
# source "$HOME/polydg-mpi/.venv/bin/activate"

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
out=${OUT:-results}
launcher="mpiexec -n ${RANKS:-2}"
[ -z "${SLURM_JOB_ID:-}" ] || launcher=srun

if [ -e "$out/summary.json" ]; then
    echo "$out holds a finished run. For a new one, remove $out/summary.json and the checkpoints, or set OUT"
    exit 0
fi
for checkpoint in "${CHECKPOINTS:-$out/checkpoints}"/step-*; do
    [ ! -d "$checkpoint" ] || restart=--restart
done

# In the background, since a shell that waits for a foreground command puts off its traps.
${LAUNCHER:-$launcher} polydg run "$@" --out "$out" ${restart:-} &
run=$!
trap 'kill -USR1 $run 2>/dev/null || true' USR1 TERM
while kill -0 $run 2>/dev/null; do sleep 0.2 || true; done
wait $run
