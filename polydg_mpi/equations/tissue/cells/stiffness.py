"""Which states must be stepped together and implicitly."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from polydg_mpi.arrays import Bools
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.cells.reference_beat import Beat, jacobian, slopes

_FAST = 0.2  # rate × step. Adams–Bashforth schemes are stable up to 1 at order 2, and up to 0.55 at order 3.
_LONGEST_LOOP = 6
_SAMPLES = 300


def coupled_states(model: CellModel, uses: Bools, beat: Beat) -> list[int]:
    """The states of Markov chains, of conserved sums, and of feedback that is fast at the model's suggested step.

    `uses` (state, state) says whether the rate of the one depends on the other. The model's stiff states are those
    that are linear in themselves. Without a beat to judge by, all states but the independent gates are chosen.
    """
    if not len(uses):
        return []
    loops = connected_components(uses, connection="strong")[1]
    in_loop = np.bincount(loops)[loops] > 1
    in_chain = in_loop & (np.bincount(loops, ~model.stiff)[loops] == 0)
    fast = in_loop | ~model.stiff if beat.failed else _in_fast_loop(model, beat)
    return np.flatnonzero(in_chain | fast | _in_conserved_sum(model)).tolist()


def _in_fast_loop(model: CellModel, beat: Beat) -> Bools:
    """(state,): whether (Mᵏ)ᵢᵢ > _FASTᵏ for some k somewhere along the beat, with M = Δt |J|.

    That is the gain of the loops of k links through state i. It does not depend on the states' units, and its k-th root
    is at most M's spectral radius. The decay of a state that is linear in itself is left out, being integrated exactly.
    """
    fast = np.zeros(len(model.stiff), bool)
    for level in np.unique(np.linspace(0, len(beat.times) - 1, _SAMPLES).astype(int)):
        with np.errstate(all="ignore"):
            slope = jacobian(model, beat.values[:, level])[1:, 1:] * model.suggested_timestep / _FAST
            fast |= ~model.stiff & (np.diag(slope) < -1)
            gains = walks = abs(np.where(np.isfinite(slope), slope, 0))
            np.fill_diagonal(gains, 0)
            for _ in range(_LONGEST_LOOP - 1):
                walks = walks @ gains
                fast |= np.diag(walks) > 1
    return fast


def _in_conserved_sum(model: CellModel) -> Bools:
    """(state,): whether it has a weight in some w with wᵀy' = 0, tried at scattered values. Constants have none."""
    count, random = len(model.stiff), np.random.default_rng(0)
    points = 4 * count + 20
    sizes = np.where(model.initial_states == 0, 0.1, model.initial_states)
    u = model.initial_potential + random.random(points) * max(1.5 * abs(model.initial_potential), 1)
    with np.errstate(all="ignore"):
        rates = slopes(model, np.vstack([u, sizes[:, None] * random.uniform(0.5, 1.5, (count, points))]))[1:]
    rates = rates[:, np.isfinite(rates).all(axis=0)]
    moving, found = (rates != 0).any(axis=1), np.zeros(count, bool)
    if moving.any() and rates.shape[1] > count:
        rates = rates[moving]
        for axis in (1, 0, 1, 0, 1):  # no state and no point may outweigh the others
            rates = rates / np.maximum(abs(rates).max(axis=axis, keepdims=True), 1e-300)
        vectors, values, _ = np.linalg.svd(rates, full_matrices=False)
        found[moving] = np.linalg.norm(vectors[:, values < 1e-12 * values[0]], axis=1) > 1e-6
    return found
