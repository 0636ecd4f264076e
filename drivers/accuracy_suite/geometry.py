"""Simplicial grids and weighted sample points. NumPy only, so that the peer's environment can import it too."""

import itertools

import numpy as np

SLIT = 0.249, 0.251
SLIT_END = 3.75


def grid(axes, keep=None):
    """Points and simplices of a tensor grid; only those whose centroid meets `keep(x, y, ...)`."""
    points = np.array(list(itertools.product(*axes)), float)
    numbers = np.arange(len(points)).reshape([len(axis) for axis in axes])
    steps = np.array(numbers.strides) // numbers.itemsize
    paths = [np.r_[0, np.cumsum(order)] for order in itertools.permutations(steps)]
    simplices = (numbers[(slice(-1),) * len(axes)].reshape(-1, 1, 1) + paths).reshape(-1, len(axes) + 1)
    if keep is not None:
        simplices = simplices[keep(*points[simplices].mean(axis=1).T)]
    used, simplices = np.unique(simplices, return_inverse=True)
    return points[used], simplices.reshape(-1, len(axes) + 1)


def in_hairpin(x, y):
    return (x > SLIT_END) | (y < SLIT[0]) | (y > SLIT[1])


def in_fichera(x, y, z):
    return (x < 0) | (y < 0) | (z < 0)


def from_slit_end(x, y):
    return np.hypot(x - SLIT_END, y - np.mean(SLIT))


def volumes(corners):
    """Those of (simplex, corner, axis) simplices, up to a common factor."""
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def sample(corners, count, distance=None, width=0.0):
    """About `count` or more (point, axis) points in these simplices, and their weights.

    The simplices are bisected until they are small, and no longer than their `distance(x, y, ...)` from a layer or
    singularity of this width. Each gets two random points: a Gauss rule could sit on the zeros of the error.
    """
    ends = np.array(list(itertools.combinations(range(corners.shape[1]), 2)))
    largest, done = 3 * volumes(corners).sum() / count, []
    while len(corners):
        lengths = np.linalg.norm(corners[:, ends[:, 0]] - corners[:, ends[:, 1]], axis=2)
        split = volumes(corners) > largest
        if distance is not None:
            split |= lengths.max(axis=1) > np.maximum(width, distance(*corners.mean(axis=1).T))
        done.append(corners[~split])
        first, second = corners[split], corners[split]
        rows, (a, b) = np.arange(len(first)), ends[lengths[split].argmax(axis=1)].T
        first[rows, a] = second[rows, b] = (first[rows, a] + first[rows, b]) / 2
        corners = np.concatenate([first, second])
    corners = np.concatenate(done).repeat(2, axis=0)
    return _inside(corners, np.random.default_rng(0)), volumes(corners)


def draw(corners, count, centre=None, reach=1.0):
    """As `sample`, where the simplices outnumber the points. Half of these fall within some `reach` of the centre."""
    random, sizes = np.random.default_rng(0), volumes(corners)
    shares = sizes / sizes.sum()
    if centre is not None:
        near = sizes * np.exp(-np.linalg.norm(corners.mean(axis=1) - centre, axis=1) / reach)
        shares = (shares + near / near.sum()) / 2
    chosen = np.searchsorted(np.cumsum(shares), (np.arange(count) + random.random(count)) / count)
    return _inside(corners[chosen], random), sizes[chosen] / shares[chosen] / count


def _inside(corners, random):
    return np.einsum("pc,pca->pa", random.dirichlet(np.ones(corners.shape[1]), len(corners)), corners)


def relative_error(found, values, weights):
    """The relative L2 distance of `found` from the reference values."""
    if not np.isfinite(found).all():
        raise ValueError(f"the solution is not finite at {np.sum(~np.isfinite(found))} of {len(found)} points")
    values, weights = np.asarray(values, float), np.asarray(weights, float)
    return float(np.sqrt(weights @ (found - values) ** 2 / (weights @ values**2)))
