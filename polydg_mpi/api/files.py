"""The result folder's files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.io.folder import remove, write_summary, write_table
from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.io.frames import Series, write_mesh_views
from polydg_mpi.launch import engine_name
from polydg_mpi.memory import peak_megabytes
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.operators.norms import NORMS
from polydg_mpi.parallel import Comm
from polydg_mpi.physics.probes import Probes
from polydg_mpi.solvers.engine import engine

_PHASES = ("read", "agglomerate", "distribute", "assemble", "solve", "estimate", "errors", "write")


class Files:
    """The result folder's files, or none if there is no folder. `names` is for the summary. All is collective."""

    def __init__(self, comm: Comm, folder: Path | None, mesh_folder: str | Path | None) -> None:
        self.comm, self.folder, self._mesh_folder = comm, folder, mesh_folder
        self.names: dict[str, str] = {}

    def begin(self, monitor: Monitor) -> None:
        """The input has been accepted: the log is now this run's, and an earlier run's summary no longer holds."""
        if (folder := self.folder) is not None:
            self.comm.on_root(lambda: remove(folder / "summary.json"))
            monitor.log_to(folder / "run.log")

    def mesh_views(self, part: Part, monitor: Monitor) -> None:
        """Write the partition and the agglomeration, if they are wanted."""
        if self._mesh_folder is None:
            return
        elements = part.element_of[: part.n_simplices]
        cell_data = {
            "rank": np.full(len(elements), part.comm.rank),
            "element": part.element_ids[elements],
            "material": part.materials[: len(elements)],
        }
        with monitor.phase("write"):
            frame = Frame(part.points, part.simplices[: len(elements)], {}, cell_data)
            write_mesh_views(part.comm, Path(self._mesh_folder), frame)

    def clear(self, keep_series: bool) -> None:
        """Remove what an earlier run left, so that it is not taken for this one's."""
        names = ["errors.csv", "probes.csv", "adaptivity.csv", "solution.vtu", "solution.pvtu", "solution_pieces"]
        if (folder := self.folder) is not None:
            frames = [] if keep_series else [folder / Series.name, *folder.glob(Series.frames)]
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
            row = [summary["degree"]["max"], summary["h_max"], summary["dofs"], *(summary["errors"][n] for n in NORMS)]
            self.table("errors", ["degree", "h", "dofs", *NORMS], [row])
        if unused := engine().unused_options():
            reason = "PETSc did not use" if engine_name() == "petsc" else "The SciPy engine cannot use"
            monitor.notice(f"{reason} the options {' '.join(unused)}")
        assembled = summary["solver"]["kind"] == "direct" or engine().user_chose("pc_type")
        for option in ("ksp_view_mat", *["ksp_view_pmat"] * (not assembled)):
            if engine().user_chose(option):
                monitor.notice(
                    f"-{option} saves no entries, since PETSc only applies our matrix. Use -ksp_view_mat_explicit"
                )
        summary |= {
            "seconds": dict.fromkeys(_PHASES, 0.0) | monitor.seconds | {"total": seconds},
            "peak_memory_mb": self.comm.allgather(round(peak_megabytes())),
            "files": self.names,
            "notices": list(monitor.notices),
        }
        if (folder := self.folder) is not None and "stopped" not in summary:
            self.comm.on_root(lambda: write_summary(folder / "summary.json", summary))
        return self.comm.broadcast(summary)
