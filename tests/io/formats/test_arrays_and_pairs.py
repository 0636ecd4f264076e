"""Cell arrays, point arrays and periodic pairs, through the readers and the writers."""

import struct
from dataclasses import replace

import meshio
import numpy as np
import pytest

from polydg_mpi.io.meshes import writer_for
from tests.io.formats import cubes, samples
from tests.io.formats.cubes import CELLS, CENTRES, POINTS, attribute, grid, lines, listed

SUFFIXES = [".vtu", ".vtk", ".msh", ".ucd", ".mesh"]


def arrays_at(points, prefix, widths=(1, 3, 6, 9)):
    return {f"{prefix}{n}": np.squeeze(np.outer(points @ [1, 2, 4], np.arange(1, n + 1)) + 1 / 1024) for n in widths}


def assert_arrays(found, wanted):
    assert found.keys() >= wanted.keys()
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-13)


@pytest.mark.parametrize(
    ("name", "options", "widths"),
    [
        *[(f"a.{s}", {"binary": binary}, (1, 3, 6, 9)) for s in ("vtk", "vtu") for binary in (False, True)],
        *[("a.msh", {"file_format": version, "binary": True}, (1, 3, 9)) for version in ("gmsh22", "gmsh")],
        *[("a.xdmf", {}, (1, 3, 9)), ("a.med", {}, (1, 3, 6, 9)), ("a.avs", {}, (1, 3, 6, 9)), ("a.tec", {}, (1,))],
    ],
)
def test_arrays_that_meshio_writes(tmp_path, name, options, widths):
    on_points, on_cells = arrays_at(POINTS, "p", widths), arrays_at(CENTRES, "c", widths)
    meshio.Mesh(POINTS, [("tetra", CELLS)], dict(on_points), {k: [v] for k, v in on_cells.items()}).write(
        tmp_path / name, **options
    )
    cells = listed(tmp_path / name)[0]
    assert_arrays(cells.point_data, on_points)
    assert_arrays(cells.cell_data, on_cells)


def test_symmetric_tensors_are_in_vtk_order(tmp_path):
    rows, wanted = np.tile([11.5, 12, 13, 22, 23, 33], (12, 1)), np.tile([11.5, 22, 33, 12, 23, 13], (12, 1))
    tensors = [attribute("s", rows, center, "Tensor6") for center in ("Cell", "Node")]
    (tmp_path / "a.xdmf").write_text(cubes.xdmf(grid(*tensors, cells=CELLS, points=POINTS)))
    cells = listed(tmp_path / "a.xdmf")[0]
    np.testing.assert_array_equal([cells.cell_data["s"], cells.point_data["s"]], [wanted, wanted])
    names = np.array([f"s_{axes}" for axes in ("xx", "xy", "zx", "yy", "yz", "zz")], "S33")[:, None].view("S1")
    values = {f"vals_nod_var{k}": [0 * column, column] for k, column in enumerate(rows.T, 1)}
    samples.write_exodus(tmp_path / "a.e", name_nod_var=names, **values)
    np.testing.assert_array_equal(listed(tmp_path / "a.e")[0].point_data["s"], wanted)


def test_point_arrays_of_partitions(tmp_path):
    cells = listed(cubes.write(tmp_path, "parts.vtkhdf"))[0]
    np.testing.assert_array_equal(cells.point_data["u"], cells.points)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_writers_keep_arrays_and_pairs(tmp_path, suffix):
    on_points, on_cells, pairs = arrays_at(POINTS, "p"), arrays_at(CENTRES, "c"), np.arange(12).reshape(4, 3)[:, [2, 0]]
    cells = listed(cubes.write(tmp_path, "dolfin.xml"))[0]
    path = tmp_path / f"a{suffix}"
    writer_for(path)[0](replace(cells, point_data=on_points, cell_data=on_cells, periodic=(pairs,)), path)
    cells, notices = listed(path)
    assert_arrays(cells.point_data, on_points)
    assert_arrays(cells.cell_data, on_cells)
    np.testing.assert_array_equal(cells.periodic, [pairs])
    assert not notices
    if suffix in (".vtu", ".vtk"):
        import pyvista

        theirs = pyvista.read(path)
        assert_arrays(dict(theirs.point_data), on_points)
        theirs.points = theirs.points[:, [1, 0, 2]]
        theirs.save(path)
        cells, notices = listed(path)
        assert not cells.periodic and "moved or renumbered" in notices


def periodic_section(version, binary, links):
    """`links` are (dimension, shift, pairs)."""
    binary = binary and version >= 4

    def put(layout, *values):
        return struct.pack(f"<{len(values)}{layout}", *values) if binary else lines([values]).encode()

    size = "Q" if version > 4 else "i"
    data = b"$Periodic\n" + put(size, len(links))
    for dimension, shift, pairs in links:
        affine = np.eye(4)
        affine[:3, 3] = shift
        data += put("i", dimension, 2, 1) + (put("Q", 16) if version > 4 else put("q", -1) if binary else b"Affine ")
        data += put("d", *affine.ravel()) + put("Q", len(pairs)) + put(size, *np.ravel(pairs).astype(int).tolist())
    return data + b"\n$EndPeriodic\n"


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.0, 4.1])
@pytest.mark.parametrize("rim_listed", [False, True])
def test_gmsh_periodic_square(tmp_path, version, binary, rim_listed):
    """Each corner has only one original, as in Gmsh."""
    points = np.array([(x, y, 0) for y in range(3) for x in range(3)], float)
    quads = np.array([0, 1, 3, 4])[:, None] + [0, 1, 4, 3]
    meshio.gmsh.write(tmp_path / "a.msh", meshio.Mesh(points, [("quad", quads)]), str(version), binary)
    across, up = [(3, 1), (6, 4), (9, 7)], [(7, 1), (8, 2), (9, 3)]
    links = [(0, (2, 0, 0), [(3, 1)]), (0, (0, 2, 0), [(9, 3)]), (0, (0, 2, 0), [(7, 1)])]
    links += [
        (1, shift, pairs if rim_listed else pairs[1:2]) for shift, pairs in (((2, 0, 0), across), ((0, 2, 0), up))
    ]
    with (tmp_path / "a.msh").open("ab") as file:
        file.write(periodic_section(version, binary, links))
    np.testing.assert_array_equal(listed(tmp_path / "a.msh")[0].periodic, np.subtract([across, up], 1))
