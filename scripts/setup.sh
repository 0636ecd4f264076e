#!/usr/bin/env bash
# Creates the virtual environment, with real MPI and PETSc. Safe to run again: a sound environment is left alone.
#
#   POLYDG_VENV   where it goes (.venv)
#   POLYDG_PETSC  existing | apt | source   (default: the first of these that works here)
#   PYTHON        the interpreter for the routes `existing` and `source` (python3)
set -euo pipefail
cd "$(dirname "$0")/.."

venv=${POLYDG_VENV:-.venv}
route=${POLYDG_PETSC:-}
python=${PYTHON:-python3}
stamp="$venv/.ready"

say() { printf 'setup: %s\n' "$*"; }
fail() { printf 'setup: error: %s\n' "$*" >&2; exit 2; }
has_launcher() { [ -x "$venv/bin/mpiexec" ] || command -v mpiexec >/dev/null; }

has_petsc() {
    "$1" -c 'import mpi4py, petsc4py, petsc4py.lib; petsc4py.lib.ImportPETSc()' >/dev/null 2>&1
}

# The stamp is written last and names what the environment was made from, so a cut-off run is never trusted.
fingerprint="$(cat pyproject.toml scripts/setup.sh | cksum) $PWD"
if [ "$(cat "$stamp" 2>/dev/null)" = "$fingerprint" ] && has_petsc "$venv/bin/python" && has_launcher; then
    exit 0
fi

apt_install() {
    local missing=() package elevate=()
    for package in "$@"; do
        dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    say "about to install with apt-get: ${missing[*]}"
    if [ "$(id -u)" -ne 0 ]; then
        command -v sudo >/dev/null || fail "this needs root, and sudo is absent. Ask for: apt-get install ${missing[*]}"
        elevate=(sudo)
    fi
    "${elevate[@]}" apt-get update -qq || say "apt-get update failed; trying the package lists at hand"
    "${elevate[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" \
        >/dev/null || fail "apt-get could not install ${missing[*]}. Mend apt, or use POLYDG_PETSC=source make setup"
}

if [ -z "$route" ]; then
    # Debian's own petsc4py goes the apt route, which also sees to venv, the launcher and a fast BLAS.
    if has_petsc "$python" && has_launcher &&
        ! "$python" -c 'import petsc4py; print(petsc4py.__file__)' | grep -q '^/usr/lib/'; then
        route=existing
    elif command -v apt-get >/dev/null; then
        route=apt
    else
        route=source
    fi
fi

site_packages=(--system-site-packages)
case "$route" in
existing)
    has_petsc "$python" || fail "$python cannot import petsc4py and mpi4py. Load their module, or unset POLYDG_PETSC"
    say "using the petsc4py that $python imports" ;;
apt)
    apt_install python3-petsc4py python3-petsc4py-real python3-mpi4py openmpi-bin python3-venv libopenblas0-pthread
    python=/usr/bin/python3 ;;
source)
    if command -v apt-get >/dev/null; then apt_install build-essential libopenblas-dev python3-venv python3-dev; fi
    site_packages=() ;;
*) fail "POLYDG_PETSC is '$route'; use existing, apt or source" ;;
esac
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "$python is older than 3.11. Use PYTHON=/path/to/python3.11 POLYDG_PETSC=source make setup"

if [ -e "$venv" ] && [ ! -e "$venv/pyvenv.cfg" ] && [ -n "$(ls -A "$venv")" ]; then
    fail "$venv exists and is not a virtual environment. Move it away, or set POLYDG_VENV"
fi
say "creating $venv with $python"
rm -rf "$venv"
"$python" -m venv "${site_packages[@]}" "$venv"
pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
purelib=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')

pins=()
case "$route" in
apt)
    # Without the -dev package, Debian leaves petsc4py off the path.
    ls -d /usr/lib/petscdir/*/*-real/lib/python3/dist-packages | sort -V | tail -n 1 >"$purelib/petsc4py.pth" ;;
existing)
    # A new environment does not inherit from the one it was made with.
    "$python" -c 'import mpi4py, petsc4py, os
for module in (petsc4py, mpi4py): print(os.path.dirname(module.__path__[0]))' >"$purelib/petsc4py.pth" ;;
source)
    say "about to install MPICH and to compile PETSc, which takes about 20 minutes on 2 cores"
    "${pip[@]}" mpich mpi4py numpy
    # Without LDFLAGS, petsc4py would link to a system MPI whose development files are installed.
    prefix=$(cd "$venv" && pwd)
    PATH="$prefix/bin:$PATH" LDFLAGS="-L$prefix/lib ${LDFLAGS:-}" \
        PETSC_CONFIGURE_OPTIONS=${PETSC_CONFIGURE_OPTIONS:---with-fc=0 --with-cxx=0 --with-cuda=0 --with-x=0} \
        "${pip[@]}" petsc petsc4py || fail "PETSc did not build. It needs a C compiler, make, BLAS and LAPACK" ;;
esac
# A petsc4py built against NumPy 1 does not load beside NumPy 2.
if [ "$route" != source ] && "$python" -c 'import numpy, sys; sys.exit(not numpy.__version__.startswith("1."))'; then
    pins=('numpy>=1.26,<2')
fi

say "about to install with pip, into $venv: polydg-mpi, its dependencies and the test tools"
"${pip[@]}" "${pins[@]}" -e '.[cellml,dev]' || fail "pip failed; see its message above, then run make setup again"
"$venv/bin/python" -c 'from mpi4py import MPI; from petsc4py import PETSc' >/dev/null 2>&1 ||
    fail "PETSc does not start in $venv. '$venv/bin/polydg doctor' says why"

printf '%s\n' "$fingerprint" >"$stamp"
say "done. Activate it with: source $venv/bin/activate"
