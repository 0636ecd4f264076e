from collections import Counter
from itertools import combinations

import numpy as np
import pytest

from polydg_mpi.mesh.carving import carve


def prism(outline, caps, twist=0.0):
    """Points and outward triangles of a prism over an anticlockwise outline, whose top is turned."""
    count, turned = len(outline), (np.array(outline) @ [1, 1j]) * np.exp(1j * twist)
    points = np.vstack([np.c_[outline, np.zeros(count)], np.c_[turned.real, turned.imag, np.ones(count)]])
    here, ahead = np.arange(count), np.roll(np.arange(count), -1)
    walls = [np.c_[here, ahead, ahead + count], np.c_[here, ahead + count, here + count]]
    return points, np.vstack([np.fliplr(caps), np.add(caps, count), *walls])


SHAPES = {
    "Schönhardt's prism": prism([(1, 0), (-0.5, 0.866), (-0.5, -0.866)], [(0, 1, 2)], twist=0.5),
    "horseshoe": prism(
        [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)],
        [(0, 1, 4), (1, 2, 4), (2, 3, 4), (0, 4, 5), (0, 5, 7), (5, 6, 7)],
    ),
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_tetrahedra_fill_the_surface_exactly(name, scale):
    points, triangles = SHAPES[name]
    points = scale * (points + 5)
    inner, tetrahedra = carve(points, triangles)
    corners = np.vstack([points, inner[::-1]])[tetrahedra]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    assert volumes.sum() == pytest.approx(np.linalg.det(points[triangles]).sum(), rel=1e-10, abs=0)
    assert volumes.min() > 1e-4 * volumes.sum()
    sides = Counter(side for row in tetrahedra.tolist() for side in combinations(sorted(row), 3))
    assert {side for side, count in sides.items() if count != 2} == {tuple(sorted(row)) for row in triangles.tolist()}


def test_a_surface_that_is_inside_out_has_no_filling():
    points, triangles = SHAPES["Schönhardt's prism"]
    assert carve(points, triangles[:, ::-1]) is None
