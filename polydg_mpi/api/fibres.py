"""The fibres of ventricles, by rules on the solutions of Laplace's equation.

After Bayer, Blake, Plank and Trayanova, Ann. Biomed. Eng. 40 (2012). Each ventricle has a φ that is 1 on its
endocardium, and 0 on the other and on the epicardium. A cell takes the largest: 1 − φ is its depth, which sets the
angle, and −∇φ points through the wall.
The way from apex to base is ∇ψ, where Δψ = 1 and ψ = 0 on the base, so that no apex need be named.
"""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from polydg_mpi.api.entry import solve
from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.launch import world
from polydg_mpi.mesh.data import DIRECTION, LINEAR
from polydg_mpi.mesh.facts import survey
from polydg_mpi.mesh.model import AnyMesh, M, Tag
from polydg_mpi.monitor import Monitor, Warner
from polydg_mpi.problem.catalogue import built_in
from polydg_mpi.problem.statement import Dirichlet, Neumann
from polydg_mpi.problem.tags import Tags

_ARRAYS = ("fibres", "sheets", "transmural")


def add_fibres(
    mesh: M,
    base: Tag,
    endo: Tag | Sequence[Tag],
    epi: Tag,
    angles: Sequence[float] = (60.0, -60.0),
    monitor: Monitor | None = None,
) -> M:
    """The mesh with the cell arrays `fibres`, `sheets` and `transmural`. Under MPI every rank must call.

    The first two are unit vectors: in the wall, and through it. The last rises from 0 on all endocardia to 1 on the
    epicardium.

    Args:
        base, endo, epi: boundary tags, with one in `endo` for each ventricle.
        angles: in degrees, of the fibres to the circumference at the endocardium and at the epicardium.
    """
    monitor, comm = monitor or Warner(), world()
    comm.require_same_call("add_fibres")
    inner: list[Tag] = np.atleast_1d(np.array(endo, object)).tolist()
    comm.on_root(lambda: _require_ventricles(mesh, base, inner, epi, angles))
    cells = mesh and mesh.with_labels(elements=np.arange(mesh.n_cells))
    centres = mesh.tiling.centres(slice(None)) if mesh else np.zeros((0, 3))

    def solved(values: Mapping[Tag, float], source: float = 0.0) -> Floats:
        """(cell, 1 + axis) the value and the gradient."""
        boundary = {"all": Neumann(0)} | {tag: Dirichlet(value) for tag, value in values.items()}
        problem = built_in()["diffusion"](source=source, boundary=boundary)
        u = solve(problem, cells, degree=2, tolerance=1e-8, estimate=False, monitor=monitor)
        jets = np.column_stack([u(centres), u.gradient(centres)])
        if not mesh:
            return jets
        return np.transpose([np.bincount(mesh.cell_of, column * mesh.volumes) / mesh.cell_volumes for column in jets.T])

    phis = np.array([solved(dict.fromkeys([*inner, epi], 0.0) | {tag: 1.0}) for tag in inner])
    upwards, own = solved({base: 0.0}, -1.0)[:, 1:], phis[phis[:, :, 0].argmax(axis=0), np.arange(phis.shape[1])]
    if not mesh:
        return mesh
    sheets = _unit(-own[:, 1:], np.array([0.0, 0.0, 1.0]))
    around = _unit(np.cross(upwards, sheets), np.cross(np.eye(3)[np.abs(sheets).argmin(axis=1)], sheets))
    helix = np.radians(np.interp(1 - own[:, :1], [0, 1], angles))
    fibres = np.cos(helix) * around + np.sin(helix) * np.cross(sheets, around)
    if replaced := [name for name in _ARRAYS if name in mesh.cell_data | mesh.point_data]:
        monitor.notice(f"{mesh.source} has its own {' and '.join(replaced)}, which the new ones replace")
    stale = {name + ending for name in _ARRAYS for ending in ("", DIRECTION, LINEAR)}
    on_cells, on_nodes = (
        {k: v for k, v in data.items() if k not in stale} for data in (mesh.cell_data, mesh.point_data)
    )
    new = dict(zip(_ARRAYS, (fibres, sheets, (1 - phis[:, :, 0].sum(axis=0)).clip(0, 1))))
    return mesh.with_labels(cell_data=on_cells | new, point_data=on_nodes)


def _require_ventricles(mesh: AnyMesh, base: Tag, inner: list[Tag], epi: Tag, angles: Sequence[float]) -> None:
    if not isinstance(mesh, AnyMesh):
        raise InputError(f"the mesh is a {type(mesh).__name__}. Give a Mesh, as from read_mesh, at least on rank 0")
    if mesh.dimension != 3:
        raise InputError(f"{mesh.source} is 2D, and the rules are for ventricles in 3D. Give its fibres by FIBR")
    if np.shape(angles) != (2,) or not all(isinstance(a, Real) and abs(float(a)) <= 180 for a in angles):
        raise InputError(f"the angles are {angles!r}. Give two from −180 to 180 degrees, such as 60 and −60")
    if not inner:
        raise InputError("endo has no tag. Give one for each ventricle")
    facts = survey(mesh).facts
    tags, seen = Tags.of_boundary(facts), dict[int, str]()
    for role, tag in (("base", base), *(("endo", tag) for tag in inner), ("epi", epi)):
        if not tags.members:
            raise InputError(f"{mesh.source} has no boundary tags. Tag its base, endocardia and epicardium first")
        for number in tags.find(tag, role):
            if number in seen:
                raise InputError(
                    f"{role} {tag}: some of these faces are also {seen[number]}. Give each surface its own tag"
                )
            seen[number] = f"{role} {tag}"
    if facts.n_pieces > 1:
        raise InputError(
            f"{mesh.source} has {facts.n_pieces} pieces, and the rules need one wall. Keep that with "
            "`polydg mesh convert --drop islands`, or join the pieces with --merge"
        )


def _unit(vectors: Floats, instead: Floats) -> Floats:
    """(cell, axis) directions. Where a vector is 0, as at the very apex, any one will do."""
    vectors = np.where(np.linalg.norm(vectors, axis=1, keepdims=True) > 0, vectors, instead)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
