#!/usr/bin/env bash
# Installs the programs that `make bench` compares us with, apart from our own environment. Safe to run again.
#
#   NGSolve, finitewave   from PyPI, run with .venv-peers/bin/python
#   DOLFINx               from Debian, run with /usr/bin/python3; left out, with a message, where that cannot be done
set -euo pipefail
cd "$(dirname "$0")/../../.."

venv=.venv-peers
packages=(ngsolve meshio finitewave)

say() { printf 'peers: %s\n' "$*"; }

if [ "$(cat "$venv/.ready" 2>/dev/null)" != "${packages[*]} $PWD" ]; then
    say "about to install with pip, into $venv: ${packages[*]}"
    "${PYTHON:-python3}" -m venv --clear "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "${packages[@]}"
    printf '%s\n' "${packages[*]} $PWD" >"$venv/.ready"
fi

without_dolfinx() { say "DOLFINx is left out: $*"; exit 0; }

dpkg-query -W -f='${Status}' python3-dolfinx 2>/dev/null | grep -q 'ok installed' && exit 0
command -v apt-get >/dev/null || without_dolfinx "it comes from Debian, and apt-get is absent"
elevate=()
if [ "$(id -u)" -ne 0 ]; then
    command -v sudo >/dev/null || without_dolfinx "installing python3-dolfinx needs root, and sudo is absent"
    elevate=(sudo)
fi
"${elevate[@]}" apt-get update -qq || say "apt-get update failed; trying the package lists at hand"
install=(install -y -qq --no-install-recommends --no-remove python3-dolfinx python3-dolfinx-real gcc)
plan=$(apt-get --simulate "${install[@]}") || without_dolfinx "apt-get cannot install python3-dolfinx"
# Our environment uses the system's PETSc and MPI. In apt's plan, an upgrade shows the old version in brackets.
if changes=$(grep -E '^Inst \S*(petsc|openmpi|mpich|mpi4py|numpy)\S* \[' <<<"$plan"); then
    without_dolfinx "it would change what polydg runs on:"$'\n'"$changes"
fi
say "about to install with apt-get: python3-dolfinx, $(grep -c '^Inst' <<<"$plan") packages in all"
"${elevate[@]}" env DEBIAN_FRONTEND=noninteractive apt-get "${install[@]}" >/dev/null ||
    without_dolfinx "apt-get could not install python3-dolfinx"
