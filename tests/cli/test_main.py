"""The command line around the commands. Where ranks must fail on cue, a script stands in for the solve."""

import os
import pty
import re
import shutil
import signal
import subprocess
import sys

import pytest

from polydg_mpi.cli import run
from polydg_mpi.cli.main import COMMANDS, main
from tests.support import ENVIRONMENT, ROOT, finish, polydg, python, start


def _in_place_of_run(body):
    return f"""
import sys
from polydg_mpi.cli import main, run
from polydg_mpi.errors import InputError, SolverError
from polydg_mpi.launch import world

def execute(arguments):
    {body}

run.execute = execute
sys.argv[1:] = ["run"]
sys.exit(main.main())
"""


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_help_and_a_section_in_the_manual(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    section = (ROOT / "docs/commands.md").read_text(encoding="utf-8").partition(f"\n## {name}\n")[2].split("\n## ")[0]
    usage = capsys.readouterr().out.split("\n\n")[0]
    assert section
    assert [option for option in re.findall(r"--\w+", usage) if option not in section] == []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rnu", "Did you mean `polydg run`"),
        ("a.input", "polydg run a.input"),
        ("run --output a", "unrecognized.*polydg run --help"),
        ("run -out a", "Write --out"),
        ("run -np 2", "mpirun -np N polydg run"),
        ("init diffusion -ksp_view", "unrecognized"),
    ],
)
def test_a_wrong_command_line_gets_one_line(words, message, capsys):
    assert main(words.split()) == 2
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)


def test_single_dash_options_go_to_petsc(monkeypatch):
    seen = []
    monkeypatch.setattr(run, "execute", seen.append)
    words = "-ksp_monitor a.input -ksp_rtol 1e-5 -shift -1.5 --out o -ksp_view --quiet -log_view -pc_type lu"
    assert main(["run", *words.split()]) == 0
    (arguments,) = seen
    assert (arguments.case.name, arguments.out.name, arguments.quiet) == ("a.input", "o", True)
    assert (
        " ".join(arguments.petsc_options) == "-ksp_monitor -ksp_rtol 1e-5 -shift -1.5 -ksp_view -log_view -pc_type lu"
    )


def test_threads_are_pinned_before_numpy_loads_and_unused_commands_stay_unloaded():
    script = """
import os, sys
del os.environ["OPENBLAS_NUM_THREADS"]
from polydg_mpi.cli.main import main
assert "numpy" not in sys.modules
main()
assert os.environ["OPENBLAS_NUM_THREADS"] == "1"
assert not {"numba", "scipy", "matplotlib", "mpi4py", "polydg_mpi.cli.run"} & set(sys.modules)
"""
    assert python("-c", script, "--version").stdout.startswith("polydg ")


@pytest.mark.parametrize(
    ("failing", "error", "status"), [((1,), "SolverError", 3), ((1, 2), "InputError", 2), ((0, 1, 2), "KeyError", 1)]
)
def test_ranks_that_fail_alone_end_all_with_one_message(failing, error, status):
    body = f"world().sum(1)\n    if world().rank in {failing}: raise {error}('the cause')\n    world().sum(1)"
    errors = python("-c", _in_place_of_run(body), ranks=3, status=status, timeout=60).stderr
    assert len(re.findall("(error|KeyError): '?the cause", errors)) == 1
    assert errors.count("Traceback") == (status == 1)


@pytest.mark.parametrize(
    ("words", "env", "message"),
    [
        (["run"], {}, "Poly.input: no such file"),
        (["run", "--bad"], {}, "unrecognized"),
        (["run", "-options_file", "absent"], {}, "absent: no such file"),
        (["run"], {"PETSC_OPTIONS": "-options_file absent"}, "PETSc did not start"),
        (["run"], {"POLYDG_ENGINE": "scipy"}, "serves one"),
    ],
)
def test_an_error_of_all_ranks_is_printed_once(tmp_path, words, env, message):
    errors = polydg(*words, ranks=2, status=2, cwd=tmp_path, env=env, timeout=60).stderr
    assert errors.count(message) == 1 and "Traceback" not in errors


def test_ctrl_c_does_not_wait_for_compiled_code():
    body = "import hashlib; print(flush=True); hashlib.pbkdf2_hmac('sha512', b'a', b'b', 2**31 - 1)"
    process = start(["-c", _in_place_of_run(body)], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    process.stdout.readline()
    process.send_signal(signal.SIGINT)
    result = finish(process, timeout=60)
    assert (result.returncode, result.stderr) == (130, "interrupted: the command did not finish\n")


@pytest.mark.skipif(not os.path.isdir("/proc/self"), reason="only Linux shows the launcher's output")
def test_a_terminal_is_told_from_a_log_behind_the_launcher():
    script = "import sys; from polydg_mpi.cli.progress import on_terminal; sys.exit(3 * on_terminal())"
    python("-c", script, ranks=1, env={"TERM": "xterm"}, status=0)
    if b"Open" in subprocess.run([shutil.which("mpiexec") or "true", "--version"], capture_output=True).stdout:
        terminal, end = pty.openpty()
        command = ["mpiexec", "-n", "1", sys.executable, "-c", script]
        options = {"stdin": subprocess.DEVNULL, "stdout": end, "stderr": end, "timeout": 60}
        assert subprocess.run(command, env=ENVIRONMENT | {"TERM": "xterm"}, **options).returncode == 3
        os.close(terminal)
        os.close(end)
