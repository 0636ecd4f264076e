from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from polydg_mpi.errors import InputError
from polydg_mpi.io.meshes import read_mesh
from polydg_mpi.mesh.agglomerate import agglomerate
from polydg_mpi.mesh.generators import box, voronoi
from polydg_mpi.mesh.model import Mesh
from polydg_mpi.monitor import Monitor
from tests.support import python, shared


def count_pieces(mesh, labels):
    """How many sets of cells with one (cell,) label hang together through facets. Found from the nodes alone."""
    corners = mesh.dimension + 1
    facets = np.concatenate([np.delete(mesh.simplices, k, axis=1) for k in range(corners)])
    order = np.lexsort(facets.T)
    facets, cells = facets[order], np.tile(mesh.cell_of, corners)[order]
    joined = (facets[1:] == facets[:-1]).all(axis=1) & (labels[cells[1:]] == labels[cells[:-1]])
    links = coo_array((np.ones(joined.sum()), (cells[1:][joined], cells[:-1][joined])), (mesh.n_cells,) * 2)
    return connected_components(links, directed=False)[0]


def checked(mesh, count):
    """The agglomerated mesh, after checking all that is promised of any mesh."""
    monitor = Monitor()
    joined = agglomerate(mesh, count, monitor=monitor)
    pieces = count_pieces(mesh, mesh.materials)
    expected = max(min(count, mesh.n_cells), pieces)
    assert np.array_equal(np.unique(joined.elements), np.arange(expected))
    assert count_pieces(mesh, joined.elements) == expected
    assert len(set(zip(joined.elements.tolist(), mesh.materials.tolist()))) == expected
    assert len(monitor.notices) == (expected != count)
    assert all(f"{expected:,}" in notice and f"{count:,}" in notice for notice in monitor.notices)
    for name in ("points", "simplices", "cell_of", "materials", "tagged_facets", "facet_tags"):
        assert np.array_equal(getattr(joined, name), getattr(mesh, name))
    return joined


def sizes(mesh):
    """(element,) volumes, and diagonals of the bounding boxes."""
    elements, corners = mesh.elements[mesh.cell_of], mesh.points[mesh.simplices]
    low, high = np.full((2, mesh.n_elements, mesh.dimension), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(low, elements, corners.min(axis=1))
    np.maximum.at(high, elements, corners.max(axis=1))
    return np.bincount(elements, mesh.volumes), np.linalg.norm(high - low, axis=1)


@st.composite
def rough_meshes(draw):
    """Graded and stretched boxes with holes, whose materials are scattered and whose cells are in any order."""
    dimension = draw(st.sampled_from([2, 3]))
    whole = box(
        [draw(st.integers(1, 24 if dimension == 2 else 7)) for _ in range(dimension)], None, None, draw(st.booleans())
    )
    random = np.random.default_rng(draw(st.integers(0, 99)))
    kept = random.random(whole.n_cells) >= draw(st.sampled_from([0, 0.1, 0.4]))
    kept[0] = True
    rows = np.flatnonzero(kept[whole.cell_of])
    cell_of = random.permutation(kept.sum())[(np.cumsum(kept) - 1)[whole.cell_of[rows]]].astype(np.int32)
    order = np.argsort(cell_of, kind="stable")
    points = whole.points ** draw(st.sampled_from([1, 2, 6])) * draw(st.sampled_from([1e-6, 1, 1e6]))
    points[:, 0] *= draw(st.sampled_from([1, 1e3]))
    materials = np.where(random.random(kept.sum()) < draw(st.sampled_from([0, 0.05, 0.5])), -3, 7)
    cells = np.arange(len(materials), dtype=np.int32)
    return Mesh(
        points,
        whole.simplices[rows[order]],
        cell_of[order],
        materials,
        cells,
        whole.tagged_facets[:0],
        whole.facet_tags[:0],
    )


@settings(max_examples=150)
@given(rough_meshes(), st.sampled_from([0, 0.01, 0.05, 0.2, 0.45, 0.5, 0.7, 0.99, 1, 1.5]))
def test_elements_are_connected_of_one_material_and_as_many_as_asked(mesh, share):
    checked(mesh, max(1, int(share * mesh.n_cells)))


def test_every_count_is_met_in_silence(capfd):
    mesh = voronoi(40)
    for count in range(1, 43):
        checked(mesh, count)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("cells", "count"), [((60, 60), 100), ((20, 20, 20), 600)])
@pytest.mark.parametrize("grading", [1, 1.3])
def test_elements_are_compact_and_of_even_volume(cells, count, grading):
    mesh = box(cells)
    mesh = replace(mesh, points=mesh.points**grading)
    volumes, diagonals = sizes(checked(mesh, count))
    assert volumes.sum() == pytest.approx(1)
    assert 0.4 < count * volumes.min() <= count * volumes.max() < 1.8
    cube = mesh.dimension**0.5 * count ** (-1 / mesh.dimension)
    assert diagonals.mean() < 1.55 * cube
    assert diagonals.max() < 2.2 * cube


def test_materials_get_elements_in_proportion_to_their_volume():
    mesh = box((20, 20))
    materials = np.where(mesh.points[mesh.simplices, 0].mean(axis=1) < 0.25, 1, 2)
    joined = checked(mesh.with_labels(materials=materials), 40)
    assert len(np.unique(joined.elements[materials == 1])) == 10


def test_earlier_agglomerates_are_replaced_with_a_notice():
    mesh, monitor = box((8, 8)), Monitor()
    again = agglomerate(agglomerate(mesh, 5), 9, monitor=monitor)
    assert np.array_equal(again.elements, agglomerate(mesh, 9).elements)
    assert monitor.notices == ["the box: its 5 agglomerates are replaced by new ones"]


def test_a_count_below_one_is_refused():
    with pytest.raises(InputError, match=r"0 elements\. Ask for at least 1"):
        agglomerate(box((2, 2)), 0)


@pytest.mark.parametrize(
    ("name", "count"), [("brain_gm_wm.vtu", 2000), ("brain_gm_wm.vtu", 10), ("biv_mesh115.msh", 10_000)]
)
def test_real_organs(name, count):
    checked(read_mesh(shared(f"meshes/{name}")), count)


@pytest.mark.verify
def test_a_million_tetrahedra():
    volumes, _ = sizes(checked(box((55, 55, 55)), 16_000))
    assert volumes.max() < 2 * volumes.mean()


ON_RANKS = """
import numpy as np, pytest
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.agglomerate import agglomerate
from polydg_mpi.mesh.generators import box
from polydg_mpi.launch import world
from polydg_mpi.parallel import Comm

everyone = world()
layered = box((22, 22, 22))
layered = layered.with_labels(materials=np.where(np.arange(layered.n_cells) < 6 * 22**2 * 3, 1, 2))
cases = [(layered, 700), (box((3, 3)), 2), (box((2, 2)), 50)]  # several chunks, one, and none
for size in (2, 3, 4):
    comm = Comm(everyone.mpi.Split(everyone.rank // size))
    for mesh, count in cases:
        joined = agglomerate(mesh if comm.is_root else None, count, comm=comm)
        if comm.is_root:
            assert np.array_equal(joined.elements, agglomerate(mesh, count).elements), (size, count)
        else:
            assert joined is None
with pytest.raises(InputError, match="at least 1"):
    agglomerate(layered if everyone.is_root else None, 0, comm=everyone)
"""


def test_every_number_of_ranks_gives_the_same_elements():
    python("-c", ON_RANKS, ranks=4)
