"""Quadrature points for a field: on cells and facets that are cut where it jumps, and subdivided where it is sharp."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, array_column
from polydg_mpi.mesh.part import Part
from polydg_mpi.space.cutting import cut, jump_surfaces
from polydg_mpi.space.patches import CHUNK_POINTS, Patches, over_cells, over_elements, over_facets, over_interfaces
from polydg_mpi.space.peaks import subdivide, suits_bricks


def facets_of_classes(part: Part, classes: Iterable[int]) -> Ints:
    """The facets of these classes; see `MeshFacts.boundary_classes`."""
    return part.classified_facets[np.isin(part.boundary.ravel()[part.classified_facets], list(classes))]


def joining(part: Part, classes: Iterable[int]) -> Bools:
    """(facet,) which of the `interfaces` join their elements: all but those of these classes, which hold a value."""
    return ~np.isin(part.boundary.ravel()[part.interfaces.facets[0]], list(classes))


def constant_on(part: Part, field: Field) -> Bools:
    """(element,) whether the field is constant on the element."""
    if field.varies_in_cells:
        return np.zeros(part.n_elements, bool)
    keys = [] if field.same_everywhere else [part.materials[:, None]]
    keys += [part.arrays[name] for name in {array_column(v)[0] for v in field.variables} - {""}]
    constant = np.ones(part.n_elements, bool)
    for key in keys:
        constant &= (part.reduce(np.minimum, key) == part.reduce(np.maximum, key)).all(axis=1)
    return constant


def given_by_cell(part: Part, field: Field) -> bool:
    """Whether a value needs the cell that a point lies in, and not just its element: by an array, or its material."""
    return not (field.variables - field.unknowns <= {*AXES, "t"} and (field.same_everywhere or part.facts.unmixed))


def cells_for(
    field: Field, time: float, part: Part, degree: int, tiles: Ints | None = None, most: int = CHUNK_POINTS
) -> Iterator[Patches]:
    """Tiles, cut where the field jumps and, unless the degree is 0, subdivided where it is too sharp."""
    yield from subdivide(
        [field], time, part, degree, _cut([field], time, degree, over_cells(part, degree, tiles, most))
    )


def elements_for(
    field: Field, time: float, part: Part, degree: int, elements: Ints, most: int = CHUNK_POINTS
) -> Iterator[Patches]:
    """As `cells_for` on whole elements. An image has bricks in place of its tiles, if no data can tell these apart."""
    if part.facts.grid and not part.arrays and len(elements) and suits_bricks(field, time, part, degree):
        return over_elements(part, degree, elements, most)
    return cells_for(field, time, part, degree, part.tiles_of(elements), most)


def facets_for(
    fields: Iterable[Field], time: float, part: Part, degree: int, facets: Ints, most: int = CHUNK_POINTS
) -> Iterator[Patches]:
    """Facets, cut where any of the fields jumps, and subdivided where a scalar one is too sharp.

    The diffusion and the velocity subdivide nothing, so the penalty's bound is taken at the points of the form.
    """
    fields = list(fields)
    scalars = [field for field in fields if field.shape == ()]
    yield from subdivide(
        scalars, time, part, degree, _cut(fields, time, degree, over_facets(part, degree, facets, most))
    )


def _cut(fields: list[Field], time: float, degree: int, chunks: Iterable[Patches]) -> Iterator[Patches]:
    surfaces = jump_surfaces(*fields)
    for patches in chunks:
        yield from (pieces for pieces, _ in cut(patches, degree, surfaces, time))


def interfaces_for(
    fields: Iterable[Field], time: float, part: Part, degree: int, chosen: Ints | None = None, most: int = CHUNK_POINTS
) -> Iterator[tuple[list[Patches], Ints]]:
    """As `over_interfaces`, cut where any of the fields jumps."""
    surfaces = jump_surfaces(*fields)
    for (first, second), pairs in over_interfaces(part, degree, chosen, most):
        for pieces, parents in cut(first, degree, surfaces, time):
            other = second if pieces is first else replace(pieces, tiles=second.tiles[parents])
            if pieces is not first and part.facts.periodic:
                other = replace(other, corners=other.corners + (second.corners - first.corners)[:, parents, :1])
            yield [pieces, other], pairs[parents]


def one_sided(field: Field, patches: Patches, time: float) -> Floats:
    """The values on facets, as limits from the inside of their tiles."""
    return field(patches.just_inside() if field.varies_in_cells and jump_surfaces(field) else patches, time)
