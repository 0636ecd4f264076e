import re

import numpy as np
import pytest

from polydg_mpi.errors import InputError
from tests.mesh.specimens import CUBE, assert_valid, build, surface

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
TETRAHEDRON = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]


def test_inverted_cells_unused_nodes_pieces_and_inner_tags_pass_without_a_word():
    points = [(9, 9), *SQUARE, (5, 0), (6, 0), (5, 1)]
    mesh, notices = build(points, [[1, 2, 3], [1, 4, 3], [5, 6, 7]], [(2, [1, 3]), (3, [1, 3]), (-1, [5, 6])])
    assert_valid(mesh)
    assert (mesh.volumes.sum(), sorted(mesh.facet_tags), notices) == (1.5, [-1, 2, 3], "")


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([*SQUARE, (2, 0)], [[0, 1, 2], [0, 1, 4]], "cell 2 .* zero area"),
        (CUBE, [[0, 1, 3, 4], [0, 1, 2, 3]], "cell 2 .* zero volume"),
        (CUBE, [[0, 1, 1, 4]], "cell 1 .* zero volume"),
        (CUBE * [1, 1, 0], [list(range(8))], "cell 1 .* zero volume"),
        (SQUARE, [[0, 1, 2], [0, 2, 3], [2, 1, 0]], "cell 3 .* repeats cell 1"),
        (CUBE, [list(range(8))] * 2, "cell 2 .* repeats cell 1"),
        ([*TETRAHEDRON, (0, 0, -1), (0, 0, 2)], [[0, 1, 2, k] for k in (3, 4, 5)], "more than two .* cell 3"),
        (SQUARE, [[0, 2, 1, 3]], "cell 1 .* sides cross"),
        (CUBE, [[[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4]]], "cell 1 .* not closed"),
    ],
)
def test_unusable_cells_are_named(points, cells, message):
    with pytest.raises(InputError, match=message):
        build(points, cells)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_thin_cells_are_told_from_flat_ones_in_any_unit(unit):
    thin = build(unit * np.multiply(TETRAHEDRON, [1, 1, 1e-9]), [[0, 1, 2, 3]])[0]
    assert thin.volumes[0] / unit**3 == pytest.approx(1e-9 / 6, rel=1e-9, abs=0)
    with pytest.raises(InputError, match="zero volume"):
        build(unit * np.multiply(TETRAHEDRON, [1, 1, 1e-16]), [[0, 1, 2, 3]])


def test_a_fold_is_reported():
    assert "tangled" in build([*SQUARE], [[0, 1, 2], [0, 1, 3]])[1]


def test_tags_on_no_side_are_reported():
    mesh, notices = build(SQUARE, [[0, 1, 2], [0, 2, 3]], [(8, [1, 3])])
    assert len(mesh.facet_tags) == 0
    assert "tags 8" in notices


@pytest.mark.parametrize("gap", [0, 1e-7])
@pytest.mark.parametrize("corners", [np.array(SQUARE), CUBE])
def test_a_crack_is_reported_with_a_merge_that_closes_it(corners, gap):
    size, dimension = corners.shape
    points = np.concatenate([corners, corners + (1 + gap) * np.eye(dimension)[0]])
    cells = np.arange(2 * size).reshape(2, size)
    mesh, notices = build(points, cells)
    assert surface(mesh) == pytest.approx(4 * dimension)
    mesh, notices = build(points, cells, merge=float(re.search(r"a crack.*MERGE (\S+)", notices)[1]))
    assert surface(mesh) == pytest.approx(4 * dimension - 2)
    assert "crack" not in notices
