"""The mesh that a case names, and what is done to it before the solve."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.parse import DEFERRED, RESERVED, deferred_words, unknown_name
from polydg_mpi.expressions.rounding import tolerant
from polydg_mpi.expressions.tree import AXES, Expression
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.lines import Line, shortened, tags_of
from polydg_mpi.io.case.values import ARRAYS, Values, formula_name
from polydg_mpi.io.text import read_bytes
from polydg_mpi.mesh.data import array_word, cell_values, component_counts, find_array, shadowed
from polydg_mpi.mesh.model import AnyMesh, Mesh, Tag, VoxelMesh
from polydg_mpi.mesh.periodic_sides import periodic_along, untagged_matches
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.tags import Tags


class Vocabulary(NamedTuple):
    """What the case's formulas say, as `Values` has found; `words` has the names of FIBR lines too."""

    names: Mapping[str, str]
    deferred: Mapping[str, Line]
    words: Collection[str]

    def check(self, mesh: AnyMesh, monitor: Monitor) -> None:
        """Refuse a word that is no array either, and tell of arrays that other names hide."""
        components = component_counts(mesh)
        for word, line in self.deferred.items():
            with line.blamed():
                if not find_array(word, components):
                    cause = unknown_name(word, [*self.names, *map(array_word, components)])
                    raise InputError(f"in '{shortened(line.text)}': {cause}")
        for name in components:
            if (word := array_word(name)) in self.words and (word in self.names or word in RESERVED):
                monitor.notice(shadowed(word, name, self.names.get(word, "the built-in name")))


@dataclass(frozen=True)
class Geometry:
    """The arguments of `read_mesh`, and the lines that change its mesh.

    Attributes:
        data: by name, each DATA line, its file, and the order of its tensors if it gives one.
        regions, faces: the REGION and FACES lines, each with its condition.
        drops: the DROP lines, each with its tags.
        periodic: the PERIODIC line.
        has_free_faces: whether some faces may have been left without a condition, while others have one.
        spare: the lines whose tags the mesh may lack.
    """

    path: Path
    scale: float
    refine: int
    merge: float | None
    tag_field: str | None
    threshold: Sequence[float] | Literal["none"] | None
    data: Mapping[str, tuple[Line, Path, str | None]]
    regions: Sequence[tuple[Line, Expression]]
    drops: Sequence[tuple[Line, list[Tag]]]
    faces: Sequence[tuple[Line, Expression]]
    periodic: Line | None
    has_free_faces: bool
    vocabulary: Vocabulary
    spare: Sequence[Line]

    @property
    def paths(self) -> list[Path]:
        return [self.path, *(path for _, path, _ in self.data.values())]

    @property
    def periodic_axes(self) -> list[str]:
        return self.periodic.name().lower().replace(",", " ").split() if self.periodic else []

    def load(self, monitor: Monitor) -> AnyMesh:
        from polydg_mpi.mesh.dropping import report_pieces, without_cells
        from polydg_mpi.mesh.tagging import tag_cells, tag_faces

        mesh = self._with_data(monitor)
        self.vocabulary.check(mesh, monitor)
        for line, condition in self.regions:
            with line.blamed():
                condition = _with_groups(mesh, condition, line, monitor)
                mesh = tag_cells(mesh, line.subject, partial(_meets, condition, _arrays_in(mesh, condition)))
        if self.drops:
            before, dropped = mesh.n_cells, [tag for _, tags in self.drops for tag in tags]
            with self.drops[0][0].blamed():
                mesh = without_cells(mesh, dropped, self.periodic_axes)
            monitor.info(f"DROP leaves out {before - mesh.n_cells:,} of {before:,} cells")
        for line, condition in self.faces:
            with line.blamed():
                condition = tolerant(_with_groups(mesh, condition, line, monitor), mesh.samples)
                mesh = tag_faces(mesh, line.subject, partial(_meets, condition, {}))
        if unused := [f"{line.origin} {line.subject}" for line in self.spare if not _has_tag(mesh, line)]:
            monitor.notice(f"{mesh.source} lacks the tags of these lines: {', '.join(unused)}")
        mesh = self._with_periods(mesh, monitor)
        if self.drops or isinstance(mesh, VoxelMesh):
            report_pieces(mesh, monitor)
        return mesh

    def _with_periods(self, mesh: AnyMesh, monitor: Monitor) -> AnyMesh:
        if self.periodic:
            with self.periodic.blamed():
                return periodic_along(mesh, *self.periodic_axes)
        may_have_lost = self.has_free_faces and re.match(rb"\s*\$MeshFormat\s+2", read_bytes(self.path, 64))
        if may_have_lost and isinstance(mesh, Mesh) and not mesh.is_periodic and (axes := untagged_matches(mesh)):
            monitor.notice(
                f"{mesh.source}: its ends along {' and '.join(axes)} match, but it has no $Periodic section, so they "
                "are not joined. Gmsh leaves that out of format 2.2 for sides in no physical group. If they are to be "
                f"periodic, add the line PERIODIC {' '.join(axes)}"
            )
        return mesh

    def _with_data(self, monitor: Monitor) -> AnyMesh:
        """Rows belong to the file's cells, so they come before refinement; images are sampled after it."""
        from polydg_mpi.io.data import add_data
        from polydg_mpi.io.images import is_image
        from polydg_mpi.io.meshes import read_as_listed, refined

        mesh = read_as_listed(self.path, self.scale, self.merge, self.tag_field, self.threshold, monitor)
        for images in (False, True):
            mesh = refined(mesh, self.refine, monitor) if images else mesh
            for name, (line, path, order) in self.data.items():
                if is_image(path) == images:
                    with line.blamed():
                        mesh = add_data(mesh, name, path, tensor_order=order, monitor=monitor)
        components = component_counts(mesh)
        for name, (line, _, _) in self.data.items():
            if name in components and not any(
                f"{word}_".startswith(f"{name.lower()}_") for word in self.vocabulary.words
            ):
                monitor.notice(f"{line.origin} {name} is not used: no formula names it")
        return mesh


def _has_tag(mesh: AnyMesh, line: Line) -> bool:
    if line.keyword == "MATE":
        return line.subject in mesh.material_groups or line.subject in mesh.materials
    return line.subject in mesh.facet_tags


def _with_groups(mesh: AnyMesh, condition: Expression, line: Line, monitor: Monitor) -> Expression:
    materials = Tags.of_materials(mesh.source, np.unique(mesh.materials).tolist(), mesh.material_groups)
    return materials.expand(condition, line.origin, monitor)


def _arrays_in(mesh: AnyMesh, condition: Expression) -> dict[str, Floats]:
    """The (cell,) values of the condition's arrays, by their variables."""
    found = {}
    for word in deferred_words(condition):
        name, component = find_array(word, component_counts(mesh)) or ("", None)
        values = cell_values(mesh, name)
        if component is None and values.shape[1] > 1:
            raise InputError(f"the array '{name}' has {values.shape[1]} components. Name one, as {word}_x or {word}_0")
        if gaps := np.count_nonzero(~np.isfinite(values[:, component or 0])):
            raise InputError(f"the array '{name}' has no finite value in {gaps:,} cells. Fill the gaps")
        found[DEFERRED + word] = values[:, component or 0]
    return found


def _meets(condition: Expression, arrays: Mapping[str, Floats], centroids: Floats, materials: Ints) -> Bools:
    values = evaluate(condition, {"z": 0.0, "tag": materials, **arrays} | dict(zip(AXES, centroids)))
    if not np.isfinite(values).all():
        raise InputError("the condition is not finite at some centroids. Look for a root or log of a negative number")
    return values != 0


def build_geometry(deck: Deck, values: Values) -> Geometry:
    """It comes after all other formulas have been read, since it checks their words against the mesh."""
    path = deck.required("GRIDFILE", "a case needs a mesh").existing_file(".mesh", deck.path.parent)
    scale, refine, merge = 1.0, 0, None
    if (line := deck.one("SCALE")) and not 1e-30 <= (scale := values.number(line)) <= 1e30:
        line.fail(f"the factor is {scale:g}. Use a positive number, such as 0.001")
    if (line := deck.one("REFINE")) and (refine := values.whole(line)) < 0:
        line.fail(f"a mesh cannot be refined {refine} times. Use 0 or more; NPOLY makes it coarser")
    if (line := deck.one("MERGE")) and (merge := values.number(line)) < 0:
        line.fail(f"the distance is {merge:g}. Use 0 or more")
    regions = [(line, values.scalar(line, (*AXES, "tag", ARRAYS))) for line in deck.all("REGION")]
    faces = [(line, values.scalar(line, (*AXES, "tag"))) for line in deck.all("FACES")]
    named = (name for line in deck.all("FIBR") for name in (line.name(), line.split()[0], line.split()[1].text))
    fibres = {array_word(name.strip("\"'")) for name in named if name} - values.names.keys()
    conditions = [line.subject for line in deck.all(*deck.keywords) if line.kind.subject == "boundary"]
    return Geometry(
        path=path,
        scale=scale,
        refine=refine,
        merge=merge,
        tag_field=line.name() if (line := deck.one("TAGFIELD")) else None,
        threshold=_levels(line, values) if (line := deck.one("THRESHOLD")) else None,
        data={str(line.subject): _data_file(line, deck) for line in deck.all("DATA")},
        regions=regions,
        drops=[(line, tags_of(line)) for line in deck.all("DROP")],
        faces=faces,
        periodic=deck.one("PERIODIC"),
        has_free_faces=bool(conditions) and "all" not in conditions,
        vocabulary=Vocabulary(values.names, values.deferred, values.words | fibres),
        spare=list(filter(deck.is_spare, deck.all("MATE", "DIRI", "NEUM", "ABSO"))),
    )


def _levels(line: Line, values: Values) -> list[float] | Literal["none"]:
    if line.name().lower() == "none":
        return "none"
    levels, rest = [], replace(line, text=re.sub(r",(\s|$)", " ", line.text))
    while rest.text.strip():
        word, rest = rest.split()
        levels.append(values.number(replace(line, text=word)))
    return levels


def _data_file(line: Line, deck: Deck) -> tuple[Line, Path, str | None]:
    formula_name(line)
    option = re.search(r"\s+tensor\s*=\s*(\w+)$", line.text, re.IGNORECASE)
    named = replace(line, text=line.text[: option.start()]) if option else line
    if not named.text:
        line.misused("it needs a name and then a file")
    return line, named.existing_file(".nii.gz", deck.path.parent), option[1].lower() if option else None
