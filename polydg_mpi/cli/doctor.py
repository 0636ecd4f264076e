"""`polydg doctor`: which MPI, PETSc, BLAS and solvers are in use, what is wrong, and how to mend it."""

import argparse
import os
import platform
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from polydg_mpi.cli.petsc_start import petsc_loads, start_petsc
from polydg_mpi.cli.progress import labelled
from polydg_mpi.errors import InputError
from polydg_mpi.launch import engine_name, launcher_rank, launcher_size, world
from polydg_mpi.memory import UNLIMITED, available_bytes
from polydg_mpi.version import __version__

_REQUIRED = ("numpy", "scipy", "numba", "pymetis", "netCDF4", "h5py", "pyvista", "matplotlib")
_LAUNCHERS = ("mpirun", "mpiexec", "mpiexec.openmpi", "mpiexec.mpich", "mpiexec.hydra")
_TRIAL = "from mpi4py import MPI; print('size', MPI.COMM_WORLD.size)"
_TRIAL_SECONDS = 60
_AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
_OVERSUBSCRIBE = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}


@dataclass
class Findings:
    """Facts by label; what stops a run; and what only slows or limits it. The last two include their remedies."""

    facts: dict[str, str] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it under mpirun or srun to test that launcher. The status is 2 if something must be mended."


def execute(arguments: argparse.Namespace) -> None:
    found = Findings({"polydg": f"{__version__}, in {Path(__file__).parents[1]}"})
    found.facts["Python"] = f"{platform.python_version()}, {sys.executable}"
    _libraries(found)
    try:
        _engine(found)
    except InputError as error:
        found.faults.append(str(error))
    _blas(found)
    _machine(found)
    if launcher_rank() == 0:
        print("\n".join(labelled(label, text) for label, text in found.facts.items()))
        verdict = [f"advice: {text}" for text in found.advice] + ["nothing is wrong"] * (not found.faults)
        print("", *verdict, sep="\n", flush=True)
    if found.faults:
        raise InputError("\nerror: ".join(found.faults))


def _import_failure(module: str) -> str:
    """Why a module does not import, or nothing."""
    try:
        import_module(module)
    except Exception as error:  # a broken binary module may raise anything
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return ""


def _libraries(found: Findings) -> None:
    versions = []
    for name in _REQUIRED:
        if failure := _import_failure(name):
            found.faults.append(f"{name} does not import: {failure}. Run `pip install --force-reinstall {name}`")
        else:
            versions.append(f"{name} {getattr(sys.modules[name], '__version__', '')}".strip())
    found.facts["libraries"] = ", ".join(versions)
    found.facts["CellML"] = "read through myokit" if find_spec("myokit") else "needs `pip install myokit`"


def _engine(found: Findings) -> None:
    if not petsc_loads():
        found.facts |= {
            "engine": engine_name(),
            "MPI": "not in use",
            "PETSc": "not in use",
            "solvers": "SciPy's, on one process",
        }
        found.advice.append(f"runs are limited to one process, and slower, because {_why_no_petsc()}")
        world()
        return
    from mpi4py import MPI

    found.facts["engine"] = "petsc"
    vendor, release = MPI.get_vendor()
    libraries = _loaded(r"libmpi(ch)?(-\w+)?\.so")
    found.facts["MPI"] = ", ".join([f"{vendor} {'.'.join(map(str, release))}", *libraries])
    if len(libraries) > 1:
        raise InputError("mpi4py and PETSc use different MPI libraries. Install both on one, as `make setup` does")
    start_petsc()
    if launcher_size() == 1 or MPI.COMM_WORLD.size == 1:
        _launcher(found, vendor, libraries)
    else:
        found.facts["launcher"] = f"this one joined {MPI.COMM_WORLD.size} ranks"
    _petsc(found)
    world()


def _why_no_petsc() -> str:
    if os.environ.get("POLYDG_ENGINE"):
        return "POLYDG_ENGINE is scipy. Unset it"
    remedy = "Run `make setup` in polydg's sources, load your cluster's petsc4py module, or install it with conda"
    for module in ("mpi4py.MPI", "petsc4py.PETSc"):
        if failure := _import_failure(module):
            return f"{module} does not import ({failure}). {remedy}"
    return f"petsc4py does not load. {remedy}"


def _petsc(found: Findings) -> None:
    import numpy as np
    from petsc4py import PETSc

    scalar, bits = np.dtype(PETSc.ScalarType), np.iinfo(PETSc.IntType).bits
    extras = [name for name in ("mumps", "superlu_dist", "hypre") if PETSc.Sys.hasExternalPackage(name)]
    release = ".".join(map(str, PETSc.Sys.getVersion()))
    found.facts["PETSc"] = f"{release}, {scalar}, {bits}-bit indices, with {', '.join(extras) or 'no extra solvers'}"
    direct = "MUMPS" if "mumps" in extras else "PETSc's LU, repeated on each rank"
    found.facts["solvers"] = f"iterative: CG or GMRES, with multigrid down to GAMG; direct: {direct}"


def _launchers(libraries: list[str]) -> list[str]:
    """Those on the path, which is what a user gets, and then those beside Python and beside the MPI library."""
    folders = [os.environ.get("PATH", ""), str(Path(sys.executable).parent)]
    folders += [str(Path(library).parents[1] / "bin") for library in libraries]
    paths = (shutil.which(name, path=folder) for folder in folders for name in _LAUNCHERS)
    distinct: dict[str, str] = {}
    for path in filter(None, paths):
        distinct.setdefault(os.path.realpath(path), path)
    return list(distinct.values())


def _launcher(found: Findings, vendor: str, libraries: list[str]) -> None:
    launchers = _launchers(libraries)
    if launcher_size() > 1:  # and they are not joined, which `world` reports
        found.facts["launcher"] = f"of another MPI; at hand are {', '.join(launchers) or 'no others'}"
    elif not launchers:
        found.facts["launcher"] = "none found"
        found.advice.append(f"there is no mpirun on the path. Install that of {vendor}, or use your cluster's srun")
    elif failure := _trial(launchers[0]):
        found.facts["launcher"] = launchers[0]
        sound = next((other for other in launchers[1:] if not _trial(other)), None)
        remedy = f"Use {sound}" if sound else f"Put the mpirun of {vendor} first on the path"
        found.faults.append(f"{launchers[0]} {failure}. {remedy}")
    else:
        found.facts["launcher"] = f"{launchers[0]} joined 2 ranks in a trial"
    if vendor == "Open MPI" and os.geteuid() == 0 and not _AS_ROOT.keys() <= os.environ.keys():
        found.advice.append(f"Open MPI refuses root. Use another account, or export {'=1 '.join(_AS_ROOT)}=1")


def _trial(launcher: str) -> str:
    """What goes wrong when this launcher starts two ranks, or nothing."""
    # Python's copy of the environment lacks what MPI has set in this process, which would mislead the new ranks.
    environment = os.environ | _AS_ROOT | _OVERSUBSCRIBE
    command = [launcher, "-n", "2", sys.executable, "-c", _TRIAL]
    try:
        trial = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TRIAL_SECONDS
        )
    except subprocess.TimeoutExpired:
        return f"did not start two ranks within {_TRIAL_SECONDS} s"
    except OSError as error:
        return f"cannot be run: {error.strerror}"
    sizes = re.findall(rb"size\s*(\d+)", trial.stdout)
    if b"1" in sizes:
        return "belongs to another MPI than mpi4py's: the processes that it starts do not see one another"
    if trial.returncode:
        complaint = " ".join(trial.stderr.decode(errors="replace").replace("--", "").split())[:300]
        return f"failed to start two ranks: {complaint or f'status {trial.returncode}'}"
    return ""


def _loaded(pattern: str) -> list[str]:
    """The shared libraries in this process whose names start with the pattern. Only Linux tells."""
    with suppress(OSError):
        return sorted({match[0] for match in re.finditer(f"/.*/{pattern}.*", Path("/proc/self/maps").read_text())})
    return []


def _blas(found: Findings) -> None:
    libraries = _loaded(r"lib(scipy_)?(openblas|blas|mkl_rt|blis|flexiblas)")
    threads = os.environ.get("OPENBLAS_NUM_THREADS", "1")
    found.facts["BLAS"] = ("\n" + labelled("", "")).join([*libraries, f"threads per rank: {threads}"])
    if any("/blas/libblas" in library for library in libraries):
        found.advice.append("the reference BLAS is loaded, which is slow. Run `apt-get install libopenblas0-pthread`")
    if threads != "1":
        found.advice.append(f"OPENBLAS_NUM_THREADS is {threads}, so ranks compete for the cores. Unset it")


def _machine(found: Findings) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    room = available_bytes()
    found.facts["machine"] = f"cores for this process: {cores}" + f"; {room / 2**30:.1f} GB free" * (room < UNLIMITED)
    caches = [os.environ.get("NUMBA_CACHE_DIR"), Path(__file__).parents[1], os.environ.get("XDG_CACHE_HOME")]
    if not any(folder and os.access(folder, os.W_OK) for folder in [*caches, os.path.expanduser("~")]):
        found.advice.append(
            "kernels are compiled anew in every run. Set NUMBA_CACHE_DIR to a folder that you can write"
        )
