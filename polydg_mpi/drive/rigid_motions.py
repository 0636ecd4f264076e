"""The null space of a solid: the rigid motions that nothing holds, on each connected piece.

As in null_space.py, `balance` projects the load onto the operator's range, `pin` makes the matrix regular, and
`component` tells the solutions apart.
"""

import numpy as np

from polydg_mpi.arrays import Bools, Floats
from polydg_mpi.drive.null_space import NOTICEABLE
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.mesh.facts import PERIODIC
from polydg_mpi.mesh.pieces import pieces_of
from polydg_mpi.monitor import Monitor
from polydg_mpi.space.patches import Patches, over_interfaces
from polydg_mpi.terms.elasticity.boundary import support_patches
from polydg_mpi.terms.elasticity.form import ElasticForm
from polydg_mpi.terms.interior_penalty.traces import normals

_EXACT, _NOTICED = 1e-5, 1e-7  # of the loads' size; meshes in single precision leave some imbalance
_SLIDING = 1e-6  # a motion is free if the squared sine of its angle with the rollers is below this, on average


class RigidMotions:
    """All is collective. `counts` is (piece,) how many motions are free, and `any` whether any is.

    `incompatibility` is the largest share of a load that did not balance.
    """

    def __init__(self, form: ElasticForm, monitor: Monitor) -> None:
        self._form, self._monitor, part = form, monitor, form.space.part
        self._part, self._pieces, self.incompatibility = part, pieces_of(part), 0.0
        self._piece, self._sums = self._pieces.labels, self._pieces.sums
        volumes = self._sums(part.element_volumes)
        self._centres = self._sums(part.element_volumes[:, None] * part.centroids) / volumes[:, None]
        motions = form.rigid_motions(self._centres[self._piece]).swapaxes(0, 1)
        free = self._free_combinations(motions.shape[1])
        is_free = free.any(axis=1)
        self.counts, self.any = is_free.sum(axis=1), bool(is_free.any())
        self._resultants = motions[:, : part.dimension]
        motions = free[self._piece].swapaxes(1, 2) @ motions
        # (element, motion, linear mode · axis) the free motions, orthonormal on each piece; the others are 0.
        self._basis = _whitening(self._sums(motions @ motions.swapaxes(1, 2)), is_free)[self._piece] @ motions
        self._is_free = is_free
        self._is_inexact = bool(form.held.supports) or any(datum.varies_in_cells for datum in form.solid.loads)

    def _free_combinations(self, count: int) -> Floats:
        """(piece, motion, combination) those that slide along all rollers and are periodic, and 0 for the others."""
        space, part = self._form.space, self._part
        grams, is_fixed = np.zeros((2, part.n_elements, count, count)), np.zeros(part.n_elements)

        def add(patches: Patches, hindered: Floats, motions: Floats) -> None:
            for gram, values in zip(grams, (hindered, motions)):
                np.add.at(gram, patches.elements, np.einsum("mapq,napq,pq->pmn", values, values, patches.weights))

        with part.comm.together():
            periodic = np.flatnonzero(part.boundary.ravel()[part.interfaces.facets[0]] == PERIODIC)
            for (first, second), _ in over_interfaces(part, 2, periodic):
                motions = self._motions(first, first.points)
                add(first, motions - self._motions(first, second.points), motions)
            for support in self._form.solid.supports:
                if support.held == "none" and support.spring.is_zero:
                    continue
                for patches in support_patches(space, support, [support.spring]):
                    if support.held != "normal":
                        holds = np.ones((1, 1)) if support.held == "all" else support.spring(support.places(patches))
                        patches.add_by_element(is_fixed, holds)
                        continue
                    motions = self._motions(patches, patches.points)
                    add(patches, np.einsum("mapq,ap->mpq", motions, normals(patches))[:, None], motions)
        across, whole = self._sums(grams[0]), self._sums(grams[1])
        whitening = _whitening(whole, np.einsum("pmm->pm", whole) > 0)
        sines, combinations = np.linalg.eigh(whitening @ across @ whitening.swapaxes(1, 2))
        is_free = (sines < _SLIDING) & (self._sums(is_fixed) == 0)[:, None]
        return whitening.swapaxes(1, 2) @ combinations * is_free[:, None]

    def _motions(self, patches: Patches, points: Floats) -> Floats:
        """(motion, axis, patch, point) the translations and rotations of the patches' pieces, at these points."""
        d, arms = len(points), points - self._centres[self._piece[patches.elements]].T[:, :, None]
        motions = np.zeros((d * (d + 1) // 2, *arms.shape))
        motions[range(d), range(d)] = 1
        for motion, a, b in zip(motions[d:], *np.triu_indices(d, 1)):
            motion[b], motion[a] = arms[a], -arms[b]
        return motions

    def pin(self) -> None:
        """Make the form's matrix regular, by springs against the free motions of one stiff element on each piece."""
        if not self.any:
            return
        part, matrix, width = self._part, self._form.matrix, self._basis.shape[2]
        anchors = self._pieces.anchors(self._form.moduli.normal[: part.n_elements] * part.element_volumes, 0.3)
        motions = self._basis[anchors]
        motions = _whitening(motions @ motions.swapaxes(1, 2), self._is_free[self._piece[anchors]]) @ motions
        sizes = np.einsum("eii->e", matrix.diagonal[anchors, :width, :width]) / width
        springs = sizes[:, None, None] * motions.swapaxes(1, 2) @ motions
        matrix.diagonal[anchors, :width, :width] += springs

    def component(self, u: Floats) -> Floats:
        """(element, mode · axis) the L2 projection of u onto the free motions."""
        out, width = np.zeros_like(u), self._basis.shape[2]
        if self.any:
            amounts = self._sums(np.einsum("emi,ei->em", self._basis, u[:, :width]))
            out[:, :width] = np.einsum("emi,em->ei", self._basis, amounts[self._piece])
        return out

    def balance(self, load: Floats, time: float | None = None) -> Floats:
        """The (element, mode · axis) load without its work on the free motions, which must be all but 0."""
        if not self.any:
            return load
        linear = load[:, : self._basis.shape[2]]
        nets = np.linalg.norm(self._sums(np.einsum("emi,ei->em", self._basis, linear)), axis=1)
        sizes = self._sums(np.linalg.norm(self._basis, axis=2).max(axis=1) * np.linalg.norm(linear, axis=1))
        shares = nets / np.maximum(sizes, 1e-300)
        # Constant loads are integrated exactly, so a large pressure need not hide a small weight. Rollers may be askew.
        allowed = NOTICEABLE if self._is_inexact else _EXACT
        if shares.max() > allowed:
            raise on_all_ranks(InputError(self._refusal(shares, shares > allowed, linear, time)))
        if shares.max() > _NOTICED >= self.incompatibility:
            self._monitor.notice(
                f"The loads do not quite balance{_at(time)}: {self._net(shares, linear)}. That is taken out"
            )
        self.incompatibility = max(self.incompatibility, float(shares.max()))
        return load - self.component(load)

    def _net(self, shares: Floats, linear: Floats) -> str:
        """What is left of the loads on the worst piece, in words."""
        forces, worst = np.einsum("eai,ei->ea", self._resultants, linear), int(np.argmax(shares))
        force, size = self._sums(forces)[worst], self._sums(np.abs(forces).sum(axis=1))[worst]
        force = np.where(np.abs(force) > 1e-3 * shares[worst] * size, force, 0)
        return f"the net force is [{', '.join(f'{f:.3g}' for f in force)}]" if force.any() else "they turn it"

    def _refusal(self, shares: Floats, loose: Bools, linear: Floats, time: float | None) -> str:
        body, remedy = "the body is", "Hold it with DIRI, ROLL or ROBI, or balance the loads"
        if len(shares) > 1:
            centre = ", ".join(f"{x:.4g}" for x in self._centres[np.argmax(shares)])
            body = f"{loose.sum()} of the mesh's {len(shares)} pieces (see that around {centre}) "
            body += "are" if loose.sum() > 1 else "is"
            remedy += ". Take stray pieces out of the mesh, or tag their faces with FACES and hold those"
        return f"{body} free to move, and the loads do not balance{_at(time)}: {self._net(shares, linear)}. {remedy}"

    def report(self, has_exact: bool) -> None:
        """Give a notice if any motion is free."""
        if self.any:
            count, total = np.count_nonzero(self.counts), len(self.counts)
            body = "The body is" if total == 1 else f"{count} of {total} pieces are"
            amount = "that of the exact solution" if has_exact else "0"
            self._monitor.notice(
                f"{body} free to move, and the loads balance: the mean rigid motion is set to {amount}"
            )


def _whitening(grams: Floats, used: Floats) -> Floats:
    """(piece, row, row) W with W G Wᵀ = I among the (piece, row) `used` rows; the others of G are 0."""
    regular = grams + ~used[:, None].astype(bool) * np.eye(grams.shape[1])
    return np.linalg.inv(np.linalg.cholesky(regular + 1e-13 * regular * np.eye(grams.shape[1])))


def _at(time: float | None) -> str:
    return "" if time is None else f" at t = {time:g}"
