"""What the formats' own documents say: scopes, pieces, metadata, and what Gmsh reads back."""

from dataclasses import replace

import numpy as np
import pytest

from polydg_mpi.io.meshes import write_mesh
from polydg_mpi.mesh.generators import box
from tests.io.formats.samples import TEXTS, VARIANTS, corners_of, read, volume_of


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "mesh").write_text(text)
        return read(tmp_path / "mesh")

    return load


# Two cells, of the areas 1 and 2.
BAR = "*Node\n1,0,0\n2,1,0\n3,3,0\n4,0,1\n5,1,1\n6,3,1\n*Element, type=DC2D4\n1, 1,2,5,4\n2, 2,3,6,5\n"
OWN = "*Elset, elset=Set-1\n1, 2\n*Nset, nset=End\n1, 4\n*Surface, name=Top\n1, S3\n"


def assembly(parts, sets=""):
    """An instance of each of the parts, at the heights 0, 5, and so on."""
    text = "".join(f"*Part, name={part}\n{BAR}{OWN}*End Part\n" for part in dict.fromkeys(parts)) + "*Assembly\n"
    for k, part in enumerate(parts):
        text += f"*Instance, name={part}-{k + 1}, part={part}\n0, {5 * k}\n*End Instance\n"
    return f"{text}{sets}*End Assembly\n"


def middle(mesh, name):
    return corners_of(mesh, name).mean(axis=1).tolist()


def test_an_abaqus_name_is_local_to_its_scope(load):
    sets = "*Elset, elset=Set-1, instance=Bar-1\n2\n*Nset, nset=END\nBar-1.3, Bar-1.6\n*Surface, name=Top\nSet-1, S3\n"
    mesh, notices = load(assembly(["Bar"], sets))
    assert (volume_of(mesh, "Set-1"), volume_of(mesh, "Bar-1.Set-1")) == (2, 3)
    assert (middle(mesh, "END"), middle(mesh, "Bar-1.End")) == ([[3, 0.5]], [[0, 0.5]])
    assert (middle(mesh, "Top"), middle(mesh, "Bar-1.Top")) == ([[2, 1]], [[0.5, 1]])
    assert "Bar-1.Set-1" in notices


def test_an_abaqus_name_of_one_scope_needs_no_prefix(load):
    mesh, notices = load(assembly(["Bar"]))
    assert mesh.material_groups["Set-1"] == mesh.material_groups["Bar-1.Set-1"] == (1,)
    assert middle(mesh, "End") == middle(mesh, "Bar-1.End") == [[0, 0.5]]
    assert middle(mesh, "Top") == middle(mesh, "Bar-1.Top") == [[0.5, 1]]
    assert notices == ""


def test_abaqus_sets_are_joined_over_one_part_only(load):
    mesh, notices = load(assembly(["Bar", "Bar"]))
    assert (volume_of(mesh, "Set-1"), volume_of(mesh, "Bar-2.Set-1")) == (6, 3) and "all instances" in notices
    mesh, notices = load(assembly(["Bar", "Rod"]))
    assert not {"Set-1", "End", "Top"} & {*mesh.material_groups, *mesh.boundary_names}
    assert middle(mesh, "Rod-2.End") == [[0, 5.5]] and "Bar-1.Set-1, Rod-2.Set-1" in notices


def test_an_abaqus_set_that_a_surface_names_stays_a_set(load):
    sets = "*Elset, elset=Cap\n2\n*Elset, elset=Core\n1\n*Elset, elset=_In_S4\n1\n*Nset, nset=Core\n1, 2\n"
    surfaces = "*Surface, name=Out\nCap, S2\n*Surface, name=In\n_In_S4, S4\n*Surface, name=Low, type=NODE\nCore\n"
    mesh = load(BAR + sets + surfaces)[0]
    assert {name: volume_of(mesh, name) for name in mesh.material_groups} == {"Core": 1, "Cap": 2}
    assert (middle(mesh, "Out"), middle(mesh, "In")) == ([[3, 0.5]], [[0, 0.5]])


def test_abaqus_materials_in_any_letter_case_and_an_empty_include(load, tmp_path):
    (tmp_path / "sets.inp").touch()
    sections = "*Solid Section, elset=1, material=Steel\n*Solid Section, elset=2, material=STEEL\n"
    mesh, notices = load(f"{BAR}{sections}*Include, input=sets.inp\n")
    assert volume_of(mesh, "Steel") == 3 and "sets.inp, which line 13 of mesh includes, is empty" in notices


def squares(*corners):
    """The points and cells of unit squares. A third number keeps a square's right and left nodes apart from others'."""
    keys = [(x + i, y + j, own[0] if own else 0) for x, y, *own in corners for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
    nodes = list(dict.fromkeys(keys))
    return " ".join(f"{x} {y} 0" for x, y, _ in nodes), [nodes.index(key) for key in keys]


def vtu(*pieces, ids=()):
    text = ""
    for k, (points, cells) in enumerate(pieces):
        count = len(cells) // 4
        arrays = {"connectivity": cells, "offsets": range(4, 4 * count + 1, 4), "types": [9] * count}
        text += f'<Piece NumberOfPoints="{max(cells) + 1}" NumberOfCells="{count}">'
        if ids:
            text += f'<PointData GlobalIds="id"><DataArray type="Int64" Name="id">{ids[k]}</DataArray></PointData>'
        text += f'<Points><DataArray type="Float32">{points}</DataArray></Points><Cells>'
        for name, values in arrays.items():
            text += f'<DataArray type="Int32" Name="{name}">{" ".join(map(str, values))}</DataArray>'
        text += "</Cells></Piece>"
    return f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{text}</UnstructuredGrid></VTKFile>'


def test_pieces_are_joined(load):
    mesh, notices = load(vtu(*(squares(corner) for corner in ((0, 0), (1, 0), (0, 1), (1, 1)))))
    assert (len(mesh.points), notices) == (9, "")


def test_a_crack_stays_where_it_runs_through_pieces(load):
    mesh, notices = load(vtu(squares((0, 0), (0, 1, 1)), squares((1, 1, 1), (1, 0))))
    assert len(mesh.points) == 12 and "crack" in notices
    assert len(load(vtu(squares((0, 0), (1, 0, 1)), squares((2, 0))))[0].points) == 10


@pytest.mark.parametrize(("ids", "count"), [("1 4 5 2", 6), ("6 4 5 7", 8)])
def test_global_ids_decide_between_pieces(load, ids, count):
    assert len(load(vtu(squares((0, 0)), squares((1, 0)), ids=("0 1 2 3", ids)))[0].points) == count


@pytest.mark.parametrize("bases", [(0, 0), (1, 1), (0, 1)])
def test_xdmf_pieces_are_joined(load, bases):
    grids = "".join(
        f'<Grid><Topology Type="Quadrilateral" BaseOffset="{base}"><DataItem Dimensions="1 4">'
        f"{base} {base + 1} {base + 2} {base + 3}</DataItem></Topology>"
        f"<Geometry><DataItem>{squares((x, 0))[0]}</DataItem></Geometry></Grid>"
        for x, base in enumerate(bases)
    )
    mesh, notices = load(f'<Xdmf><Domain><Grid CollectionType="Spatial">{grids}</Grid></Domain></Xdmf>')
    assert (len(mesh.points), mesh.volumes.sum(), notices) == (6, 2, "")


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("named", [(0, 2), (0,), (2,), (0, 1, 2)])
def test_vtk_components_need_no_names(tmp_path, binary, named):
    pyvista = pytest.importorskip("pyvista")
    grid = pyvista.ImageData(dimensions=(3, 2, 2)).cast_to_unstructured_grid()
    grid.cell_data["fibres"], grid.cell_data["material"] = np.eye(3)[:2], [3, 4]
    for array in (grid.GetCellData().GetArray("fibres"), grid.GetPoints().GetData()):
        array.GetRange(-1)  # this is then stored among the metadata
        for k in named:
            array.SetComponentName(k, f"part {k}")
    grid.save(tmp_path / "a.vtk", binary=binary)
    mesh = read(tmp_path / "a.vtk")[0]
    assert (mesh.cell_data["fibres"].tolist(), mesh.materials.tolist()) == ([[1, 0, 0], [0, 1, 0]], [3, 4])


def test_an_array_may_follow_an_unnamed_component(load):
    assert load(VARIANTS["metadata.vtk"]["metadata.vtk"].decode())[0].cell_data["fibres"].shape == (2, 3)


def gmsh_data(strings, rows):
    return f"$ElementData\n{len(strings)}\n" + "\n".join(
        [*strings, f"1\n0\n3\n0\n1\n{len(rows)}", *rows, "$EndElementData\n"]
    )


def test_gmsh_data_have_one_string_tag_and_keep_their_type(tmp_path):
    data = {"zone": np.arange(4), "size": np.arange(4.0)}
    write_mesh(replace(box((2, 1)), elements=np.array([0, 0, 1, 1]), cell_data=data), tmp_path / "a.msh")
    text, mesh = (tmp_path / "a.msh").read_text(), read(tmp_path / "a.msh")[0]
    assert text.count("$ElementData\n") == text.count("$ElementData\n1\n") == 3  # a second one names an interpolation
    assert mesh.elements.tolist() == [0, 0, 1, 1]
    assert {name: values.dtype.kind for name, values in mesh.cell_data.items()} == {"zone": "i", "size": "f"}


def test_gmsh_data_with_the_string_tag_integer_are_read(load):
    data = "".join(gmsh_data([name, '"integer"'], ["1 0", "2 5", "3 5"]) for name in ('"zone"', '"element"'))
    mesh = load(TEXTS["gmsh22.msh"] + data + '$PolydgNames\n{"materials": [], "boundaries": {}}\n$EndPolydgNames\n')[0]
    assert (mesh.n_cells, mesh.n_elements, mesh.cell_data["zone"].dtype.kind) == (2, 1, "i")


def test_a_gmsh_view_may_come_in_partitions(load):
    mesh = load(TEXTS["gmsh22.msh"] + gmsh_data(['"k"'], ["2 0.5"]) + gmsh_data(['"k"'], ["3 1.5"]))[0]
    assert mesh.cell_data["k"].tolist() == [0.5, 1.5]
