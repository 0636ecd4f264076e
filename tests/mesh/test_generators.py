import numpy as np
import pytest

from polydg_mpi.mesh.cells import listed_cells
from polydg_mpi.mesh.cleaning import sound_mesh
from polydg_mpi.mesh.generators import box, voronoi
from polydg_mpi.mesh.quality import describe
from polydg_mpi.mesh.shapes import SHAPES, ventricle
from polydg_mpi.monitor import Monitor
from tests.mesh.specimens import assert_valid, measure, surface

LOWER, UPPER = np.array([-1, 2, 0.5]), np.array([1, 5, 1.5])
SIDES = {7: (0, LOWER), 5: (0, UPPER), 4: (1, LOWER), 6: (1, UPPER), 3: (2, LOWER), 2: (2, UPPER)}


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("kind", ["simplices", "whole", 1, 2, 40])
def test_boxes_have_lymph3d_tags(dimension, kind):
    lower, upper = LOWER[:dimension], UPPER[:dimension]
    if isinstance(kind, int):
        mesh = voronoi(kind, lower, upper)
        assert mesh.n_elements == kind
    else:
        mesh = box([3, 2, 2][:dimension], lower, upper, keep_cells=kind == "whole")
    assert_valid(mesh)
    assert mesh.volumes.sum() == pytest.approx(6)
    assert surface(mesh) == pytest.approx(measure(mesh, mesh.tagged_facets))
    for tag, (axis, corner) in list(SIDES.items())[: 2 * dimension]:
        facets = mesh.tagged_facets[mesh.facet_tags == tag]
        assert (mesh.points[facets, axis] == corner[axis]).all()
        assert measure(mesh, facets) == pytest.approx(6 / (upper - lower)[axis])


def test_voronoi_cells_are_even_and_repeatable():
    mesh = voronoi(60)
    areas = np.bincount(mesh.cell_of, mesh.volumes)
    assert areas.max() < 2 * areas.min()
    assert np.array_equal(mesh.points, voronoi(60).points)


@pytest.mark.parametrize("name", SHAPES)
def test_shapes_are_sound_and_fully_tagged(name):
    mesh, monitor = SHAPES[name](6), Monitor()
    facts = describe(sound_mesh(listed_cells(mesh), monitor))
    assert (monitor.notices, facts["pieces"], facts["untagged_boundary_faces"]) == ([], 1, 0)
    assert set(mesh.facet_tags) == set(mesh.boundary_names.values())


def test_the_ventricle_has_the_volume_between_its_ellipsoids():
    def below_base(short, long):
        return np.pi * short**2 * (2 * long / 3 + 15 - 15**3 / (3 * long**2))

    mesh = ventricle()
    assert mesh.volumes.sum() == pytest.approx(below_base(30, 60) - below_base(21, 51), rel=0.01)
    np.testing.assert_allclose(np.linalg.norm(mesh.cell_data["fibres"], axis=1), 1)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("reach", [1, 0.1], ids=["spread", "in a corner"])
def test_the_cells_of_given_sites_are_nearest_to_them_and_fill_the_box(dimension, reach):
    lower, upper = LOWER[:dimension], UPPER[:dimension]
    sites = lower + reach * (upper - lower) * np.random.default_rng(0).uniform(0.05, 0.95, (40, dimension))
    mesh = voronoi(sites, lower, upper)
    assert mesh.volumes.sum() == pytest.approx(6)
    centroids = (
        np.column_stack(
            [np.bincount(mesh.cell_of, mesh.volumes * x) for x in mesh.points[mesh.simplices].mean(axis=1).T]
        )
        / np.bincount(mesh.cell_of, mesh.volumes)[:, None]
    )
    nearest = np.linalg.norm(centroids[:, None] - sites, axis=2).argmin(axis=1)
    assert sorted(nearest) == list(range(40))
