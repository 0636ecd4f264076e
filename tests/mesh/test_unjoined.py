"""Parts that were meshed one by one, and meet on a curve or a curved surface."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import polydg_mpi as dg
from polydg_mpi.mesh.agglomerate import agglomerate
from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.cleaning import sound_mesh
from polydg_mpi.mesh.facts import survey
from polydg_mpi.mesh.kinds import Block
from polydg_mpi.mesh.tagging import tag_cells


def sphere(dimension, count):
    """Points on the unit circle or sphere, and the facets between them."""
    k = np.arange(count)
    if dimension == 2:
        points = np.column_stack([np.cos(2 * np.pi * k / count), np.sin(2 * np.pi * k / count)])
    else:
        z, angles = 1 - (2 * k + 1) / count, np.pi * (3 - np.sqrt(5)) * k
        points = np.column_stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z])
    return points, np.sort(ConvexHull(points).simplices, axis=1)


def ball(dimension, count, radius=1.0, shift=0.0):
    points, facets = sphere(dimension, count)
    points = np.vstack([radius * points, np.zeros(dimension)]) + shift * np.eye(dimension)[0]
    return points, np.column_stack([facets, np.full(len(facets), count)])


def shell(dimension, count):
    points, facets = sphere(dimension, count)
    layers = [np.hstack([facets[:, k:], facets[:, : k + 1] + count]) for k in range(dimension)]
    return np.vstack([points, 2 * points]), np.vstack(layers)


def block(cells, shift):
    mesh = dg.box(cells)
    return mesh.points + shift, mesh.simplices


def read(first, second, merge=None):
    points, nodes = np.vstack([first[0], second[0]]), np.vstack([first[1], second[1] + len(first[0])]).astype(np.int32)
    cells = Block("tetra" if points.shape[1] == 3 else "polygon", nodes, np.arange(len(nodes)))
    monitor = dg.Monitor()
    mesh = sound_mesh(CellMesh(points, (cells,), np.ones(len(nodes), np.int64)), monitor, merge)
    return mesh, [notice for notice in monitor.notices if "not joined" in notice]


@pytest.mark.parametrize(
    ("dimension", "core", "ring"),
    [(2, 17, 24), (2, 40, 9), (2, 8, 24), (2, 6, 12), (2, 300, 301), (3, 60, 150), (3, 400, 50), (3, 30, 600)],
)
def test_a_core_in_a_shell_with_other_nodes_gets_a_notice(dimension, core, ring):
    mesh, notices = read(ball(dimension, core), shell(dimension, ring))
    assert len(notices) == 1
    assert mesh.unjoined


@pytest.mark.parametrize(
    "parts",
    [
        (ball(2, 31, 0.97), shell(2, 40)),
        (ball(3, 500, 0.95), shell(3, 700)),
        (ball(2, 24), shell(2, 24)),
        (ball(2, 24), ball(2, 30, shift=2.0)),
        (ball(3, 100), ball(3, 150, shift=2.0)),
        (block([3, 3], 0), block([4, 4], [1.001, 0])),
        (block([3, 3], 0), block([4, 4], [9, 0])),
        (block([3, 3, 3], 0), block([2, 2, 2], [1.001, 0, 0])),
    ],
)
def test_true_gaps_cracks_and_bodies_that_touch_get_none(parts):
    mesh, notices = read(*parts)
    assert notices == []
    assert not mesh.unjoined


def test_flat_faces_that_do_not_match_are_recorded_too():
    mesh, notices = read(block([3, 3, 3], 0), block([2, 2, 2], [1, 0.1, 0.1]))
    assert notices == []
    assert mesh.unjoined


def test_the_finding_lasts_and_leaves_the_fingerprint(tmp_path):
    dg.write_mesh(read(ball(2, 17), shell(2, 24))[0], tmp_path / "disc.vtu")
    mesh = dg.read_mesh(tmp_path / "disc.vtu", scale=1e-3, refine=1)
    mesh = agglomerate(tag_cells(mesh, 2, lambda centres, _: centres[0] > 0), 8)
    assert survey(mesh)[0].unjoined
    assert survey(mesh)[0].fingerprint == survey(replace(mesh, unjoined=False))[0].fingerprint
