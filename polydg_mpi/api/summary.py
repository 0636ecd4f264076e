"""The summary of a run: its errors, sizes and solver."""

from typing import Any

import numpy as np

from polydg_mpi.api.view import View
from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.solid_state import SolidState
from polydg_mpi.launch import engine_name
from polydg_mpi.version import __version__


def measure_errors(simulation: Simulation, view: View, x: Floats) -> dict[str, Any]:
    """The summary's `errors` and `field_errors` for the unknowns x. Each element's go into the view."""
    model, comm, norms = simulation.model, simulation.comm, {}
    for name in sorted(filter(model.has_exact, model.parts)):
        parts = simulation.errors(name, x, view.time or 0.0)
        norms[name] = parts.norms(comm)
        if name == model.main:
            view.element_data |= parts.by_element()
            shown = np.abs(view.point_data["error"])
            norms[name]["Linf"] = max(norms[name]["Linf"], float(comm.max(shown[np.isfinite(shown)].max(initial=0.0))))
    return ({"errors": norms.pop(model.main)} if model.main in norms else {}) | (
        {"field_errors": norms} if norms else {}
    )


def _extent(view: View, name: str) -> dict[str, Any]:
    """A field's least and greatest value and its integral. A vector has the extremes of its length."""
    comm, u, shown = view.space.part.comm, view.functions[name], view.point_data[name]
    shown = shown if u.ndim == 2 else np.linalg.norm(shown, axis=1)
    return {
        "min": float(comm.min(np.fmin.reduce(shown, initial=np.inf))),
        "max": float(comm.max(np.fmax.reduce(shown, initial=-np.inf))),
        "integral": np.asarray(comm.sum(u[..., 0] @ view.space.root_volumes)).tolist(),
    }


def _of_solid(simulation: Simulation, view: View) -> dict[str, Any]:
    """The reactions, and the greatest of von Mises' stress if that is shown."""
    if not simulation.elastic or view.unknowns is None:
        return {}
    found: dict[str, Any] = {"reactions": SolidState(simulation).reactions(view.unknowns, view.time or 0.0)}
    if "von_mises" in view.point_data:
        found["von_mises"] = {"max": float(simulation.comm.max(view.point_data["von_mises"].max(initial=0.0)))}
    return found


def describe(simulation: Simulation, view: View) -> dict[str, Any]:
    """The part of the summary that every run has, but for times and files."""
    part, comm, facts, strategy = simulation.part, simulation.comm, simulation.part.facts, simulation.strategy
    model = simulation.model
    further = {name: _extent(view, name) for name in model.parts if name != model.main}
    newton = {"iterations": strategy.newton_iterations, "corrections": strategy.newton}
    mean = {"iterations_per_solve": strategy.iterations / max(strategy.solves, 1)} if simulation.settings.time else {}
    return {
        "version": __version__,
        "problem": simulation.model.name,
        "engine": engine_name(),
        "ranks": comm.size,
        "dimension": facts.dimension,
        "cells": facts.n_cells,
        "elements": facts.n_elements,
        "pieces": facts.n_pieces,
        "dofs": simulation.n_dofs,
        "degree": dict(zip(("min", "max"), simulation.degree_range())),
        "method": simulation.method.name,
        "volume": facts.volume,
        "bounds": facts.bounds.tolist(),
        "h_max": float(comm.max(part.diameters.max(initial=0.0))),
        "field": model.main,
        "solution": _extent(view, model.main),
        **({"fields": further} if further else {}),
        **_of_solid(simulation, view),
        "solver": {
            "kind": strategy.used or "none",
            "iterations": strategy.iterations,
            "residual": strategy.residual,
            "tolerance": strategy.tolerance,
            "solves": strategy.solves,
        }
        | mean,
        **({"newton": newton} if model.is_nonlinear else {}),
        "partition": {
            "elements": comm.allgather(part.n_elements),
            "ghosts": comm.allgather(part.halo.n_ghosts),
            "neighbours": comm.allgather(part.halo.n_neighbours),
        },
    }
