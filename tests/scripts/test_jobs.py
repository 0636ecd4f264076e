"""The bodies of the job scripts, on real ranks. A short program that checkpoints on a signal stands in for polydg."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ENVIRONMENT, ROOT, finish, polydg, summary

PROGRAM = """
import pathlib, sys, time
import numpy as np
from polydg_mpi.io.checkpoints import Checkpoints
from polydg_mpi.io.folder import write_summary
from polydg_mpi.io.signals import stop_signals
from polydg_mpi.launch import world

comm, out = world(), pathlib.Path(sys.argv[sys.argv.index("--out") + 1])
if "--restart" in sys.argv:
    comm.on_root(lambda: write_summary(out / "summary.json", {"arguments": sys.argv[1:], "ranks": comm.size}))
    sys.exit()
with stop_signals() as stop_asked:
    comm.on_root(lambda: print("running", flush=True))
    while not comm.any(stop_asked()):
        time.sleep(0.05)
    Checkpoints(comm, out / "checkpoints", {}).save(1, 0.1, np.array([comm.rank]), {}, {})
sys.exit(42)
"""


def submit(script, folder, program, *options, **variables):
    (folder / "polydg").write_text(program)
    (folder / "polydg").chmod(0o755)
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    outside = {name: value for name, value in ENVIRONMENT.items() if not name.startswith(("SLURM_", "PBS_"))}
    return subprocess.Popen(
        ["bash", ROOT / "scripts/jobs" / script, "my case.input", *options],
        cwd=folder,
        env=outside | {"PATH": path, "CASE": "my case.input", "OUT": "my results"} | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


@pytest.mark.parametrize("script", ["slurm.sh", "pbs.sh"])
def test_a_job_stops_on_a_signal_continues_and_then_has_nothing_to_do(tmp_path, script):
    program = f"#!/usr/bin/env {Path(sys.executable).name}{PROGRAM}"
    job = submit(script, tmp_path, program)
    assert job.stdout.readline() == "running\n"
    job.send_signal(signal.SIGUSR1)
    assert finish(job).returncode == 42
    assert finish(submit(script, tmp_path, program, RANKS="3")).returncode == 0
    arguments = ["run", "my case.input", "--out", "my results", "--restart"]
    assert summary(tmp_path / "my results") == {"arguments": arguments, "ranks": 3}
    assert "holds a finished run" in finish(submit(script, tmp_path, program)).stdout


def test_the_pbs_job_stops_itself_before_the_walltime(tmp_path):
    job = submit("pbs.sh", tmp_path, "#!/bin/sh\nexec sleep 60", LAUNCHER="env", STOP_AFTER="1")
    assert finish(job).returncode == 128 + signal.SIGUSR1


ECHO = '#!/bin/sh\necho "$@"'


@pytest.mark.parametrize("script", ["slurm.sh", "pbs.sh"])
def test_the_users_result_folder_is_used_and_the_default_is_named(tmp_path, script):
    def printed(*options):
        return finish(submit(script, tmp_path, ECHO, *options, LAUNCHER="env", OUT="")).stdout

    assert "MONFILE" in printed() and printed().endswith("--out results\n")
    for name in ("results", "first"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "summary.json").touch()
    assert printed("--out", "first").startswith("first holds a finished run")
    assert printed("--out=second", "--quiet").endswith("--quiet --out second\n")


@pytest.mark.parametrize(
    ("mpi", "kinds", "start"),
    [("(OpenRTE) 4.1", "pmi2 pmix", "--mpi=pmix "), ("(Open MPI) 5", "pmi2", ""), ("HYDRA", "pmi2 pmix", "")],
)
def test_srun_is_given_pmix_for_open_mpi(tmp_path, mpi, kinds, start):
    tools = {"mpiexec": f"echo '{mpi}'", "srun": f'[ "$1" = --mpi=list ] && echo {kinds} >&2 || echo "$@"'}
    for name, text in tools.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}")
        (tmp_path / name).chmod(0o755)
    assert finish(submit("slurm.sh", tmp_path, ECHO, SLURM_JOB_ID="1")).stdout.startswith(f"{start}polydg run")


def test_copies_that_srun_has_not_joined_are_told_of_pmix(tmp_path):
    step = {"SLURM_JOB_ID": "1", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}
    message = polydg("run", cwd=tmp_path, env=step, status=2).stderr
    assert "srun --mpi=pmix" in message and "LAUNCHER" in message
