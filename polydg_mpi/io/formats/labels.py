"""Materials and names from whatever a file offers: its own tags, cell arrays, overlapping groups."""

import json
from collections.abc import Iterable

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.listing import UNTAGGED, Listing, dimension_of
from polydg_mpi.io.formats.periodic import Saved, to_saved
from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.model import Tag
from polydg_mpi.names import spellings

Groups = dict[Tag, tuple[int, ...]]

# Arrays in which converters and meshers put tags, most telling first.
_TAG_ARRAYS = (
    *("material", "gmsh:physical", "medit:ref", "cellentityids", "mat_id", "materialid", "materialids", "material_id"),
    *("material id", "avsucd:material", "tetgen:ref", "cell_tags", "name_to_read", "attribute", "objectid"),
    *("subdomains", "domains", "elemtag"),
)
# What meshio calls the tags that some formats have of their own.
_OWN_TAGS = ("gmsh:physical", "medit:ref", "avsucd:material", "nastran:ref", "netgen:index")
# Integer arrays that number cells or entities, and are no materials.
_BOOKKEEPING = (
    *("gmsh:geometrical", "vtkoriginalcellids", "vtkghosttype", "vtkcellids", "vtkprocessid", "globalelementid"),
    *("pedigreeelementid", "sourceelementid", "sourceelementside"),
)


def take_elements(listing: Listing, cells: Ints) -> Ints | None:
    """(cell,) elements from 0 without gaps, where the file groups its (cell,) records."""
    labels = listing.elements
    if "element" in listing.arrays and (listing.saved_names is not None or "material" in listing.arrays):
        values = listing.arrays["element"]
        if values.ndim == 1 and len(values) > cells[-1] and is_whole(values[cells]):
            labels = listing.arrays.pop("element")[cells]
    if labels is None:
        return None
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def take_tags(listing: Listing, cells: Ints, tag_field: str | None) -> tuple[Ints, Groups]:
    """(record,) tags, and the names of any that stand for fractions.

    An array used for them leaves the listing, unless that use was a guess: it may as well be a coefficient.
    """
    tags = listing.tags
    has_own = bool((tags[cells] != UNTAGGED).any()) or any(np.isin(r[:1], cells).any() for _, r in listing.groups)
    if has_own and tag_field in _OWN_TAGS and tag_field not in listing.arrays:
        return tags, {}
    name = _named_array(listing, tag_field) if tag_field else None if has_own else _likely_array(listing, cells)
    if name is None:
        return tags, {}
    values = listing.arrays.pop(name) if tag_field or usual_tag_array([name]) else listing.arrays[name]
    if values.ndim != 1 or not np.isfinite(values[cells]).all():
        raise listing.error(f"the array {name!r} must hold one finite number per cell to serve as tags. Name another")
    # Faces keep the format's own tags; in formats without any, they share the array with the cells.
    chosen = np.zeros(listing.count, bool)
    if not has_own and (tags == UNTAGGED).all():
        chosen[: len(values)] = np.isfinite(values)
    chosen[cells] = True
    listing.groups = [(tag, records) for tag, records in listing.groups if not np.isin(records[:1], cells).any()]
    if has_own or (tag_field and name != "material" and "material" in listing.arrays):
        listing.names = {key: text for key, text in listing.names.items() if key[0] != listing.dimension}
        if listing.saved_names is not None and "material" in listing.arrays:
            tags, chosen = listing.arrays["material"], np.isin(np.arange(listing.count), cells)
        listing.saved_names = listing.saved_names and names_text({}, parse_names(listing)[1])
    tags, values = tags.astype(np.int64), values[chosen[: len(values)]]
    if is_whole(values):
        tags[chosen] = values
        return tags, {}
    distinct, ranks = np.unique(values, return_inverse=True)
    tags[chosen] = ranks + 1
    shown = ", ".join(f"{value:g} is {k}" for k, value in enumerate(distinct[:8], 1)) + ", …" * (len(distinct) > 8)
    listing.notices.append(f"the tags in {name!r} are not whole numbers, so they are numbered in order: {shown}")
    used = set(np.unique(tags[cells]).tolist())
    return tags, {str(value): (k,) for k, value in enumerate(distinct, 1) if k in used}


def is_whole(values: Floats) -> bool:
    return values.dtype.kind in "iub" or bool(((values == np.round(values)) & (np.abs(values) < 2**53)).all())


def _named_array(listing: Listing, wanted: str) -> str:
    if len(matches := spellings(wanted, listing.arrays)) != 1:
        present = f"It has: {', '.join(listing.arrays)}" if listing.arrays else "It has none, so leave TAGFIELD out"
        raise listing.error(f"there is no cell array {wanted!r} to take the materials from. {present}")
    return matches[0]


def usual_tag_array(names: Iterable[str]) -> str | None:
    by_lower = {name.lower(): name for name in names}
    return next((by_lower[name] for name in _TAG_ARRAYS if name in by_lower), None)


def drop_empty_names(listing: Listing) -> set[int]:
    """Forget the names of groups without a member, so that they select nothing. Returns those of cells' tags."""
    if not listing.names or listing.saved_names is not None:
        return set()
    dimensions = np.full(listing.count, -1, np.int8)
    for block in listing.blocks:
        dimensions[block.cells] = dimension_of(block)
    present = {(int(d), tag) for tag, records in listing.groups for d in np.unique(dimensions[records])}
    for dimension in {dimension for dimension, _ in listing.names}:
        present |= {(dimension, tag) for tag in np.unique(listing.tags[dimensions == dimension]).tolist()}
    empty = {key: listing.names.pop(key) for key in list(listing.names) if key not in present}
    for dimension, what in ((listing.dimension, "cell"), (listing.dimension - 1, "face")):
        names = [name for key, name in empty.items() if key[0] == dimension and name not in listing.names.values()]
        if names:
            shown = ", ".join(map(repr, names[:8])) + ", …" * (len(names) > 8)
            listing.notices.append(
                f"the file names {shown}, but does not say which {what}s are meant, so a case cannot use "
                f"{'these names' if names[1:] else 'this name'}. Export the mesh again with its groups"
            )
    return {tag for dimension, tag in empty if dimension == listing.dimension}


def _likely_array(listing: Listing, cells: Ints) -> str | None:
    scalars = {name: values for name, values in listing.arrays.items() if values.ndim == 1}
    if known := usual_tag_array(scalars):
        return known
    names = [name for name in scalars if name.lower() not in _BOOKKEEPING]
    integers = [name for name in names if scalars[name].dtype.kind in "iu"]
    if len(integers) == 1:
        return integers[0]
    whole = integers or [name for name in names if is_whole(scalars[name][cells])]
    if len(whole) == 1:
        listing.notices.append(f"materials are taken from the cell array {whole[0]!r}, whose values are whole numbers")
        return whole[0]
    if whole:
        listing.notices.append(
            f"the cell arrays {', '.join(whole)} could each hold the materials, so all cells get tag 1. "
            "Choose one with TAGFIELD"
        )
    return None


def materials_of(listing: Listing, tags: Ints, cell_of_record: Ints, empty: set[int]) -> tuple[Ints, Groups]:
    """(cell,) materials from (cell,) tags and the listing's groups, and what each tag and name then stands for.

    Each combination of groups is one material. It takes the number of its smallest group, if that is free.
    Cells in no group never get one of the `empty` tags, which the file meant for some of them.
    """
    members = [(tag, cell_of_record[records]) for tag, records in listing.groups]
    members = [(tag, cells[cells >= 0]) for tag, cells in members if (cells >= 0).any()]
    groups: Groups = {}
    if members:
        tags, groups = _combine(tags, members)
    untagged = tags == UNTAGGED
    if untagged.all() and 1 not in empty:
        tags = np.ones(len(tags), np.int64)
    elif untagged.any():
        spare = max([int(tags.max()), *empty]) + 1 if (tags == 0).any() or 0 in empty else 0
        tags = np.where(untagged, spare, tags)
        listing.notices.append(f"{untagged.sum()} of {len(tags)} cells are in no group, and get the tag {spare}")
    for (dimension, tag), name in listing.names.items():
        if dimension == listing.dimension and (tag in groups or (tags == tag).any()):
            groups[name] = tuple(sorted({*groups.get(name, ()), *groups.get(tag, (tag,))}))
    return tags, groups


def _combine(tags: Ints, members: list[tuple[int, Ints]]) -> tuple[Ints, Groups]:
    distinct, combination = np.unique(tags, return_inverse=True)
    sets = [frozenset({int(tag)} - {UNTAGGED}) for tag in distinct]
    for tag, cells in members:
        before, inverse = np.unique(combination[cells], return_inverse=True)
        combination[cells] = len(sets) + inverse
        sets += [sets[k] | {tag} for k in before]
    counts: dict[frozenset[int], int] = {}
    sizes: dict[int, int] = {}
    for k, count in zip(*np.unique(combination, return_counts=True)):
        counts[sets[k]] = counts.get(sets[k], 0) + count
        sizes.update({tag: sizes.get(tag, 0) + count for tag in sets[k]})
    material, spare = {frozenset[int](): int(UNTAGGED)}, max(sizes) + 1
    for group in sorted(filter(None, counts), key=lambda group: (len(group), sorted(group))):
        free = sorted(group - set(material.values()), key=lambda tag: (sizes[tag], tag))
        material[group], spare = (free[0], spare) if free else (spare, spare + 1)
    covers = {tag: tuple(sorted(material[group] for group in counts if tag in group)) for tag in sorted(sizes)}
    materials = np.array([material.get(group, 0) for group in sets])[combination]
    return materials, {tag: cover for tag, cover in covers.items() if cover != (tag,)}


def names_text(material_groups: Groups, boundary_names: dict[str, int], periodic: Saved | None = None) -> str:
    """One line of ASCII that any format can carry in a comment or an array."""
    materials = [[name, [int(tag) for tag in tags]] for name, tags in material_groups.items()]
    saved = {"materials": materials, "boundaries": {name: int(tag) for name, tag in boundary_names.items()}}
    return json.dumps(saved | ({} if periodic is None else {"periodic": periodic}))


def saved_names(cells: CellMesh) -> str:
    """The names, and the periodic pairs."""
    periodic = to_saved(cells.points, cells.periodic) if cells.periodic else None
    return names_text(cells.material_groups, cells.boundary_names, periodic)


def parse_names(listing: Listing) -> tuple[Groups, dict[str, int]]:
    try:
        saved = json.loads(listing.saved_names or "")
        groups: Groups = {
            name if isinstance(name, str) else int(name): tuple(map(int, tags)) for name, tags in saved["materials"]
        }
        return groups, {name: int(tag) for name, tag in saved["boundaries"].items()}
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
        raise listing.error("the saved list of tag names is damaged. Remove it, or write the mesh again") from None
