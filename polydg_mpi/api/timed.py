"""The loop of a run in time, with its frames, checkpoints, stop signals and load balance."""

import time as clock
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from math import floor
from typing import Any

import numpy as np

from polydg_mpi.accuracy.history import History
from polydg_mpi.api.files import Files
from polydg_mpi.api.preparation import Job
from polydg_mpi.api.restarts import Restarts, Stored, checkpoint_folder
from polydg_mpi.api.summary import describe, measure_errors
from polydg_mpi.api.verdict import Verdict
from polydg_mpi.api.view import View
from polydg_mpi.arrays import Ints
from polydg_mpi.io.frames import Series
from polydg_mpi.io.signals import stop_signals
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.physics.evolution import BidomainEvolution
from polydg_mpi.physics.model import Model
from polydg_mpi.physics.outputs import Requests
from polydg_mpi.physics.probes import Probes
from polydg_mpi.physics.settings import Time
from polydg_mpi.physics.simulation import Simulation
from polydg_mpi.physics.transient import Saved, Transient

_FRAMES = 50
_MOST_ROWS_REWRITTEN = 20_000  # longer traces are written at the end alone
_TOLERATED_IMBALANCE = 1.1
_NOT_YET = "the result is whole, but the run has not finished its estimate. Allow it more time"


def run_timed(
    job: Job,
    part: Part,
    model: Model,
    requests: Requests,
    files: Files,
    monitor: Monitor,
    elements: Ints | None,
    stored: Stored | None,
) -> tuple[Simulation, View, dict[str, Any], Probes]:
    """What a `Solution` is made of. Collective.

    `elements` is the root's (cell,) agglomeration, if the run made one, and `stored` what a checkpoint has chosen.
    With an accuracy, passes that record nothing choose the elements and the step first.
    """
    verdict, output, time = Verdict(job.settings, requests, monitor), job.output, job.settings.time
    assert time is not None
    history = stored.history if stored else History()
    part, degrees = history.replayed(part, model)
    time = replace(time, step=stored.step) if stored and stored.step else time
    if job.settings.accuracy and not output.restart:
        files.begin(part, model, monitor)
        best = verdict.search(part, model)
        part, history, time = best.simulation.part, best.history, best.simulation.settings.time or time
        degrees = best.simulation.space.degrees[: part.n_elements]
        del best
    restarts = Restarts(job, time, part, model, elements, history) if checkpoint_folder(output) else None
    saved = restarts.load(part, monitor) if restarts and output.restart else None
    files.begin(part, model, monitor, resumed=saved is not None)
    files.mesh_views(part, monitor)
    timed = TimedRun(
        _as_chosen(job, time, part, degrees), part, model, requests, files, monitor, restarts, saved, degrees
    )
    timed.conclude(verdict)
    return timed.run.simulation, timed.view, timed.summary, timed.run.probes


def _as_chosen(job: Job, time: Time, part: Part, degrees: Ints | None) -> Job:
    """The job with these steps and (element,) degrees, and with frames at the times that its own step gave."""
    assert job.settings.time is not None
    settings, every = replace(job.settings, time=time), job.output.every
    shortening = max(round(job.settings.time.actual_step / time.actual_step), 1)
    if degrees is not None:
        settings = replace(settings, degree=int(part.comm.max(degrees.max(initial=1))))
    return replace(job, settings=settings, output=replace(job.output, every=every and every * shortening))


class TimedRun:
    """Runs as it is made, and leaves `run`. `conclude` adds `view` and `summary`."""

    def __init__(
        self,
        job: Job,
        part: Part,
        model: Model,
        requests: Requests,
        files: Files,
        monitor: Monitor,
        restarts: Restarts | None,
        saved: Saved | None,
        degrees: Ints | None,
    ) -> None:
        assert job.settings.time is not None
        self.time, self.output = job.settings.time, job.output
        self.files, self.monitor, self.comm = files, monitor, part.comm
        self._restarts, self._repartitions, self._waited = restarts, 0, 0.0
        with stop_signals() if self._restarts else nullcontext(str) as asked_to_stop:
            with monitor.phase("assemble"):
                started = clock.perf_counter()
                self.run = Transient(part, model, job.settings, requests, monitor, saved, degrees)
                self._building = clock.perf_counter() - started
            self._resumed = None if saved is None else self.run.stepper.time
            self._open_files()
            with monitor.phase("solve"):
                self._stopped = self._march(asked_to_stop)

    def _open_files(self) -> None:
        if self._resumed is not None:
            self.monitor.info(f"Continuing from t = {self._resumed:g}, step {self.run.stepper.count:,}")
        elif self._restarts:
            self._restarts.protect(self.monitor)
        self._series = None
        if self.files.folder is not None and self.output.save_fields:
            self._series = Series(self.comm, self.files.folder, self._resumed)
            self.files.names["solution"] = self._series.name

    def _march(self, asked_to_stop: Callable[[], str]) -> str:
        """Returns why it stopped early, if it did."""
        steps, every = self.time.steps, self.output.every or max(1, round(self.time.steps / _FRAMES))
        first, interval = self.run.stepper.count, self.output.checkpoint_interval
        if first == 0:
            self._record()
        while (count := self.run.stepper.count + 1) <= steps:
            started = clock.perf_counter()
            self.run.advance()
            self._balance(clock.perf_counter() - started)
            stepper = self.run.stepper
            self.monitor.progress((count - first) / (steps - first), f"t = {stepper.time:.6g}")
            stopping = count < steps and self._restarts and self.comm.any(asked_to_stop())
            periods = [floor(n * stepper.length / interval + 1e-9) for n in (count - 1, count)] if interval else [0, 0]
            saving = stopping or periods[0] < periods[1] or (interval and count == steps)
            if saving or count % every == 0 or count == steps:
                stepper.check()
            if count % every == 0 and count < steps:
                self._record()
            if saving and self._restarts:
                with self.monitor.phase("write"):
                    self._restarts.save(self.run)
            if stopping:
                return next(filter(None, self.comm.allgather(asked_to_stop())))
        return ""

    def _balance(self, seconds: float) -> None:
        """Share the elements anew once waiting has cost as much as that would, and enough steps remain to gain."""
        run = self.run
        if self.comm.size == 1 or run.imbalance < _TOLERATED_IMBALANCE:
            return
        lost = seconds * (1 - 1 / run.imbalance)
        self._waited += lost
        if self.comm.broadcast(min(self._waited, lost * (run.steps - run.stepper.count) / 2) > self._building):
            with self.monitor.phase("distribute"):
                started = clock.perf_counter()
                self.run = run.rebalanced()
                self._building, self._waited = clock.perf_counter() - started, 0.0
            self._repartitions += 1

    def _view(self) -> View:
        run, requests = self.run, self.run.requests
        view = View(run.space, run.fields(), lambda: run.lattice, run.stepper.time, gradient=requests.gradient)
        view.exact = run.simulation.model.exact.get("u")
        if run.activation:
            times, _, durations = run.activation.maps
            view.maps = {"activation": times} | ({"apd": durations} if requests.apd else {})
        if run.adapter:
            view.element_data["indicator"] = run.adapter.current_indicator()
        return view

    def _record(self) -> None:
        """Write a frame before the last, and the traces so far."""
        run = self.run
        with self.monitor.phase("write"):
            if self._series:
                view = self._view()
                if run.adapter and view.exact:
                    with self.monitor.phase("errors"):
                        view.element_data |= run.element_errors()
                self._series.add(run.stepper.time, view.frame())
            if len(run.probes.rows) < _MOST_ROWS_REWRITTEN:
                self.files.traces(run.probes, run.tally["history"])

    def conclude(self, verdict: Verdict) -> None:
        run, view, stopped = self.run, self._view(), self._stopped
        stepper, simulation, tally = run.stepper, run.simulation, run.tally
        bidomain = stepper.evolution if isinstance(stepper.evolution, BidomainEvolution) else None
        with self.monitor.phase("errors"):
            floating = bidomain.floating if bidomain else None
            summary = describe(simulation, view) | measure_errors(simulation, view, floating)
            for name, error in run.state_errors().items():
                summary.setdefault("field_errors", {})[name] = {"L2": error}
        if "errors" in summary and (energy := run.energy_error(summary["errors"]["L2"])) is not None:
            summary["errors"]["energy"] = energy
        if run.adapter:
            imbalances = [row[3] for row in tally["history"]]
            summary["adaptivity"] = {
                "threshold": run.adapter.threshold,
                "imbalance_mean": float(np.mean(imbalances)),
                "imbalance_max": max(imbalances),
                "repartitions": self._repartitions,
            }
        summary["time"] = {
            "steps": stepper.count,
            "step": stepper.length,
            "final": self.time.stop if stepper.count == run.steps else stepper.time,
            "dofs_mean": tally["dofs"] / stepper.count,
            "restarted_from": self._resumed,
        }
        summary["probes"] = run.probes.results(run.requests.threshold)
        summary |= {"incompatibility": bidomain.incompatibility} if bidomain and bidomain.floating.any else {}
        self.summary = summary
        if stopped:
            summary["stopped"] = stopped
            with self.monitor.phase("write"):
                self.files.traces(run.probes, tally["history"])
        else:
            self._write_and_judge(verdict, view)
        membranes, names = stepper.membranes, simulation.model.state_names
        self.view = view
        view.hidden = {name: membranes.projections(name) for name in names if membranes and name not in view.functions}

    def _write_and_judge(self, verdict: Verdict, view: View) -> None:
        """The estimate can outlast a job and has no checkpoints, so the whole result is written before it."""
        run, settings = self.run, self.run.simulation.settings
        with self.monitor.phase("write"):
            if self._series:
                self._series.add(run.stepper.time, view.frame())
            self.files.traces(run.probes, run.tally["history"])
            if self.files.folder is not None and settings.estimate and not run.stepper.membranes:
                pending = {"relative": None, "reason": _NOT_YET} | ({"reached": False} if settings.accuracy else {})
                self.files.summarise(self.summary | {"estimate": pending}, self.monitor)
        shown = len(view.element_data)
        with verdict.around_writing(run.simulation, view, self.summary):
            if self._series and len(view.element_data) > shown:
                with self.monitor.phase("write"):
                    self._series.add(run.stepper.time, view.frame())
