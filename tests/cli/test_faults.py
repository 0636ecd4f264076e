"""Whole runs that the machine or the user gets in the way of. test_restarts.py kills ranks and continues."""

import os
import re
import signal
import tempfile
from pathlib import Path

import pytest

import polydg_mpi as dg
from tests.cases import write_case
from tests.support import assert_whole, finish, polydg, python, start_until_written, summary

HEAT = "PROBLEM heat", "EXACT t + x*y", "TIMESTEP 0.01", "STOPTIME 1", "PROBE p [0.5, 0.5]"

# Ranks and libraries must start first: they need files of their own.
HINDERED = """
import os, resource, sys
from polydg_mpi.cli.main import main
import polydg_mpi as dg
dg.run()
{hindrance}
sys.exit(main(["run", *sys.argv[1:]]))
"""


def the_error(result):
    assert "Traceback" not in result.stderr
    (error,) = re.findall("^error: .*", result.stderr, re.MULTILINE)
    return error


@pytest.mark.parametrize(
    ("lines", "ranks", "room", "name"),
    [
        ((), 0, 4000, "solution.vtu"),
        (("MPIFILE views",), 2, 4000, "mesh_"),
        (HEAT, 2, 4000, "solution_000000.vtu"),
        ((*HEAT, "SAVEOUT 0", "RESTART 0.1"), 2, 4000, "step-"),
        ((*HEAT, "SAVEOUT 0"), 2, 2000, "probes.csv"),
        (("SAVEOUT 0",), 2, 1000, "summary.json"),
    ],
)
def test_a_disk_that_fills_ends_the_run_with_whole_files(tmp_path, lines, ranks, room, name):
    write_case(tmp_path, dg.box([12, 12]), *lines)
    program = HINDERED.format(hindrance=f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))")
    result = python("-c", program, "--out", "full", ranks=ranks, cwd=tmp_path, status=2)
    assert re.match(f"error: full/.*{name}.*: cannot write: File too large", the_error(result))
    assert not (tmp_path / "full/summary.json").exists() and not list(tmp_path.glob("full/**/.partial*"))
    assert_whole(tmp_path / "full")


@pytest.mark.parametrize("ranks", [0, 2])
def test_a_read_only_folder_is_refused_and_keeps_its_result(ranks):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        write_case(folder, dg.box([4, 4]))
        hindrance = "main(['check']); os.chmod('results', 0o555); os.seteuid(os.geteuid() or 65534)"  # root may write
        result = python("-c", HINDERED.format(hindrance=hindrance), ranks=ranks, cwd=folder, status=2)
        assert the_error(result).startswith("error: results: cannot write: Permission denied")
        assert summary(folder / "results")["elements"] == 32
        assert_whole(folder / "results")


def test_a_second_run_is_refused_and_the_first_goes_on(tmp_path):
    write_case(tmp_path, dg.box([4, 4]), *HEAT, "STOPTIME 1e6")
    first, ranks = start_until_written(tmp_path, "results/solution.pvd", "run", ranks=2)
    try:
        second = polydg("run", "--set", "DEGREE 2", ranks=2, cwd=tmp_path, status=2)
    finally:
        os.kill(ranks[0], signal.SIGUSR1)
        ended = finish(first, 60)
    assert "another run is writing to this folder" in the_error(second)
    assert "stopped by SIGUSR1" in ended.stdout and "another run" not in (tmp_path / "results/run.log").read_text()
    assert_whole(tmp_path / "results")


@pytest.mark.parametrize("ranks", [0, 2])
def test_ctrl_c_while_frames_are_written(tmp_path, ranks):
    write_case(tmp_path, dg.box([12, 12]), *HEAT, "STOPTIME 1e6", "TMONITOR 1")
    process, _ = start_until_written(tmp_path, "results/frames/solution_000005.vtu", "run", ranks=ranks)
    process.send_signal(signal.SIGINT)
    result = finish(process, 60)
    assert result.returncode != 0 and "Traceback" not in result.stderr
    assert not (tmp_path / "results/summary.json").exists()
    assert_whole(tmp_path / "results")
