"""A timed run's checkpoints, and what a continued run must have in common with them."""

import base64
import json
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.accuracy.history import History
from polydg_mpi.accuracy.plan import Plan
from polydg_mpi.api.preparation import Job
from polydg_mpi.arrays import Ints
from polydg_mpi.drive.records import Saved
from polydg_mpi.drive.simulation import choose_method, material_degrees
from polydg_mpi.drive.transient import Transient
from polydg_mpi.errors import InputError
from polydg_mpi.io.checkpoints import Checkpoints
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import Comm
from polydg_mpi.problem import fingerprints
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Output, Settings, Time


def checkpoint_folder(output: Output) -> Path | None:
    if output.checkpoint_folder is not None:
        return Path(output.checkpoint_folder)
    return None if output.folder is None else Path(output.folder, "checkpoints")


class Stored(NamedTuple):
    """What the run that is continued has chosen.

    Attributes:
        elements: on the root, its (cell,) agglomeration, since another METIS would not make the same one.
        history, step, tolerance: the refinements, and the time step or its tolerance, that met its accuracy.
        plan: what it chose in advance for that.
    """

    method: str
    scheme: str
    elements: Ints | None
    history: History
    step: float | str | None
    tolerance: float | None
    plan: Plan | None

    def applied(self, job: Job) -> Job:
        """The job, in which `auto` means the form and the scheme that were the defaults then."""
        settings, time = job.settings, job.settings.time
        if settings.method == "auto" and self.method.startswith("SIP"):
            settings = replace(settings, method="SIP")
        if time and time.scheme == "auto" and self.scheme == "cn":
            settings = replace(settings, time=replace(time, scheme="cn"))
        return replace(job, settings=settings)


def stored_choices(job: Job, comm: Comm) -> Stored | None:
    """None unless the job continues from a checkpoint. Collective."""
    if not (job.output.restart and (folder := checkpoint_folder(job.output))):
        return None
    stored = _newest_choices(folder, job.settings) if comm.is_root else None
    shared = comm.broadcast(stored and stored._replace(elements=None))
    return stored or shared


def _newest_choices(folder: Path, settings: Settings) -> Stored | None:
    for path in sorted(folder.glob("step-*/manifest.json"), reverse=True):
        try:
            manifest = json.loads(path.read_bytes())
            identity, header = manifest["identity"], manifest["header"]
            npoly, text = header.get("agglomeration", (0, ""))
            elements = _unpacked(text, "<i4") if npoly == settings.npoly else None
            chosen = header.get("accuracy", {}) if settings.accuracy else {}
            tables = tuple(_unpacked(text, "i1").reshape(2, -1) for text in chosen.get("refinements", ()))
            return Stored(
                identity["method"],
                identity["scheme"],
                elements,
                History(tables),
                chosen.get("step"),
                chosen.get("tolerance"),
                Plan(**chosen["plan"]) if "plan" in chosen else None,
            )
        except (OSError, ValueError, KeyError, TypeError, AttributeError, zlib.error):  # loading reports the damage
            continue
    return None


def _packed(array: Ints, kind: str) -> str:
    return base64.b64encode(zlib.compress(array.astype(kind).tobytes(), 1)).decode()


def _unpacked(text: str, kind: str) -> Ints:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), kind)


class Restarts:
    """All methods are collective. `elements` is the root's (cell,) agglomeration, if the run made one.

    `time` and `history` are the steps and the refinements that the run takes, which an accuracy may have chosen.
    """

    def __init__(self, job: Job, time: Time, part: Part, model: Model, elements: Ints | None, history: History) -> None:
        settings, folder = job.settings, checkpoint_folder(job.output)
        assert folder is not None
        self.folder, self.time, self.comm, self._model = folder, time, part.comm, model
        scheme = model.extension.scheme if time.scheme == "auto" else time.scheme
        method, step = choose_method(settings, part, model), "auto" if time.is_auto else time.actual_step
        identity = {
            "mesh": part.facts.fingerprint,
            "problem": model.name,
            "start time": f"{time.start:.12g}",
            "time step": f"auto {time.tolerance:.10g}" if time.is_auto else f"{step:.10g}",
            "scheme": f"theta {time.theta:g}" if scheme == "theta" else scheme,
            "degree": _listed(material_degrees(settings, model.binder.materials)),
            "method": f"{method.name} with penalty {settings.penalty or 'auto'}",
            "adaptivity": "on" if settings.adapt else "off",
        }
        if history.tables:
            own = part.element_ids[part.element_of[: part.n_tiles]].astype(np.int64)
            digest = part.comm.sum(((own + 1) * (part.tile_ids[: len(own)] + 1) % 65521).sum())
            identity["refinement"] = f"{part.facts.n_elements} elements, digest {digest:x}"
        identity |= model.extension.identity()
        if not model.combinations and model.components != ["u"]:  # from format version 4 on
            identity["list of fields"] = " ".join(model.components)
        remedies = {"time step": "Choose a STOPTIME that a whole number of its steps reaches"}
        self._checkpoints = Checkpoints(part.comm, folder, identity, remedies if step != time.step else {})
        self._case: dict[str, Any] = {
            "data": fingerprints.at_the_start(model, 0.0 if time.is_auto else time.actual_step),
            "constants": fingerprints.constants(model),
        }
        if elements is not None:
            self._case["agglomeration"] = [settings.npoly, _packed(elements, "<i4")]
        if settings.accuracy:  # from format version 3 on
            refinements = [_packed(table, "i1") for table in history.tables]
            self._case["accuracy"] = {"step": step, "tolerance": time.tolerance, "refinements": refinements}
        if job.plan:
            self._case["accuracy"]["plan"] = job.plan.record()

    def protect(self, monitor: Monitor) -> None:
        self._checkpoints.protect(monitor)

    def save(self, run: Transient) -> None:
        (header, records), part = run.save(), run.simulation.part
        ids = part.element_ids[: part.n_elements]
        with self.comm.together():
            header["past"] = fingerprints.up_to(self._model, run.integrator.time)
        self._checkpoints.save(run.integrator.count, run.integrator.time, ids, header | self._case, records)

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
            if time > self.time.stop if self.time.is_auto else step > self.time.steps:
                raise InputError(f"{self.folder}: the checkpoint, at t = {time:g}, is after STOPTIME. Raise that")
        ours = self._case["constants"]
        for name in fingerprints.differences(ours, header.get("constants", ours), 1e-9):
            monitor.notice(f"The {name} is not that of the checkpoint. The new one holds from t = {time:g} on")
        return header, records


def _listed(degrees: dict[int, int]) -> str:
    values = set(degrees.values())
    return str(values.pop()) if len(values) == 1 else ", ".join(f"{p} in {tag}" for tag, p in sorted(degrees.items()))
