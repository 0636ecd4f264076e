"""`polydg run`, `check` and `init`, as a user starts them."""

import re
import shlex
import shutil
import signal

import pytest

from polydg_mpi.cli.init import KINDS
from polydg_mpi.cli.main import main
from polydg_mpi.io.case import read_case
from tests.support import finish, polydg, shared, start_until_written, summary


def _init(kind, folder):
    assert main(["init", kind, str(folder)]) == 0
    return folder


def test_init_lists_its_kinds_and_overwrites_nothing(tmp_path, capsys):
    assert main(["init"]) == 0
    assert re.findall(r"^  (\w+) +\w", capsys.readouterr().out, re.MULTILINE) == list(KINDS)
    (tmp_path / "Poly.input").write_text("mine")
    assert main(["init", "heat", str(tmp_path)]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_runs_in_shortened_form(kind, tmp_path):
    time_steps = read_case(_init(kind, tmp_path)).settings.time
    is_fixed = time_steps and time_steps.step and not time_steps.is_auto
    shorter = ["--set", f"STOPTIME {6 * time_steps.step if is_fixed else 0.2}"] if time_steps else []
    assert main(["run", str(tmp_path), *shorter]) == 0
    assert (tmp_path / "results" / summary(tmp_path / "results")["files"]["solution"]).exists()


@pytest.mark.verify
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_and_what_it_suggests_run_on_two_ranks(kind, tmp_path):
    suggestions = re.findall(r"(?:Try:|one:|#) +polydg (.*)", (_init(kind, tmp_path) / "Poly.input").read_text())
    polydg("run", cwd=tmp_path, ranks=2)
    result = summary(tmp_path / "results")
    if kind in ("monodomain", "bidomain", "adaptive"):
        assert all(probe["activation"] > 1 for probe in result["probes"].values())
    assert suggestions
    for command in suggestions:
        polydg(*shlex.split(command), cwd=tmp_path, ranks=2)


def test_a_lymph3d_folder_on_two_ranks_speaks_once_and_logs_it(tmp_path):
    folder = shutil.copytree(shared("lymph3d"), tmp_path / "case", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    result = polydg("run", cwd=folder, ranks=2)
    printed = result.stdout.splitlines() + [line for line in result.stderr.splitlines() if line.startswith("notice")]
    assert len(set(printed)) == len(printed) and all(line.isprintable() for line in printed)
    assert sorted((folder / "MONITORS/run.log").read_text().splitlines()) == sorted(printed)
    assert {"read", "assemble", "solve", "write"} <= {line.split()[0] for line in printed}
    assert f"L2 {summary(folder / 'MONITORS')['errors']['L2']:.4e}" in result.stdout


def test_check_counts_unknowns_and_writes_nothing(tmp_path, capsys):
    before = set(_init("diffusion", tmp_path).iterdir())
    assert main(["check", str(tmp_path), "--set", "NPOLY 60", "--set", "DEGREE 3"]) == 0
    assert re.search(r"unknowns +1,200\n.*memory +about [\d,]+ MB", capsys.readouterr().out, re.DOTALL)
    assert main(["check", str(tmp_path), "--set", "DIRI 99"]) == 2
    assert re.fullmatch("error: --set: DIRI.*99.*\n", capsys.readouterr().err)
    assert set(tmp_path.iterdir()) == before


def test_petsc_options_win_and_a_failed_solve_has_status_3(tmp_path):
    options = ["--set", "SOLVER iterative", "-ksp_max_it", "1", "-ksp_converged_reason"]
    assert main(["run", str(_init("diffusion", tmp_path))]) == 0
    result = polydg("run", *options, cwd=tmp_path, ranks=2, status=3)
    assert "DIVERGED_ITS iterations 1" in result.stdout
    (error,) = re.findall("^error: .*", result.stderr, re.MULTILINE)
    assert "Traceback" not in result.stderr and error in (tmp_path / "results/run.log").read_text()
    assert not (tmp_path / "results/summary.json").exists()


def test_options_that_petsc_reads_at_its_start(tmp_path):
    (tmp_path / "options").write_text("-log_view :profile.txt")
    polydg("run", "-options_file", "options", cwd=_init("diffusion", tmp_path))
    assert "KSPSolve" in (tmp_path / "profile.txt").read_text()


def test_a_stop_signal_says_how_to_continue(tmp_path):
    process, _ = start_until_written(_init("heat", tmp_path), "results/checkpoints/step-*", "run", "--set=STOPTIME 1e5")
    process.send_signal(signal.SIGTERM)
    result = finish(process)
    assert (result.returncode, result.stderr) == (143, "")
    assert "stopped by SIGTERM" in result.stdout and "--restart" in result.stdout
    assert not (tmp_path / "results/summary.json").exists()
