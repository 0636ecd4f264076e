import numpy as np
import pytest

from polydg_mpi.mesh.generators import box
from polydg_mpi.mesh.quality import element_quality
from polydg_mpi.mesh.refine import refine
from tests.mesh.specimens import CUBE, UNIT_BOXES, assert_valid, build, measure, surface


@pytest.mark.parametrize("kind", UNIT_BOXES)
def test_refinement_conforms_and_keeps_labels(kind):
    coarse = UNIT_BOXES[kind]()
    labels = np.arange(coarse.n_cells)
    coarse = coarse.with_labels(materials=labels, cell_data={"twice": 2.0 * labels})
    fine = refine(coarse, 2)
    assert_valid(fine)
    assert fine.n_elements >= 4**fine.dimension * coarse.n_elements
    assert surface(fine) == pytest.approx(2 * fine.dimension)
    assert np.array_equal(fine.cell_data["twice"], 2 * fine.materials)
    np.testing.assert_allclose(
        np.bincount(fine.materials[fine.cell_of], fine.volumes), np.bincount(coarse.cell_of, coarse.volumes), rtol=1e-5
    )
    for tag in np.unique(coarse.facet_tags):
        before, after = (measure(mesh, mesh.tagged_facets[mesh.facet_tags == tag]) for mesh in (coarse, fine))
        assert after == pytest.approx(before)


def test_tetrahedra_halve_without_degrading():
    sizes = element_quality(refine(box([1, 1, 1]), 3))["size"]
    np.testing.assert_allclose(sizes, np.sqrt(3) / 8)


def test_agglomerates_are_kept():
    fine = refine(box([2, 1]).with_labels(elements=np.array([0, 0, 0, 1])), 1)
    assert np.bincount(fine.elements[fine.cell_of], fine.volumes).tolist() == [0.75, 0.25]


@pytest.mark.parametrize(
    ("points", "face"), [(CUBE, [0, 3, 6, 4]), (CUBE, [0, 1, 6]), (CUBE, [0, 1, 6, 7]), (CUBE[:4, :2], [0, 2])]
)
def test_a_tagged_face_inside_a_cell_is_left_out(points, face):
    mesh, notices = build(points, [list(range(len(points)))], [(7, face)])
    assert "no side of any cell" in notices and len(mesh.facet_tags) == 0
    assert_valid(refine(mesh, 1))
