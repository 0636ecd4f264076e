import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.io.case import read_case
from polydg_mpi.io.case.keywords import built_in_keywords
from polydg_mpi.io.meshes import write_mesh
from polydg_mpi.mesh.generators import box
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.settings import Adapt, Time
from polydg_mpi.problem.statement import CellArray, Dirichlet, Neumann, Robin
from tests.support import shared

AT = {"x": 2.0, "y": 3.0, "z": 0.5, "t": 1.0, "tag": 1}
HEAT = "PROBLEM heat\nTIMESTEP 0.1\nSTOPTIME 1\n"
TISSUE = "TIMESTEP 0.1\nSTOPTIME 1\nCELL all fhn\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("mes données")
    write_mesh(box((2, 2, 2)), path / "cube.mesh")
    write_mesh(box((1, 1, 1)), path / "le cube #2 é.mesh")
    return path


@pytest.fixture(scope="module")
def read(folder):
    """The case with these lines and then a GRIDFILE, and its notices."""

    def read(text, *overrides, **options):
        monitor = Monitor()
        (folder / "a.input").write_text(f"{text}\nGRIDFILE cube\n", encoding="utf-8")
        return read_case(folder / "a.input", overrides, monitor=monitor, **options), "\n".join(monitor.notices)

    return read


def _degrees(case):
    return {tag: degree.value for tag, degree in case.settings.degree.items()}


@pytest.mark.parametrize(("name", "degree", "cells"), [("Poly.input", 2, 48), ("cubit.input", 1, None)])
def test_lymph3d_files_are_read_unchanged(name, degree, cells):
    monitor = Monitor()
    case = read_case(shared("lymph3d") / name, monitor=monitor)
    assert _degrees(case)[1] == degree
    conditions = {tag: condition.value for tag, condition in case.problem.boundary.items()}
    assert conditions == dict.fromkeys((2, 3, 4), Dirichlet()) | dict.fromkeys((5, 6, 7), Neumann())
    assert evaluate(case.problem.exact.value, AT) == pytest.approx(20.0855369)
    assert (case.output.folder.name, case.output.mesh_folder.name) == ("MONITORS", "FILES_MPI")
    assert case.settings.time is None
    assert f"{name}:1 GRIDFILE" in monitor.notices[0] and "exp(xyz)" in monitor.notices[-1]
    assert sum("TIMESTEP" in notice for notice in monitor.notices) == 1
    assert cells is None or case.load_mesh().n_cells == cells


def test_defaults(read, folder):
    case, notices = read("SOURCE 1")
    assert (notices, case.problem.name, case.problem.exact, _degrees(case)) == ("", "diffusion", None, {"all": 1})
    assert case.output.folder == folder / "results"
    recorded = json.loads(json.dumps(case.in_force))
    assert (recorded["PENALTY"], recorded["DIFF"], recorded["DIRI"]) == ("auto", {"all": "1"}, {"all": None})


def test_a_timed_case(read):
    case, _ = read(
        "problem Heat\nconst dt = T0/10\nconst T0 2\nSTARTIME 1\nSTOPTIME T0\nTIMESTEP dt  # ten\nSCHEME theta 0.6\n"
        "ADAPT 4 every=3 threshold=1e-3 indicator=jump\nPROBE 'far end' [1, 1/2]\nRESTART 0.5\nOUTPUT gradient\n"
        "NPOLY 1e1\nMETHOD nip\nPENALTY 1.d1\nSAVEOUT 0"
    )
    assert case.settings.time == Time(0.2, 2.0, 1.0, "theta", 0.6)
    assert case.settings.adapt == Adapt(4, 3, "jump", 1e-3)
    assert (case.settings.npoly, case.settings.method, case.settings.penalty) == (10, "NIP", 10)
    assert case.output.probes["far end"].value == (1, 0.5)
    assert (case.output.checkpoint_interval, case.output.save_fields) == (0.5, False)


def test_boundary_lines(read):
    case, notices = read('DIRI all\nNEUM "left wall" x - 1\nROBI 3 (1 + x) y\nDIRI 4 1 5 0 0 0')
    boundary = {tag: condition.value for tag, condition in case.problem.boundary.items()}
    assert boundary["all"] == boundary[4] == Dirichlet()
    assert isinstance(boundary["left wall"], Neumann) and evaluate(boundary["left wall"].value, AT) == 1
    assert isinstance(boundary[3], Robin)
    assert (evaluate(boundary[3].coefficient, AT), evaluate(boundary[3].value, AT)) == (3, 3)
    assert "a.input:4: DIRI: LYMPH3D's four values are not used" in notices
    assert case.problem.exact is None


def test_bidomain_lines_name_their_field(read):
    case, _ = read(
        f"PROBLEM bidomain\n{TISSUE}CELL 2 cubic a=2e-5, rest = -80\nSOURCE x\nSOURCE PHI_E = y\nINITIAL w = z\n"
        "DIRI 7 phi_e = 0\nNEUM 7 phi_i = 1\nFIBR all fibres\nDIFI all [2, 1]"
    )
    problem = case.problem
    data = [problem.source, problem.source_fields["phi_e"], problem.initial_fields["w"]]
    assert [evaluate(datum.value, AT) for datum in data] == [2, 3, 0.5]
    assert isinstance(problem.boundary_fields["phi_e"][7].value, Dirichlet)
    assert isinstance(problem.boundary_fields["phi_i"][7].value, Neumann)
    assert problem.fibres["all"].value == CellArray("fibres")
    assert [problem.cell[2].value.parameters[name] for name in ("a", "rest")] == [2e-5, -80]


def test_the_later_line_wins_with_a_notice_and_set_wins_without(read):
    case, notices = read("SOURCE 1\nDIRI 2 1\nNEUM 2 1\nMATE 1 2\nNPOLY 5", "npoly 7", "DEGREE 4")
    assert isinstance(case.problem.boundary[2].value, Neumann)
    assert re.fullmatch(r".*a\.input:3: NEUM replaces .*a\.input:2: DIRI, since the later line wins", notices)
    assert (case.settings.npoly, _degrees(case)) == (7, {"all": 4, 1: 4})
    assert _degrees(read("MATE 1 2\nDEGREE 4")[0]) == {"all": 4, 1: 2}


def test_any_line_may_stand_in_the_material_file(read, folder):
    (folder / "sub").mkdir(exist_ok=True)
    (folder / "sub/m.mate").write_text("NPOLY 3\nMONFILE here")
    case, _ = read("MATFILE sub\\m")
    assert (case.settings.npoly, case.output.folder) == (3, folder / "sub/here")


def test_out_holds_the_mesh_folder(read, tmp_path):
    case, _ = read("MONFILE a\nMPIFILE ../parts", out=tmp_path)
    assert (case.output.folder, case.output.mesh_folder) == (tmp_path, tmp_path / "parts")


def test_the_mesh_is_scaled_refined_and_then_tagged(read):
    mesh = read("SCALE 2\nREFINE 1\nREGION 5 x > 1\nREGION 6 tag == 5 and y > 1")[0].load_mesh()
    assert mesh.points.max() == 2
    assert [int((mesh.materials == tag).sum()) for tag in (1, 5, 6)] == [192, 96, 96]


CLEAN = 'GRIDFILE "le cube #2 é"\n# température\nDEGREE 3\nDIFF all 1.5e-3\nEXACT -x + 2\nDIRI 2\n'
SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs": re.sub(r"([A-Z]) ", "\\1\t", CLEAN).encode(),
    "no-break spaces": CLEAN.replace(" ", "\u00a0").encode(),
    "lower case": CLEAN.lower().encode(),
    "no final newline": CLEAN.rstrip().encode(),
    "typographic": CLEAN.replace('"le', "“le").replace('é"', "é”").replace("-", "−").encode(),
    "decomposed accent": CLEAN.replace("é", "e\u0301").encode(),
    "fortran": CLEAN.replace("1.5e-3", "1.5D-03 ! remark").encode(),
}


@pytest.mark.parametrize("data", SAVED.values(), ids=SAVED)
def test_text_as_people_save_it(folder, data):
    (folder / "saved.input").write_bytes(data)
    case = read_case(folder / "saved")
    assert case.geometry.path == folder / "le cube #2 é.mesh"
    assert (_degrees(case), list(case.problem.boundary)) == ({"all": 3}, [2])
    assert evaluate(case.problem.diffusion["all"].value, AT) == 1.5e-3
    assert evaluate(case.problem.exact.value, AT | {"x": 5.0}) == -3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("NPOLLY 3", "not a keyword. Did you mean NPOLY"),
        ("MESH cube", "Did you mean GRIDFILE"),
        ("MATFILE absent", "no file .*absent, nor absent.mate"),
        ("DEGREE 9", "from 1 to 8"),
        ("DEGREE 1.5", "whole number"),
        ("DEGREE", "value is missing"),
        ("NPOLY 0", "positive"),
        ("NPOLY 2,000", "thousands separator"),
        ("NPOLY x", "depends on x"),
        ("METHOD LDG", "SIP, IIP, NIP"),
        ("PROBLEM wave", "diffusion, .*waves"),
        ("SCALE 0", "positive"),
        ("DIFF all 0,5", "decimal comma"),
        ("DIFF 0.5", "no tag"),
        ("DIFF [1, 2]", "tag is missing"),
        ("DIRI 2,3 0", "one whole number"),
        ("ROBI 2 1 + x 0", "parentheses"),
        ("MATE 1 2 3", "five"),
        ("EXACT exp(x", "expected"),
        ("EXACT w = x", "no field 'w'"),
        ("SOURCE [1, 2]", "one value"),
        ("CONST pi 3", "already means"),
        ("CONST a 2*a", "a uses a"),
        ("PROBE p 1 2 3", "square brackets"),
        ("ADAPT 4 each=2", "no option 'each'"),
        ("CELL all fhn", "PROBLEM bidomain or monodomain"),
        (f"{HEAT}SCHEME strang", "no scheme for the heat equation"),
        (f"{HEAT}SCHEME theta 2", "from 0 to 1"),
        ("PROBLEM heat\nSTOPTIME 1\nTIMESTEP -1", "positive"),
        ("PROBLEM heat\nTIMESTEP 1\nSTOPTIME 0", "not after the start"),
        (f"PROBLEM monodomain\n{TISSUE}CELL 1 hodgkin", "no cell model"),
        (f"PROBLEM monodomain\n{TISSUE}CELL 1 fhn q=1", "'q'"),
        (f"PROBLEM monodomain\n{TISSUE}CELL 1 cubic rest=1e308", "too large"),
        (f"PROBLEM bidomain\n{TISSUE}DIFF 1 1", "DIFI and DIFE"),
    ],
)
def test_an_error_names_the_file_and_the_line(read, text, message):
    last = text.count("\n") + 1
    with pytest.raises(InputError, match=rf"a\.input:{last}: .*{message}"):
        read(text)


def test_errors_without_a_line(read, folder):
    with pytest.raises(InputError, match=r"TIMESTEP is missing.*Remove the space before it"):
        read("PROBLEM heat\n TIMESTEP 1\nSTOPTIME 2")
    with pytest.raises(InputError, match=r"^--set: DEGREE"):
        read("", "DEGREE 0")
    with pytest.raises(InputError, match=r"Poly\.input: no such file.*a\.input"):
        read_case(folder)


WORDS = ["1", "2", "-1", "0.5", "1e30", "all", "x", "t", "[1, 2]", "[", "=", "u =", "phi_e", '"', "''", "fhn", "a=1"]
LINES = st.builds(
    lambda keyword, words: " ".join([keyword, *words]),
    st.sampled_from(list(built_in_keywords())),
    st.lists(st.sampled_from(WORDS), max_size=3),
)


@given(st.sampled_from(["", HEAT, f"PROBLEM bidomain\n{TISSUE}"]), st.lists(LINES, min_size=5, max_size=10))
def test_any_line_is_read_or_refused_by_name(read, head, lines):
    for line in lines:
        try:
            json.dumps(read(head + line)[0].in_force, allow_nan=False)
        except InputError as error:
            assert "a.input" in str(error)
