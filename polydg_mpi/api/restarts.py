"""A timed run's checkpoints, and what a continued run must have in common with them."""

import base64
import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.api.preparation import Job
from polydg_mpi.arrays import Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.checkpoints import Checkpoints
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.physics import fingerprints
from polydg_mpi.physics.model import Model
from polydg_mpi.physics.settings import Output
from polydg_mpi.physics.simulation import material_degrees
from polydg_mpi.physics.transient import Saved, Transient


def _checkpoint_folder(output: Output) -> Path | None:
    if output.checkpoint_folder is not None:
        return Path(output.checkpoint_folder)
    return None if output.folder is None else Path(output.folder, "checkpoints")


def stored_elements(job: Job) -> Ints | None:
    """The (cell,) agglomeration of the run that is continued: another METIS would not make the same one."""
    folder = _checkpoint_folder(job.output)
    for manifest in sorted(folder.glob("step-*/manifest.json"), reverse=True) if folder and job.output.restart else ():
        try:
            npoly, text = json.loads(manifest.read_bytes())["header"]["agglomeration"]
            return (
                np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i4") if npoly == job.settings.npoly else None
            )
        except (OSError, ValueError, KeyError, TypeError, zlib.error):  # loading the checkpoint reports the damage
            continue
    return None


class Restarts:
    """All methods are collective. `elements` is the root's (cell,) agglomeration, if the run made one."""

    def __init__(self, folder: Path, job: Job, part: Part, model: Model, elements: Ints | None) -> None:
        settings, time = job.settings, job.settings.time
        assert time is not None
        self.folder, self.time, self.comm, self._model = folder, time, part.comm, model
        identity = {
            "mesh": part.facts.fingerprint,
            "problem": model.name,
            "start time": f"{time.start:.12g}",
            "time step": f"{time.actual_step:.10g}",
            "scheme": f"theta {time.theta:g}" if time.scheme == "theta" else time.scheme,
            "degree": _listed(material_degrees(settings, model.binder.materials)),
            "method": f"{settings.method} with penalty {settings.penalty or 'auto'}",
            "adaptivity": "on" if settings.adapt else "off",
        }
        for tag, (cell, _, _) in model.membranes.items():
            identity[f"cell model in material {tag}"] = f"{cell.name} with states {' '.join(cell.state_names)}"
        remedies = {"time step": "Choose a STOPTIME that a whole number of its steps reaches"}
        self._checkpoints = Checkpoints(part.comm, folder, identity, remedies if time.actual_step != time.step else {})
        self._case: dict[str, Any] = {
            "data": fingerprints.at_the_start(model, time.actual_step),
            "constants": fingerprints.constants(model),
        }
        if elements is not None:
            packed = zlib.compress(elements.astype("<i4").tobytes(), 1)
            self._case["agglomeration"] = [settings.npoly, base64.b64encode(packed).decode()]

    def protect(self, monitor: Monitor) -> None:
        self._checkpoints.protect(monitor)

    def save(self, run: Transient) -> None:
        (header, records), part = run.save(), run.simulation.part
        ids = part.element_ids[: part.n_elements]
        with self.comm.together():
            header["past"] = fingerprints.up_to(self._model, run.stepper.time)
        self._checkpoints.save(run.stepper.count, run.stepper.time, ids, header | self._case, records)

    def load(self, part: Part, monitor: Monitor) -> Saved:
        step, time, header, records = self._checkpoints.load(part.element_ids[: part.n_elements], monitor)
        with self.comm.together():
            changed = fingerprints.differences(self._case["data"], header["data"], 1e-9)
            if "past" in header:  # from format version 2 on
                changed += fingerprints.differences(fingerprints.up_to(self._model, time), header["past"], 1e-7)
            if changed:
                raise InputError(
                    f"{self.folder}: these checkpoints are of another case: its {changed[0]} differs from this run's. "
                    "Restore that, or run without --restart"
                )
            if step > self.time.steps:
                raise InputError(f"{self.folder}: the checkpoint, at t = {time:g}, is after STOPTIME. Raise that")
        ours = self._case["constants"]
        for name in fingerprints.differences(ours, header.get("constants", ours), 1e-9):
            monitor.notice(f"The {name} is not that of the checkpoint. The new one holds from t = {time:g} on")
        return header, records


def restarts_for(job: Job, part: Part, model: Model, elements: Ints | None) -> Restarts | None:
    """None for a run that is steady, or has no folder."""
    folder = _checkpoint_folder(job.output)
    return Restarts(folder, job, part, model, elements) if folder and job.settings.time else None


def _listed(degrees: dict[int, int]) -> str:
    values = set(degrees.values())
    return str(values.pop()) if len(values) == 1 else ", ".join(f"{p} in {tag}" for tag, p in sorted(degrees.items()))
