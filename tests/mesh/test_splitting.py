"""Simplices fill their cells exactly, and neighbours agree on the faces between them."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polydg_mpi.errors import InputError
from polydg_mpi.mesh import carving
from polydg_mpi.mesh.cells import listed_cells
from polydg_mpi.mesh.cleaning import sound_mesh
from polydg_mpi.mesh.generators import box
from polydg_mpi.monitor import Monitor
from tests.mesh.specimens import CUBE, UNIT_BOXES, assert_valid, build, measure, surface

SEEDS = st.integers(0, 2**32)
COMB = np.array([(0, 0), (5, 0), (5, 3), (4, 3), (4, 1), (3, 1), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)])


def shuffled(cells, random):
    numbers = random.permutation(len(cells.points))
    return cells.renumbered(np.argsort(numbers), numbers)


@pytest.mark.parametrize("kind", UNIT_BOXES)
def test_any_node_numbering_gives_a_conforming_mesh(kind):
    cells = listed_cells(UNIT_BOXES[kind]())
    for seed in range(10):
        monitor = Monitor()
        mesh = sound_mesh(shuffled(cells, np.random.default_rng(seed)), monitor)
        assert_valid(mesh)
        assert (mesh.volumes.sum(), surface(mesh)) == pytest.approx((1, 2 * mesh.dimension))
        assert all("are joined" in notice for notice in monitor.notices)


@given(SEEDS)
def test_hexahedra_with_warped_faces(seed):
    random, cells = np.random.default_rng(seed), listed_cells(box([3, 3, 3], keep_cells=True))
    inner = (cells.points > 0) & (cells.points < 1)
    cells = replace(cells, points=cells.points + inner * random.uniform(-0.11, 0.11, inner.shape))
    mesh = shuffled(cells, random).to_mesh()
    assert (mesh.volumes.sum(), surface(mesh), measure(mesh, mesh.tagged_facets)) == pytest.approx((1, 6, 6))


@given(SEEDS, st.integers(4, 30))
def test_non_convex_polygons(seed, size):
    random = np.random.default_rng(seed)
    ring = random.uniform(0.1, 1, size) * np.exp(2j * np.pi * (np.arange(size) + random.uniform(0, 0.9, size)) / size)
    order = random.permutation(size)
    mesh = build(np.column_stack([ring.real, ring.imag])[order], [np.argsort(order)])[0]
    assert mesh.volumes.sum() == pytest.approx((ring.conj() * np.roll(ring, -1)).imag.sum() / 2)


def test_a_comb_which_no_point_sees_whole():
    assert build(COMB, [list(range(12))])[0].volumes.sum() == pytest.approx(11)
    walls = [[k, (k + 1) % 12, (k + 1) % 12 + 12, k + 12] for k in range(12)]
    points = [(x, y, z) for z in (0, 2) for x, y in COMB]
    mesh = build(points, [[list(range(12)), list(range(12, 24)), *walls]])[0]
    assert (mesh.volumes.sum(), surface(mesh)) == pytest.approx((22, 2 * 11 + 2 * 24))


@pytest.mark.parametrize(
    ("corners", "volume"),
    [([0, 1, 2, 2, 4, 5, 6, 6], 1 / 2), ([0, 1, 2, 3, 4, 4, 4, 4], 1 / 3), ([0, 1, 3, 3, 4, 4, 4, 4], 1 / 6)],
)
def test_collapsed_hexahedra(corners, volume):
    assert build(CUBE, [corners])[0].volumes.sum() == pytest.approx(volume)


@pytest.mark.parametrize("first", [0, 4, 13])
def test_a_strip_is_cut_across_and_not_along(first):
    """An arc of a ring has no fan, and its short diagonals join its two banks."""
    bank = np.exp(1j * np.linspace(0, np.pi, 9))
    ring = np.roll(np.append(1.4 * bank, bank[::-1]), first)
    mesh = build(np.column_stack([ring.real, ring.imag]), [list(range(18))])[0]
    corners = mesh.points[mesh.simplices]
    assert np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max() < 0.7


ORDER = [0, 3, 7, 4, 1, 2, 6, 5]  # the numbers of the nodes decide how faces are cut


@pytest.mark.parametrize("corners", [[0, 7, 6, 3, 4, 5, 6, 7], [0, 7, 2, 3, 4, 5, 6, 7]])
def test_a_corner_that_repeats_across_a_cell_loses_no_part_of_it(corners):
    points = np.array(CUBE)
    points[6, 1] = 6
    with pytest.raises(InputError, match=r"cell 1 near .* is twisted"):
        build(points[ORDER] * [0.5, 1, 1], [np.argsort(ORDER)[corners]])


def test_a_polyhedron_with_a_loose_edge_is_refused():
    faces = [[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3], [3, 4, 4]]
    with pytest.raises(InputError, match="cell 1 near"):
        build(CUBE[[0, 1, 3, 4, 6]], [faces])


@pytest.mark.parametrize(("corner", "place"), [(4, (14, 4, 1)), (3, (14, 1, 11)), (1, (1, 8, 12))])
def test_a_tangled_hexahedron_is_refused_after_a_few_cuts(monkeypatch, corner, place):
    points, cuts, fits = CUBE.copy(), count(), carving._fits

    def counted(*arguments):
        assert next(cuts) < 5000
        return fits(*arguments)

    monkeypatch.setattr(carving, "_fits", counted)
    points[corner] = place
    with pytest.raises(InputError, match="its faces cross"):
        build(points[ORDER] * [0.5, 1, 1], [np.argsort(ORDER)])
