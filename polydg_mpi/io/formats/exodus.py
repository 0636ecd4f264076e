"""Reads Exodus II, as Cubit writes it: blocks are materials; side sets and node sets tag the boundary."""

import io
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges
from polydg_mpi.io.formats.components import join_components
from polydg_mpi.io.formats.hdf import check_heaps
from polydg_mpi.io.formats.listing import Listing, ring, shape, whole_numbers
from polydg_mpi.io.formats.sets import add_sides, record_dimensions
from polydg_mpi.io.text import decode
from polydg_mpi.memory import available_bytes
from polydg_mpi.mesh.kinds import by_size

_KINDS = {
    **{"tet": "tetra", "hex": "hexahedron", "wed": "prism", "pyr": "pyramid", "tri": "triangle", "qua": "quad"},
    **{"she": "quad", "bar": "line", "bea": "line", "tru": "line", "edg": "line", "sph": "point", "cir": "point"},
}
_SIDE_ORDERS = {
    "tetra": (1, 2, 3, 0),
    "pyramid": (1, 2, 3, 4, 0),
    "prism": (2, 3, 4, 0, 1),
    "hexahedron": (2, 3, 4, 5, 0, 1),
}
_WANTED = re.compile(r"coord|connect|eb|ss_|ns_|(elem|side)_ss|node_ns|fac|fb|(name|vals)_(elem|nod)_var")


def read(path: Path, data: bytes) -> Listing:
    listing = Listing(str(path), node_ids=1)
    file = _File(listing, data)
    if "coordx" in file.arrays:
        columns = [file.numbers(f"coord{axis}").ravel() for axis in "xyz" if f"coord{axis}" in file.arrays]
    elif "coord" in file.arrays:
        columns = list(np.atleast_2d(file.numbers("coord")))
    else:
        raise listing.error(
            "this netCDF or HDF5 file is no mesh of Exodus, FEniCS, VTKHDF, MED, CGNS or MOAB. "
            "If it holds the data of an XDMF file, name the .xdmf"
        )
    if len({column.shape for column in columns}) != 1:
        raise file.damaged("the coordinates differ in length")
    listing.points = np.column_stack(columns)
    blocks = {k: _add_block(file, k, tag, name) for k, tag, name in file.sets("eb", "connect", "facconn")}
    _add_nodal_variables(file)
    if blocks:
        _add_variables(file, blocks)
        _add_side_sets(file, blocks)
    for k, tag, name in file.sets("ns", "node_ns"):
        listing.node_sets[name or f"nodeset{tag}"] = tag, file.whole(f"node_ns{k}").ravel()
    return listing


class _File:
    """The arrays of a netCDF file that describe the mesh, and the cell type that is noted on each."""

    def __init__(self, listing: Listing, data: bytes) -> None:
        self.listing = listing
        self.arrays: dict[str, Floats] = {}
        self.types: dict[str, str] = {}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._load(data)
        except Exception as error:  # the libraries raise errors of many kinds for damaged files
            raise self.damaged(str(error)) from None

    def _load(self, data: bytes) -> None:
        if data[:4] in (b"CDF\1", b"CDF\2"):  # the C library can crash on a damaged header, and SciPy cannot
            from scipy.io import netcdf_file

            with netcdf_file(io.BytesIO(data)) as file:
                self._copy(file.variables)
        else:
            import netCDF4

            check_heaps(data)
            with netCDF4.Dataset("mesh", memory=data) as file:
                file.set_auto_maskandscale(False)
                file.set_auto_chartostring(False)
                self._copy(file.variables)

    def _copy(self, variables: Mapping[str, Any]) -> None:
        for name, variable in variables.items():
            history = name.startswith("vals")
            if _WANTED.match(name) and all(variable.shape):
                if 8 * np.prod(variable.shape[history:], dtype=float) > available_bytes():
                    raise ValueError(f"{name} claims the shape {variable.shape}, more than the memory")
                values = np.asarray(variable[-1] if history else variable[:])
                self.arrays[name] = values.astype(values.dtype.newbyteorder("="))
                kind = getattr(variable, "elem_type", "")
                self.types[name] = (kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)).lower()

    def damaged(self, cause: str) -> Exception:
        return self.listing.error(f"this Exodus file is cut short or damaged ({cause}). Export it again")

    def numbers(self, name: str) -> Floats:
        if name not in self.arrays or self.arrays[name].dtype.kind not in "iuf":
            raise self.damaged(f"it lacks the numbers {name}")
        return self.arrays[name]

    def whole(self, name: str) -> Ints:
        return whole_numbers(self.numbers(name), name, self.listing.source)

    def names(self, name: str) -> list[str]:
        rows = np.atleast_2d(self.arrays.get(name, np.empty((0, 0))))
        return [decode(row.tobytes().partition(b"\0")[0], self.listing.source).strip() for row in rows]

    def sets(self, prefix: str, *members: str) -> list[tuple[int, int, str]]:
        """The place from 1, the id and the name of each block or set that has one of the `members` arrays."""
        pattern = re.compile(f"(?:{'|'.join(members)})([1-9][0-9]{{0,8}})")
        places = sorted(int(found[1]) for name in self.arrays if (found := pattern.fullmatch(name)))
        ids = self.whole(f"{prefix}_prop1").ravel().tolist() if f"{prefix}_prop1" in self.arrays else []
        names = self.names(f"{prefix}_names")
        return [(k, ids[k - 1] if k <= len(ids) else k, names[k - 1] if k <= len(names) else "") for k in places]

    def runs(self, counts: str, values: str) -> tuple[Ints, Ints]:
        """(run,) sizes and the joined values."""
        sizes, joined = self.whole(counts).ravel(), self.whole(values).ravel()
        if (sizes < 3).any() or (sizes > len(joined)).any() or sizes.sum() != len(joined):
            raise self.damaged(f"{counts} and {values} do not fit together")
        return sizes, joined


def _add_block(file: _File, k: int, tag: int, name: str) -> Ints:
    listing, kind = file.listing, file.types.get(f"connect{k}", "nfaced")
    if kind.startswith("nfaced"):
        counts, faces = file.runs(f"ebepecnt{k}", f"facconn{k}")
        parts = [file.runs(f"fbepecnt{j}", f"fbconn{j}") for j, _, _ in file.sets("fa", "fbconn")]
        if not 1 <= faces.min() <= faces.max() <= sum(len(sizes) for sizes, _ in parts):
            raise file.damaged("a polyhedron has an unknown face")
        sizes, nodes = map(np.concatenate, zip(*parts))
        records, own = listing.reserve(len(counts), tag), sizes[faces - 1]
        listing.place_polyhedra(counts, own, nodes[ranges(offsets(sizes)[faces - 1], own)], records)
    elif kind.startswith("nsided"):
        sizes, nodes = file.runs(f"ebepecnt{k}", f"connect{k}")
        records = listing.reserve(len(sizes), tag)
        for rows, rings in by_size(sizes, nodes):
            listing.place(ring(rings.shape[1]), rings, records[rows])
    else:
        nodes = np.atleast_2d(file.whole(f"connect{k}"))
        size, known = nodes.shape[1], _KINDS.get(kind[:3])
        known = {2: "line", 3: "triangle", 6: "triangle"}.get(size, known) if kind.startswith("shell") else known
        if known is None or nodes.ndim != 2 or size < len(shape(known).corners):
            raise listing.error(
                f"block {tag} has cells of the type {kind[:40]!r} with {size} nodes, which is not supported. "
                "Export linear or quadratic cells"
            )
        records = listing.add(shape(known, size), nodes, tag)
    if name:
        listing.names[int(record_dimensions(listing)[records[0]]), tag] = name
    return records


def _add_variables(file: _File, blocks: dict[int, Ints]) -> None:
    """Cell arrays from the last time step. Components become one array of vectors or tensors."""
    arrays = file.listing.arrays
    for variable, name in enumerate(file.names("name_elem_var"), 1):
        for k, records in blocks.items():
            key = f"vals_elem_var{variable}eb{k}"
            if key in file.arrays and file.numbers(key).shape == records.shape:
                arrays.setdefault(name, np.full(file.listing.count, np.nan))[records] = file.arrays[key]
    join_components(arrays)


def _add_nodal_variables(file: _File) -> None:
    """Point arrays from the last time step. Older files hold all of them in one array."""
    arrays = file.listing.point_arrays
    together = np.atleast_2d(file.numbers("vals_nod_var")) if "vals_nod_var" in file.arrays else ()
    for variable, name in enumerate(file.names("name_nod_var"), 1):
        if f"vals_nod_var{variable}" in file.arrays:
            arrays[name] = file.numbers(f"vals_nod_var{variable}").ravel()
        elif variable <= len(together):
            arrays[name] = together[variable - 1].ravel()
    if all(len(values) == len(file.listing.points) for values in arrays.values()):
        join_components(arrays)


def _add_side_sets(file: _File, blocks: dict[int, Ints]) -> None:
    listing, sets = file.listing, []
    for k, tag, name in file.sets("ss", "elem_ss"):
        records, sides = file.whole(f"elem_ss{k}").ravel() - 1, file.whole(f"side_ss{k}").ravel() - 1
        if len(records) != len(sides) or not 0 <= records.min() <= records.max() < listing.count:
            raise file.damaged(f"side set {tag} names cells that do not exist")
        sets.append((tag, name, records, sides))
    # A shell's first two sides are its top and bottom. Some programs count so for any triangle in space.
    shells = np.zeros(listing.count, bool)
    for k, members in blocks.items():
        kind = file.types.get(f"connect{k}", "")
        shells[members] = "shell" in kind
        if kind.startswith("tri") and "shell" not in kind and listing.points.shape[1] == 3:
            used = np.concatenate([members[:0], *(sides[np.isin(records, members)] for _, _, records, sides in sets)])
            shells[members] = listing.dimension == 3 or (used > 2).any() or (used == 2).all()
    for tag, name, records, sides in sets:
        whole = shells[records] & (sides < 2)
        add_sides(listing, f"side set {tag}", records[~whole], (sides - 2 * shells[records])[~whole], tag, _SIDE_ORDERS)
        if whole.any() and listing.dimension == 3:
            listing.groups.append((tag, records[whole]))
        elif whole.any():
            listing.notices.append(f"side set {tag} holds whole 2D cells, which are not used: conditions need edges")
        if name:
            listing.names[listing.dimension - 1, tag] = name
