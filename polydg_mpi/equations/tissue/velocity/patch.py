"""A plane wave on an endless lattice of equal elements, with the run's form and degree.

If the wave's normal is a vector k of whole numbers in the lattice's coordinates, all cells i with the same k·i carry
the same solution. The lattice then folds into a chain, in which link j is coupled to the links j ± k_a.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.mesh.distribute import distribute
from polydg_mpi.mesh.generators import box
from polydg_mpi.mesh.model import Mesh
from polydg_mpi.parallel import SERIAL
from polydg_mpi.problem.binding import Binder
from polydg_mpi.space.rules import Rules
from polydg_mpi.space.space import Space
from polydg_mpi.terms.form import Form, Method
from polydg_mpi.terms.transport import Transport

BOXES, SIMPLICES, POLYTOPES = "boxes", "simplices", "polytopes"
"""A lattice's cell is a box, its d! simplices round the diagonal, or a hexagon or rhombic dodecahedron."""

# Normals along no face of the lattice. Elements that are aligned with a front hide its error.
_OBLIQUE = {2: np.array([3, 1]), 3: np.array([3, 2, 1])}
_LARGEST_INDEX = 4


class Link(NamedTuple):
    """One cell of the lattice, with the unknowns of all its elements.

    Attributes:
        blocks: offset along the chain → its (unknown, unknown) block of the diffusion matrix. The mass matrix is 1.
        values, moments: (unknown, point) and (point, unknown): to the cells' points, and back by projection.
        one: (unknown,) the constant function.
        stiffness: (element, axis, axis) that of the linear modes within each element.
    """

    blocks: dict[int, Floats]
    values: Floats
    moments: Floats
    one: Floats
    stiffness: Floats


@dataclass(frozen=True, eq=False)
class Patch:
    """The lattice's cell i lies at `edges` @ i.

    Attributes:
        edges, diffusivity: (axis, axis).
        normal: (axis,) k.
        subscales: whether its cells have them.
    """

    edges: Floats
    shape: str
    diffusivity: Floats
    normal: Ints
    degree: int
    method: Method
    subscales: bool

    @classmethod
    def of_grid(cls, edges: Floats, shape: str, diffusivity: Floats, normal: Floats, *form: Any) -> "Patch":
        """For the cells of a grid with these edges. The nearest normal of small indices is taken."""
        d = len(edges)
        indices = np.indices([2 * _LARGEST_INDEX + 1] * d).reshape(d, -1).T - _LARGEST_INDEX
        indices = indices[np.gcd.reduce(indices, axis=1) == 1]
        normals = indices @ np.linalg.inv(edges)
        cosines = normals @ diffusivity @ normal / np.sqrt(np.einsum("ka,ab,kb->k", normals, diffusivity, normals))
        return cls(edges, shape, diffusivity, indices[cosines.argmax()], *form)

    @classmethod
    def of_spread(cls, spread: Floats, shape: str, diffusivity: Floats, normal: Floats, *form: Any) -> "Patch":
        """For elements whose points have the (axis, axis) covariance `spread`, at an angle to the front.

        The patch is their affine image in which they are round, since the polynomials are invariant under such maps.
        """
        d = len(spread)
        edges = _power(_mean_spread(d, shape), -0.5)
        stretch, wanted = _power(spread, 0.5), np.linalg.solve(edges, _OBLIQUE[d])
        given = stretch @ normal
        mirror = given / np.linalg.norm(given) + wanted / np.linalg.norm(wanted) * np.copysign(1, given @ wanted)
        inverse = np.linalg.inv(stretch @ (np.eye(d) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)))
        return cls(edges, shape, inverse @ diffusivity @ inverse.T, _OBLIQUE[d], *form)

    @property
    def spacing(self) -> float:
        """The distance between links, in the units in which the diffusivity along the normal is 1."""
        covector = np.linalg.solve(self.edges.T, self.normal)
        return float(covector @ self.diffusivity @ covector) ** -0.5

    @property
    def reach(self) -> int:
        """How many links apart neighbours can be."""
        return int(np.abs(self.normal).max())

    @property
    def key(self) -> tuple[Any, ...]:
        """Patches that differ by round-off alone have the same."""
        numbers = (f"{x:.5g}" for matrix in (self.edges, self.diffusivity) for x in _rounded(matrix).flat)
        return self.shape, self.degree, *self.normal.tolist(), *numbers

    def scaled(self, factor: float) -> "Patch":
        """With elements that are this many times as large."""
        return replace(self, diffusivity=self.diffusivity / factor**2)

    @cached_property
    def link(self) -> Link:
        """From one cell among its neighbours."""
        d = len(self.edges)
        mesh = _neighbourhood(d, self.shape)
        part = distribute(SERIAL, replace(mesh, points=mesh.points @ self.edges.T))
        space = Space(part, np.full(part.n_elements, self.degree), self.degree)
        tensor, flow, zero = (Binder.table({1: v}, "the patch") for v in (self.diffusivity, np.zeros(d), 0.0))
        matrix = Form(space, Transport(tensor, flow, zero, zero, ()), self.method).matrix
        rows, columns, entries = matrix.entries()
        places = part.centroids @ np.linalg.inv(self.edges).T
        cells = np.round(places).astype(int)
        shapes = np.unique(np.round(places - cells, 6) + 0.0, axis=0, return_inverse=True)[1].ravel()
        own = np.flatnonzero(~cells.any(axis=1))
        own, count, modes = own[np.argsort(shapes[own])], len(own), space.size
        blocks: dict[int, Floats] = {}
        for entry in np.flatnonzero(np.isin(rows, own)):
            block = blocks.setdefault(int(cells[columns[entry]] @ self.normal), np.zeros((count, modes) * 2))
            block[shapes[rows[entry]], :, shapes[columns[entry]]] += entries[entry]
        points, units = Rules(space).on(own), np.zeros((count * modes, part.n_elements, modes))
        units[:, own] = np.eye(count * modes).reshape(-1, count, modes)
        return Link(
            {offset: block.reshape(count * modes, -1) for offset, block in blocks.items()},
            points.values(units),
            points.moments(np.eye(points.size))[:, own].reshape(points.size, -1),
            points.moments(np.ones(points.size))[own].ravel(),
            matrix.conforming[own, 1:, 1:],
        )

    def matrix(self, links: int) -> Any:
        """The sparse diffusion matrix of a chain, beyond whose ends the solution is 0."""
        from scipy import sparse

        return sum(sparse.kron(sparse.eye(links, k=k), block, "csr") for k, block in self.link.blocks.items())


@cache
def _neighbourhood(dimension: int, shape: str) -> Mesh:
    """The cell at the origin and those around it, in the lattice's coordinates."""
    d = dimension
    if shape != POLYTOPES:
        return box([3] * d, [-1.5] * d, [1.5] * d, keep_cells=shape == BOXES)
    # Each simplex of a grid has one corner whose indices sum to a multiple of d + 1. Those round it form a polytope.
    grid = box([6] * d, [-3] * d, [3] * d)
    nodes, basis = np.round(grid.points).astype(int), np.eye(d) + 1
    hubs = grid.simplices[nodes[grid.simplices].sum(axis=2) % (d + 1) == 0]
    near = np.flatnonzero(np.ptp(np.pad(nodes[hubs], ((0, 0), (0, 1))), axis=1) <= 2)
    near = near[np.argsort(hubs[near], kind="stable")]
    used, simplices = np.unique(grid.simplices[near].ravel(), return_inverse=True)
    kept, cells = np.unique(hubs[near], return_inverse=True)
    points, untagged = nodes[used] @ np.linalg.inv(basis), (grid.tagged_facets[:0], grid.facet_tags[:0])
    simplices = simplices.reshape(-1, d + 1).astype(np.int32)
    return Mesh(points, simplices, cells, np.ones_like(kept), np.arange(len(kept)), *untagged)


def _mean_spread(dimension: int, shape: str) -> Floats:
    """(axis, axis) the covariance of an element's points, in the lattice's coordinates. All tiles have one volume."""
    mesh = _neighbourhood(dimension, shape)
    corners = mesh.points[mesh.simplices] - mesh.centroids[mesh.cell_of, None, :dimension]
    sums = corners.sum(axis=1)
    moments = np.einsum("sca,scb->ab", corners, corners) + sums.T @ sums
    return moments / (len(corners) * (dimension + 1) * (dimension + 2))


def _rounded(matrix: Floats) -> Floats:
    return np.where(np.abs(matrix) > 1e-9 * np.abs(matrix).max(), matrix, 0.0)


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T
