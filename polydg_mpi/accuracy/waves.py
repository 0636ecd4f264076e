"""The errors of a wave, and the refinement that lowers them. All is collective.

A wave gathers its error on its way, and no run in a few long steps can stand for the real one. So the finer space is
stepped through the whole time, and elements are refined by their size in wavelengths, not by where the error ends up.
"""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from polydg_mpi.accuracy.references import SpaceError, quietly, space_errors
from polydg_mpi.accuracy.refinement import Refinement, require_memory, total, unchanged
from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.newmark import Newmark
from polydg_mpi.drive.time_step.oscillator import STABLE_SHARE, Oscillator
from polydg_mpi.drive.time_step.wave_steps import accurate_step
from polydg_mpi.problem.settings import Time, in_steps, to_tolerance
from polydg_mpi.solvers.interleaving import interleaved
from polydg_mpi.terms.elasticity.moduli import weighted_mass

_SHORTER = 1.4  # the comparison's steps; the error in phase is so regular that a small change shows it
_GONE, _STRONG = 0.1, 0.25  # of the peak norm
_STEP_WORK = 0.03  # of an explicit step, in steady solves of one component
_HIGHEST_DEGREE = {2: 6, 3: 5}  # beyond these, smaller elements are the cheaper way


class WaveErrors(NamedTuple):
    """At this `time`: the run's (axis, element, mode) x, the error of its steps, and its error in space by name."""

    time: float
    x: Floats
    of_steps: Floats
    in_space: dict[str, SpaceError]


def wave_errors(simulation: Simulation, x: Floats, span: Time, steps: int) -> WaveErrors:
    """Those of a run that ends in x after this many steps. If the wave has gone by then, of when it was strong."""
    require_memory(simulation.part, simulation.model, simulation.settings, 1.0)
    with quietly(simulation):
        oscillator, duration = Oscillator(simulation), span.stop - span.start
        length, count = duration / steps, ceil(max(_SHORTER * steps, 2 * oscillator.frequency * duration))
        stop, better, peak = _judged_level(Newmark(simulation, in_steps(span, count), oscillator, is_stable=True))
        if stop < span.stop:
            span = in_steps(replace(span, stop=stop), ceil((stop - span.start) / length - 1e-6))
            x, length = _last_level(Newmark(simulation, span, oscillator, is_stable=True)), span.actual_step
    of_steps, steps = (better - x) / (1 - (duration / count / length) ** 2), round((span.stop - span.start) / length)

    def without_steps(finer: Simulation, guess: Floats) -> Floats:
        """The error of the steps rides along in further components, and is taken out in proportion to Δt²."""
        own, count = Oscillator(finer), steps
        if span.scheme != "newmark":
            count = max(steps, ceil((span.stop - span.start) / (STABLE_SHARE * own.stability[0])))
        level = _last_level(Newmark(finer, in_steps(span, count), own))
        return np.concatenate([level + (steps / count) ** 2 * guess[len(x) :], guess[len(x) :]])

    cost = len(x) * (1 + _STEP_WORK * steps)
    errors = space_errors(simulation, np.concatenate([x + of_steps, of_steps]), without_steps, span.stop, cost, True)
    # Where hardly any strain is left, as in a body that has only moved, its error is that of the wave that was there.
    share = min(_strain_energy(simulation, interleaved(x)) / (_GONE**2 * peak), 1.0) if peak else 1.0
    return WaveErrors(span.stop, x, of_steps, {n: e._replace(energies=share * e.energies) for n, e in errors.items()})


def _strain_energy(simulation: Simulation, u: Floats) -> float:
    assert simulation.elastic is not None
    return max(total(simulation.part, simulation.elastic.moduli.energies(u)), 0.0)


def _last_level(integrator: Newmark) -> Floats:
    integrator.start()
    while not integrator.has_finished:
        integrator.advance()
    integrator.check()
    return integrator.result()


def _judged_level(integrator: Newmark) -> tuple[float, Floats, float]:
    """The time and level at the end, or the last strong ones if little is left; and the peak strain energy."""
    integrator.start()
    peak, size, strong = 0.0, 0.0, (integrator.span.stop, integrator.result())
    energy = 0.0
    while not integrator.has_finished:
        integrator.advance()
        if integrator.count % 16 == 0:
            energy = max(energy, _strain_energy(integrator.simulation, integrator.motion[0]))
        peak = max(peak, size := integrator.simulation.norm(integrator.motion[0]))
        if size >= _STRONG * peak:
            strong = integrator.time, integrator.result()
    integrator.check()
    return (*strong, energy) if size < _GONE * peak else (integrator.span.stop, integrator.result(), energy)


def steps_for_waves(simulation: Simulation, span: Time, steps: int, excess: float) -> Time:
    """Automatic steps that have at most 1/`excess` times the error of this many."""
    if excess <= 1:
        return span
    # Stability may have made the steps shorter than their tolerance asked for.
    allowed = accurate_step(Oscillator(simulation).frequency, span, span.scheme != "newmark")
    shortened = (span.stop - span.start) / steps / allowed
    return to_tolerance(span, (span.tolerance or 0.0) * shortened**2 / (1.2 * excess))


def refinement_for_waves(simulation: Simulation, reduction: float, growth: float) -> Refinement:
    """One that aims to multiply the error by `reduction`, with at most `growth` times the elements.

    Elements that are far larger in wavelengths than most are cut first. Then the degree rises everywhere, and at last
    all elements are cut in proportion. The error falls at least as h to the power p + 1.
    """
    part, (ones, degrees), form = simulation.part, unchanged(simulation), simulation.elastic
    assert form is not None and form.solid.inertia is not None
    d, volumes = part.dimension, part.element_volumes
    with part.comm.together():
        densities = weighted_mass(simulation.space, form.solid.inertia.density).scalars
    speeds = np.sqrt(form.moduli.shear[: len(ones), 0, 0] / densities)
    sizes = volumes / (speeds * degrees) ** d  # in cubed wavelengths, for one frequency
    typical = np.exp(total(part, np.log(sizes)) / part.facts.n_elements)
    least = 2**d if part.facts.simplicial else 2  # a simplex is cut in all directions at once

    def children(size: float) -> Floats:
        counts = np.rint(sizes / size).clip(1, 2**d).astype(np.int64)
        return np.where(counts > least / 2, np.maximum(counts, least), 1)

    if total(part, volumes[children(2 * typical) > 1]) > 0.02 * part.facts.volume:
        return Refinement(
            children(2 * typical),
            np.minimum(degrees + (reduction < 0.3), max(_HIGHEST_DEGREE[d], simulation.space.max_degree)),
        )
    if (lowest := simulation.degree_range()[0]) < _HIGHEST_DEGREE[d]:
        return Refinement(ones, np.maximum(degrees, min(lowest + 1 + (reduction < 0.06), _HIGHEST_DEGREE[d])))
    wanted = np.clip(reduction ** (-d / (lowest + 1)), 2, max(growth, 2))
    return Refinement(children(min(typical / wanted, part.comm.max(sizes.max(initial=0.0)) / least)), degrees)
