"""Notices about data that are valid, but unlikely to give what was meant. All is collective."""

from dataclasses import replace

import numpy as np

from polydg_mpi.expressions.tree import COMPARISONS, ZERO, postorder
from polydg_mpi.mesh.part import Part
from polydg_mpi.operators.equation import cells_for, constant_on
from polydg_mpi.physics.model import Model
from polydg_mpi.physics.settings import Settings
from polydg_mpi.physics.simulation import Simulation, material_degrees
from polydg_mpi.space.cutting import jump_surfaces

_CONTRAST = 2.0
_SLIVER = 1e-6  # a smaller share of a cell is left by a jump that follows its side


def notice_jumps_inside(part: Part, model: Model, time: float) -> None:
    """One polynomial cannot follow the kink that u has where the diffusion jumps, so a barrier would leak."""
    for diffusion in (equation.diffusion for equation in model.equations.values()):
        if diffusion.varies_in_cells and not jump_surfaces(diffusion):
            continue
        low, high = np.full(part.n_elements, np.inf), np.zeros(part.n_elements)
        with part.comm.together():
            simplices = part.simplices_of(np.flatnonzero(~constant_on(part, diffusion)))
            for patches in cells_for(diffusion, time, part, 0, simplices):
                kept = patches.measures > _SLIVER * part.volumes[patches.simplices]
                sizes = np.trace(diffusion(patches, time))[kept]
                np.minimum.at(low, patches.elements[kept], sizes.min(axis=1))
                np.maximum.at(high, patches.elements[kept], sizes.max(axis=1))
        if count := int(part.comm.sum(np.count_nonzero(high > _CONTRAST * low))):
            model.binder.monitor.notice(
                f"The diffusion jumps inside {count:,} of {part.facts.n_elements:,} elements. Their polynomials cannot "
                "follow that, and fluxes may be far too large. Make each region a material (REGION) whose border "
                "follows the cells' faces, and agglomerate after that (NPOLY)"
                + "; or add an ACCURACY, which cuts the mesh there"
                * (not model.membranes)
            )


def notice_unused_degrees(model: Model, settings: Settings) -> None:
    if settings.adapt:
        given = set(material_degrees(replace(settings, adapt=None), model.binder.materials).values())
        if max(given) > settings.adapt.max_degree or (settings.time and len(given) > 1):
            model.binder.monitor.notice(
                f"Adaptivity chooses the degrees, up to {settings.adapt.max_degree}, in place of those that were given"
            )


def notice_idle_data(simulation: Simulation) -> None:
    """A stimulus in the wrong units, say. Data that are derived from an exact solution may well be 0."""
    for operator in () if simulation.model.exact else simulation.operators.values():
        for datum in operator.idle_data():
            if any(node.operation in COMPARISONS for node in postorder(datum.expressions)):
                origin = next(datum.origins[tag] for tag, formula in datum.formulas.items() if formula[()] is not ZERO)
                message = f"{origin} is 0 wherever it applies. Compare its conditions with the mesh's coordinates"
                if message not in simulation.monitor.notices:
                    simulation.monitor.notice(message)
