"""A few numbers for each datum of a model, by which a checkpoint recognises its case.

They are values rather than formulas, so that they outlive a change in how formulas are simplified.
"""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.calculus import is_opaque
from polydg_mpi.expressions.evaluate import evaluate, evaluate_all
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, Expression, postorder
from polydg_mpi.problem.arrays import arrays_in
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.model import Model

Prints = dict[str, list[float]]
_ARRAY = "array "
_TIMES = (np.arange(256) + 1 / np.pi) / 256  # shares of the interval that no switch is likely to fall on


def at_the_start(model: Model, step: float) -> Prints:
    """Means over a few points during the first steps, those of the arrays in use, and the extension's parameters."""
    binder, prints = model.binder, {}
    times = (binder.start or 0.0) + step * np.array([0.0, 1.3, 17.7])
    for name, field in binder.given.items():
        variables = dict.fromkeys(field.variables, 1.0) | binder.samples
        values = [evaluate_all(_entries(field), variables | {"t": t}) for t in times]
        prints[name] = [float(np.mean(_finite(value))) for row in values for value in row]
        prints |= {f"{_ARRAY}'{own}'": binder.facts.arrays[own].fingerprint for own in arrays_in(_entries(field))}
    return prints | model.extension.fingerprints(sampled=False)


def up_to(model: Model, time: float) -> Prints:
    """Weighted means over the bounding box and the time so far, and samples of the extension's functions."""
    binder, start = model.binder, model.binder.start or 0.0
    prints = {
        name: [_weighted_mean(entry, binder, start + (time - start) * _TIMES) for entry in _entries(field)]
        for name, field in binder.given.items()
    }
    own = model.extension.fingerprints(sampled=True)
    return prints | {name: _finite(values).tolist() for name, values in own.items()}


def constants(model: Model) -> Prints:
    """The numbers in each datum's formulas, which show a change that lies between the samples, or yet to come."""
    return {
        name: sorted(float(_finite(node.value)) for node in postorder(field.expressions) if node.is_number)
        for name, field in model.binder.given.items()
    }


def differences(ours: Prints, theirs: Prints, tolerance: float) -> list[str]:
    """The names whose numbers differ. An array counts only if both have it: earlier releases recorded none."""

    def differs(now: list[float], then: list[float]) -> bool:
        return len(now) != len(then) or not np.allclose(now, then, tolerance, 1e-12 * np.abs([0, *then]).max())

    names = (ours.keys() & theirs.keys()) | {name for name in ours | theirs if not name.startswith(_ARRAY)}
    return [name for name in sorted(names) if differs(ours.get(name, []), theirs.get(name, []))]


def _entries(field: Field) -> list[Expression]:
    return [entry for formula in field.formulas.values() for entry in formula.flat]


def _finite(values: Any) -> Floats:
    return np.nan_to_num(values).clip(-1e99, 1e99)


def _weighted_mean(entry: Expression, binder: Binder, times: Floats) -> float:
    variables: dict[str, Any] = dict.fromkeys(entry.variables, 1.0) | binder.samples
    if is_opaque(entry):  # it may know no point outside the mesh, and takes one time at once
        values = [evaluate(entry, variables | {"t": t}) for t in (times if "t" in entry.variables else times[:1])]
    else:
        count = 33 if binder.facts.dimension == 2 else 11
        grid = np.meshgrid(*np.linspace(*binder.facts.bounds, count).T, times, sparse=True)
        values = evaluate(entry, variables | dict(zip(AXES, grid[:-1])) | {"t": grid[-1]})
    flat = _finite(values).ravel()
    return float(np.average(flat, weights=2 + np.sin(np.arange(len(flat)))))
