"""Public meshes against their published facts, and writing and reading back."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polydg_mpi.errors import InputError
from polydg_mpi.io.meshes import read_mesh, write_mesh
from polydg_mpi.mesh.agglomerate import agglomerate
from polydg_mpi.mesh.generators import box
from polydg_mpi.mesh.quality import describe
from tests.mesh.specimens import UNIT_BOXES
from tests.support import shared

EMILIA = {1: 939, 2: 1755, 3: 227, 4: 12, 5: 194, 6: 1288, 7: 455}
# File → cells of each material, and faces of each tag. Where the file gives names, they are the keys.
PUBLIC = {
    "BrainCoronalHoles.vtu": ({1: 8597}, {}),
    "UCSD_heart_decimated_173nodes.node": ({1: 610}, {}),
    "beams.msh": ({2: 851, "all": 851}, {1: 8, "fixed": 8}),
    "square_bin_physnames.msh": ({9: 242, "interior": 242}, {5: 10, 6: 10, 7: 10, 8: 10, "bottom": 10, "top": 10}),
    "tagged_gmsh4.msh": ({8: 80, "all": 80}, {6: 8, 7: 8, "tagged": 8, "test": 8}),
    "3D_3.msh": ({1: 384}, {}),
    "pyr_tet.msh": ({1: 210}, {1: 24}),
    "quadratic_sphere_tet.msh": ({1: 722}, {}),
    "blockcylinder-50.exo": ({10: 56}, {100: 64, 101: 24, 200: 14, 201: 14, "InnerBoundary": 24}),
    "polyhedron2pieces.vtu": ({1: 4}, {}),
    "MeshEmilia.vtk": (EMILIA, {}),
    "matrix_fiber_rand.vtk": ({1: 39, 2: 50, 3: 87, 4: 10, 5: 84, 6: 82, 7: 251}, {}),
    "create_unit_cube_tetra.xdmf": ({1: 252}, {}),
    "cylinder_in_box.mesh": ({444: 869, 555: 2475}, {}),
    "beam-tet.mesh": ({1: 24, 2: 24}, {1: 2, 2: 2, 3: 64}),
    "abaqus_tet.inp": ({"MAT1": 9, "MAT2": 5, "EB1": 14}, {1: 6, "NS1": 6}),
    "circle-grid.inp": ({0: 20}, {}),
    "UnitSquare_30_el.mat": ({1: 30}, {2: 5, 3: 5, 4: 5, 5: 5}),
    "DataTestDCLap_250_el.mat": ({1: 250}, {2: 58}),
    "MeshEmilia.mat": (EMILIA, {8: 77, 9: 25, 10: 385, 11: 31}),
    "brain_gm_wm.vtu": ({5: 96818, 6: 48573}, {}),
    "biv_mesh115.msh": ({1: 29602}, {10: 497, 20: 1438, 30: 1377, 40: 2680}),
}
SUFFIXES = [".mesh", ".vtu", ".vtk", ".msh", ".ucd"]


@pytest.mark.parametrize("name", PUBLIC)
def test_public_meshes(name):
    volumes = json.loads(shared("meshes/volumes.json").read_text())
    assert volumes.keys() == PUBLIC.keys()
    mesh, (materials, boundaries) = read_mesh(shared(f"meshes/{name}")), PUBLIC[name]
    facts = describe(mesh)
    assert facts["volume"] == pytest.approx(volumes[name], rel=1e-7)
    assert {tag: np.isin(mesh.materials, mesh.material_groups.get(tag, tag)).sum() for tag in materials} == materials
    assert {tag: facts["boundaries"][str(mesh.boundary_names.get(tag, tag))] for tag in boundaries} == boundaries
    assert set(mesh.facet_tags) == {tag for tag in boundaries if isinstance(tag, int)}


def test_lymph3d_polyhedra():
    facts = describe(read_mesh(shared("lymph3d/mesh_poly_10.mesh")))
    assert (facts["cells"], facts["elements"]) == (48, 10)
    assert facts["boundaries"] == dict.fromkeys("234567", 8)


def facts_of(mesh):
    """All that a mesh says of each simplex and facet, in an order of its own."""
    cells, arrays = mesh.cell_of, mesh.cell_data
    columns = [mesh.simplices, mesh.materials[cells], mesh.elements[cells], *(arrays[k][cells] for k in sorted(arrays))]
    tables = np.column_stack(columns), np.column_stack([mesh.tagged_facets, mesh.facet_tags])
    labels = mesh.material_groups, mesh.boundary_names, {name: values.dtype.kind for name, values in arrays.items()}
    return mesh.points.tolist(), *(sorted(table.tolist()) for table in tables), *labels


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kind", UNIT_BOXES)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32), name=st.text(min_size=1) | st.just("<a b='é'>&\"#,\n$End"))
def test_what_is_written_is_read_back_exactly(tmp_path_factory, kind, suffix, seed, name):
    mesh, random = UNIT_BOXES[kind](), np.random.default_rng(seed)
    count = mesh.n_cells
    mesh = mesh.with_labels(
        materials=random.choice([-4, 0, 1, 70000], count),
        elements=np.unique(random.integers(count, size=count), return_inverse=True)[1],
        material_groups={name: (0, 1), 9: (-4,)},
        boundary_names={name: int(mesh.facet_tags[0])},
        cell_data={"fibre direction": random.normal(size=(count, 3)), "layer": random.integers(9, size=count)},
    )
    mesh = replace(mesh, points=mesh.points * 2.0 ** random.integers(-30, 30))
    path = tmp_path_factory.mktemp("written") / f"a{suffix}"
    write_mesh(mesh, path)
    loaded = read_mesh(path)
    assert facts_of(loaded) == facts_of(mesh)
    if suffix in (".vtu", ".vtk") or not kind.startswith("poly"):
        assert np.array_equal(loaded.cell_of, mesh.cell_of)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_agglomeration_is_loaded_again_exactly(tmp_path, suffix):
    mesh = agglomerate(box([3, 3, 3]), 11)
    write_mesh(mesh, tmp_path / f"a{suffix}")
    loaded = read_mesh(tmp_path / f"a{suffix}")
    for name in ("points", "simplices", "elements", "materials", "tagged_facets", "facet_tags"):
        assert np.array_equal(getattr(loaded, name), getattr(mesh, name))


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
@pytest.mark.parametrize("kind", UNIT_BOXES)
def test_vtk_finds_our_cells_the_right_way_round(tmp_path, kind, suffix):
    pyvista, mesh = pytest.importorskip("pyvista"), UNIT_BOXES[kind]()
    write_mesh(mesh, tmp_path / f"a{suffix}")
    sizes = pyvista.read(tmp_path / f"a{suffix}").compute_cell_sizes()["Volume" if mesh.dimension == 3 else "Area"]
    np.testing.assert_allclose(sizes[: mesh.n_cells], np.bincount(mesh.cell_of, mesh.volumes), rtol=1e-5)


def test_options(tmp_path):
    write_mesh(box([1, 1]), tmp_path / "a.mesh")
    mesh = read_mesh(tmp_path / "a.mesh", scale=3, refine=2)
    assert (mesh.n_elements, mesh.volumes.sum()) == (32, 9)
    for options in ({"scale": 0}, {"scale": np.nan}, {"merge": -1}, {"refine": -1}, {"refine": 40}):
        with pytest.raises(InputError):
            read_mesh(tmp_path / "a.mesh", **options)


def test_paths_that_will_not_do(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_mesh(tmp_path / "a.mesh")
    with pytest.raises(InputError, match="folder"):
        read_mesh(tmp_path)
    with pytest.raises(InputError, match=r"\.vtu"):
        write_mesh(box([1, 1]), tmp_path / "a.stl")
