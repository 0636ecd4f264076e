"""The result folder's files."""

import time as clock
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.api.images import Voxels, tile_values
from polydg_mpi.api.preparation import Job
from polydg_mpi.api.view import View
from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.drive.observers.probes import Probes
from polydg_mpi.io.checkpoints import Checkpoints
from polydg_mpi.io.folder import claim, require_not_input, result_folder, seal, take_over, write_summary, write_table
from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.io.frames import VIEW_NAMES, Series, write_mesh_views
from polydg_mpi.launch import engine_name
from polydg_mpi.memory import peak_megabytes
from polydg_mpi.mesh.boxes import RINGS, Boxes
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import Comm
from polydg_mpi.problem.model import Model
from polydg_mpi.solvers.engine import engine
from polydg_mpi.terms.norms import NORMS

_PHASES = ("read", "agglomerate", "distribute", "assemble", "solve", "estimate", "errors", "write")


def _nodes_and_cells(part: Part) -> tuple[Floats, Ints]:
    """(node, axis) points, and the (tile, corner) nodes of the owned tiles."""
    if not isinstance(part.tiling, Boxes):
        return part.simplices.points, part.simplices.nodes[: part.n_tiles]
    points, _, cells = part.tiling.lattice(np.arange(part.n_tiles), part.starts, np.ones(part.n_elements, np.int64))
    return points.T, cells[:, RINGS[part.dimension]]


class Files:
    """The result folder's files, or none if there is no folder. `names` is for the summary. All is collective."""

    def __init__(self, comm: Comm, job: Job, inputs: Sequence[Path]) -> None:
        """`inputs` are files that the run reads, as the root knows them."""
        output = job.output
        self.comm, self.folder = comm, None if output.folder is None else Path(output.folder)
        self._job, self._mesh_folder, self._inputs = job, output.mesh_folder, inputs
        self._started, self._begun = clock.perf_counter(), False
        self.names: dict[str, str] = {}

    @contextmanager
    def held(self, monitor: Monitor) -> Iterator[None]:
        """Around the run: no other one writes to the folder."""
        if self.folder is None:
            yield
            return
        with result_folder(self.comm, self.folder, monitor):
            try:
                yield
            finally:
                if self._begun and self.comm.is_root:
                    seal(self.folder)

    def begin(self, part: Part, model: Model, monitor: Monitor, resumed: bool = False) -> None:
        """The input has been accepted: an earlier run's results go, so that none is taken for this one's."""
        if self._begun:
            return
        inputs = [*self._inputs, Path(part.facts.source)]
        views = [] if self._mesh_folder is None else [Path(self._mesh_folder, name).resolve() for name in VIEW_NAMES]
        self.comm.on_root(lambda: require_not_input(views, inputs))
        if (folder := self.folder) is None:
            return
        # LYMPH3D writes views under the same names, so they are replaced whoever wrote them.
        own_views = [str(path.relative_to(folder.resolve())) for path in views if path.is_relative_to(folder.resolve())]
        self.comm.on_root(lambda: take_over(folder, self._wanted(model, monitor), own_views, inputs, resumed))
        self._begun = True
        monitor.log_to(folder / "run.log")
        if not resumed:
            Checkpoints(self.comm, folder / "checkpoints", {}).protect(monitor)

    def _wanted(self, model: Model, monitor: Monitor) -> list[str]:
        """The names that this run may write."""
        settings, output = self._job.settings, self._job.output
        fields = [Series.name, "frames"] if settings.time else ["solution.vtu", "solution.pvtu", "solution_pieces"]
        further = {
            "run.log": type(monitor).log_to is not Monitor.log_to,
            "errors.csv": model.exact,
            "probes.csv": output.probes or model.extension.traces,
            "adaptivity.csv": settings.adapt,
        }
        return ["summary.json", *(fields if output.save_fields else ()), *(name for name in further if further[name])]

    def mesh_views(self, part: Part, monitor: Monitor) -> None:
        """Write the partition and the agglomeration, if they are wanted."""
        if self._mesh_folder is None:
            return
        elements = part.element_of[: part.n_tiles]
        cell_data = {
            "rank": np.full(len(elements), part.comm.rank),
            "element": part.element_ids[elements],
            "material": part.materials[: len(elements)],
        }
        with monitor.phase("write"):
            frame = Frame(*_nodes_and_cells(part), {}, cell_data)
            write_mesh_views(part.comm, Path(self._mesh_folder), frame)

    def images(
        self, view: View, monitor: Monitor, frame: int | None = None, names: Collection[str] | None = None
    ) -> None:
        """If the mesh is an image, write the view as images too; or the named ones, as this `frame` of a series."""
        if (folder := self.folder) is None or not view.space.part.facts.is_image:
            return
        voxels = Voxels(view.space.part)
        for field, values in tile_values(view, names):
            name = f"images/{field}{'' if frame is None else f'_{frame:06d}'}{voxels.suffix}"
            if frame is None and not self.comm.on_root(partial(claim, folder, name)):
                monitor.notice(f"{folder / name} is not written: it is not as an earlier run left it. Move it away")
                continue
            voxels.write(folder / name, values)
            self.names |= {f"image_{field}": name} if frame is None else {}

    def table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        if (folder := self.folder) is not None and rows:
            self.comm.on_root(lambda: write_table(folder / f"{name}.csv", header, rows))
            self.names[name] = f"{name}.csv"

    def traces(self, probes: Probes, history: list[list[float]]) -> None:
        self.table("probes", probes.header, probes.rows)
        degrees = [f"degree_{degree}" for degree in range(1, len(history[0]) - 3)] if history else []
        self.table("adaptivity", ["step", "time", "dofs", "imbalance", *degrees], history)

    def finish(self, summary: dict[str, Any], monitor: Monitor) -> dict[str, Any]:
        """Give the last notices, and `summarise`."""
        if unused := engine().unused_options():
            reason = "PETSc did not use" if engine_name() == "petsc" else "The SciPy engine cannot use"
            monitor.notice(f"{reason} the options {' '.join(unused)}")
        assembled = summary["solver"]["kind"] == "direct" or engine().user_chose("pc_type")
        for option in ("ksp_view_mat", *["ksp_view_pmat"] * (not assembled)):
            if engine().user_chose(option):
                monitor.notice(
                    f"-{option} saves no entries, since PETSc only applies our matrix. Use -ksp_view_mat_explicit"
                )
        return self.summarise(summary, monitor)

    def summarise(self, summary: dict[str, Any], monitor: Monitor) -> dict[str, Any]:
        """Complete the summary, and write it unless the run was stopped. Returns the root's on every rank."""
        if "errors" in summary:
            row = [summary["degree"]["max"], summary["h_max"], summary["dofs"], *(summary["errors"][n] for n in NORMS)]
            self.table("errors", ["degree", "h", "dofs", *NORMS], [row])
        whole = summary | {
            "settings": self._job.in_force,
            "seconds": dict.fromkeys(_PHASES, 0.0) | monitor.seconds | {"total": clock.perf_counter() - self._started},
            "peak_memory_mb": self.comm.allgather(round(peak_megabytes())),
            "files": self.names,
            "notices": list(monitor.notices),
        }
        if (folder := self.folder) is not None and "stopped" not in summary:
            self.comm.on_root(lambda: write_summary(folder / "summary.json", whole))
        return self.comm.broadcast(whole)
