"""What `DATA name file` reads from a file that is no image: values for cells or nodes, or tagged facets."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats import dolfin_xml, fibres, opencarp, tables
from polydg_mpi.io.formats.assembly import NodeIndex, assemble, faces_of
from polydg_mpi.io.formats.detection import detect, signature
from polydg_mpi.io.formats.labels import parse_names, take_tags
from polydg_mpi.io.formats.listing import UNTAGGED, Listing, dimension_of
from polydg_mpi.io.formats.opening import read_listing, read_unpacked
from polydg_mpi.mesh.kinds import TaggedFaces
from polydg_mpi.monitor import Monitor
from polydg_mpi.names import spellings

_TABLES = (".txt", ".csv", ".tsv", ".dat", ".vec")
_FOR_FACETS = ("boundaries", "facets", "faces")


@dataclass(frozen=True, eq=False)
class Facets:
    """Tagged `faces` on the file's own (node, axis) `points`, and name → tag."""

    points: Floats
    faces: tuple[TaggedFaces, ...]
    boundary_names: dict[str, int]


@dataclass(frozen=True, eq=False)
class DataFile:
    """Either values or facets.

    Attributes:
        values: (row, component), all finite. Six components are xx yy zz xy yz xz.
        center: what the rows belong to, if the file says.
        further: "sheet" and "normal" → (row, axis), where a fibre file has them.
        positions: (row, axis) where each row's node, or the mean of its cell's corners, lies; if the file holds a mesh.
            Its order need not be that of the mesh that is solved on.
    """

    values: Floats | None = None
    center: Literal["cell", "point"] | None = None
    facets: Facets | None = None
    further: dict[str, Floats] = field(default_factory=dict)
    positions: Floats | None = None


def read_data_file(path: Path, monitor: Monitor, name: str, dimension: int, mesh_path: Path | None = None) -> DataFile:
    """The data of a file.

    Args:
        name: what the case calls them. It chooses among the file's arrays or columns.
        dimension: that of the mesh.
        mesh_path: the mesh's file. A .surf and a DOLFIN mesh function refer to its nodes or cells by number.
    """
    notices: list[str] = []
    with np.errstate(invalid="ignore", over="ignore"):
        result = _read(path, name, dimension, mesh_path, notices)
    for notice in notices:
        monitor.notice(f"{path}: {notice}")
    return result


def _read(path: Path, name: str, dimension: int, mesh_path: Path | None, notices: list[str]) -> DataFile:
    data, suffix = read_unpacked(path), Path(path.name.lower().removesuffix(".gz")).suffix
    if data.startswith(b"\x93NUMPY") or suffix == ".npy":
        return DataFile(tables.read_npy(path, data))
    if data.startswith(b"PK\3\4"):
        raise InputError(f"{path}: this is an archive, such as .npz or .xlsx. Save one array as .npy or .csv")
    if suffix in fibres.VECTORS:
        along, *others = fibres.read_fibres(path, data, suffix)
        return DataFile(along, "cell", further=dict(zip(("sheet", "normal"), others)))
    if suffix in _TABLES and signature(data) is None:
        return DataFile(tables.read_table(path, data, name, notices))
    if suffix == ".surf":
        listing = opencarp.read_surfaces(path, data, _mesh_listing(path, mesh_path).points)
    elif _format(path, data) == "dolfin_xml" and (functions := dolfin_xml.mesh_functions(path, data)):
        listing = _on_dolfin_mesh(path, functions, name, _mesh_listing(path, mesh_path))
    else:
        listing = read_listing(path, data)
    if listing.dimension == dimension:
        result = _from_mesh(listing, name)
    elif listing.dimension == dimension - 1:
        result = DataFile(facets=_facets(listing, name, dimension))
    else:
        raise listing.error(
            f"its cells are {listing.dimension}D, but the mesh is {dimension}D. Give a file of its cells or facets"
        )
    notices += listing.notices
    return result


def _format(path: Path, data: bytes) -> str:
    try:
        return detect(path, data)
    except InputError as error:
        raise InputError(f"{error}. A table of numbers must end in one of {', '.join(_TABLES)}") from None


def _mesh_listing(path: Path, mesh_path: Path | None) -> Listing:
    if mesh_path is None:
        raise InputError(f"{path}: it refers to a mesh file's nodes by number. Name that file with GRIDFILE")
    return read_listing(mesh_path)


def _on_dolfin_mesh(path: Path, functions: list[dolfin_xml.MeshFunction], name: str, mesh: Listing) -> Listing:
    """The mesh's cells, with these functions alone."""
    cells = [block for block in mesh.blocks if dimension_of(block) == mesh.dimension]
    if len(cells) != 1 or not cells[0].is_simplex:
        raise InputError(f"{path}: a DOLFIN mesh function needs the mesh that it was made on. Name that with GRIDFILE")
    listing = Listing(str(path), mesh.points)
    records = listing.reserve(len(cells[0].cells), numbers=0)
    listing.blocks = [cells[0]._replace(nodes=NodeIndex(mesh)(cells[0].nodes), cells=records)]
    for function in functions:
        dolfin_xml.add_mesh_function(listing, function, name, str(path))
    return listing


def _facets(listing: Listing, name: str, dimension: int) -> Facets:
    """Those of a file that has no cells."""
    records = np.sort(np.concatenate([b.cells for b in listing.blocks if dimension_of(b) == dimension - 1]))
    arrays, said = list(listing.arrays), len(listing.notices)
    tags = take_tags(listing, records, next(iter(spellings(name, arrays)), None))[0]
    faces, names = faces_of(listing, tags, NodeIndex(listing), dimension)
    if not faces:
        if arrays:
            raise listing.error(
                f"it is not clear which array tags its facets. Call the DATA one of {', '.join(arrays)}"
            )
        listing.notices.append(f"its facets have no tags, so they get the tag 1 and the name {name!r}")
        tags = np.where(np.isin(np.arange(listing.count), records), 1, UNTAGGED)
        faces, names = faces_of(listing, tags, NodeIndex(listing), dimension)[0], {name: 1}
    listing.notices[said:] = [text.replace("materials are", "tags are") for text in listing.notices[said:]]
    points = np.asarray(listing.points, np.float64)
    if points.shape[1] > dimension:  # the mesh lost its constant axis, too
        extents = np.ptp(points, axis=0)
        points = np.delete(points, 2 - int((extents[::-1] <= 1e-7 * extents.max()).argmax()), axis=1)
    return Facets(points, faces, names if listing.saved_names is None else parse_names(listing)[1])


def _from_mesh(listing: Listing, name: str) -> DataFile:
    """The array of this name; else the only array; else the tagged facets; else the materials."""
    whole = dict(listing.arrays)
    has_materials = bool((listing.tags != UNTAGGED).any() or listing.groups)
    cells = assemble(listing)
    records = np.sort(np.concatenate([b.cells for b in listing.blocks if dimension_of(b) == cells.dimension]))
    tags = {key: values[records] for key, values in whole.items() if key not in listing.arrays}
    on_cells = tags | cells.cell_data
    # The mesh that is solved on has its own materials.
    listing.notices = [text for text in listing.notices if "materials" not in text]
    chosen = spellings(name, dict.fromkeys([*on_cells, *cells.point_data]))
    arrays = list(dict.fromkeys([*cells.cell_data, *cells.point_data]))
    if not chosen and cells.faces and (not arrays or name.lower() in _FOR_FACETS):
        return DataFile(facets=Facets(cells.points, cells.faces, cells.boundary_names))
    chosen = chosen or arrays or list(tags)
    if len(chosen) > 1:
        facets = ", or `boundaries` for its tagged facets" * bool(cells.faces)
        raise listing.error(
            f"it has no array {name!r}, but several others. Call the DATA one of {', '.join(chosen)}{facets}"
        )
    if not chosen:
        if not has_materials:
            raise listing.error("it has no arrays and no tags, so it gives no data. Export it again with them")
        listing.notices.append(f"it has no arrays, so {name!r} is its cells' tags")
        return DataFile(cells.materials[:, None].astype(float), "cell", positions=cells.corner_means())
    if not spellings(name, chosen):
        facets = ". Its tagged facets are read if the DATA is called `boundaries`" * bool(cells.faces)
        listing.notices.append(f"{name!r} is its only array, {chosen[0]!r}{facets}")
    place = f"{listing.source}: in the array {chosen[0]!r}"
    if chosen[0] in on_cells:
        return DataFile(tables.finite_rows(on_cells[chosen[0]], place), "cell", positions=cells.corner_means())
    values, used = cells.point_data[chosen[0]].copy(), np.zeros(len(cells.points), bool)
    for block in cells.blocks:
        used[block.nodes] = True
    values[~used] = np.nan_to_num(values[~used], posinf=0, neginf=0)  # no cell looks at them
    return DataFile(tables.finite_rows(values, place), "point", positions=cells.points)
