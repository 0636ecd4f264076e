"""Derivatives of coefficients, and their values with the checks that keep a problem well posed."""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.calculus import derivative
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, apply, variable
from polydg_mpi.mesh.facts import MeshFacts
from polydg_mpi.space.patches import Patches


def gradient(field: Field, facts: MeshFacts) -> Field:
    """A field with a last axis for the direction of the derivative."""
    step = 1e-3 * float(np.ptp(facts.bounds, axis=0).max())
    partials = [np.frompyfunc(lambda e, a=axis: derivative(e, a, step), 1, 1) for axis in AXES[: facts.dimension]]
    return field.map(
        lambda formula: np.stack([partial(np.array(formula, object)[None]) for partial in partials], -1)[0]
    )


def divergence(field: Field, facts: MeshFacts) -> Field:
    """Over the field's last axis."""
    return gradient(field, facts).map(lambda formula: np.trace(formula, axis1=-2, axis2=-1))


def sensitivities(field: Field) -> dict[str, Field]:
    """∂field/∂u for each unknown u that it depends on, by name."""

    def by(name: str) -> Field:
        step = 1e-4 * (apply("abs", variable(name)) + 1e-3)  # for Python functions that cannot be traced
        return field.map_entries(lambda entry: derivative(entry, name, step))

    return {name: by(name) for name in sorted(field.unknowns)}


def slope_values(slope: Field, patches: Patches, time: float) -> Floats:
    """The values of one of the `sensitivities`, with 0 where it has none, as √u at 0. Newton's fixed point stays."""
    return np.nan_to_num(slope(patches, time, finite=False), posinf=0.0, neginf=0.0)


def non_negative(field: Field, patches: Patches, time: float) -> Floats:
    """(patch, point or 1) values, which must be 0 or more."""
    values = field(patches, time)
    field.refuse(patches, values < 0, time, "is negative", "Use a value that is 0 or more")
    return values


def semi_definite(field: Field, patches: Patches, time: float) -> Floats:
    """(axis, axis, patch, point or 1) values, which must be symmetric and have no negative eigenvalue."""
    a = field(patches, time)
    size = np.abs(a).max(axis=(0, 1))
    skew = np.abs(a - a.swapaxes(0, 1)).max(axis=(0, 1)) > 1e-9 * size
    field.refuse(patches, skew, time, "is not symmetric", "Give a symmetric tensor")
    # The eigenvalues are not negative if, and only if, their elementary symmetric polynomials are not.
    first, second = np.trace(a), (a * a).sum(axis=(0, 1))
    negative = (first < 0) | (first**2 - second < -1e-11 * size**2)
    if len(a) == 3:
        negative |= (a[0] * np.cross(a[1], a[2], axis=0)).sum(axis=0) < -1e-11 * size**3
    negative |= (np.diagonal(a) < -1e-11 * size[..., None]).any(axis=-1)
    remedy = "A diffusion coefficient must be 0 or more, and a tensor positive semi-definite"
    field.refuse(patches, negative, time, "is negative", remedy)
    return a
