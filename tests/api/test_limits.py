"""What a run assumes about PETSc and about the memory that it may take."""

import re

import pytest

import polydg_mpi as dg
from polydg_mpi.cli.main import main
from polydg_mpi.launch import engine_name
from polydg_mpi.solvers.engine import engine
from tests.cases import solve, write_case
from tests.support import polydg, python, summary

needs_petsc = pytest.mark.skipif(engine_name() != "petsc", reason="needs PETSc")
LOOSE = "-pc_type jacobi -ksp_rtol 0.5"


def centre():
    space = dg.Discretisation(dg.box([8, 8]), degree=2)
    return space.evaluate(space.operator(boundary={"all": dg.Dirichlet(0)}).solve(space.project(1)), [0.5, 0.5])


@needs_petsc
def test_options_end_with_their_call_also_from_a_file_or_after_a_failure(tmp_path):
    (tmp_path / "options").write_text("-pc_type jacobi\n-ksp_rtol 0.5\n")
    for options in (LOOSE, f"-options_file {tmp_path / 'options'}"):
        solve(dg.Diffusion(source=1), dg.box([8, 8]), petsc_options=options)
        assert centre() == pytest.approx(0.07367, abs=2e-5)
    with pytest.raises(dg.InputError, match="PETSc refused"):
        solve(dg.Diffusion(source=1), dg.box([8, 8]), petsc_options="-ksp_type none_such")
    assert centre() == pytest.approx(0.07367, abs=2e-5)


@needs_petsc
def test_the_options_of_the_program_and_of_an_outer_call_come_back():
    from petsc4py import PETSc

    database = PETSc.Options()
    database["own_number"] = 1
    with engine().options(["-own_number", "2", "-own_flag"]):
        with engine().options([]):
            assert database.getInt("own_number") == 1 and not database.hasName("own_flag")
        assert database.getInt("own_number") == 2 and database.hasName("own_flag")
    assert database.getInt("own_number") == 1 and not database.hasName("own_flag")
    database.delValue("own_number")


@needs_petsc
@pytest.mark.parametrize(("option", "solver"), [("-ksp_view_mat", "direct"), ("-ksp_view_pmat", "iterative")])
def test_an_option_that_saves_no_matrix_names_the_one_that_does(tmp_path, option, solver):
    options = f"{option} binary:{tmp_path / 'A.bin'}"
    solution = solve(dg.Diffusion(source=1), dg.box([3, 3]), solver=solver, petsc_options=options)
    assert "-ksp_view_mat_explicit" in " ".join(solution.summary["notices"])


@needs_petsc
@pytest.mark.parametrize("options", ["-ksp_type none_such", "-pc_type ilu"])
def test_bad_options_on_ranks_give_one_message_and_no_abort(tmp_path, options):
    write_case(tmp_path, dg.box([4, 4]), "SOURCE 1")
    result = polydg("run", *options.split(), ranks=2, cwd=tmp_path, status=2)
    assert result.stderr.count("PETSc refused") == 1 and "MPI_ABORT" not in result.stderr.upper()


@pytest.mark.parametrize("command", ["check", "run"])
def test_more_unknowns_than_indices_are_refused_before_assembly(tmp_path, monkeypatch, capsys, command):
    monkeypatch.setattr(engine(), "MAX_INDEX", 95)
    assert main([command, str(write_case(tmp_path, dg.box([4, 4]), "SOURCE 1"))]) == 2
    printed = capsys.readouterr()
    assert "96 unknowns" in printed.err and "--with-64-bit-indices" in printed.err and "assemble" not in printed.out


LIMITED = """
import resource
import polydg_mpi as dg
from polydg_mpi import memory

def attempt(megabytes):
    used = 1024 * memory._entry(memory._PROC / "self/status", "VmSize")
    resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 2**20, resource.RLIM_INFINITY))
    try:
        return dg.solve(dg.Diffusion(source=1), dg.box([4, 4]), estimate=False).summary["dofs"]
    except dg.InputError as error:
        return error

attempt(10_000)
outcomes = attempt(110), attempt(40)  # each rank is thought to need 70
if dg.is_root():
    print(*outcomes)
"""


def test_a_limit_for_each_process_is_not_shared_among_the_ranks():
    assert re.match(r"96 .* in one process.*ulimit", python("-c", LIMITED, ranks=2).stdout)


def test_the_estimated_memory_covers_a_checkpoint(tmp_path):
    tissue = "PROBLEM monodomain", "CELL all ten-tusscher", "DEGREE 2", "DIFF all 0.1", "SAVEOUT 0"
    write_case(tmp_path, dg.box([12, 12, 12]), *tissue, "TIMESTEP 0.01", "STOPTIME 0.02")
    plain, saving = (polydg("check", *lines, cwd=tmp_path).stdout for lines in ([], ["--set", "RESTART 0.01"]))
    (without, added), (covered,) = (
        [int(number.replace(",", "")) for number in re.findall(r"about ([\d,]+) MB", text)] for text in (plain, saving)
    )
    assert covered == pytest.approx(without + added, abs=10)
    for _ in range(2):  # compiling takes memory too
        polydg("run", "--set", "RESTART 0.01", cwd=tmp_path)
    assert summary(tmp_path / "results")["peak_memory_mb"][0] < 1.1 * covered
