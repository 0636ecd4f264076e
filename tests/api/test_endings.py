"""Programs in which a rank goes its own way, or which get a signal."""

import signal

import pytest

import polydg_mpi as dg
from tests.cases import write_case
from tests.support import python, summary

START = """
import sys, time
from mpi4py import MPI
import polydg_mpi as dg

root = MPI.COMM_WORLD.rank == 0
def solve():
    return dg.solve(dg.Diffusion(source=1), dg.box([4, 4]), estimate=False)
"""
OPERATOR = "space = dg.Discretisation(dg.box([4, 4])); A, u = space.operator(), space.project(1)\n"
SLIPS = {
    "raises first": ("if root: dg.read_mesh('missing.vtu')\nsolve()", "missing.vtu"),
    "ends first": ("if root: solve()", "rank 1 has ended"),
    "asks alone": ("s = solve()\nif root: s.integral()", "rank 1 has ended"),
    "finalises": ("s = solve()\nif not root: s([0.5, 0.5])\nMPI.Finalize()", "rank 0 has ended"),
    "applies alone": (OPERATOR + "if root: A @ u", "rank 1 has ended"),
    "asks alone and goes on": ("s = solve()\nif root: s.integral()\nsolve()", "a different call"),
}
SOUND = {
    "one rank is late": "time.sleep(3 * root)\ns = solve()\ns.integral()\ntime.sleep(1.5 * root)",
    "finalises": OPERATOR + "A @ u\nfrom petsc4py import PETSc\nPETSc._finalize()\nMPI.Finalize()\ntime.sleep(1)",
    "needs no other rank": "if root: dg.box([2, 2]); time.sleep(1)",
}


@pytest.mark.parametrize("slip", SLIPS)
def test_no_rank_waits_for_ever(slip):
    program, message = SLIPS[slip]
    assert message in python("-c", START + program, ranks=2, status=2, timeout=120).stderr


@pytest.mark.parametrize(("call", "status"), [("if dg.is_root(): s.integral()", 2), ("s.integral()", 0)])
def test_ranks_are_watched_also_where_petsc_has_started_mpi(call, status):
    program = f"from petsc4py import PETSc\n{START}s = solve()\n{call}"
    assert ("rank 1 has ended" in python("-c", program, ranks=2, status=status, timeout=120).stderr) == bool(status)


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_program_is_left_alone(name):
    assert not python("-c", START + SOUND[name], ranks=3, timeout=120).stderr


STOPPED = """
import signal, sys
import polydg_mpi as dg

class BatchSystem(dg.Monitor):
    def progress(self, fraction, detail=""):
        if fraction == 0.25 and dg.is_root():
            signal.raise_signal(signal.SIGTERM)

def heat(monitor, restart=False):
    problem, output = dg.Heat(source=1, boundary={"all": dg.Neumann(0)}), dg.Output("out", restart=restart)
    return dg.solve(problem, dg.box([2, 2]), time=dg.Time(0.25, 1), output=output, monitor=monitor, estimate=False)

assert heat(BatchSystem()).summary["stopped"] == "SIGTERM"
unclosed = open("notes", "w")
unclosed.write("kept")
"""


@pytest.mark.parametrize(
    ("ranks", "then", "status"),
    [
        (0, "", 143),
        (2, "", 143),
        (0, "heat(None, True)", 0),
        (0, "sys.exit(7)", 7),
        (0, "try: sys.exit(7)\nexcept SystemExit: sys.exit()", 143),
    ],
)
def test_a_partial_result_shows_in_a_warning_and_in_the_status(tmp_path, ranks, then, status):
    result = python("-c", STOPPED + then, ranks=ranks, cwd=tmp_path, status=status)
    assert result.stderr.count("at t = 0.25, so the result is partial") == 1
    assert (tmp_path / "notes").read_text() == "kept"


SIGNALLED = """
import signal, sys
from polydg_mpi.cli.main import main
from polydg_mpi.monitor import Monitor

wanted, name, phase = sys.argv.pop(), sys.argv.pop(), Monitor.phase
def signalling(self, begun):
    if begun == wanted:
        signal.raise_signal(signal.Signals[name])
    return phase(self, begun)
Monitor.phase = signalling
sys.exit(main())
"""
HEAT = "PROBLEM heat", "TIMESTEP 0.1", "STOPTIME 0.4"


@pytest.mark.parametrize(
    ("lines", "phase", "ranks", "stops"),
    [
        ((), "errors", 2, False),
        (HEAT, "read", 2, True),
        ((*HEAT, "ACCURACY 0.2"), "estimate", 0, True),
        (HEAT, "estimate", 0, False),
    ],
)
def test_the_warning_outside_the_time_loop_loses_nothing(tmp_path, lines, phase, ranks, stops):
    write_case(tmp_path, dg.box([3, 3]), "SOURCE 1", *lines)
    status = 128 + signal.SIGUSR1 if stops else 0
    python("-c", SIGNALLED, "run", "SIGUSR1", phase, ranks=ranks, cwd=tmp_path, status=status)
    if stops:
        assert (tmp_path / "results/checkpoints/step-000000001").is_dir()
    else:
        assert summary(tmp_path / "results")["estimate"]["relative"] > 0


def test_a_kill_during_the_estimate_leaves_the_result(tmp_path):
    write_case(tmp_path, dg.box([3, 3]), "SOURCE 1", "OUTPUT error", *HEAT)
    python("-c", SIGNALLED, "run", "SIGKILL", "estimate", cwd=tmp_path, status=-signal.SIGKILL)
    found = summary(tmp_path / "results")
    assert found["time"]["final"] == 0.4 and found["estimate"]["relative"] is None
    assert len(list(tmp_path.glob("results/frames/*"))) == 5


def test_a_closed_pipe_stays_an_exception():
    program = "import os, polydg_mpi as dg; dg.is_root(); r, w = os.pipe(); os.close(r); os.write(w, b'x')"
    assert "BrokenPipeError" in python("-c", program, status=1).stderr


def test_ranks_that_name_different_folders_write_to_the_roots(tmp_path):
    call = "dg.solve(dg.Heat(initial=1), dg.box([2, 2]), time=dg.Time(0.1, 0.1), estimate=False, output=output)"
    output = "output = dg.Output(f'rank{MPI.COMM_WORLD.rank}', checkpoint_interval=0.1)\n"
    python("-c", START + output + call, ranks=2, cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["rank0"]
    assert len(list(tmp_path.glob("rank0/checkpoints/*/rank-*.bin"))) == 2
