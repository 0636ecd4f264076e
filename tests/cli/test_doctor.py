import os

import pytest

from tests.support import ENVIRONMENT, polydg


def test_a_sound_installation_under_its_launcher():
    output = polydg("doctor", ranks=2).stdout
    assert all(output.count(text) == 1 for text in ("\nPETSc ", "\nBLAS ", "joined 2 ranks", "nothing is wrong"))


def test_the_one_process_engine_is_explained():
    assert "limited to one process" in polydg("doctor", env={"POLYDG_ENGINE": "scipy"}).stdout


def test_a_foreign_launcher_on_the_path_is_named_with_the_right_one(tmp_path):
    foreign = tmp_path / "mpirun"
    foreign.write_text('#!/bin/sh\nshift 2\n"$@"\n')  # like another MPI's, it starts a process that is left alone
    foreign.chmod(0o755)
    errors = polydg("doctor", env={"PATH": f"{tmp_path}{os.pathsep}{ENVIRONMENT['PATH']}"}, status=2).stderr
    assert f"{foreign} belongs to another MPI" in errors and ". Use /" in errors


def test_a_run_refuses_a_foreign_launcher_before_it_writes(tmp_path):
    errors = polydg("run", env={"MV2_COMM_WORLD_SIZE": "2"}, cwd=tmp_path, status=2).stderr
    assert "another MPI" in errors and not list(tmp_path.iterdir())


def test_open_mpis_launcher_is_refused_before_another_mpi_starts(tmp_path):
    from mpi4py import MPI

    if MPI.get_vendor()[0] == "Open MPI":
        pytest.skip("needs an mpi4py on another MPI, as the source route installs")
    launched = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    assert "launcher is Open MPI's" in polydg("run", env=launched, cwd=tmp_path, status=2).stderr


@pytest.mark.parametrize("interactive", [False, True])
def test_slurms_interactive_shell_is_no_launcher(tmp_path, interactive):
    step = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0", "SLURM_TASK_PID": str(os.getpid())}
    step |= {"SLURM_PTY_PORT": "40000"} if interactive else {}
    errors = polydg("run", env=step | {"POLYDG_ENGINE": "scipy"}, cwd=tmp_path, status=2).stderr
    assert ("Poly.input: no such file" if interactive else "8 processes were started") in errors
