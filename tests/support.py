"""What tests share: the optional folder of public files, and real processes with a time limit."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
# Taken before any test starts MPI in this process, which would make children believe that they are its ranks.
ENVIRONMENT = dict(os.environ)


def shared(name):
    """A file of ../shared; the test is skipped where that folder is absent."""
    if not (SHARED / name).exists():
        pytest.skip(f"needs ../shared/{name}, a public file that is not part of this project")
    return SHARED / name


def start(arguments, ranks=0, cwd=None, env=None, **options):
    """Start `python arguments...`, under mpiexec if ranks is not 0."""
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = ([launcher, "-n", str(ranks)] if ranks else []) + [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command,
        cwd=cwd,
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def finish(process, timeout=300):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"{process.args} hung for {timeout} s")
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def python(*arguments, status=0, timeout=300, **options):
    result = finish(start(arguments, **options), timeout)
    assert result.returncode == status, f"status {result.returncode}\n{result.stdout}\n{result.stderr}"
    return result


def polydg(*arguments, **options):
    """Run the command, and check its exit status."""
    return python("-m", "polydg_mpi", *arguments, **options)


def start_until_written(folder, pattern, *arguments, ranks=0):
    """Start the command in a folder, and wait for a file there. Returns the process, and the ranks' process ids."""
    program = "import os, runpy; open(f'{os.getpid()}.pid', 'w').close(); runpy.run_module('polydg_mpi')"
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # tests in a background job would ignore Ctrl-C
    process = start(["-c", program, *arguments], ranks=ranks, cwd=folder, preexec_fn=heeding)
    deadline = time.monotonic() + 240
    while not any(folder.glob(pattern)):
        assert process.poll() is None and time.monotonic() < deadline, finish(process, 1)
        time.sleep(0.01)
    return process, sorted(int(path.stem) for path in folder.glob("*.pid"))


def assert_whole(folder):
    """Every result that has its final name can be read to its end."""
    from polydg_mpi.io.plots.reading import read_frame, read_table, stored_frames

    for path in folder.glob("**/[!.]*"):
        if path.suffix in (".vtu", ".pvtu", ".pvd"):
            assert all(len(read_frame(frame.path).cells) for frame in stored_frames(path))
        elif path.suffix == ".csv":
            assert read_table(path, ()) and path.read_text().endswith("\n")


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())
