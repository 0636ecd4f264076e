#!/bin/bash
#PBS -N polydg
#PBS -l select=2:ncpus=32:mpiprocs=32
#PBS -l walltime=04:00:00
#PBS -j oe
#
#   qsub -v CASE=CASE.input pbs.sh
#
# After STOP_AFTER seconds the run writes a checkpoint and stops. Submit the job again to continue.
# To stop it by hand use `qsig -s SIGUSR1`: PBS sends a SIGTERM to mpiexec too, which kills the ranks before they save.
# `CASE=CASE.input bash pbs.sh` runs it without PBS. docs/clusters.md lists the variables.
set -eu
cd "${PBS_O_WORKDIR:-.}"

# PBS warns only seconds before it kills a job, so keep this five minutes below the walltime.
stop_after=${STOP_AFTER:-$((4 * 3600 - 300))}

# Load the site's MPI and PETSc here, and activate the environment:
# module load openmpi petsc
# source "$HOME/polydg-mpi/.venv/bin/activate"

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
case ${1:--} in -*) set -- "${CASE:-Poly.input}" "$@" ;; esac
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
ranks=2
[ -z "${PBS_NODEFILE:-}" ] || ranks=$(wc -l <"$PBS_NODEFILE")

if [ -e "$out/summary.json" ]; then
    echo "$out holds a finished run. For a new one, remove $out/summary.json and the checkpoints, or set OUT"
    exit 0
fi
for checkpoint in "${CHECKPOINTS:-$out/checkpoints}"/step-*; do
    [ ! -d "$checkpoint" ] || restart=--restart
done

${LAUNCHER:-mpiexec -n ${RANKS:-$ranks}} polydg run "$@" --out "$out" ${restart:-} &
run=$!
trap 'stop_after=0' USR1 TERM
while kill -0 $run 2>/dev/null && [ $SECONDS -lt "$stop_after" ]; do sleep 0.2 || true; done
kill -USR1 $run 2>/dev/null || true
while kill -0 $run 2>/dev/null; do sleep 0.2 || true; done
wait $run
