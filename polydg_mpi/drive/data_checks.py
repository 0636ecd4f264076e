"""Checks of the data on the mesh: refusals, and notices of what is unlikely to be meant. All is collective."""

from dataclasses import replace

import numpy as np

from polydg_mpi.drive.simulation import Simulation, material_degrees
from polydg_mpi.drive.solid_checks import check_solid, notice_odd_waves
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.calculus import time_switches
from polydg_mpi.expressions.tree import COMPARISONS, ZERO, postorder
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Settings
from polydg_mpi.space.cutting import jump_surfaces
from polydg_mpi.space.patches import over_cells, over_facets
from polydg_mpi.space.sampling import cells_for, constant_on
from polydg_mpi.terms.coefficients import non_negative, semi_definite

_CONTRAST = 2.0
_SLIVER = 1e-6  # a smaller share of a cell is left by a jump that follows its side


def check_data(part: Part, model: Model, time: float, everything: bool) -> None:
    """Refuse impossible solids, and fibres without a direction; and if `everything`, what assembly would refuse."""
    if model.solid:
        check_solid(part, model.solid, time, everything)
    fibres, transports = model.binder.given.get("fibres"), list(model.transports.values()) if everything else []
    with part.comm.together():
        for patches in over_cells(part, 2) if everything or fibres else ():
            if fibres:
                is_used = np.isin(patches.materials, list(model.binder.along_fibres))[:, None]
                lacking = (fibres(patches, time, finite=False) == 0) & is_used
                fibres.refuse(patches, lacking, time, "has length 0", "Give each cell a direction")
            if sheets := model.binder.given.get("sheets"):
                is_used = np.isin(patches.materials, list(model.binder.along_sheets))[:, None]
                flat = (sheets(patches, time, finite=False) <= 0) & is_used
                cause = "has a sheet direction that is 0 or parallel to the fibres"
                sheets.refuse(patches, flat, time, cause, "Give each cell one that crosses its fibres")
            for transport in transports:
                if not transport.diffusion.unknowns:
                    semi_definite(transport.diffusion, patches, time)
                for field in (transport.reaction, transport.velocity, transport.source):
                    field(patches, time)
            for field in (*model.initial.values(), *model.exact.values()) if everything else ():
                field(patches, time)
        for condition in (condition for transport in transports for condition in transport.conditions):
            for patches in over_facets(part, 2, condition.facets(part)):
                non_negative(condition.robin, condition.places(patches), time)
                condition.value(condition.places(patches), time)


def require_adaptable(model: Model) -> None:
    """The indicators of ADAPT know a source that depends on the unknowns, but no such diffusion or boundary flux."""
    for transport in model.transports.values():
        for datum in (transport.diffusion, *(condition.nonlinear for condition in transport.conditions)):
            if datum and datum.unknowns:
                raise InputError(
                    f"{next(iter(datum.origins.values()))} depends on {min(datum.unknowns)}, which ADAPT cannot "
                    "follow. Use ACCURACY in its place"
                )


def notice_jumps_inside(part: Part, model: Model, time: float) -> None:
    """One polynomial cannot follow the kink that u has where the diffusion jumps, so a barrier would leak."""
    for diffusion in model.stiffnesses:
        if diffusion.unknowns or (diffusion.varies_in_cells and not jump_surfaces(diffusion)):
            continue
        low, high = np.full(part.n_elements, np.inf), np.zeros(part.n_elements)
        with part.comm.together():
            tiles = part.tiles_of(np.flatnonzero(~constant_on(part, diffusion)))
            for patches in cells_for(diffusion, time, part, 0, tiles):
                kept = patches.measures > _SLIVER * part.volumes[patches.tiles]
                sizes = np.trace(diffusion(patches, time))[kept]
                np.minimum.at(low, patches.elements[kept], sizes.min(axis=1))
                np.maximum.at(high, patches.elements[kept], sizes.max(axis=1))
        if count := int(part.comm.sum(np.count_nonzero(high > _CONTRAST * low))):
            what = "diffusion" if any(diffusion is t.diffusion for t in model.transports.values()) else "stiffness"
            model.binder.monitor.notice(
                f"The {what} jumps inside {count:,} of {part.facts.n_elements:,} elements. Their polynomials cannot "
                "follow that, and fluxes may be far too large. Make each region a material (REGION) whose border "
                "follows the cells' faces, and agglomerate after that (NPOLY)"
                + "; or add an ACCURACY, which cuts the mesh there"
                * (not model.no_estimate)
            )
            if what == "stiffness":  # once for both moduli
                return


def notice_conditions_outside(part: Part, model: Model) -> None:
    """A boundary value on faces that all lie outside an unknown's materials has no effect."""
    for name, transport in model.transports.items():
        for condition in transport.conditions if transport.materials else ():
            materials = part.element_materials[part.elements_of(condition.facets(part))]
            if not part.comm.any(np.isin(materials, list(transport.materials or ())).any()) and (
                condition.prescribes_value or not condition.value.is_zero
            ):
                origin = next(iter(condition.value.origins.values()))
                model.binder.monitor.notice(f"{origin} has no effect on {name}, whose DOMAIN has none of these faces")


def notice_sampled_switches(model: Model) -> None:
    """Equal steps do not end where a datum switches."""
    data = [] if model.has_inertia else model.sampled  # a wave's steps are short in any case
    origins = (d.origins[tag] for d in data for tag, formula in d.formulas.items() if time_switches(list(formula.flat)))
    for origin in dict.fromkeys(origins):
        remedy = "Keep the steps short there" + ", or use TIMESTEP auto" * (not model.no_estimate)
        model.binder.monitor.notice(f"{origin} switches in time, and is sampled once a step. {remedy}")


def notice_unused_degrees(model: Model, settings: Settings) -> None:
    if settings.adapt:
        given = set(material_degrees(replace(settings, adapt=None), model.binder.materials).values())
        if max(given) > settings.adapt.max_degree or (settings.time and len(given) > 1):
            model.binder.monitor.notice(
                f"Adaptivity chooses the degrees, up to {settings.adapt.max_degree}, in place of those that were given"
            )


def notice_idle_data(simulation: Simulation) -> None:
    """A stimulus in the wrong units, say. Data that are derived from an exact solution may well be 0."""
    if simulation.model.has_inertia:
        notice_odd_waves(simulation)
    for operator in () if simulation.model.exact else simulation.operators.values():
        for datum in operator.idle_data():
            if any(node.operation in COMPARISONS for node in postorder(datum.expressions)):
                origin = next(datum.origins[tag] for tag, formula in datum.formulas.items() if formula[()] is not ZERO)
                message = f"{origin} is 0 wherever it applies. Compare its conditions with the mesh's coordinates"
                if message not in simulation.monitor.notices:
                    simulation.monitor.notice(message)
