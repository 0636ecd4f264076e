"""The files of FEniCS, openCARP and VTKHDF, and those that meshio reads."""

import gzip

import h5py
import meshio
import numpy as np
import pytest

from polydg_mpi.errors import InputError
from tests.io.formats import cubes, samples
from tests.io.formats.cubes import CELLS, CENTRES, LEFT, MATERIALS, POINTS, assert_cube, attribute, grid, lines, listed
from tests.io.formats.samples import read, volume_of
from tests.support import shared

TAGS = {
    **dict.fromkeys(["carp.pts", "parts.vtkhdf", "checkpoint.xdmf", "meshio.bdf", "meshio.vol", "meshio.med"], ()),
    **dict.fromkeys(["dolfin.xml", "dolfin.h5"], (1, 2, 7)),
    **dict.fromkeys(["netgen.vol", "groups.f3grid"], ("soft", "hard", "left")),
    "kratos.mdpa": (1, 2, "left"),
}


def saved(path, text):
    path.write_text(text)
    return path


@pytest.mark.parametrize("name", [*cubes.TEXTS, *cubes.WRITERS])
def test_the_cube_and_its_tags(tmp_path, capfd, name):
    path = cubes.write(tmp_path, name)
    capfd.readouterr()
    mesh = read(path)[0]
    assert capfd.readouterr() == ("", "")
    assert mesh.n_cells == 12 and mesh.volumes.sum() == pytest.approx(1)
    if name == "text.ugrid":
        assert (samples.corners_of(mesh, 7)[..., 0] == 0).all() and len(mesh.facet_tags) == 2
    if name in TAGS:
        assert_cube(mesh, *TAGS[name])


@pytest.mark.parametrize("name", [*cubes.TEXTS, *cubes.WRITERS])
def test_a_short_file_is_one_error_or_the_whole_mesh(tmp_path, capfd, name):
    path = cubes.write(tmp_path, name)
    content = path.read_bytes()
    capfd.readouterr()
    for length in range(0, len(content), len(content) // 23):
        path.write_bytes(content[:length])
        try:
            mesh = read(path)[0]
        except InputError as error:
            assert str(error).startswith(str(tmp_path))
        else:  # FLAC3D has neither counts nor a mark at its end
            assert mesh.n_cells == 12 or path.suffix == ".f3grid"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "name",
    [
        *(f"formats-refused/bar.{suffix}" for suffix in ("pts", "elem", "bdf", "vol", "med")),
        *("hdf5-meshes-refused/bar.h5", "hdf5-meshes-refused/bar.vtkhdf", "xdmf-two-grids/square.xdmf"),
    ],
)
def test_public_files_have_two_equal_materials(name):
    mesh = read(shared(f"faults/files/{name}"))[0]
    np.testing.assert_allclose([volume_of(mesh, 1), volume_of(mesh, 2)], 0.5)


@pytest.mark.parametrize("name", ["checkpoint.xdmf", "dolfin.h5"])
def test_fenics_functions(tmp_path, name):
    cells, notices = listed(cubes.write(tmp_path, name))
    np.testing.assert_allclose(cells.cell_data["f0"], cells.points[cells.blocks[0].nodes].mean(axis=1))
    np.testing.assert_array_equal(cells.point_data["u"], cells.points)
    assert "'w' is not read" in notices and "degree 2" in notices


def test_dolfinx_functions_beside_tags(tmp_path):
    text = cubes.xdmf(
        grid(cells=CELLS, points=POINTS),
        grid(attribute("facets", [7, 7]), cells=LEFT),
        grid(attribute("cells", MATERIALS[::-1]), cells=CELLS[::-1]),
        grid(attribute("f0", CENTRES), attribute("u", POINTS, "Node"), attribute("short", [0.5, 1.5])),
    )
    assert_cube(read(saved(tmp_path / "a.xdmf", text))[0], left=7)
    cells, notices = listed(tmp_path / "a.xdmf")
    np.testing.assert_array_equal(cells.cell_data["f0"], CENTRES)
    np.testing.assert_array_equal(cells.point_data["u"], POINTS)
    assert "'short' is left out: it has 2 values for 12 cells" in notices


def test_grids_on_the_same_nodes_keep_their_arrays(tmp_path):
    parts = [
        grid(attribute("material", MATERIALS[rows]), attribute("c", CENTRES[rows]), cells=CELLS[rows], points=POINTS)
        for rows in (slice(4), slice(4, 9), slice(9, 12))
    ]
    mesh = read(saved(tmp_path / "a.xdmf", cubes.xdmf(*parts, grid(attribute("f", [7, 7]), cells=LEFT))))[0]
    assert_cube(mesh, left=7)
    np.testing.assert_array_equal(mesh.cell_data["c"], CENTRES)


def test_an_array_that_is_guessed_to_be_the_materials_stays_an_array(tmp_path):
    text = cubes.xdmf(grid(attribute("k", 1.0 * MATERIALS), cells=CELLS, points=POINTS))
    np.testing.assert_array_equal(read(saved(tmp_path / "a.xdmf", text))[0].cell_data["k"], MATERIALS)


@pytest.mark.parametrize("name", ["gmsh-names-without-groups", "saveall-name"])
def test_a_name_without_members_selects_nothing(name):
    mesh, notices = read(shared(f"faults/files/{name}/square.msh"))
    assert not mesh.material_groups and not mesh.boundary_names and not np.isin(mesh.materials, [1, 2]).any()
    assert "'soft', 'hard', but does not say which cells" in notices


def test_an_empty_group_is_not_given_the_cells_in_no_group(tmp_path):
    text = samples.TEXTS["gmsh41.msh"].replace("1 1 1 4 0", "1 1 0 0").replace('3 4 "hard"', '3 0 "hard"')
    mesh, notices = read(saved(tmp_path / "a.msh", text.replace("1 1 1 7 0", "1 1 0 0")))
    assert list(mesh.material_groups) == ["soft"] and 0 not in mesh.materials
    assert "'inlet', but does not say which faces" in notices


def test_dolfin_facets_in_the_older_order_and_by_cell(tmp_path):
    path = cubes.write(tmp_path, "dolfin.xml")
    side = saved(tmp_path / "dolfin_facet_region.xml", cubes.left_is_7(list(dict.fromkeys(cubes.FACETS))))
    assert_cube(read(path)[0], left=7)
    places = [divmod(cubes.FACETS.index(tuple(facet)), 4) for facet in LEFT.tolist()]
    entries = lines(places, '<value cell_index="{1}" local_entity="{2}" value="7"/>')
    collection = f'<mesh_value_collection type="uint" dim="2" size="2">{entries}</mesh_value_collection>'
    side.write_text(f"<dolfin><mesh_function>{collection}</mesh_function></dolfin>")
    assert_cube(read(path)[0], left=7)
    side.write_text(cubes.mesh_function(2, [1, 2, 3]))
    packed = tmp_path / "dolfin.xml.gz"
    packed.write_bytes(
        gzip.compress(path.read_bytes().replace(b"</mesh>", f"<domains>{collection}</domains></mesh>".encode()))
    )
    mesh, notices = read(packed)
    assert_cube(mesh, left=7)
    assert "dolfin_facet_region.xml beside it is not used" in notices and "3 values for 34 facets" in notices


def test_fibres_beside_a_mesh(tmp_path):
    cubes.write(tmp_path, "carp.pts")
    mesh, notices = read(tmp_path / "carp.elem")
    np.testing.assert_array_equal([mesh.cell_data["fibres"], -mesh.cell_data["sheets"]], [CENTRES, CENTRES])
    assert "carp.lon beside it gives" in notices
    for text, cause in (("1\n1 0 0\n", "1 rows for 12 cells"), ("1\n1 0 nan\n", "carp.lon:2")):
        (tmp_path / "carp.lon").write_text(text)
        mesh, notices = read(tmp_path / "carp.pts")
        assert not mesh.cell_data and cause in notices
    (tmp_path / "a.node").write_text("12 3 0 0\n" + lines(POINTS, "{} {} {} {}"))
    (tmp_path / "a.ele").write_text("12 4 0\n" + lines(CELLS, "{} {} {} {} {}"))
    (tmp_path / "a.axi").write_text("12\n" + lines(CENTRES))
    np.testing.assert_array_equal(read(tmp_path / "a.node")[0].cell_data["fibres"], CENTRES)


@pytest.mark.parametrize(
    ("row", "volume"),
    [
        *[("Hx 0 1 2 3 4 7 6 5", 1), ("Hx 0 1 2 3 4 5 6 7", 1), ("Pr 0 1 3 4 7 5", 1 / 2), ("Pr 0 1 3 4 5 7", 1 / 2)],
        *[("Py 0 1 2 3 4", 1 / 3), ("Oc 1 2 3 7 4 5", 2 / 3), ("Oc 1 7 2 4 3 5", 2 / 3), ("Qd 0 1 2 3", 1)],
    ],
)
def test_opencarp_cell_types(tmp_path, row, volume):
    corners = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    (tmp_path / "a.elem").write_text(f"1\n{row} 5\n")
    assert volume_of(read(saved(tmp_path / "a.pts", f"8\n{lines(corners)}"))[0], 5) == pytest.approx(volume)


@pytest.mark.parametrize("polyhedra", [(), (0,), (1,), (0, 1)])
def test_partitions_that_vtk_writes(tmp_path, polyhedra):
    import pyvista
    from vtkmodules.vtkCommonDataModel import vtkPartitionedDataSet
    from vtkmodules.vtkIOHDF import vtkHDFWriter

    from polydg_mpi.mesh.kinds import FACES

    whole, writer = vtkPartitionedDataSet(), vtkHDFWriter()
    for k, nodes in enumerate(samples.BRICKS):
        cell = [6, *np.ravel([(4, *face) for face in FACES["hexahedron"]])] if k in polyhedra else range(8)
        part = pyvista.UnstructuredGrid([len(cell), *cell], [42 if k in polyhedra else 12], samples.POINTS[nodes])
        part.cell_data["material"] = [k + 3]
        whole.SetPartition(k, part)
    writer.SetInputData(whole)
    writer.SetFileName(str(tmp_path / "a.vtkhdf"))
    writer.Write()
    mesh, notices = read(tmp_path / "a.vtkhdf")
    np.testing.assert_allclose([volume_of(mesh, 3), volume_of(mesh, 4)], [0.5, 0.75])
    assert not notices


def test_med_groups(tmp_path):
    blocks, tags = [("tetra", CELLS), ("triangle", LEFT)], [-MATERIALS, np.array([-3, -3])]
    mesh = meshio.Mesh(POINTS, blocks, cell_data={"cell_tags": tags})
    mesh.cell_tags = {-1: ["soft", "both"], -2: ["hard", "both"], -3: ["left"]}
    mesh.write(tmp_path / "a.med")
    mesh = read(tmp_path / "a.med")[0]
    assert_cube(mesh, "soft", "hard", "left")
    assert volume_of(mesh, "both") == pytest.approx(1)


def test_names_and_periodic_pairs_that_meshio_drops(tmp_path):
    assert (samples.corners_of(read(cubes.write(tmp_path, "named.su2"))[0], "left")[..., 0] == 0).all()
    assert "periodic pairs are not used" in read(cubes.write(tmp_path, "netgen.vol"))[1]


@pytest.mark.parametrize(
    ("name", "edit", "cause"),
    [
        ("meshio.tec", lambda text: text + text[text.index("ZONE") :], "several zones"),
        ("meshio.bdf", lambda text: text.replace("ENDDATA", "INCLUDE 'b.bdf'\nENDDATA"), "INCLUDE"),
        ("meshio.bdf", lambda text: text.replace("ENDDATA", "GRID,13,2,0.,0.,0.\nENDDATA"), "local coordinate"),
        ("meshio.bdf", lambda _: "BEGIN BULK\n", "ends too early"),
        (
            "carp.pts",
            lambda text: text.replace("12", "13", 1),
            "carp.pts:1: the header counts 13 rows of nodes, but 12",
        ),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, name, edit, cause):
    path = cubes.write(tmp_path, name)
    with pytest.raises(InputError, match=cause):
        read(saved(path, edit(path.read_text())))


def test_an_hdf5_file_without_a_mesh(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Mesh/mesh/geometry"] = POINTS
    with pytest.raises(InputError, match=r"name the \.xdmf"):
        read(tmp_path / "a.h5")
