"""Meshes, problems and small helpers that the solver's tests share."""

from dataclasses import replace

import numpy as np

import polydg_mpi as dg
from polydg_mpi.mesh.agglomerate import agglomerate
from polydg_mpi.mesh.distribute import distribute
from polydg_mpi.mesh.tagging import tag_cells
from polydg_mpi.parallel import SERIAL
from polydg_mpi.space.space import Space


def solve(*arguments, **options):
    """Notices are then in the summary alone. The estimate is left out, unless it is asked for."""
    return dg.solve(*arguments, monitor=dg.Monitor(), **{"estimate": "accuracy" in options} | options)


def jittered(cells, seed=0):
    """A unit box whose nodes are moved, by up to a fifth of a cell, without leaving their sides."""
    mesh = dg.box(cells)
    free = (mesh.points > 1e-9) & (mesh.points < 1 - 1e-9)
    moves = np.random.default_rng(seed).uniform(-0.2, 0.2, mesh.points.shape) / cells
    return replace(mesh, points=mesh.points + free * moves)


def slivers(thickness=1e-3):
    """Six oblique tetrahedra that fill a thousandth of their bounding boxes."""
    mesh = dg.box([1, 1, 1])
    return replace(mesh, points=mesh.points @ np.array([[1, 0.3, 0.2], [0.5, 1, 0.7], [0.75, 0.65, 0.45 + thickness]]))


def halves(mesh, at=0.5):
    """Material 2 to the right of x = at."""
    return tag_cells(mesh, 2, lambda centres, _: centres[0] > at)


def two_squares(cells=4):
    """The unit square, and a copy from x = 2 with material 2 and face tags raised by 10."""
    one = dg.box([cells, cells])
    nodes, count = len(one.points), one.n_cells
    return dg.Mesh(
        points=np.vstack([one.points, one.points + np.array([2, 0])]),
        simplices=np.vstack([one.simplices, one.simplices + nodes]),
        cell_of=np.arange(2 * count),
        materials=np.repeat([1, 2], count),
        elements=np.arange(2 * count),
        tagged_facets=np.vstack([one.tagged_facets, one.tagged_facets + nodes]),
        facet_tags=np.concatenate([one.facet_tags, one.facet_tags + 10]),
    )


def space_on(mesh, degree, npoly=None, **options):
    part = distribute(SERIAL, agglomerate(mesh, npoly) if npoly else mesh)
    return Space(part, np.full(part.n_elements, degree), degree, **options)


def order(sizes, errors):
    """The slope of the least-squares line through log(error) against log(size)."""
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def front(conductivity, start, direction=1):
    """The exact travelling front of the cubic model with its default parameters, and its speed."""
    diffusivity, rate = conductivity / 1.4, 1.4e-3
    width, speed = np.sqrt(8 * diffusivity / rate) / 115, np.sqrt(rate * diffusivity / 2) * 60.2
    return f"-85 + 57.5 * (1 - tanh(({direction} * (x - ({start})) - {speed} * t) / {width}))", speed


def write_case(folder, mesh, *lines):
    dg.write_mesh(mesh, folder / "mesh.vtu")
    (folder / "Poly.input").write_text("\n".join(["GRIDFILE mesh.vtu", *lines, ""]))
    return folder / "Poly.input"
