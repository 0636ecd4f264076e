"""The end of a run: errors, the summary, and the result folder's files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.api.solution import View
from polydg_mpi.arrays import Floats
from polydg_mpi.io.folder import remove, write_summary, write_table
from polydg_mpi.io.frames import Frame, write_mesh_views
from polydg_mpi.memory import peak_megabytes
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.operators.loads import volume_load
from polydg_mpi.operators.norms import errors
from polydg_mpi.parallel import Comm, engine_name
from polydg_mpi.physics.floating import Floating
from polydg_mpi.physics.observers import Probes
from polydg_mpi.physics.simulation import Simulation
from polydg_mpi.solvers.engine import engine
from polydg_mpi.version import __version__

PHASES = ("read", "agglomerate", "distribute", "assemble", "solve", "errors", "write")
_NORMS = ("L2", "H1", "DG", "Linf")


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
    u, degrees = view.point_data["u"], simulation.space.degrees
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
        "degree": {"min": int(comm.min(degrees.min(initial=99))), "max": int(comm.max(degrees.max(initial=0)))},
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


class Files:
    """The result folder's files, or none if there is no folder. `names` is for the summary. All is collective."""

    def __init__(self, comm: Comm, folder: Path | None) -> None:
        self.comm, self.folder = comm, folder
        self.names: dict[str, str] = {}

    def clear(self, keep_series: bool) -> None:
        """Remove what an earlier run left, so that it is not taken for this one's."""
        names = ["errors.csv", "probes.csv", "adaptivity.csv", "solution.vtu", "solution.pvtu", "solution_pieces"]
        if (folder := self.folder) is not None:
            frames = (
                [] if keep_series else [folder / "solution.pvd", *folder.glob("frames/solution_" + "[0-9]" * 6 + "*")]
            )
            self.comm.on_root(lambda: remove(*frames, *(folder / name for name in names)))

    def table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        if (folder := self.folder) is not None and rows:
            self.comm.on_root(lambda: write_table(folder / f"{name}.csv", header, rows))
            self.names[name] = f"{name}.csv"

    def traces(self, probes: Probes, history: list[list[float]]) -> None:
        self.table("probes", probes.header, probes.rows)
        degrees = [f"degree_{degree}" for degree in range(1, len(history[0]) - 3)] if history else []
        self.table("adaptivity", ["step", "time", "dofs", "imbalance", *degrees], history)

    def finish(self, summary: dict[str, Any], monitor: Monitor, seconds: float) -> dict[str, Any]:
        """Complete the summary, and write it unless the run was stopped. Returns the root's on every rank."""
        if "errors" in summary:
            row = [summary["degree"]["max"], summary["h_max"], summary["dofs"], *(summary["errors"][n] for n in _NORMS)]
            self.table("errors", ["degree", "h", "dofs", *_NORMS], [row])
        if unused := engine().unused_options():
            reason = "PETSc did not use" if engine_name() == "petsc" else "The SciPy engine cannot use"
            monitor.notice(f"{reason} the options {' '.join(unused)}")
        summary |= {
            "seconds": dict.fromkeys(PHASES, 0.0) | monitor.seconds | {"total": seconds},
            "peak_memory_mb": self.comm.allgather(round(peak_megabytes())),
            "files": self.names,
            "notices": list(monitor.notices),
        }
        if (folder := self.folder) is not None and "stopped" not in summary:
            self.comm.on_root(lambda: write_summary(folder / "summary.json", summary))
        return self.comm.broadcast(summary)


def write_mesh_folder(part: Part, folder: Path) -> None:
    elements = part.element_of[: part.n_simplices]
    cell_data = {
        "rank": np.full(len(elements), part.comm.rank),
        "element": part.element_ids[elements],
        "material": part.materials[: len(elements)],
    }
    write_mesh_views(part.comm, folder, Frame(part.points, part.simplices[: len(elements)], {}, cell_data))


def columns(probes: Probes) -> dict[str, Floats]:
    return dict(zip(probes.header, np.transpose(probes.rows)))
