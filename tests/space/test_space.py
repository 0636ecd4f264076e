import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.mesh.simplices import signed_volumes
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.space.patches import over_cells
from polydg_mpi.space.rules import Rules
from polydg_mpi.space.space import linear_modes
from polydg_mpi.terms.products import add_blocks, products
from tests.cases import jittered, slivers, space_on

SPACES = {
    "triangles": lambda: space_on(jittered([3, 3]), 4),
    "tetrahedra": lambda: space_on(jittered([2, 2, 2]), 2),
    "boxes": lambda: space_on(dg.box([2, 3, 2], keep_cells=True), 3),
    "polygons": lambda: space_on(dg.voronoi(20), 5),
    "polyhedra": lambda: space_on(jittered([5, 5, 5]), 3, npoly=9),
    "ragged polygons": lambda: space_on(jittered([12, 12]), 8, npoly=25),
    "thin polyhedra": lambda: space_on(slivers(), 6, npoly=3),
}


@pytest.fixture(params=SPACES, scope="module")
def space(request):
    return SPACES[request.param]()


def test_the_basis_is_orthonormal_by_plain_quadrature(space):
    grams = np.zeros((space.part.n_elements, space.size, space.size))
    for patches in over_cells(space.part, 2 * space.max_degree + 1):
        add_blocks(grams, patches.groups[0], products(space, patches, 1.0))
    assert np.abs(grams - np.eye(space.size)).max() < 1e-7


def test_small_rules_are_positive_and_exact_for_products(space):
    rules = Rules(space, every_degree=True)
    u = np.random.default_rng(0).normal(size=space.in_use.shape)
    for degree in range(1, space.max_degree + 1):
        points = rules.on(degrees=degree)
        leading = u * (np.arange(space.size) < rules.sizes[points.kinds, None])
        assert points.mean_weights.min() > 0
        assert (
            np.abs(points.values(u) - space.values(leading, points.patches)[:, 0]).max()
            < 1e-6 * np.abs(points.values(u)).max()
        )
        assert np.abs(points.moments(points.values(u)) - leading).max() < 1e-5


def test_a_compressed_rule_does_not_grow_with_the_cells():
    points = Rules(space_on(jittered([10, 10, 10]), 2, npoly=4)).on()
    assert points.counts.max() <= 35
    x, y, z = points.patches.flat_points
    assert points.integrals(x**2 * y * z).sum() == pytest.approx(1 / 12, rel=1e-12)


def test_the_lattice_fills_the_mesh_and_keeps_elements_apart(space):
    lattice = Lattice(space, space.degrees)
    volumes = np.abs(signed_volumes(lattice.points.T, lattice.cells))
    assert np.bincount(lattice.parents, volumes) == pytest.approx(space.part.volumes, rel=1e-9)
    owners = np.searchsorted(lattice.starts, lattice.cells, "right") - 1
    assert (owners == space.part.element_of[lattice.parents, None]).all()


@pytest.mark.parametrize("npoly", [None, 7])
@pytest.mark.parametrize(
    ("cells", "shape", "measure", "tolerance"),
    [
        ([4, 4], "(0.31 < x < 0.33) * (0.6 < y < 0.61)", 2e-4, 1e-9),
        ([4, 4], "(x - 0.4)^2 + (y - 0.3)^2 < 0.02^2", np.pi * 0.02**2, 5e-3),
        ([2, 2, 2], "x < 0.1 and y < 0.2 and z < 0.15", 0.003, 1e-9),
        ([2, 2, 2], "sqrt((x - 0.4)^2 + (y - 0.3)^2 + (z - 0.7)^2) < 0.05", 4 / 3 * np.pi * 0.05**3, 2e-2),
    ],
)
def test_shapes_smaller_than_a_cell_have_their_measure(cells, shape, measure, tolerance, npoly):
    functions = dg.Discretisation(jittered(cells), degree=2, npoly=npoly)
    assert functions.integral(functions.project(shape)) == pytest.approx(measure, rel=tolerance)


@pytest.mark.parametrize(("cells", "npoly"), [([5, 5], 7), ([3, 3, 3], 5)])
def test_the_linear_modes_are_one_and_the_coordinates(cells, npoly):
    space = space_on(jittered(cells), 1, npoly)
    for patches in over_cells(space.part, 2):
        one, *centred = (space.values(mode, patches) for mode in linear_modes(space)[0])
        assert np.abs(one - 1).max() < 1e-12
        assert np.abs(np.array(centred) + 0.5 - patches.points).max() < 1e-12
