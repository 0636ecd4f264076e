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
out=${OUT:-}
previous=
for word in "$@"; do
    [ "$previous" != --out ] || out=$word
    case $word in --out=*) out=${word#--out=} ;; esac
    previous=$word
done
if [ -z "$out" ]; then
    out=results
    echo "The result folder is $out, whatever the case's MONFILE. For another, set OUT or add --out"
fi
launcher="mpiexec -n ${RANKS:-2}"
if [ -n "${SLURM_JOB_ID:-}" ]; then
    launcher=srun
    # Open MPI's ranks find one another only by PMIx, which need not be the site's default.
    if [ -z "${SLURM_MPI_TYPE:-}" ] && mpiexec --version 2>&1 | grep -qiE 'open(rte|[ -]mpi)' &&
        srun --mpi=list 2>&1 | grep -q pmix; then
        launcher="srun --mpi=pmix"
    fi
fi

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
