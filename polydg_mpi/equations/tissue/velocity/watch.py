"""A run's `estimate.velocity`: where its wave went, and how fast it goes on patches of the elements there."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.accuracy.advice import percent
from polydg_mpi.arrays import Floats, Ints, Ragged
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.records import Archive, Archived
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.equations.tissue.cells.cable import excited_potential
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.velocity.patch import BOXES, POLYTOPES, SIMPLICES, Patch
from polydg_mpi.equations.tissue.velocity.shapes import conduct, diffusivities, grid_edges, spreads
from polydg_mpi.equations.tissue.velocity.trial import BLOCKED, speed_error, step_error

_WARNING = 0.05
_SAMPLE, _SITES = 500, 3
_SLOWNESS = 0.3  # arrival times with a flatter slope than this share of a wave's are those of a stimulus
_PATIENCE = 8  # a wave has stopped if the next element is this many times overdue
_SCATTER = 0.15  # walls and luck add less to a patch's error; a run that has more was not in tissue at rest
_FATAL = 0.1  # a wave that stops where its speed is this wrong has stopped for lack of resolution


class Sites(NamedTuple):
    """Elements and the wave in them. All arrays start with the axis (site,); `places` are the centroids."""

    ids: Ints
    tags: Ints
    degrees: Ints
    volumes: Floats
    arrivals: Floats
    places: Floats
    spreads: Floats
    edges: Floats
    diffusivities: Floats
    normals: Floats

    def take(self, rows: Ints) -> "Sites":
        return Sites(*(column[rows] for column in self))

    def along_normals(self, tensors: Floats) -> Floats:
        return np.einsum("sa,sab,sb->s", self.normals, tensors, self.normals)


class SpeedWatch(Observer):
    """`arrivals` (element,) is when the mean of u first passed halfway to its excited value, or NaN."""

    def __init__(self, simulation: Simulation, membranes: Mapping[int, Membrane]) -> None:
        self.simulation, self.part, self.membranes = simulation, simulation.part, membranes
        levels = {tag: (m.cell.initial_potential + excited_potential(m.cell)) / 2 for tag, m in membranes.items()}
        self._levels = self._by_element(levels) * simulation.space.root_volumes
        self.arrivals = np.full(self.part.n_elements, np.nan)

    def _by_element(self, table: Mapping[int, float]) -> Floats:
        return self.simulation.per_element(dict.fromkeys(self.part.facts.materials, np.nan) | dict(table))

    def observe(self, integrator: Integrator) -> None:
        for start, length, elements, old, new in integrator.stretches():
            own = slice(None) if elements is None else elements
            if len(rows := np.flatnonzero((new[:, 0] > self._levels[own]) & np.isnan(self.arrivals[own]))):
                found, before = rows if elements is None else elements[rows], old[rows, 0]
                share = (self._levels[found] - before) / np.maximum(new[rows, 0] - before, 1e-100)
                self.arrivals[found] = start + length * share.clip(0, 1)

    def save(self, archive: Archive) -> None:
        archive.records["arrivals"] = Ragged(np.ones(len(self.arrivals), np.int64), self.arrivals)

    def restore(self, archived: Archived) -> None:
        if "arrivals" in archived.records:
            self.arrivals = archived.records["arrivals"].values.copy()

    def estimate(self, integrator: Any) -> dict[str, Any]:
        """`velocity` is the mean over what the wave has crossed; without one, it is for the worst direction."""
        comm, accuracy = self.part.comm, self.simulation.settings.accuracy
        with comm.together():
            self._waves = {tag: m.wave for tag, m in self.membranes.items() if m.wave is not None}
            elements = np.arange(self.part.n_elements)
            self._tensors = diffusivities(self.part, self.simulation.model, self.membranes, elements, integrator.time)
        speeds = self._by_element({tag: wave.speed for tag, wave in self._waves.items()})
        self._integrator, self._speeds = integrator, np.where(conduct(self._tensors), speeds, np.nan)
        if not comm.any(np.isfinite(self._speeds).any()):
            return {"velocity": None}
        neighbours = self._neighbours()
        crossed, stopped = self._crossed(*neighbours), self._stopped(*neighbours)
        sites = crossed if len(crossed.ids) else stopped if len(stopped.ids) else self._least_resolved()
        errors = self._errors(sites := self._typical(sites))
        velocity, died = float(errors.mean()), False
        if (measured := self._measured(crossed)) is not None and abs(measured) < abs(velocity) + _SCATTER:
            velocity = measured
        if len(stopped.ids):
            stopped = self._typical(stopped)
            at_stops = self._errors(stopped) if len(crossed.ids) else errors
            if died := bool(np.abs(at_stops).max() > _FATAL):
                self._warn_of_death(stopped.take(np.abs(at_stops).argmax(keepdims=True)))
        if len(crossed.ids) and abs(velocity) > _WARNING and not (died or accuracy):
            self._warn_of_speed(sites.take(np.abs(errors).argmax(keepdims=True)), velocity)
        return {"velocity": velocity}

    def _neighbours(self) -> tuple[Ints, Floats, Floats]:
        """The (2, pair) neighbours from both sides, the (pair, axis) way between them, and (2, pair) arrival times."""
        part, pairs = self.part, self.part.interfaces.pairs
        pairs = np.hstack([pairs, pairs[::-1, pairs[1] < part.n_elements]])
        places, diameters, arrivals, speeds = map(
            part.halo.extend, (part.centroids, part.diameters, self.arrivals, self._speeds)
        )
        ways = places[pairs[1]] - places[pairs[0]]
        # Neighbours across periodic sides seem far apart.
        kept = (np.linalg.norm(ways, axis=1) < diameters[pairs].mean(axis=0)) & np.isfinite(speeds[pairs]).all(axis=0)
        return pairs[:, kept], ways[kept], arrivals[pairs[:, kept]]

    def _crossed(self, pairs: Ints, ways: Floats, times: Floats) -> Sites:
        """Where a wave has travelled. Its normal is fitted to the arrival times two elements around."""
        part, d = self.part, self.part.dimension
        known = np.isfinite(times).all(axis=0)
        pairs, rows = pairs[:, known], np.column_stack([ways, times[1] - times[0]])[known]

        def summed(values: Floats) -> Floats:
            return np.column_stack([np.bincount(pairs[0], column, part.n_elements) for column in values.T])

        products = summed((rows[:, :d, None] * rows[:, None]).reshape(len(rows), d * (d + 1)))
        products = products + summed(part.halo.extend(products.astype(float))[pairs[1]])
        elements = self._sample(np.unique(pairs[0]))
        sites, products = self._sites(elements), products[elements].reshape(-1, d, d + 1)
        # Across a thin strip the times say nothing, and the wave follows the strip.
        floors = 1e-3 * np.trace(np.linalg.solve(sites.diffusivities, products[:, :, :d]), axis1=1, axis2=2)
        slopes = np.linalg.solve(products[:, :, :d] + floors[:, None, None] * sites.diffusivities, products[:, :, d:])
        sites = sites._replace(normals=slopes[:, :, 0])
        slowness = self._speeds[elements] * np.sqrt(sites.along_normals(sites.diffusivities))
        return self._gathered(sites.take(np.flatnonzero(slowness > _SLOWNESS)))

    def _measured(self, crossed: Sites) -> float | None:
        """The error of the run's own wave, if that was plane in uniform tissue, after its start and before its end."""
        model = self.simulation.model
        if model.initial.keys() - {"u"} or any(t.varies_in_time or t.is_nonlinear for t in model.transports.values()):
            return None  # the cable's speed is not the true one
        if (
            len(crossed.ids) < 8
            or np.ptp(crossed.tags)
            or not np.allclose(crossed.diffusivities, crossed.diffusivities[0])
        ):
            return None
        wave, (first, last) = self._waves[crossed.tags[0]], np.quantile(crossed.arrivals, [0, 1])
        settling = max(wave.rise, wave.speed**-2)
        first, last = first + max(8 * settling, 0.15 * (last - first)), last - max(2 * settling, 0.1 * (last - first))
        sites = crossed.take(np.flatnonzero((first < crossed.arrivals) & (crossed.arrivals < last)))
        if len(sites.ids) < 6:
            return None
        places = sites.places @ np.linalg.inv(np.linalg.cholesky(sites.diffusivities[0])).T
        places, times = places - places.mean(axis=0), sites.arrivals - sites.arrivals.mean()
        slope = np.linalg.lstsq(places, times, 1e-3)[0]
        crossing = np.sqrt(
            12 * np.median(sites.along_normals(sites.spreads) / sites.along_normals(sites.diffusivities))
        )
        crossing /= wave.speed
        squares = (places[:, :, None] * places[:, None]).reshape(len(places), -1)
        curved = np.column_stack([places, squares - squares.mean(axis=0)])
        scatter, left = np.std(places @ slope - times), np.std(curved @ np.linalg.lstsq(curved, times, 1e-6)[0] - times)
        is_plane = scatter < min(crossing / 2, 1.5 * left + crossing / 8) and np.ptp(times) > 4 * crossing
        return float(1 / (wave.speed * np.linalg.norm(slope)) - 1) if is_plane else None

    def _stopped(self, pairs: Ints, ways: Floats, times: Floats) -> Sites:
        """Where the wave has long been due in an excitable neighbour."""
        waiting = np.flatnonzero(np.isfinite(times[0]) & np.isnan(times[1]))
        waiting = waiting[np.lexsort((self.part.element_ids[pairs[1, waiting]], pairs[0, waiting]))]
        elements = self._sample(np.unique(pairs[0, waiting]))
        ways = ways[waiting[np.searchsorted(pairs[0, waiting], elements)]]
        sites = self._sites(elements)._replace(normals=ways)
        crossing = np.sqrt(sites.along_normals(np.linalg.inv(sites.diffusivities))) / self._speeds[elements]
        rise = max(wave.rise for wave in self._waves.values())
        overdue = self._integrator.time - sites.arrivals > _PATIENCE * (crossing + rise)
        return self._gathered(sites.take(np.flatnonzero(overdue)))

    def _least_resolved(self) -> Sites:
        sites = self._sites(self._sample(np.flatnonzero(np.isfinite(self._speeds))))
        values, vectors = np.linalg.eig(np.linalg.solve(sites.diffusivities, sites.spreads))
        return self._gathered(sites._replace(normals=vectors.real[np.arange(len(values)), :, values.real.argmax(1)]))

    def _sample(self, elements: Ints) -> Ints:
        """A few hundred of all ranks' elements, chosen by their global numbers."""
        share = _SAMPLE / max(self.part.comm.sum(len(elements)), 1)
        return elements[self.part.element_ids[elements] * (np.sqrt(5) - 1) / 2 % 1 < share]

    def _sites(self, elements: Ints) -> Sites:
        part, simulation, space = self.part, self.simulation, self.simulation.space
        degrees = np.full(len(elements), space.max_degree) if simulation.settings.adapt else space.degrees[elements]
        ids, tags, places = part.element_ids[elements], part.element_materials[elements], part.centroids[elements]
        shapes = spreads(space, elements), grid_edges(space, elements)
        volumes, arrivals = part.element_volumes[elements], self.arrivals[elements]
        return Sites(ids, tags, degrees, volumes, arrivals, places, *shapes, self._tensors[elements], 0 * places)

    def _gathered(self, sites: Sites) -> Sites:
        return Sites(*map(np.concatenate, zip(*self.part.comm.allgather(sites))))

    def _typical(self, sites: Sites) -> Sites:
        """The medians of equal volumes of tissue, in order of how coarse the elements are for their wave."""
        widths = np.array([self._waves[tag].width for tag in sites.tags.tolist()]) * sites.degrees
        # A grid's cell reaches furthest along its diagonal, where the error is largest too.
        reaches = np.abs(np.einsum("sa,sae->se", sites.normals, sites.edges)).sum(axis=1)
        squares = np.where(np.isnan(reaches), 12 * sites.along_normals(sites.spreads), reaches**2)
        coarseness = np.log(squares / sites.along_normals(sites.diffusivities) / widths**2)
        order = np.lexsort((sites.ids, np.nan_to_num(sites.arrivals).round(6), coarseness.round(2)))
        totals = np.cumsum(sites.volumes[order])
        return sites.take(order[np.searchsorted(totals, (np.arange(_SITES) + 0.5001) / _SITES * totals[-1])])

    def _errors(self, sites: Sites) -> Floats:
        """(site,) those of the speed. Equal patches are tried once, and ranks share the others."""
        comm, patches = self.part.comm, [self._patch(sites, row) for row in range(len(sites.ids))]
        keys = [(tag, patch.key) for tag, patch in zip(sites.tags.tolist(), patches)]
        firsts, errors = [keys.index(key) for key in keys], np.zeros(len(keys))
        with comm.together():
            for row in sorted(set(firsts))[comm.rank :: comm.size]:
                errors[row] = speed_error(patches[row], self.membranes[keys[row][0]], self._integrator.span)
        return comm.sum(errors)[firsts]

    def _patch(self, sites: Sites, row: int) -> Patch:
        simulation, on_grid = self.simulation, np.isfinite(sites.edges[row]).all()
        shape = SIMPLICES if simulation.space.simplicial else BOXES if on_grid else POLYTOPES
        make, geometry = (Patch.of_grid, sites.edges) if on_grid else (Patch.of_spread, sites.spreads)
        has_subscales = self._integrator.membranes.populations[0].subscales is not None
        form = int(sites.degrees[row]), simulation.method._replace(adaptive=False), has_subscales
        return make(geometry[row], shape, sites.diffusivities[row], sites.normals[row], *form)

    def _lengths(self, site: Sites) -> str:
        normal = np.linalg.norm(site.normals[0])
        size = np.sqrt(12 * site.along_normals(site.spreads)[0]) / normal
        width = self._waves[site.tags[0]].width * np.sqrt(site.along_normals(site.diffusivities)[0]) / normal
        return f"its upstroke is {width:.2g} thick, and elements of degree {site.degrees[0]} are {size:.2g}"

    def _cause(self, site: Sites, error: float) -> str:
        """The step if that explains half of the error, else the elements; with the remedy."""
        time, membrane = self._integrator.span, self.membranes[site.tags[0]]
        of_step = step_error(membrane, time)
        if of_step / error > 0.5:
            shorter = time.actual_step * (0.01 / abs(of_step)) ** (1 / time.order)
            return f"the step of {time.actual_step:g} is too long. Use TIMESTEP {shorter:.1g}, or ACCURACY 0.02"
        return (
            f"{self._lengths(site)}. Use ACCURACY 0.02, smaller elements or a higher degree; "
            "for a whole organ, SCHEME eikonal"
        )

    def _warn_of_speed(self, site: Sites, error: float) -> None:
        amount = f"about {percent(abs(error))} too {'fast' if error > 0 else 'slow'}"
        self.simulation.monitor.notice(f"The wave is {amount}: {self._cause(site, error)}")

    def _warn_of_death(self, site: Sites) -> None:
        place = ", ".join(f"{x:.3g}" for x in site.places[0])
        self.simulation.monitor.notice(
            f"The wave dies for lack of resolution near [{place}], at t = {site.arrivals[0]:.3g}: "
            f"{self._cause(site, BLOCKED)}"
        )
