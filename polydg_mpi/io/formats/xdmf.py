"""Reads XDMF with inline, HDF5 or raw data. Further grids on the same nodes, as FEniCS writes them, add to it."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from polydg_mpi.arrays import Floats, Ints, ranges
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats import hdf, vtk_cells
from polydg_mpi.io.formats.components import as_rows, from_upper_rows
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.fenics_functions import Function, add_function
from polydg_mpi.io.formats.grids import merge_grids
from polydg_mpi.io.formats.listing import Listing, shape, whole_numbers
from polydg_mpi.io.formats.xml_text import numbers_in, parse_xml
from polydg_mpi.io.text import read_named
from polydg_mpi.jit import kernel

_KINDS = {
    **{"polyvertex": "point", "polyline": "line", "edge": "line", "tri": "triangle", "quad": "quad", "tet": "tetra"},
    **{"pyramid": "pyramid", "wedge": "prism", "hex": "hexahedron"},
}
# In a mixed list: XDMF's type → VTK's type, and the number of nodes, or 0 if the list gives it.
_MIXED = {
    **{1: (2, 0), 2: (4, 0), 3: (7, 0), 4: (5, 3), 5: (9, 4), 6: (10, 4), 7: (14, 5), 8: (13, 6), 9: (12, 8)},
    **{16: (42, 0), 34: (21, 3), 35: (28, 9), 36: (22, 6), 37: (23, 8), 38: (24, 10), 39: (27, 13), 40: (26, 15)},
    **{41: (32, 18), 48: (25, 20), 49: (33, 24), 50: (29, 27)},
}
_POLYHEDRON = 16


def read(path: Path, data: bytes) -> Listing:
    document, notices = _Document(path, data), list[str]()
    grids = [document.grid(element) for element in _uniform_grids(document.root, notices)]
    grids.sort(key=lambda grid: -grid.dimension)
    main = next((grid for grid in grids if len(grid.points) and grid.count), None)
    if main is None:
        raise document.error("no Grid has both a Topology and a Geometry. Name the file that holds the mesh")
    main.notices += notices
    merge_grids(main, [grid for grid in grids if grid is not main])
    return main


def _uniform_grids(root: Element, notices: list[str]) -> Iterator[Element]:
    """The grids that hold data; of a time series, only the first."""
    pending = root.findall("Domain/Grid")[::-1]
    while pending:
        grid = pending.pop()
        children = grid.findall("Grid")
        if _setting(grid, "CollectionType") == "temporal" and len(children) > 1:
            notices.append(f"of the {len(children)} time steps of {grid.get('Name', 'a grid')!r}, the first is read")
            del children[1:]
        pending += children[::-1]
        if not children:
            yield grid


def _setting(element: Element, *names: str, default: str = "") -> str:
    return next((element.attrib[name] for name in names if name in element.attrib), default).strip().lower()


@kernel
def _mixed_cells(stream: Ints, node_counts: Ints) -> Ints:
    """(cell, 3) types, starts and sizes in a mixed list, or no rows. (type,) counts are as in `_MIXED`, or -1."""
    cells = np.empty((len(stream) // 2, 3), np.int64)
    at = count = 0
    while at < len(stream):
        code = stream[at]
        if not (0 <= code < len(node_counts) and node_counts[code] >= 0 and at + 1 < len(stream)):
            return cells[:0]
        start, size = at + 1, node_counts[code]
        if code == _POLYHEDRON:
            size = 1
            for _ in range(stream[start]):
                if start + size >= len(stream) or not 0 <= stream[start + size] < len(stream):
                    return cells[:0]
                size += 1 + stream[start + size]
        elif size == 0:
            start, size = start + 1, stream[start]
        if not 0 <= size <= len(stream) - start:
            return cells[:0]
        cells[count, 0], cells[count, 1], cells[count, 2] = code, start, size
        at, count = start + size, count + 1
    return cells[:count]


class _Document:
    def __init__(self, path: Path, data: bytes) -> None:
        self.path, self.data, self.source = path, data, str(path)
        self.root = parse_xml(data, self.source)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.source}: {message}")

    def grid(self, element: Element) -> Listing:
        """What one grid holds itself. What it includes from the first grid is left out."""
        grid = Listing(self.source)
        if (geometry := element.find("Geometry")) is not None and len(geometry):
            grid.points = self._points(geometry)
        if (topology := element.find("Topology")) is not None and "Reference" not in topology.attrib:
            self._add_cells(grid, topology)
        for attribute in element.iterfind("Attribute"):
            name, center = attribute.get("Name", "data"), _setting(attribute, "Center", default="node")
            if _setting(attribute, "ItemType") == "finiteelementfunction":
                self._add_function(grid, attribute, name)
            elif center == "cell":
                grid.arrays[name] = self._array(attribute, name, grid.count, "cells")
            elif center == "node":
                try:
                    grid.point_arrays[name] = self._array(attribute, name, len(grid.points), "nodes")
                except InputError as error:  # the mesh serves without it
                    cause = str(error).removeprefix(self.source).lstrip(": ")
                    grid.notices.append(f"the point array {name!r} is not read: {cause}")
            else:
                grid.notices.append(f"{name!r} is not read: its Center is {center[:40]!r}, and not Cell or Node")
        return grid

    def _array(self, attribute: Element, name: str, count: int, what: str) -> Floats:
        """(row, ...) values. `count` is 0 where the grid takes its cells or nodes from another."""
        values, kind = self._values(attribute), _setting(attribute, "AttributeType", "Type")
        width = {"vector": 3, "tensor6": 6, "tensor": 9}.get(kind, 1) if values.ndim == 1 else 1
        count = count or max(len(values) // width, 1)
        if values.size == 0 or values.size % count:
            raise self.error(f"{name!r} has {values.size:,} values for {count:,} {what}. Export the mesh again")
        values = as_rows(values, count)
        return from_upper_rows(values) if kind == "tensor6" and values.shape[1:] == (6,) else values

    def _add_function(self, grid: Listing, attribute: Element, name: str) -> None:
        """A FEniCS checkpoint. Its rows follow the Topology's; its fourth item only says what the cells were called."""
        items = [self._item(item).ravel() for item in attribute.findall("DataItem")[:3]]
        if len(items) < 3:
            grid.notices.append(f"the function {name!r} is not read: it lacks its unknowns, values or offsets")
            return
        unknowns, starts = (whole_numbers(items[k], f"the unknowns of {name!r}", self.source) for k in (0, 2))
        family, degree = (attribute.get(f"Element{key}", "unknown").strip()[:40] for key in ("Family", "Degree"))
        is_tensor = _setting(attribute, "AttributeType").startswith("tensor")
        add_function(grid, Function(name, family, degree, is_tensor, unknowns, items[1], starts))

    def _points(self, geometry: Element) -> Floats:
        kind = _setting(geometry, "GeometryType", "Type", default="xyz")
        if kind not in ("xy", "xyz", "x_y", "x_y_z"):
            raise self.error(f"the geometry type {kind[:40]!r} is not supported. Save an unstructured grid")
        width = len(kind.replace("_", ""))
        parts = [self._item(item).ravel() for item in geometry.iterfind("DataItem")]
        if "_" in kind and len(parts) == width and len(set(map(len, parts))) == 1:
            return np.column_stack(parts)
        if "_" in kind or len(parts) != 1 or len(parts[0]) % width:
            raise self.error(f"the Geometry does not hold {width} coordinates for each node. Export the mesh again")
        return parts[0].reshape(-1, width)

    def _add_cells(self, grid: Listing, topology: Element) -> None:
        name = _setting(topology, "TopologyType", "Type")
        kind = next((kind for prefix, kind in _KINDS.items() if name.startswith(prefix)), None)
        if kind is None and name not in ("mixed", "polygon"):
            raise self.error(f"the topology type {name[:40]!r} is not supported. Save an unstructured grid")
        nodes = whole_numbers(self._values(topology), "the cells' nodes", self.source)
        grid.node_ids = sum(self._counts(topology, "BaseOffset")[:1])
        if name == "mixed":
            self._add_mixed(grid, nodes.ravel())
            return
        sizes = [*self._counts(topology, "NodesPerElement"), *map(int, re.findall(r"_(\d{1,4})$", name))]
        size = next((size for size in (*sizes, *nodes.shape[1:]) if size), shape(kind or "triangle").size)
        if nodes.size % size or size < shape(kind or "triangle").size:
            raise self.error(f"the Topology does not hold whole cells of the type {name!r}. Export the mesh again")
        layout = shape(kind, size) if kind else shape("triangle", size, tuple(range(min(size, nodes.size))))
        grid.add(layout, nodes.reshape(-1, size), numbers=0)

    def _add_mixed(self, grid: Listing, stream: Ints) -> None:
        table = np.full((2, max(_MIXED) + 1), -1)
        table[:, list(_MIXED)] = np.transpose(list(_MIXED.values()))
        codes, starts, sizes = _mixed_cells(np.ascontiguousarray(stream), table[1]).T
        if len(codes) == 0:
            raise self.error("the mixed Topology is cut short or has an unknown type of cell. Export the mesh again")
        records = vtk_cells.add_cells(grid, table[0, codes], sizes, stream[ranges(starts, sizes)])
        if (solids := codes == _POLYHEDRON).any():
            vtk_cells.place_face_streams(grid, stream, starts[solids], records[solids])

    def _counts(self, element: Element, name: str) -> list[int]:
        text = element.get(name, "")
        if not re.fullmatch(r"\s*([0-9]{1,18}(\s+|$)){0,8}", text):
            raise self.error(f"{name}={text[:40]!r} is not a list of counts. Mend it")
        return [int(word) for word in text.split()]

    def _values(self, parent: Element) -> Floats:
        if (item := parent.find("DataItem")) is None:
            raise self.error(f"a {parent.tag} lacks its DataItem. Export the mesh again")
        return self._item(item)

    def _item(self, item: Element) -> Floats:
        if "Reference" in item.attrib:
            item = self._referenced(item)
        if _setting(item, "ItemType", default="uniform") != "uniform":
            raise self.error(f"a DataItem of the type {item.get('ItemType')!r} is not supported. Save plain arrays")
        sizes, text = self._counts(item, "Dimensions"), (item.text or "").strip()
        form = _setting(item, "Format", default="xml")
        number = _setting(item, "NumberType", "DataType", default="float")
        if form == "hdf":
            values = self._hdf(text)
        elif form == "binary":
            values = self._raw(item, text, number, sizes)
        else:
            dtype = float if number == "float" else np.int64
            values = numbers_in(text.encode(), dtype, "a DataItem's values", self.data, self.source)
        if sizes and values.size != np.prod(sizes, dtype=float):
            raise self.error(
                f"a DataItem has {values.size:,} values, but its Dimensions are {sizes}. Export the mesh again"
            )
        return values.reshape(sizes if sizes and values.size else -1)

    def _referenced(self, item: Element) -> Element:
        query = (item.text or "").strip() if _setting(item, "Reference") == "xml" else item.attrib["Reference"]
        try:
            found = self.root.find(re.sub("^/Xdmf/|^/(?=/)", lambda at: "./" if at[0] == "/" else "", query))
        except (SyntaxError, KeyError, TypeError):
            found = None
        if found is None:
            raise self.error(f"the reference {query[:80]!r} leads to no DataItem. Write the data in its place")
        return found

    def _beside(self, name: str) -> Path:
        """A data file. Some programs name it from where they ran, not from the folder of the .xdmf."""
        named = self.path.parent / name.strip().replace("\\", "/")
        nearby = self.path.parent / named.name
        return nearby if os.path.exists(nearby) and not os.path.exists(named) else named

    def _hdf(self, text: str) -> Floats:
        import h5py

        name, _, key = text.rpartition(":")
        path = self._beside(name)
        read_named(path, self.source, 0)
        try:
            with h5py.File(path, "r", locking=False) as file:
                return hdf.numbers(file[key])
        except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
            raise self.error(f"cannot read {key!r} from {path} ({error}). Export the mesh again") from None

    def _raw(self, item: Element, name: str, number: str, sizes: list[int]) -> Floats:
        size = 1 if number.endswith("char") else sum(self._counts(item, "Precision")[:1]) or 4
        if size not in ((4, 8) if number == "float" else (1, 2, 4, 8)):
            raise self.error(f"a DataItem has the precision {size}. Export the mesh again")
        path, order = self._beside(name), ">" if _setting(item, "Endian") == "big" else "<"
        cursor = Cursor(read_named(path, self.source), str(path), binary=True, order=order)
        cursor.at = sum(self._counts(item, "Seek")[:1])
        dtype = f"{'f' if number == 'float' else 'u' if number.startswith('u') else 'i'}{size}"
        return cursor.take(int(np.prod(sizes, dtype=float)), dtype, "a DataItem").astype(dtype)
