"""A run's estimate: when it is made, and how it reaches the summary, the notices and the output."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from polydg_mpi.accuracy.advice import percent, shortfall, warning
from polydg_mpi.accuracy.control import Pass, Search
from polydg_mpi.accuracy.estimate import Estimate, estimate_error
from polydg_mpi.accuracy.plan import Plan
from polydg_mpi.api.view import View
from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.requests import Requests
from polydg_mpi.problem.settings import Settings

_RESTARTED = "a restart keeps the elements and the step of its checkpoint. Run without --restart to choose them anew"
_MISSED = "the elements that were chosen for it fall short where the wave went. Ask for half of it"


class Verdict:
    """All methods are collective."""

    def __init__(self, settings: Settings, requests: Requests, monitor: Monitor, plan: Plan | None = None) -> None:
        self.settings, self.requests, self.monitor = settings, requests, monitor
        self._facts: dict[str, Any] = {}
        self._estimate: Estimate | None = None
        self._obstacle = _RESTARTED if plan is None else plan.obstacle or _MISSED

    def search(self, part: Part, model: Model) -> Pass:
        """The pass that meets the accuracy, or else the best. Its estimate is then the run's."""
        search = Search(part, model, self.settings, self.monitor)
        self._facts, self._obstacle, self._estimate = {"passes": search.passes}, search.obstacle, search.best.estimate
        for notice in search.best.simulation.monitor.notices if search.best.steady else ():
            self.monitor.notice(notice)
        return search.best

    @contextmanager
    def around_writing(self, simulation: Simulation, x: Floats, view: View, summary: dict[str, Any]) -> Iterator[None]:
        """Judge x after the block that writes it, so that a kill loses less; but before, if that shows the estimate."""
        if self.requests.error:
            self.judge(simulation, x, view, summary)
        yield
        if not self.requests.error:
            self.judge(simulation, x, view, summary)

    def judge(
        self,
        simulation: Simulation,
        x: Floats,
        view: View,
        summary: dict[str, Any],
        own_estimates: Callable[[], dict[str, Any]] = dict,
    ) -> None:
        """Estimate the error of the (component, element, mode) x, and report it with the equation's own estimates."""
        accuracy, estimate = self.settings.accuracy, self._estimate
        if not self.settings.estimate:
            if self.requests.error and not view.exact:
                self.monitor.notice("OUTPUT error is not written, since ESTIMATE is 0")
            return
        with self.monitor.phase("estimate"):
            estimate = estimate or estimate_error(simulation, x, summary.get("time", {}).get("steps", 0))
            summary["estimate"] = estimate.summary() | self._facts | own_estimates()
            error = summary["estimate"].get("velocity", estimate.relative)
            if accuracy:
                summary["estimate"]["reached"] = error is not None and abs(error) <= accuracy
            if accuracy and not summary["estimate"]["reached"]:
                summary["estimate"]["reason"] = (not simulation.model.no_estimate and estimate.reason) or self._obstacle
                notices = [shortfall(error, accuracy, summary["estimate"]["reason"])]
            else:
                notices = [] if simulation.model.no_estimate else self._warnings(simulation, estimate)
        for notice in filter(None, notices):
            self.monitor.notice(notice)
        if self.requests.error and estimate.relative is not None:
            # With an exact solution, the true error at the points has the shorter name.
            view.element_data["error_estimate" if view.exact else "error"] = np.sqrt(estimate.squares)

    def _warnings(self, simulation: Simulation, estimate: Estimate) -> list[str]:
        """About the worst unknown, about those that have no estimate, and about automatic steps that fell short."""
        accuracy, time, main = self.settings.accuracy, simulation.settings.time, simulation.model.main
        name, worst = estimate.worst(main)
        unknown = [(name, other) for name, other in estimate.others.items() if other.relative is None]
        words = {main: "stresses"} if simulation.elastic else {}
        found = [
            warning(one, whose, simulation.part, accuracy, words.get(whose, "fluxes"))
            for whose, one in ((name, worst), *unknown)
        ]
        if accuracy and (error := worst.relative or 0.0) > accuracy:
            found.append(
                f"ACCURACY {accuracy:g} is met by {main}, but the error of {name} is {percent(error)}: {self._obstacle}"
            )
        if time and time.tolerance and not accuracy and (error := estimate.time or 0.0) > 1.5 * time.tolerance:
            tighter = time.tolerance**2 / error / 2
            found.append(
                f"The errors of the automatic steps have added up to {percent(error)}, which is above their tolerance. "
                f"Use TIMESTEP auto {tighter:.1g}, or add ACCURACY"
            )
        return found
