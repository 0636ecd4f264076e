"""The error of layers that are too thin for even the reference to feel.

Where flow or reaction dominates, the discrete solution keeps a jump j at the boundary or between elements. The true one
bridges it in a layer j exp(−s/δ), where 1/δ is the positive root of a λ² − (b·n) λ − c = 0. That adds j² δ/2 to the
squared L2 error on each unit of the face, and a j²/(2δ) to the energy (Roos, Stynes and Tobiska, Robust Numerical
Methods for Singularly Perturbed Differential Equations, 2008). Flow along a face counts as a reaction |b|/L, and so
does 1/T in a run of duration T.
"""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.space.patches import Patches, cell_patches
from polydg_mpi.space.sampling import one_sided
from polydg_mpi.terms.form import Form
from polydg_mpi.terms.interior_penalty.traces import normals


def layer_errors(form: Form, u: Floats, time: float, duration: float) -> Floats:
    """(2, element) the squared errors in L2 and in energy, for an (element, mode) u. Collective."""
    space, transport, part = form.space, form.transport, form.space.part
    out = np.zeros((2, len(part.element_ids)))
    if transport.velocity.is_zero and transport.reaction.is_zero and duration == np.inf:
        return out[:, : len(u)]
    length = np.ptp(part.facts.bounds, axis=0).max()

    def widths(diffusion: Floats, outflow: Floats, speed: Floats, reaction: Floats) -> Floats:
        rates = outflow + np.sqrt(outflow**2 + 4 * diffusion * (reaction + speed / length + 1 / duration))
        return 2 * diffusion / np.maximum(rates, 1e-150)

    felt = part.halo.extend(part.widths) / (space.degrees + 1) ** 2  # the thinnest layer that an element resolves
    with part.comm.together():
        centres = cell_patches(part, 0, part.starts[:-1])
        least = np.linalg.eigvalsh(transport.diffusion(centres, time)[..., 0].transpose(2, 0, 1))[:, 0].clip(0)
        speeds = np.linalg.norm(transport.velocity(centres, time)[..., 0], axis=0)
        suspects = widths(least, speeds, speeds, transport.reaction(centres, time)[:, 0].clip(0)) < 2 * felt[: len(u)]
    suspects, u = part.halo.extend(suspects), part.halo.extend(u)

    def add(side: Patches, jump: Floats, outflow: Floats) -> None:
        tensors, normal = one_sided(transport.diffusion, side, time), normals(side)
        diffusion = np.einsum("ap,abpq,bp->pq", normal, tensors, normal).clip(0)
        speed = np.linalg.norm(one_sided(transport.velocity, side, time), axis=0)
        width = widths(diffusion, outflow, speed, one_sided(transport.reaction, side, time).clip(0))
        unseen = jump**2 / 2 * (width < felt[side.elements, None])
        for totals, density in zip(out, (unseen * width, unseen * diffusion / np.maximum(width, 1e-150))):
            side.add_by_element(totals, density)

    with part.comm.together():
        for condition in (condition for condition in transport.conditions if condition.dirichlet):
            for patches in form.on_boundary(condition, suspects):
                jump = space.values(u, patches) - condition.value(condition.places(patches), time)
                add(patches, jump, form.normal_speed([patches]))
        for sides, _ in form.interfaces(
            np.flatnonzero(suspects[part.interfaces.pairs].any(axis=0)[part.interfaces.pair_of])
        ):
            jump, outflow = space.values(u, sides[0]) - space.values(u, sides[1]), form.normal_speed(sides)
            add(sides[0], jump / 2, outflow)
            add(sides[1], jump / 2, -outflow)
    return out[:, : part.n_elements]
