"""Solutions that are series. The domain is the unit square."""

import numpy as np
from numpy import cos, exp, pi, sin


def checkerboard(contrast):
    """u = x on the sides x = 0 and 1, the others insulated; a = contrast where (x < ½) = (y < ½), else 1.

    No mesh resolves the centre, where u − ½ goes as r^0.013 at a contrast of 10,000. So this sums Kellogg's singular
    functions, and fits them to the boundary conditions. The series converges geometrically: the next singularity, the
    centre's mirror image, lies beyond the corners.
    """
    first = 4 / pi * np.arctan(contrast**-0.5)

    def modes(x, y):
        z = ((x - 0.5) + 1j * (y - 0.5))[:, None] * np.sqrt(2)
        columns = []
        # Each family is even about one diagonal and odd about the other.
        for axis, root in (1 + 1j, first), (1 - 1j, 2 - first):
            powers = abs(root + 4 * np.arange(-10, 11))
            w = z * np.sqrt(2) / axis
            even = (np.sign(w.real) * (w * np.sign(w.real)) ** powers).real
            odd = -(np.sign(w.imag) * (-1j * w * np.sign(w.imag)) ** powers).imag
            columns.append(np.where(abs(w.real) > abs(w.imag), even, odd / np.tan(powers * pi / 4)))
        return np.hstack(columns)

    def solution(x, y):
        # u − ½ is odd about the centre, so two sides suffice.
        s, one, step = (np.arange(200) + 0.5) / 200, np.ones(200), 1e-6
        rows = np.vstack([modes(one, s), (modes(s, one + step) - modes(s, one - step)) / (2 * step)])
        scales = np.linalg.norm(rows, axis=0)
        return 0.5 + modes(x, y) @ (np.linalg.lstsq(rows / scales, np.r_[one / 2, 0 * one], rcond=None)[0] / scales)

    return solution


def hot_side(x, y):
    """Harmonic, 1 on the side y = 1 and 0 on the others, by the method of images."""
    images = [(sign, 2 * k + 1 - sign * y) for k in range(6) for sign in (1, -1)]
    return sum(sign * 2 / pi * np.arctan2(sin(pi * x), np.sinh(pi * distance)) for sign, distance in images)


def narrow_source(x, y, centre, width):
    """−Δu + u = a Gaussian of total 1, with insulated sides."""
    k = pi * np.arange(int(2 / width))
    along_x, along_y = (
        np.where(k > 0, 2, 1) * exp(-((k * width) ** 2) / 2) * cos(k * c) * cos(np.outer(s, k))
        for s, c in zip((x, y), centre)
    )
    return np.sum(along_x @ (1 / (1 + k**2 + k[:, None] ** 2)) * along_y, axis=1)


def quenched(x, t):
    """The heat equation from u = 1, with u = 0 at x = 0 and no flux at x = 1."""
    k = pi * (np.arange(50) + 0.5)
    return sin(np.outer(x, k)) @ (2 / k * exp(-(k**2) * t))


def heated(x, t):
    """The heat equation from u = 0, with a source of 1 and u = 0 at both ends."""
    k = pi * np.arange(1, 100, 2)
    return x * (1 - x) / 2 - sin(np.outer(x, k)) @ (4 / k**3 * exp(-(k**2) * t))


def spread(x, t, low, high):
    """The heat equation between insulated ends, from u = 1 on [low, high] and 0 elsewhere."""
    k = pi * np.arange(1, 100)
    return high - low + cos(np.outer(x, k)) @ (2 / k * (sin(k * high) - sin(k * low)) * exp(-(k**2) * t))
