"""Each reader on files that the package did not write."""

import gzip
import tracemalloc

import numpy as np
import pytest

from polydg_mpi.errors import InputError
from tests.io.formats import samples
from tests.io.formats.samples import BRICKS, INLET, POINTS, TEXTS, assert_bricks, corners_of, read, volume_of
from tests.mesh.specimens import CUBE

FACES = BRICKS[1][np.array([(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)])]


@pytest.fixture
def load(tmp_path):
    def load(content, name="mesh", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / name, **options)

    return load


@pytest.mark.parametrize("name", TEXTS)
def test_the_format_is_told_by_content_alone(load, name):
    assert_bricks(load(TEXTS[name])[0], *samples.tags_in(name))


@pytest.mark.parametrize("name", ["gmsh22.msh", "gmsh40.msh", "gmsh41.msh", "mfem.mesh"])
def test_names(load, name):
    assert_bricks(load(TEXTS[name])[0], "soft", "hard", "inlet")


def test_gzip(load):
    assert_bricks(load(gzip.compress(TEXTS["medit.mesh"].encode()))[0])


@pytest.mark.parametrize("order", "<>")
def test_binary_gmsh_is_not_taken_for_wide_text(load, order):
    assert_bricks(load(samples.gmsh_binary(order))[0], "soft", "hard", "inlet")


def test_gmsh_groups_may_overlap(load):
    repeated = TEXTS["gmsh22.msh"].replace("$Elements\n3", "$Elements\n5\n8 3 2 9 1 1 2 3 4\n9 5 2 6 1 1 5 6 2 4 8 7 3")
    shared = TEXTS["gmsh41.msh"].replace("1 1 1 7 0", "1 1 2 7 9 0").replace("1 1 1 3 0", "1 1 2 3 6 0")
    for text in (repeated, shared):
        mesh = load(text)[0]
        assert_bricks(mesh)
        assert_bricks(mesh, soft=6, inlet=9)


def test_a_name_that_two_face_tags_share_covers_both(load):
    text = TEXTS["gmsh22.msh"].replace("$Elements\n3", "$Elements\n4\n8 3 2 9 2 9 10 11 12")
    mesh = load(text.replace("$PhysicalNames\n3", '$PhysicalNames\n4\n2 9 "inlet"'))[0]
    assert_bricks(mesh)
    assert np.unique(corners_of(mesh, "inlet")[..., 0]).tolist() == [0, 1.25]


def test_gmsh_save_all(load):
    mesh, notices = load(TEXTS["gmsh41.msh"].replace("1 1 1 4 0", "1 1 0 0"))
    assert_bricks(mesh, hard=0)
    assert "1 of 2 cells are in no group" in notices
    lost = TEXTS["gmsh22.msh"].replace(" 2 7 1 ", " 2 0 1 ").replace("5 2 3 1", "5 2 0 1").replace("5 2 4 2", "5 2 0 2")
    assert "Mesh.SaveAll" in load(lost)[1]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *[("a.vtu", {"compression": kind}) for kind in (None, "zlib", "lzma")],
        ("a.vtk", {}),
        ("a.vtk", {"file_format": "vtk42"}),
        *[("a.xdmf", {"data_format": kind}) for kind in ("HDF", "XML", "Binary")],
        ("a.meshb", {}),
        ("a.msh", {"file_format": "gmsh22"}),
    ],
)
def test_files_from_meshio(tmp_path, monkeypatch, name, options):
    meshio = pytest.importorskip("meshio")
    tags = {"gmsh:physical": [np.array([3, 4]), np.array([7])]}
    if name == "a.msh":
        tags["gmsh:geometrical"] = tags["gmsh:physical"]
    (tmp_path / "folder").mkdir()
    monkeypatch.chdir(tmp_path)
    meshio.Mesh(POINTS, [("hexahedron", BRICKS), ("quad", INLET[None])], cell_data=tags).write(
        f"folder/{name}", **options
    )
    assert_bricks(read(f"folder/{name}")[0])


@pytest.fixture
def grid():
    pyvista = pytest.importorskip("pyvista")
    stream = [8, *BRICKS[0], 4, *INLET, 31, 6, *np.insert(FACES, 0, 4, axis=1).ravel()]
    grid = pyvista.UnstructuredGrid(stream, [12, 9, 42], POINTS)
    grid.cell_data["zone"] = [3, 7, 4]
    grid.cell_data["label"] = ["a b", "", "c"]
    grid.cell_data["fibre direction"] = np.eye(3)
    grid.point_data["height"] = POINTS[:, 2]
    return grid


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ["a.vtk", "a.vtu"])
def test_files_from_vtk(tmp_path, grid, name, binary):
    grid.save(tmp_path / name, binary=binary)
    mesh = read(tmp_path / name)[0]
    assert_bricks(mesh)
    assert mesh.cell_data["fibre direction"].tolist() == [[1, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize("compressor", range(4))
@pytest.mark.parametrize("base64", [False, True])
def test_appended_vtu(tmp_path, grid, compressor, base64):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(tmp_path / "a.vtu"))
    writer.SetEncodeAppendedData(base64)
    writer.SetCompressorType(compressor)
    writer.SetByteOrder(compressor % 2)
    writer.Write()
    assert_bricks(read(tmp_path / "a.vtu")[0])


def test_pieces_in_several_files_are_joined(load, tmp_path, grid):
    grid.extract_cells([0, 1]).save(tmp_path / "a.vtu")
    grid.extract_cells([2]).save(tmp_path / "b.vtu")
    index = '<VTKFile type="PUnstructuredGrid"><P><Piece Source="a.vtu"/><Piece Source="b.vtu"/></P></VTKFile>'
    mesh, notices = load(index)
    assert "MERGE" not in notices
    assert_bricks(mesh)
    assert len(mesh.points) == 12


def test_polygonal_data(load, tmp_path):
    mesh = load(
        "# vtk DataFile Version 2.0\nfrom lymph\nASCII\n\nDATASET POLYDATA\nPOINTS 5 float\n0 0 0\r\n1 0 0\r\n"
        "1 1 0\r\n0 1 0\r\n2 0 0\r\n\nPOLYGONS 2 9\n4 0 1 2 3 \n3 1 4 2 \nCELL_DATA 2\nSCALARS POLYHEDRA int 1\n"
        "LOOKUP_TABLE default 5  6 "
    )[0]
    assert (volume_of(mesh, 5), volume_of(mesh, 6)) == (1, 0.5)
    pytest.importorskip("pyvista").Plane(i_size=2, j_size=3).save(tmp_path / "a.vtp")
    assert read(tmp_path / "a.vtp")[0].volumes.sum() == pytest.approx(6)


def test_mixed_xdmf_with_a_polyhedron(load):
    stream = [9, *BRICKS[0], 5, *INLET, 16, 6, *np.insert(FACES, 0, 4, axis=1).ravel()]
    cells, points = (" ".join(map(str, np.ravel(values))) for values in (stream, POINTS))
    text = f"""<Xdmf><Domain><Grid><Topology Type="Mixed"><DataItem DataType="Int">{cells}</DataItem></Topology>
    <Geometry><DataItem>{points}</DataItem></Geometry>
    <Attribute Center="Cell"><DataItem DataType="Int">3 7 4</DataItem></Attribute></Grid></Domain></Xdmf>"""
    assert_bricks(load(text)[0])


def test_structured_vtk(load):
    head = "# vtk DataFile Version 2.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nSPACING 0.5 3 1\n"
    mesh = load(head + "ORIGIN 0 0 0\nCELL_DATA 2\nSCALARS m int\nLOOKUP_TABLE default\n5 6\n")[0]
    assert (mesh.dimension, volume_of(mesh, 6)) == (2, 1.5)
    assert mesh.points[mesh.simplices[mesh.materials[mesh.cell_of] == 6], 0].min() == 0.5


def test_tags_may_be_negative_or_fractions(load):
    text = TEXTS["grid.vtu"].replace('"Int32" Name="zone"', '"Float64" Name="zone"')
    assert_bricks(load(text.replace(">3 4 7<", ">-3.0 0 7<"))[0], soft=-3, hard=0)
    mesh, notices = load(text.replace(">3 4 7<", ">0.5 0.25 7<"), tag_field="zone")
    assert_bricks(mesh, soft="0.5", hard="0.25", inlet=3)
    assert "0.25 is 1" in notices


def test_the_choice_between_arrays_is_left_to_the_user(load):
    other = '<DataArray type="Int32" Name="layer">8 9 1</DataArray></CellData>'
    text = TEXTS["grid.vtu"].replace("</CellData>", other)
    mesh, notices = load(text)
    assert mesh.materials.tolist() == [1, 1]
    assert "TAGFIELD" in notices
    assert_bricks(load(text, tag_field="Layer")[0], 8, 9, 1)
    with pytest.raises(InputError, match="It has: zone, layer"):
        load(text, tag_field="tissue")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_exodus(tmp_path, form):
    samples.write_exodus(tmp_path / "a.e", form)
    mesh = read(tmp_path / "a.e")[0]
    assert_bricks(mesh)
    assert_bricks(mesh, "soft", "hard", "inlet")


def test_exodus_polyhedra_node_sets_and_variables(tmp_path):
    polyhedron = {"facconn2": np.arange(1, 7), "ebepecnt2": [6], "fbconn1": FACES.ravel() + 1, "fbepecnt1": [4] * 6}
    names = np.array(["f_x", "f_y", "f_z"], "S9")[:, None].view("S1")
    values = {f"vals_elem_var{k}eb{block}": [[0.0], [10.0 * block + k]] for k in (1, 2, 3) for block in (1, 2)}
    arrays = {**polyhedron, **values, "name_elem_var": names, "node_ns1": [9, 10, 11, 12], "ns_prop1": [20]}
    samples.write_exodus(tmp_path / "a.e", blocks=[(3, "", "HEX", BRICKS[:1])], **arrays)
    mesh = read(tmp_path / "a.e")[0]
    assert_bricks(mesh, hard=2)
    assert corners_of(mesh, 20)[..., 0].tolist() == [[1.25] * 3] * 2
    assert mesh.cell_data["f"].tolist() == [[11, 12, 13], [21, 22, 23]]


# A cell's corners in the cube; its type, and the corners of each side as the program's manual numbers them.
EXODUS_SIDES = [
    ([0, 1, 3, 4], "TETRA4", "124 234 143 132"),
    ([0, 1, 3, 4, 5, 7], "WEDGE6", "1254 2365 1463 132 456"),
    ([0, 1, 2, 3, 4], "PYRAMID5", "125 235 345 415 1432"),
    (range(8), "HEX8", "1265 2376 3487 1584 1432 5678"),
    (range(4), "QUAD4", "12 23 34 41"),
    (range(3), "TRI3", "12 23 31"),
]
ABAQUS_SIDES = [
    ([0, 1, 3, 4], "C3D4", "123 142 243 341"),
    ([0, 1, 3, 4, 5, 7], "C3D6", "123 465 1452 2563 3641"),
    (range(8), "DC3D8", "1234 5876 1562 2673 3784 4851"),
    (range(4), "CPS4R", "12 23 34 41"),
]


def assert_sides(mesh, sides):
    for k, corners in enumerate(sides.split(), 1):
        nodes = mesh.tagged_facets[mesh.facet_tags == mesh.boundary_names[f"side{k}"]]
        assert set(nodes.ravel() + 1) == set(map(int, corners))


@pytest.mark.parametrize(("corners", "kind", "sides"), EXODUS_SIDES)
def test_exodus_side_numbers(tmp_path, corners, kind, sides):
    sets = [(k, f"side{k}", [1], [k]) for k in range(1, len(sides.split()) + 1)]
    samples.write_exodus(tmp_path / "a.e", "NETCDF4", CUBE[corners], [(1, "", kind, [range(len(corners))])], sets)
    assert_sides(read(tmp_path / "a.e")[0], sides)


def test_the_sides_of_an_exodus_polyhedron_are_its_faces_in_order(tmp_path):
    polyhedron = {"facconn2": [3, 6, 5, 4, 2, 1], "ebepecnt2": [6], "fbconn1": FACES.ravel() + 1, "fbepecnt1": [4] * 6}
    samples.write_exodus(
        tmp_path / "a.e", "NETCDF4", POINTS, [(3, "", "HEX", BRICKS[:1])], [(7, "", [2], [4])], **polyhedron
    )
    assert corners_of(read(tmp_path / "a.e")[0], 7)[..., 0].tolist() == [[1.25] * 3] * 2


@pytest.mark.parametrize(
    ("name", "value", "cells"),
    [("vtkGhostType", 1, 1), ("vtkGhostType", 32, 1), ("vtkGhostType", 16, 2), ("vtkGhostLevels", 2, 1)],
)
def test_cells_that_vtk_does_not_show_are_left_out(load, name, value, cells):
    ghosts = f'<DataArray type="UInt8" Name="{name}">0 {value} 0</DataArray></CellData>'
    assert load(TEXTS["grid.vtu"].replace("</CellData>", ghosts))[0].materials.tolist() == [3, 4][:cells]


@pytest.mark.parametrize(("corners", "kind", "sides"), ABAQUS_SIDES)
def test_abaqus_side_numbers(load, corners, kind, sides):
    text = "*NODE\n" + "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(CUBE[corners], 1))
    text += f"*ELEMENT, TYPE={kind}\n1, " + ", ".join(map(str, range(1, len(corners) + 1)))
    text += "".join(f"\n*SURFACE, NAME=side{k}\n1, S{k}" for k in range(1, len(sides.split()) + 1))
    assert_sides(load(text)[0], sides)


def test_abaqus_assembly_with_an_included_file(load, tmp_path):
    (tmp_path / "nodes.inp").write_text("10, 0., 0.\n20, 2., 0.\n30, 0., 1.\n")
    mesh = load(
        "*Heading\n*Part, name=P\n*Node, input=nodes.inp\n*Element, type=CPS3, elset=E\n1, 10, 20,\n30\n"
        "*Solid Section, elset=E, material=Steel\n*End Part\n*Assembly, name=A\n*Instance, name=P-1, part=P\n"
        "*End Instance\n*Instance, name=P-2, part=P\n5., 0., 0.\n5., 0., 0., 5., 0., 1., 90.\n*End Instance\n"
        "*Nset, nset=Fixed, instance=P-2\n10, 20\n*End Assembly\n"
    )[0]
    assert volume_of(mesh, "Steel") == pytest.approx(2)
    np.testing.assert_allclose(corners_of(mesh, "Fixed"), [[(5, 0), (5, 2)]], atol=1e-14)


def test_an_abaqus_file_cannot_include_itself(load):
    with pytest.raises(InputError, match="includes itself"):
        load("*INCLUDE, INPUT=mesh\n")


@pytest.mark.parametrize("first", [0, 1])
def test_tetgen(load, tmp_path, first):
    a, b, c, d = range(first, first + 4)
    (tmp_path / "a.1.ele").write_text(f"1 4 1\n{a} {a} {b} {c} {d} -2.0\n# Generated\n")
    (tmp_path / "a.1.face").write_text(f"2 1\n{a} {a} {b} {c} 5\n{b} {a} {b} {d} 0\n")
    mesh = load(f"# nodes\n4 3 0 0\n{a} 0 0 0\n{b} 3 0 0\n{c} 0 2 0\n{d} 0 0 1\n", "a.1.node")[0]
    assert (volume_of(mesh, -2), mesh.facet_tags.tolist()) == (1, [5])
    assert (corners_of(mesh, 5)[..., 2] == 0).all()
    (tmp_path / "a.1.ele").unlink()
    with pytest.raises(InputError, match=r"needs a\.1\.ele"):
        read(tmp_path / "a.1.node")


def test_mfem_refinement_tree(load):
    mesh, notices = load(
        "MFEM NC mesh v1.0\ndimension\n2\nelements\n4\n0 1 3 0 0 1 4 3\n-1 2 3 2 2 3\n0 2 3 0 1 2 7 6\n"
        "0 3 3 0 6 7 5 4\nboundary\n1\n9 1 2 7\nvertex_parents\n2\n6 1 4\n7 2 5\n"
        "coordinates\n6\n2\n0 0\n1 0\n3 0\n0 1\n1 1\n3 1\nmfem_mesh_end\n"
    )
    assert [volume_of(mesh, tag) for tag in (1, 2, 3)] == [1, 1, 1]
    assert corners_of(mesh, 9).tolist() == [[[3, 0], [3, 0.5]]]
    assert "joined" in notices


def test_second_order_cells_are_read_by_their_corners(load):
    mesh, notices = load(
        "MFEM mesh v1.0\ndimension\n2\nelements\n1\n1 2 0 1 2\nboundary\n0\nvertices\n3\nnodes\nFiniteElementSpace\n"
        "FiniteElementCollection: H1_2D_P2\nVDim: 2\nOrdering: 0\n0 2 0 1 1.2 0\n0 0 1 0 0.7 0.5\n"
    )
    assert (mesh.volumes.sum(), len(mesh.points)) == (1, 3)
    assert "by their corners" in notices


def test_lymph(tmp_path):
    samples.write_lymph(tmp_path / "a.mat")
    mesh = read(tmp_path / "a.mat")[0]
    assert (volume_of(mesh, 1), volume_of(mesh, 2)) == (1, 0.5)
    assert corners_of(mesh, 5).tolist() == [[[0, 0], [0, 1]]]


@pytest.mark.parametrize(
    ("name", "count"),
    [
        *[(name, "12 3 0") for name in ("lymph3d.mesh", "ucd.inp")],
        *[(name, "\n12\n") for name in ("gmsh22.msh", "medit.mesh", "mfem.mesh")],
        *[("gmsh41.msh", "0 12\n"), ("legacy.vtk", "POINTS 12"), ("grid.vtu", '="12"'), ("fenics.xdmf", '"12 3')],
    ],
)
def test_a_billion_claimed_nodes_take_no_memory(load, name, count):
    load(TEXTS[name])
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"[13],?000,?000,?000"):
            load(TEXTS[name].replace(count, count.replace("12", "1000000000"), 1))
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("solid part\nfacet normal 0 0 1\n", "not a mesh in a known format"),
        ("3 1 0 0 0\n1 0 0 0\n2 1 0 1\n3 0 1 1\n1 1 tria 1 2 3\n", "surface in space"),
        (TEXTS["ucd.inp"].replace("hex 1 ", "hex 99 "), "cell 1 .* uses node 99"),
        (TEXTS["ucd.inp"].replace("5 0.5", "5 nan"), "node 5 has the coordinates"),
        (TEXTS["ucd.inp"].replace("12 3 0", "12 2 0"), "counts 2 records"),
        (TEXTS["grid.vtu"].replace("<VTKFile", '<!DOCTYPE a [<!ENTITY b "c">]><VTKFile'), "entities"),
    ],
)
def test_faults_are_named(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content)
