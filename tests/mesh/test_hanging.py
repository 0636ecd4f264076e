from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.mesh.specimens import CUBE, assert_valid, build, measure, surface


def bricks(boxes, move=lambda points: points):
    """Cells between pairs of corners, on shared nodes. Their faces at y = 0 have the tag 4."""
    dimension = len(boxes[0][0])
    shape = CUBE[: 2**dimension, :dimension]
    corners = np.concatenate([np.where(shape, high, low) for low, high in boxes]).astype(float)
    points, nodes = np.unique(corners, axis=0, return_inverse=True)
    cells = nodes.reshape(len(boxes), -1)
    faces = [(4, cell[[0, 1, 5, 4][: 2 * dimension - 2]]) for cell, (low, _) in zip(cells, boxes) if low[1] == 0]
    return build(move(points), cells, faces)


@given(dimension=st.sampled_from([2, 3]), seed=st.integers(0, 2**32))
def test_any_quadtree_or_octree_is_joined(dimension, seed):
    random, boxes = np.random.default_rng(seed), [(np.zeros(dimension), np.ones(dimension))]
    for _ in range(random.integers(2, 8)):
        low, high = boxes.pop(random.integers(len(boxes)))
        half = (high - low) / 2
        boxes += [(low + half * shift, low + half * shift + half) for shift in product((0, 1), repeat=dimension)]
    turn = np.linalg.qr(random.normal(size=(dimension, dimension)))[0]
    mesh, notices = bricks(boxes, lambda points: points @ turn)
    assert_valid(mesh)
    assert "are joined" in notices
    assert "not conforming" not in notices
    np.testing.assert_allclose(np.bincount(mesh.cell_of, mesh.volumes), [np.prod(high - low) for low, high in boxes])
    assert surface(mesh) == pytest.approx(2 * dimension)
    assert measure(mesh, mesh.tagged_facets) == pytest.approx(1)


def test_staggered_bricks_are_joined_in_2d():
    mesh, _ = bricks([((0, 0), (2, 1)), ((2, 0), (3, 1)), ((0, 1), (1, 2)), ((1, 1), (3, 2))])
    assert surface(mesh) == pytest.approx(10)


def test_a_halved_tetrahedron_is_joined_to_a_whole_one():
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, -1), (0.5, 0, 0)]
    mesh, _ = build(points, [[0, 1, 2, 3], [0, 5, 2, 4], [5, 1, 2, 4]])
    assert surface(mesh) == pytest.approx(2 + np.sqrt(3))


@pytest.mark.parametrize("diagonal", [0, 1])
def test_a_quadrilateral_face_is_joined_to_two_triangles(diagonal):
    a, b, c, d = np.roll([4, 5, 6, 7], diagonal)
    mesh, _ = build([*CUBE, (0.5, 0.5, 1.5)], [list(range(8)), [a, b, c, 8], [a, c, d, 8]])
    assert surface(mesh) == pytest.approx(5 + np.sqrt(2))


def test_faces_that_only_overlap_are_reported():
    _, notices = bricks([((0, 0, 0), (2, 2, 1)), ((0.5, 0.5, 1), (2.5, 2.5, 2))])
    assert "not conforming" in notices


def test_hanging_nodes_on_a_warped_face_are_reported():
    fine = [((x, y, 1), (x + 1, y + 1, 2)) for x, y in product((0, 1), repeat=2)]
    _, notices = bricks([((0, 0, 0), (2, 2, 1)), *fine], lambda p: p + np.outer(p[:, 0] * p[:, 1], [0, 0, 0.1]))
    assert "not conforming" in notices


@pytest.mark.parametrize("dimension", [2, 3])
def test_hanging_nodes_just_off_their_edges_are_reported(dimension):
    fine = [((*low, 1), (*np.add(low, 1), 2)) for low in product((0, 1), repeat=dimension - 1)]
    coarse = (0,) * dimension, (2,) * (dimension - 1) + (1,)
    _, notices = bricks([coarse, *fine], lambda p: p + 0.01 * np.cos(p).sum(axis=1, keepdims=True))
    assert "hanging nodes that lie just off" in notices
