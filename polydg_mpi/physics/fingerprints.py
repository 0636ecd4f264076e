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
from polydg_mpi.physics.binding import Binder
from polydg_mpi.physics.cells.catalogue import MODEL_NAMES
from polydg_mpi.physics.model import Model

Prints = dict[str, list[float]]
_TIMES = (np.arange(256) + 1 / np.pi) / 256  # shares of the interval that no switch is likely to fall on


def at_the_start(model: Model, step: float) -> Prints:
    """Means over a few points during the first steps, and the cells' parameters."""
    binder, prints = model.binder, {}
    times = (binder.start or 0.0) + step * np.array([0.0, 1.3, 17.7])
    for name, field in binder.given.items():
        variables = dict.fromkeys(field.variables, 1.0) | binder.samples
        values = [evaluate_all(_entries(field), variables | {"t": t}) for t in times]
        prints[name] = [float(np.mean(_finite(value))) for row in values for value in row]
    for tag, (cell, _, _) in model.membranes.items():
        prints |= {f"cell parameter {name} in material {tag}": [value] for name, value in cell.parameters.items()}
    return prints


def up_to(model: Model, time: float) -> Prints:
    """Weighted means over the bounding box and the time so far, and some rates of the user's own cell models."""
    binder, start = model.binder, model.binder.start or 0.0
    prints = {
        name: [_weighted_mean(entry, binder, start + (time - start) * _TIMES) for entry in _entries(field)]
        for name, field in binder.given.items()
    }
    for tag, (cell, _, _) in model.membranes.items():
        if cell.name not in MODEL_NAMES:
            u = cell.initial_potential + np.array([0.13, 0.57, 1.1]) * (abs(cell.initial_potential) or 1.0)
            states = np.outer(cell.initial_states, [1.0, 0.9, 0.8]) + np.array([0.0, 0.01, 0.1])
            with np.errstate(all="ignore"):
                prints[f"cell model in material {tag}"] = _finite(np.vstack(cell.rates(u, states))).ravel().tolist()
    return prints


def constants(model: Model) -> Prints:
    """The numbers in each datum's formulas, which show a change that lies between the samples, or yet to come."""
    return {
        name: sorted(float(_finite(node.value)) for node in postorder(field.expressions) if node.is_number)
        for name, field in model.binder.given.items()
    }


def differences(ours: Prints, theirs: Prints, tolerance: float) -> list[str]:
    def differs(now: list[float], then: list[float]) -> bool:
        return len(now) != len(then) or not np.allclose(now, then, tolerance, 1e-12 * np.abs([0, *then]).max())

    return [name for name in sorted(ours.keys() | theirs.keys()) if differs(ours.get(name, []), theirs.get(name, []))]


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
