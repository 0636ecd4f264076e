"""The loop of a run in time, with its frames, checkpoints, stop signals and load balance."""

import time as clock
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from polydg_mpi.accuracy.history import History
from polydg_mpi.api.files import Files
from polydg_mpi.api.preparation import Job
from polydg_mpi.api.restarts import Restarts, Stored, checkpoint_folder
from polydg_mpi.api.schedule import Schedule
from polydg_mpi.api.summary import describe, measure_errors
from polydg_mpi.api.verdict import Verdict
from polydg_mpi.api.view import View
from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.drive.observers.probes import Probes
from polydg_mpi.drive.records import Saved
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.transient import Transient
from polydg_mpi.io.frames import Series
from polydg_mpi.io.signals import stop_signals
from polydg_mpi.mesh.distribute import migrate
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.requests import Requests
from polydg_mpi.problem.settings import Time
from polydg_mpi.terms.loads import volume_load

_FEW_ENTRIES = 10_000  # longer traces are written anew only once they have grown by half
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
    verdict, output, time = Verdict(job.settings, requests, monitor, job.plan), job.output, job.settings.time
    assert time is not None
    history = stored.history if stored else job.plan.history if job.plan else History()
    part, degrees = history.replayed(part, model)
    time = replace(time, step=stored.step, tolerance=stored.tolerance) if stored and stored.step else time
    if job.settings.accuracy and not (output.restart or job.plan):
        files.begin(part, model, monitor)
        best = verdict.search(part, model)
        part, history, time = best.simulation.part, best.history, best.simulation.settings.time or time
        degrees = best.simulation.space.degrees[: part.n_elements]
        del best
    if (owners := model.extension.owners(part, model, time)) is not None:
        with monitor.phase("distribute"):
            part, degrees = migrate(part, owners), None
    restarts = Restarts(job, time, part, model, elements, history) if checkpoint_folder(output) else None
    saved = restarts.load(part, monitor) if restarts and output.restart else None
    if not model.has_inertia:  # a wave's step is checked after assembly, and earlier results must outlive a refusal
        files.begin(part, model, monitor, resumed=saved is not None)
    timed = TimedRun(
        _as_chosen(job, time, part, degrees), part, model, requests, files, monitor, restarts, saved, degrees
    )
    timed.conclude(verdict)
    return timed.run.simulation, timed.view, timed.summary, timed.run.probes


def _as_chosen(job: Job, time: Time, part: Part, degrees: Ints | None) -> Job:
    """The job with these steps and (element,) degrees, and with frames at the times that its own step gave."""
    assert job.settings.time is not None
    settings, every = replace(job.settings, time=time), job.output.every
    shortening = 1 if time.is_auto else max(round(job.settings.time.actual_step / time.actual_step), 1)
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
            self._resumed = None if saved is None else self.run.integrator.time
            files.begin(part, model, monitor, resumed=saved is not None)
            files.mesh_views(part, monitor)
            self._open_files()
            with monitor.phase("solve"):
                self._stopped = self._march(asked_to_stop)

    def _open_files(self) -> None:
        if self._resumed is not None:
            self.monitor.info(f"Continuing from t = {self._resumed:g}, step {self.run.integrator.count:,}")
        elif self._restarts:
            self._restarts.protect(self.monitor)
        self._series, self._entries_written = None, 0
        if self.files.folder is not None and self.output.save_fields:
            self._series = Series(self.comm, self.files.folder, self._resumed)
            self.files.names["solution"] = self._series.name

    def _march(self, asked_to_stop: Callable[[], str]) -> str:
        """Returns why it stopped early, if it did."""
        schedule, first = Schedule(self.time, self.output, self._series is not None), self.run.integrator.time
        if self.run.integrator.count == 0:
            self._record()
        while not self.run.integrator.has_finished:
            started = clock.perf_counter()
            self.run.advance(schedule.next_landing(self.run.integrator.time))
            self._balance(clock.perf_counter() - started)
            integrator, finished = self.run.integrator, self.run.integrator.has_finished
            self.monitor.progress(
                min((integrator.time - first) / (self.time.stop - first), 1.0), f"t = {integrator.time:.6g}"
            )
            stopping = not finished and self._restarts and self.comm.any(asked_to_stop())
            saving, showing = stopping or schedule.checkpoint_is_due(integrator), schedule.frame_is_due(integrator)
            if saving or showing or finished:
                integrator.check()
            if showing and not finished:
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
        if self.comm.size == 1 or run.adapter is None or run.adapter.imbalance < _TOLERATED_IMBALANCE:
            return
        lost, remaining = (
            seconds * (1 - 1 / run.adapter.imbalance),
            (self.time.stop - run.integrator.time) / run.integrator.length,
        )
        self._waited += lost
        if self.comm.broadcast(min(self._waited, lost * remaining / 2) > self._building):
            with self.monitor.phase("distribute"):
                started = clock.perf_counter()
                self.run = run.rebalanced()
                self._building, self._waited = clock.perf_counter() - started, 0.0
            self._repartitions += 1

    def _view(self) -> View:
        run = self.run
        view = View.of(
            run.simulation, run.fields(), run.requests, make_lattice=lambda: run.lattice, time=run.integrator.time
        )
        view.unknowns = run.integrator.levels[0]  # forces balance only before any limiter
        for observer in run.observers:
            view.maps |= observer.point_data()
            view.element_data |= observer.element_data()
        return view

    def _record(self) -> None:
        """Write a frame before the last, and the traces so far."""
        run, simulation = self.run, self.run.simulation
        with self.monitor.phase("write"):
            if self._series:
                view = self._view()
                if run.adapter and view.exact:
                    with self.monitor.phase("errors"):
                        view.element_data |= simulation.errors(
                            simulation.model.main, run.integrator.result(), run.integrator.time
                        ).by_element()
                self._add_frame(view)
            entries = len(run.probes.rows) * len(run.probes.header)
            if entries < _FEW_ENTRIES or entries > 1.5 * self._entries_written:
                self.files.traces(run.probes, run.tally["history"])
                self._entries_written = entries

    def _add_frame(self, view: View) -> None:
        """On an image, each frame has an image of each unknown too, and the last has all others."""
        assert self._series is not None
        number = self._series.add(self.run.integrator.time, view.frame())
        self.files.images(
            view, self.monitor, number, [*self.run.simulation.model.parts, *["degree"] * bool(self.run.adapter)]
        )
        if self.run.integrator.has_finished:
            self.files.images(view, self.monitor)

    def conclude(self, verdict: Verdict) -> None:
        run, view = self.run, self._view()
        integrator, simulation, time = run.integrator, run.simulation, self.time
        with self.monitor.phase("errors"):
            self.summary = summary = describe(simulation, view) | measure_errors(simulation, view, self._like_exact())
            for name, error in integrator.state_errors().items():
                summary.setdefault("field_errors", {})[name] = {"L2": error}
        for observer in run.observers:
            observer.summarise(summary)
        if run.adapter:
            summary["adaptivity"]["repartitions"] = self._repartitions
        summary["time"] = {
            "steps": integrator.count,
            "step": (integrator.time - time.start) / integrator.count if time.is_auto else integrator.length,
            "final": time.stop if integrator.has_finished else integrator.time,
            "dofs_mean": run.tally["dofs"] / integrator.count,
            "restarted_from": self._resumed,
        } | integrator.facts()
        if integrator.equations.floating_constraints(integrator.time):
            summary["incompatibility"] = integrator.equations.incompatibility
        if self._stopped:
            summary["stopped"] = self._stopped
            with self.monitor.phase("write"):
                self.files.traces(run.probes, run.tally["history"])
        else:
            self._write_and_judge(verdict, view)
        self.view = view
        view.hidden = {name: integrator.state(name) for name in simulation.model.states if name not in view.functions}

    def _like_exact(self) -> Floats:
        """The unknowns, with the mean of the exact solution where a constraint floats."""
        simulation, equations, time, x = (
            self.run.simulation,
            self.run.integrator.equations,
            self.run.integrator.time,
            self.run.integrator.result(),
        )
        for row in equations.floating_constraints(time):
            if exact := simulation.model.exact.get(simulation.model.components[row]):
                with self.comm.together():
                    wanted = volume_load(simulation.space, exact, time)
                null_space = equations.null_space(row, time)
                null_space.set_totals(x[row], null_space.totals(wanted))
        return x

    def _own_estimates(self) -> dict[str, Any]:
        return {k: v for observer in self.run.observers for k, v in observer.estimate(self.run.integrator).items()}

    def _write_and_judge(self, verdict: Verdict, view: View) -> None:
        """The estimate can outlast a job and has no checkpoints, so the whole result is written before it."""
        run, simulation, settings = self.run, self.run.simulation, self.run.simulation.settings
        with self.monitor.phase("write"):
            if self._series:
                self._add_frame(view)
            self.files.traces(run.probes, run.tally["history"])
            if self.files.folder is not None and settings.estimate and not simulation.model.no_estimate:
                pending = {"relative": None, "reason": _NOT_YET} | ({"reached": False} if settings.accuracy else {})
                self.files.summarise(self.summary | {"estimate": pending}, self.monitor)
        shown = len(view.element_data)
        verdict.judge(simulation, run.integrator.result(), view, self.summary, self._own_estimates)
        if self._series and len(view.element_data) > shown:
            with self.monitor.phase("write"):
                self._add_frame(view)
