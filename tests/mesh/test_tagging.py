import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.mesh.generators import box
from polydg_mpi.mesh.tagging import tag_cells, tag_faces
from tests.mesh.specimens import measure


def test_regions_by_number_and_by_name():
    mesh = tag_cells(box([4, 1], keep_cells=True), 5, lambda x, _: x[0] > 0.5)
    mesh = tag_cells(mesh, "scar", lambda x, tags: (tags == 5) & (x[0] < 0.75))
    assert mesh.materials.tolist() == [1, 1, *mesh.material_groups["scar"], 5]
    assert len(set(mesh.materials)) == 3


def test_a_region_joins_only_the_group_that_it_names():
    mesh = box([3, 1], keep_cells=True)
    mesh = mesh.with_labels(materials=np.array([1, 2, 3]), material_groups={"wall": (1, 2), "inner": (1,)})
    mesh = tag_cells(mesh, "Inner", lambda x, _: x[0] > 0.7)
    assert np.isin(mesh.materials, mesh.material_groups["inner"]).tolist() == [True, False, True]
    assert np.isin(mesh.materials, mesh.material_groups["wall"]).tolist() == [True, True, False]


@pytest.mark.parametrize("keep_cells", [False, True])
def test_faces_lose_their_old_tag(keep_cells):
    mesh = box([3, 2, 3], upper=[0.7, 1, 1], keep_cells=keep_cells)
    mesh = tag_faces(mesh, "patch", lambda x, _: (x[0] == 0.7) & (x[1] < 0.5))
    for tag in (5, mesh.boundary_names["patch"]):
        assert measure(mesh, mesh.tagged_facets[mesh.facet_tags == tag]) == pytest.approx(0.5)


@pytest.mark.parametrize("tag", [tag_cells, tag_faces])
def test_an_empty_selection_is_an_error(tag):
    with pytest.raises(InputError, match="selects no"):
        tag(box([2, 2]), 9, lambda x, _: x[0] > 2)
