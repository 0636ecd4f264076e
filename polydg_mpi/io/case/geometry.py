"""The mesh that a case names, and what is done to it before the solve."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.rounding import tolerant
from polydg_mpi.expressions.tree import AXES, Expression
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.lines import Line
from polydg_mpi.io.case.values import Values
from polydg_mpi.mesh.model import Mesh
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.tags import Tags


@dataclass(frozen=True)
class Geometry:
    """The arguments of `read_mesh`, and the REGION lines and then the FACES lines, each with its condition.

    The `spare` lines are those whose tags the mesh may lack.
    """

    path: Path
    scale: float
    refine: int
    merge: float | None
    tag_field: str | None
    selections: tuple[tuple[Line, Expression], ...]
    spare: tuple[Line, ...] = ()

    def load(self, monitor: Monitor) -> Mesh:
        from polydg_mpi.io.meshes import read_mesh
        from polydg_mpi.mesh.tagging import tag_cells, tag_faces

        mesh = read_mesh(
            self.path, scale=self.scale, refine=self.refine, merge=self.merge, tag_field=self.tag_field, monitor=monitor
        )
        for line, condition in self.selections:
            with line.blamed():
                materials = Tags.of_materials(mesh.source, np.unique(mesh.materials).tolist(), mesh.material_groups)
                expanded = materials.expand(condition, line.origin, monitor)
                if line.keyword == "REGION":
                    mesh = tag_cells(mesh, line.subject, partial(_meets, expanded))
                else:
                    mesh = tag_faces(mesh, line.subject, partial(_meets, tolerant(expanded, mesh.samples)))
        if unused := [f"{line.origin} {line.subject}" for line in self.spare if not _has_tag(mesh, line)]:
            monitor.notice(f"{mesh.source} lacks the tags of these lines: {', '.join(unused)}")
        return mesh


def _has_tag(mesh: Mesh, line: Line) -> bool:
    if line.keyword == "MATE":
        return line.subject in mesh.material_groups or line.subject in mesh.materials
    return line.subject in mesh.facet_tags


def _meets(condition: Expression, centroids: Floats, materials: Ints) -> Bools:
    values = evaluate(condition, {"z": 0.0, "tag": materials} | dict(zip(AXES, centroids)))
    if not np.isfinite(values).all():
        raise InputError("the condition is not finite at some centroids. Look for a root or log of a negative number")
    return values != 0


def build_geometry(deck: Deck, values: Values) -> Geometry:
    path = deck.required("GRIDFILE", "a case needs a mesh").existing_file(".mesh", deck.path.parent)
    scale, refine, merge = 1.0, 0, None
    if (line := deck.one("SCALE")) and not 1e-30 <= (scale := values.number(line)) <= 1e30:
        line.fail(f"the factor is {scale:g}. Use a positive number, such as 0.001")
    if (line := deck.one("REFINE")) and (refine := values.whole(line)) < 0:
        line.fail(f"a mesh cannot be refined {refine} times. Use 0 or more; NPOLY makes it coarser")
    if (line := deck.one("MERGE")) and (merge := values.number(line)) < 0:
        line.fail(f"the distance is {merge:g}. Use 0 or more")
    tag_field = line.name() if (line := deck.one("TAGFIELD")) else None
    selections = tuple((line, values.scalar(line, (*AXES, "tag"))) for line in deck.all("REGION") + deck.all("FACES"))
    spare = tuple(filter(deck.is_spare, deck.all("MATE", "DIRI", "NEUM", "ABSO")))
    return Geometry(path, scale, refine, merge, tag_field, selections, spare)
