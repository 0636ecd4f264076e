"""The files that DATA names."""

import io

import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.data_files import read_data_file
from polydg_mpi.monitor import Monitor
from tests.io.formats import cubes, samples
from tests.io.formats.cubes import CELLS, CENTRES, LEFT, MATERIALS, POINTS, attribute, grid, xdmf
from tests.support import shared

ROWS = [[1.5, 0, -2], [3, 4e-3, 5]]


@pytest.fixture
def load(tmp_path):
    def load(file, content, name="f", dimension=3, mesh=None):
        (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data_file(tmp_path / file, Monitor(), name, dimension, mesh)

    return load


def npy(values):
    np.save(file := io.BytesIO(), values)
    return file.getvalue()


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("a.txt", "# fibres\n1.5 0 -2 # first\n\n3\t4d-3\t5"),
        ("a.txt", "2\n1.5 0 -2\n3 .004 5\n"),
        ("a.vec", "1.5 0 −2\r\n3 .004 5\r\n".encode("utf-16")),
        ("a.csv", 'Fibres of a heart\n\n"a","b","c"\n"1.5", 0, -2,\n3,.004,5,\n,,,\n'),
        ("a.csv", "sep=;\na;b;c\n1,5;0;-2\n3;0,004;5\n"),
        ("a.csv", ",0,1,2\n0,1.5,0,-2\n1,3,.004,5\n"),
        ("a.csv", "id,k,f:0,f:1,f:2\n2,9,3,.004,5\n1,9,1.5,0,-2\n"),
        ("a.csv", "f_z,f_y,f_x\n-2,0,1.5\n5,.004,3\n"),
        ("a.npy", npy(np.asfortranarray(ROWS))),
        ("a.axi", "2\n1.5 0 -2\n3 .004 5\n"),
        ("a.axi", b"2\tBIN\n" + np.array(ROWS, "<f8").tobytes()),
        ("a.LON", "1\n1.5 0 -2\n3 .004 5\n"),
        ("a.lon", "1.5 0 -2\n3 .004 5\n"),
    ],
)
def test_rows_read_alike(load, file, content):
    data = load(file, content)
    np.testing.assert_array_equal(data.values, ROWS)
    assert data.center == ("cell" if file[2:].lower() in ("axi", "lon") else None)


def test_one_column_has_no_count(load):
    assert load("a.dat", "2\n5\n7\n").values.tolist() == [[2], [5], [7]]


def test_named_tensor_columns_take_vtk_order(load):
    assert load("a.csv", "Dxx,Dxy,Dxz,Dyy,Dyz,Dzz\n11,12,13,22,23,33\n").values.tolist() == [[11, 22, 33, 12, 23, 13]]


@pytest.mark.parametrize(("file", "text"), [("a.ortho", "1\n0 1 0 1 0 0 0 0 -1\n"), ("a.lon", "2\n0 1 0 1 0 0\n")])
def test_sheets_and_normals(load, file, text):
    data = load(file, text)
    np.testing.assert_array_equal([data.values, *data.further.values()], [[[0, 1, 0]], [[1, 0, 0]], [[0, 0, -1]]])
    assert list(data.further) == ["sheet", "normal"]


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("a.axi", "3\n1 0 0\n1 0 0\n", "a.axi:1: the header counts 3 rows of fibres, but 2 follow"),
        ("a.axi", "1\n1 0 0\n1 0 0\n", "counts 1 rows of fibres, but 2"),
        ("a.axi", b"2\tBIN\n" + bytes(40), "counts 2 rows"),
        ("a.lon", "2\n1 0 0\n", "a.lon:2: this row has 3 numbers, but each must have 6"),
        ("a.lon", "12\n1 0 0\n", "a.lon:1: expected 1 or 2"),
        ("a.txt", "1 2\n\n3 4\n5\n", "a.txt:4: this row has 1 numbers"),
        ("a.txt", "k\n1\nNaN\n", "a.txt:3: this row has the value nan"),
        ("a.txt", "-inf\n1\n", "a.txt:1: this row has the value -inf"),
        ("a.txt", "1\n#N/A\n", "a.txt:2: expected a number"),
        ("a.txt", "0,5 0,25\n", "decimal comma"),
        ("a.csv", "0,5\n0,25\n", "decimal comma"),
        ("a.csv", "1.0,2,3\n1,,3\n", "a.csv:2: this row has an empty field"),
        ("a.csv", "id,k\n1,2\n3,2\n", "does not number the rows"),
        ("a.csv", "k\n", "no rows"),
        ("a.csv", "k\nn/a\n1\n", "a.csv:2: expected a number"),
        ("a.csv", "a,b\n1.5,\n2.5,\n", "last column"),
        ("a.npy", npy(np.array([{}])), "it holds object"),
        ("a.npy", npy(np.ones(9))[:-8], "counts 9 values, but 8"),
        ("a.npy", npy([1, np.nan]), "the first is row 1"),
        ("a.values", "0.5\n", "must end in one of .txt"),
    ],
)
def test_faults_are_named(load, file, content, cause):
    with pytest.raises(InputError, match=cause):
        load(file, content)


def test_the_arrays_of_a_mesh_file(load):
    def text(*attributes):
        return xdmf(grid(attribute("material", MATERIALS), *attributes, cells=CELLS, points=POINTS))

    both = text(attribute("c", CENTRES), attribute("p", POINTS, "Node"))
    for name, center, values in (("C", "cell", CENTRES), ("p", "point", POINTS)):
        data = load("a.xdmf", both, name)
        np.testing.assert_allclose([data.values, data.positions], [values, values])
        assert data.center == center
    with pytest.raises(InputError, match="one of c, p"):
        load("a.xdmf", both)
    np.testing.assert_array_equal(load("a.xdmf", text(attribute("c", CENTRES))).values, CENTRES)
    np.testing.assert_array_equal(load("a.xdmf", text()).values[:, 0], MATERIALS)


def assert_left(facets, tag):
    ((nodes, tags),) = facets.faces
    assert tags.tolist() == [tag] * len(tags) and len(np.unique(nodes)) == 4 and (facets.points[nodes, 0] == 0).all()


def test_facet_files(load, tmp_path):
    assert_left(load("a.xdmf", xdmf(grid(attribute("tags", [7, 7]), cells=LEFT, points=POINTS))).facets, 7)
    facets = load("a.msh", samples.TEXTS["gmsh41.msh"]).facets
    assert_left(facets, facets.boundary_names["inlet"])
    mesh = cubes.write(tmp_path, "carp.pts")
    facets = load("left.surf", "2\nTr 0 3 9\nTr 0 6 9\n", mesh=mesh).facets
    assert_left(facets, facets.boundary_names["left"])
    assert_left(load("a.xml", cubes.TEXTS["dolfin.xml"]["dolfin_facet_region.xml"], mesh=mesh).facets, 7)
    np.testing.assert_array_equal(load("a.xml", cubes.mesh_function(3, MATERIALS), mesh=mesh).values[:, 0], MATERIALS)


def test_edges_of_a_plane_mesh(load):
    text = xdmf(grid(attribute("tags", [7]), cells=[(0, 3)], points=POINTS[:6]))
    np.testing.assert_array_equal(load("a.xdmf", text, dimension=2).facets.points, POINTS[:6, :2])
    with pytest.raises(InputError, match="its cells are 1D, but the mesh is 3D"):
        load("a.xdmf", text)


def test_a_public_facet_file():
    facets = read_data_file(shared("faults/files/facet-file/facets.xdmf"), Monitor(), "boundaries", 3).facets
    ((nodes, tags),) = facets.faces
    assert (facets.points[nodes, 0] == tags[:, None] - 1).all() and len(tags) == 4
