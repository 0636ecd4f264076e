"""A user's point sources and plane waves, checked against the mesh."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.tree import Expression, call, variable
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.solid_statement import PlaneWave, PointSource
from polydg_mpi.problem.statement import Data, Labelled
from polydg_mpi.problem.tags import labelled
from polydg_mpi.terms.elasticity.solid import IncidentWave, PointLoad


def point_loads(sources: Any, binder: Binder) -> Iterator[PointLoad]:
    """From `PointSource`s by name."""
    d = binder.facts.dimension
    for name, (source, origin) in _entries(sources, "point_sources", PointSource):
        if source.force is None and source.moment is None:
            raise InputError(f"{origin}: there is neither a force nor a moment. Give one")
        point = _numbers(source.at, (d,), "the point", origin)
        force = _numbers(np.zeros(d) if source.force is None else source.force, (d,), "the force", origin)
        moment = _numbers(np.zeros((d, d)) if source.moment is None else source.moment, (d, d), "the moment", origin)
        if np.abs(moment - moment.T).max() > 1e-9 * np.abs(moment).max():
            raise InputError(f"{origin}: the moment is not symmetric. Give a symmetric tensor")
        history = _history(source.history, f"source {name}", origin, binder, point, force, moment)
        yield PointLoad(origin, point, force, moment, history)


def incident_waves(waves: Any, binder: Binder, absorbing: Collection[int]) -> Iterator[IncidentWave]:
    """From `PlaneWave`s by the tag of their faces, which must be among the `absorbing` classes of facets."""
    for tag, (wave, origin) in _entries(waves, "plane_waves", PlaneWave):
        faces = binder.boundary.find(tag, origin)
        classes = tuple(number for number in faces if number in absorbing)
        if not classes or (len(classes) < len(faces) and str(tag).lower() != "all"):
            raise InputError(
                f"{origin}: a plane wave enters through absorbing faces, and these are not. Add ABSO {tag}"
            )
        direction, amplitude = (
            _numbers(getattr(wave, name), (binder.facts.dimension,), f"the {name}", origin)
            for name in ("direction", "amplitude")
        )
        if not direction.any():
            raise InputError(f"{origin}: the direction has the length 0. Give the way in which the wave travels")
        history = _history(wave.history, f"plane wave on {tag}", origin, binder, direction, amplitude)
        yield IncidentWave(origin, classes, direction / np.linalg.norm(direction), amplitude, history)


def _entries(table: Any, attribute: str, kind: type) -> Iterator[tuple[Any, tuple[Any, str]]]:
    if not isinstance(table, Mapping):
        raise InputError(f"{attribute} is a {type(table).__name__}. Give a dictionary of {kind.__name__}s")
    for key, value in table.items():
        entry = labelled(value, f"{attribute}[{key!r}]")
        if not isinstance(entry.value, kind):
            raise InputError(f"{entry.origin} is a {type(entry.value).__name__}. Give a {kind.__name__}")
        yield key, (entry.value, entry.origin)


def _numbers(value: Any, shape: tuple[int, ...], what: str, origin: str) -> Floats:
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.full(1, np.nan)
    if array.shape != shape or not np.isfinite(array).all():
        wanted = " × ".join(map(str, shape))
        raise InputError(f"{origin}: {what} is not {wanted} numbers. Give that many, since the mesh is {shape[0]}D")
    return array


def _history(data: Data, name: str, origin: str, binder: Binder, *constants: Floats) -> Expression:
    """The formula of t. The binder keeps it and the source's constants, by which a checkpoint knows its case."""
    if isinstance(data, tuple | list | np.ndarray):
        data = _interpolated(data, origin)
    field = binder.scalar(Labelled(data, origin), f"history of the {name}")
    if field is None or field.variables - {"t"} or not field.same_everywhere:
        raise InputError(f"{origin}: the history is no function of t alone. Give a formula of t, or a table")
    values = np.concatenate([array.ravel() for array in constants]).tolist()
    binder.given[name] = binder.table(dict.fromkeys(binder.facts.materials, values), origin)
    return field.expressions[0]


def _interpolated(table: Any, origin: str) -> Expression:
    """Linear between the times, and constant beyond them."""
    try:
        times, values = np.array(table, float)
        is_sound = len(times) > 1 and np.isfinite([times, values]).all() and (np.diff(times) > 0).all()
    except (TypeError, ValueError):
        is_sound = False
    if not is_sound:
        raise InputError(f"{origin}: the table is no history. Give two or more rising times, and a value for each")
    return call(partial(np.interp, xp=times, fp=values), [variable("t")])
