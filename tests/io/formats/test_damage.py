"""A damaged file gives an InputError that names it, or a valid mesh."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polydg_mpi.errors import InputError
from polydg_mpi.io.meshes import read_mesh, write_mesh
from polydg_mpi.mesh.generators import voronoi
from tests.io.formats import samples
from tests.mesh.specimens import assert_valid

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

WRITERS = {
    **{name: lambda path, text=text: path.write_text(text) for name, text in samples.TEXTS.items()},
    "binary.msh": lambda path: path.write_bytes(samples.gmsh_binary("<")),
    "cubit.e": samples.write_exodus,
    "lymph.mat": samples.write_lymph,
    "polygons.vtk": lambda path: write_mesh(voronoi(5), path),
    "polyhedra.vtk": lambda path: write_mesh(voronoi(3, [0, 0, 0]), path),
    "polyhedra.vtu": lambda path: write_mesh(voronoi(3, [0, 0, 0]), path),
}
WORDS = [b"", b"0", b"-1", b"1", b"2", b"5", b"1e308", b"nan", b"0,5", b"x", b"4294967297", b"9" * 30, b"\n", b"1 1"]


@pytest.fixture(scope="module", params=WRITERS)
def sample(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("damage") / request.param
    WRITERS[request.param](path)
    return path, path.read_bytes(), read_mesh(path)


def attempt(path, content):
    """The mesh, unless the reader says that the file is damaged."""
    path.write_bytes(content)
    try:
        mesh, notices = samples.read(path)
    except InputError as error:
        assert str(error).startswith(str(path.parent))
        return None
    assert_valid(mesh)
    return None if "cut short" in notices else mesh


@given(draw=st.data())
def test_truncation_loses_no_cell_in_silence(sample, draw):
    path, content, whole = sample
    mesh = attempt(path, content[: draw.draw(st.integers(0, len(content)))])
    # Abaqus has no counts and no end mark.
    if mesh is not None and not path.name.startswith("abaqus"):
        assert mesh.n_cells == whole.n_cells


@settings(max_examples=40)
@given(seed=st.integers(0, 2**32))
def test_mutation(sample, seed):
    attempt(sample[0], mutated(sample[1], np.random.default_rng(seed)))


def mutated(content, random):
    """With one byte changed, one word replaced, or one line dropped or doubled."""
    choice = random.integers(4)
    if choice == 0:
        at = random.integers(len(content))
        return content[:at] + random.bytes(1) + content[at + 1 :]
    spans = [found.span() for found in re.finditer(rb"[^\n]*\n" if choice == 1 else rb"[\w.]+", content)] or [(0, 1)]
    start, end = spans[random.integers(len(spans))]
    new = content[start:end] * 2 * random.integers(2) if choice == 1 else WORDS[random.integers(len(WORDS))]
    return content[:start] + new + content[end:]


@pytest.mark.parametrize("kind", [0, 8, 14, 200])
def test_a_wrong_type_code_does_not_reach_scipy(tmp_path, kind):
    samples.write_lymph(path := tmp_path / "a.mat", compressed=False)
    doubles = np.array([9, 80], "u4").tobytes()
    path.write_bytes(path.read_bytes().replace(doubles, np.array([kind, 80], "u4").tobytes()))
    with pytest.raises(InputError, match=f"damaged .*type {kind}"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("assembly.inp", b"5., 0., 1., 90.", b"5., 0., inf, 90."),
        ("assembly.inp", b"20, 2.", b"20, inf"),
        ("assembly.inp", b"CPS3", b"C3D" + b"9" * 5000),
        ("structured.vtk", b"SPACING 1", b"SPACING inf"),
    ],
    ids=range(4),
)
def test_extreme_numbers_give_one_error_and_no_warning(tmp_path, name, old, new):
    for file, content in samples.VARIANTS[name].items():
        (tmp_path / file).write_bytes(content.replace(old, new))
    with pytest.raises(InputError):
        read_mesh(tmp_path / name)


def test_a_heap_without_end_does_not_reach_hdf5(tmp_path):
    samples.write_exodus(path := tmp_path / "a.e", "NETCDF4")
    content = bytearray(path.read_bytes())
    first = content.index(b"GCOL") + 16
    content[first : first + 16] = bytes(16)
    path.write_bytes(content)
    with pytest.raises(InputError, match="the heap at byte"):
        read_mesh(path)


@pytest.mark.parametrize("name", ["assembly.inp", "pieces.pvtu", "raw.xdmf"])
def test_a_missing_file_is_blamed_on_the_one_that_names_it(tmp_path, name):
    (tmp_path / name).write_bytes(samples.VARIANTS[name][name])
    with pytest.raises(InputError, match=f"{name}(:3)?: it names .*no such file"):
        read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("gmsh40.msh", "\n4 0.0 0.0 1.0", "\n4 7 4 1.0", "faces cross"),
        ("gmsh40.msh", "\n5 0.5 0.0 0.0", "\n5 0.5 8 12", "faces cross"),
        ("medit.mesh", "\n0.0 1.0 0.0 0", "\n7 1.0 11 0", "faces cross"),
        ("medit.mesh", "\n0.0 0.0 1.0 0", "\n11 8 1.0 0", "faces cross"),
        ("abaqus.inp", "\n2, 0.0, 1.0, 0.0", "\n2, 8, 1.0, 12", "faces cross"),
        ("grid.vtu", "\n0.5 1.0 0.0", "\n10 1.0 7", "faces cross"),
        ("fenics.xdmf", ">4 8 9 5 7 11", ">4 8 9 0 5 11", "faces cross"),
        ("abaqus.inp", "1, 5, 6, 2, 4, 8, 7, 3", "1, 3, 7, 2, 4, 8, 7, 3", "twisted"),
        ("abaqus.inp", "1, 5, 6, 2, 4, 8, 7, 3", "1, 5, 6, 1, 4, 8, 7, 1", "twisted"),
        ("medit.mesh", "1 5 6 2 4 8 7 3", "1 5 6 2 4 8 8 8", "twisted"),
        ("medit.mesh", "1 5 6 2 4 8 7 3", "1 3 6 2 4 8 8 3", "twisted"),
        ("lymph3d.mesh", "1 5 6 2 4 8 7 3", "2 5 6 2 2 8 7 3", "twisted"),
        ("ucd.inp", "\n4 0.0 0.0 1.0", "\n4 7 13 1.0", "faces cross"),
    ],
)
def test_a_tangled_cell_is_named(tmp_path, name, old, new, cause):
    (tmp_path / name).write_text(samples.TEXTS[name].replace(old, new))
    with pytest.raises(InputError, match=f"{name}: cell . near .*{cause}"):
        read_mesh(tmp_path / name)
