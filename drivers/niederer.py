"""The slab of Niederer et al. (2011): activation times at its nine points, on finer and finer meshes.

    mpirun -np 2 python drivers/niederer.py [THICKNESS ...]

The upstroke is about 0.2 mm thick along the fibres and 0.07 mm across, so boxes converge only at millions of
unknowns. Polyhedra can be thin in the direction of travel alone: these lie in layers around the stimulus.
"""

import sys
from itertools import combinations, product

import numpy as np

import polydg_mpi as dg

LENGTHS, SIGMA = np.array([20.0, 7.0, 3.0]), np.array([0.133418, 0.017606, 0.017606])
STRETCH = np.sqrt(SIGMA[0] / SIGMA)  # makes conduction isotropic
POINTS = [(x, y, z) for z in (0, 1) for x in (0, 1) for y in (0, 1)] + [(0.5, 0.5, 0.5)]
PROBES = {f"P{number}": LENGTHS * point for number, point in enumerate(POINTS, 1)}
THICKNESSES = [0.5, 0.35, 0.25, 0.18]
SLAB = dg.Monodomain(cell="ten-tusscher", diffusion=SIGMA, source="50 * (x < 1.5 and y < 1.5 and z < 1.5 and t < 2)")


def layered_mesh(thickness):
    """Voronoi cells whose sites lie on rays that leave the stimulated box at right angles, `thickness` apart."""
    box, upper, random = 1.5 * STRETCH, LENGTHS * STRETCH, np.random.default_rng(0)
    width, angle = 2 * np.sqrt(thickness), 0.4 * np.sqrt(thickness)  # a layer then bends by less than its thickness

    def midpoints(length, spacing):
        count = int(np.ceil(length / spacing))
        return (np.arange(count) + 0.5 + random.uniform(-0.1, 0.1, count)) * length / count

    latitudes = midpoints(np.pi / 2, angle)
    fans = {
        1: [[1.0]],
        2: [[np.cos(a), np.sin(a)] for a in latitudes],
        3: [
            [np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)]
            for a in latitudes
            for b in midpoints(np.pi / 2, angle / np.cos(a))
        ],
    }
    sites = [np.array(list(product(*(midpoints(side, 2 * thickness) for side in box))))]
    for outwards in map(np.array, list(product([False, True], repeat=3))[1:]):  # a face, an edge or the corner
        for base in product(*([side] if out else midpoints(side, width) for side, out in zip(box, outwards))):
            for fan in fans[outwards.sum()]:
                direction = np.zeros(3)
                direction[outwards] = fan
                sites.append(base + np.arange(thickness / 2, upper.sum(), thickness)[:, None] * direction)
    sites = np.vstack(sites)
    sites += random.uniform(-0.01, 0.01, sites.shape) * thickness
    # The layers go on beyond the far walls and are cut there, since the last cell of a ray is thick.
    margins = np.maximum(angle * np.linalg.norm(sites - box, axis=1, keepdims=True), width)
    sites = sites[(sites < upper + margins).all(axis=1)]
    mesh = dg.voronoi(sites, upper=sites.max(axis=0) + thickness)
    points, tetrahedra, cells = mesh.points / STRETCH, mesh.simplices, mesh.cell_of
    for axis, length in enumerate(LENGTHS):
        points, tetrahedra, cells = clipped(points, tetrahedra, cells, points[:, axis] - length)
    order, (nodes, tetrahedra) = np.argsort(cells), np.unique(tetrahedra.ravel(), return_inverse=True)
    kept, cells = np.unique(cells[order], return_inverse=True)
    tetrahedra = np.sort(tetrahedra.reshape(-1, 4)[order]).astype(np.int32)
    untagged = mesh.tagged_facets[:0], mesh.facet_tags[:0]
    return dg.Mesh(points[nodes], tetrahedra, cells, np.ones_like(kept), np.arange(len(kept)), *untagged)


def clipped(points, tetrahedra, cells, levels):
    """The parts of tetrahedra where a linear level is negative. Each splits its edges in one order, so they conform."""
    ends, count = np.array(list(combinations(range(4), 2))), len(points)

    def crossings():
        nodes = np.sort(tetrahedra[:, ends]).astype(np.int64)
        return np.where(levels[nodes].prod(axis=2) < 0, nodes[..., 0] * count + nodes[..., 1], count**2)

    edges = np.unique(crossings())[:-1]
    first, second = np.divmod(edges, count)
    shares = (levels[first] / (levels[first] - levels[second]))[:, None]
    points = np.vstack([points, points[first] + shares * (points[second] - points[first])])
    levels = np.append(levels, np.zeros(len(edges)))
    while len(split := np.flatnonzero((keys := crossings()).min(axis=1) < count**2)):
        corners, middles = ends[keys[split].argmin(axis=1)], count + np.searchsorted(edges, keys[split].min(axis=1))
        halves = tetrahedra[split]
        tetrahedra[split, corners[:, 0]] = halves[np.arange(len(split)), corners[:, 1]] = middles
        tetrahedra, cells = np.vstack([tetrahedra, halves]), np.append(cells, cells[split])
    inside = levels[tetrahedra].min(axis=1) < 0
    return points, tetrahedra[inside], cells[inside]


def box_mesh(width):
    """Boxes of this length along the fibres, and as much narrower across them as conduction is slower."""
    return dg.box(np.round(LENGTHS * STRETCH / width).astype(int).tolist(), upper=LENGTHS, keep_cells=True)


def study(mesh, stop=44.0):
    output = dg.Output(probes=PROBES, save_fields=False)
    return dg.solve(SLAB, mesh, adapt=dg.Adapt(3), time=dg.Time(0.05, stop), tolerance=1e-6, output=output).summary


if __name__ == "__main__":
    for thickness in map(float, sys.argv[1:] or THICKNESSES):
        found = study(layered_mesh(thickness) if dg.is_root() else None)
        times = " ".join(f"{probe['activation'] or np.nan:6.2f}" for probe in found["probes"].values())
        if dg.is_root():
            print(
                f"{thickness:5} mm {found['elements']:7,} elements {found['seconds']['total']:6.0f} s  {times}",
                flush=True,
            )
