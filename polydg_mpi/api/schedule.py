"""When a run in time writes frames and checkpoints."""

from math import floor, inf

from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.problem.settings import Output, Time

_FRAMES, _FRAMES_OF_AUTOMATIC_STEPS = 50, 20


class Schedule:
    """What is due at intervals of time is written by the first step that reaches them. Automatic steps land there."""

    def __init__(self, time: Time, output: Output, writes_frames: bool) -> None:
        self._start, self._every, self._between_frames = time.start, output.every, output.interval
        self._between_checkpoints = output.checkpoint_interval
        if not (output.every or output.interval):
            if time.is_auto:
                self._between_frames = (time.stop - time.start) / _FRAMES_OF_AUTOMATIC_STEPS
            else:
                self._every = max(1, round(time.steps / _FRAMES))
        wanted = (self._between_frames if writes_frames or output.interval else None, self._between_checkpoints)
        self._landings, self._stop = [interval for interval in wanted if interval], time.stop
        if self._every and writes_frames and not time.is_auto:  # for a scheme that takes several steps at once
            self._landings.append(self._every * time.actual_step)

    def next_landing(self, time: float) -> float:
        """The first time after this one at which something is due, but for the end."""
        times = [(self._start + (self._periods(time, each) + 1) * each, each) for each in self._landings]
        return min((due for due, each in times if due < self._stop - 1e-9 * each), default=inf)

    def frame_is_due(self, integrator: Integrator) -> bool:
        return (
            integrator.count % self._every == 0 if self._every else self._has_passed(integrator, self._between_frames)
        )

    def checkpoint_is_due(self, integrator: Integrator) -> bool:
        interval = self._between_checkpoints
        return bool(interval) and (integrator.has_finished or self._has_passed(integrator, interval))

    def _has_passed(self, integrator: Integrator, interval: float | None) -> bool:
        times = integrator.time - integrator.length, integrator.time
        return bool(interval and self._periods(times[0], interval) < self._periods(times[1], interval))

    def _periods(self, time: float, interval: float) -> int:
        return floor((time - self._start + 1e-15 * abs(time)) / interval + 1e-9)
