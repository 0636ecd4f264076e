"""The summary of a run: its errors, sizes and solver."""

from typing import Any

import numpy as np

from polydg_mpi.api.view import View
from polydg_mpi.launch import engine_name
from polydg_mpi.operators.loads import volume_load
from polydg_mpi.operators.norms import errors
from polydg_mpi.physics.floating import Floating
from polydg_mpi.physics.simulation import Simulation
from polydg_mpi.version import __version__


def measure_errors(simulation: Simulation, view: View, floating: Floating | None = None) -> dict[str, Any]:
    """The summary's `errors`, and `field_errors` for the potentials. Each element's errors go into the view."""
    exact, comm, time, found = simulation.model.exact, simulation.comm, view.time or 0.0, {}
    for name in exact.keys() & view.functions.keys() & {"u", *simulation.operators}:
        found[name] = view.functions[name].copy()
    if floating and "phi_e" in found:  # the potentials are compared up to their free constant
        with comm.together():
            wanted = volume_load(simulation.space, exact["phi_e"], time)
        constants = floating.totals(wanted - found["phi_e"]) / floating.volumes
        for name in simulation.operators:
            floating.add_constants(found[name], constants)
    norms = {}
    for name in sorted(found):
        operator = simulation.operators.get(name) or simulation.operators["phi_i"]
        parts = errors(operator.form(time), found[name], exact[name], time)
        norms[name] = parts.norms(comm)
        if name == "u":
            view.element_data |= parts.by_element()
            shown = np.abs(view.point_data["error"])
            norms[name]["Linf"] = max(norms[name]["Linf"], float(comm.max(shown[np.isfinite(shown)].max(initial=0.0))))
    return ({"errors": norms.pop("u")} if norms else {}) | ({"field_errors": norms} if norms else {})


def describe(simulation: Simulation, view: View) -> dict[str, Any]:
    """The part of the summary that every run has, but for times and files."""
    part, comm, facts, strategy = simulation.part, simulation.comm, simulation.part.facts, simulation.strategy
    u = view.point_data["u"]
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
        "dofs": simulation.space.n_dofs,
        "degree": dict(zip(("min", "max"), simulation.degree_range())),
        "method": simulation.method.name,
        "volume": facts.volume,
        "bounds": facts.bounds.tolist(),
        "h_max": float(comm.max(part.diameters.max(initial=0.0))),
        "solution": {
            "min": float(comm.min(u.min(initial=np.inf))),
            "max": float(comm.max(u.max(initial=-np.inf))),
            "integral": float(comm.sum(simulation.space.integrals(view.functions["u"]).sum())),
        },
        "solver": {
            "kind": strategy.used or "none",
            "iterations": strategy.iterations,
            "residual": strategy.residual,
            "tolerance": strategy.tolerance,
            "solves": strategy.solves,
        }
        | mean,
        "partition": {
            "elements": comm.allgather(part.n_elements),
            "ghosts": comm.allgather(part.halo.n_ghosts),
            "neighbours": comm.allgather(part.halo.n_neighbours),
        },
    }
