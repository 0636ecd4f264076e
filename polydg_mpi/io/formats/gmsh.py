"""Reads Gmsh's .msh, versions 1, 2, 4.0 and 4.1, as text or binary."""

import re
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.listing import UNTAGGED, Link, Listing, Shape, shape, whole_numbers
from polydg_mpi.mesh.kinds import first_rows, join_blocks, row_ids

# For each kind: Gmsh's type → number of nodes, up to order 6.
_TYPES = {
    "point": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 52: 18},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 57: 24},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 79: 34, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 99: 32, 100: 44, 101: 56, 102: 68},
    "prism": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 107: 196, 111: 24, 112: 33, 113: 42, 114: 51},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 121: 140, 125: 21, 126: 29, 127: 37, 128: 45},
}
_SHAPES = {code: shape(name, size) for name, sizes in _TYPES.items() for code, size in sizes.items()}
_CORNER_DATA = "$ElementNodeData is not read. Save the view as $NodeData or $ElementData"
_BINARY = re.compile(rb"\$MeshFormat\s+[\d.]+[ \t]+1[ \t]", re.IGNORECASE)


def read(path: Path, data: bytes) -> Listing:
    binary = _BINARY.search(data[:65536]) is not None
    cursor = Cursor(data, str(path), binary=True) if binary else Cursor.of_text(data, str(path))
    return _Reader(cursor).read()


class _Reader:
    def __init__(self, cursor: Cursor) -> None:
        self.cursor, self.listing = cursor, Listing(cursor.source)
        self.version, self.size = 1.0, "u8"  # version 1 has no $MeshFormat
        self.nodes: list[tuple[Ints, Floats]] = [(np.empty(0, np.int64), np.empty((0, 3)))]
        self.physical: dict[tuple[int, int], list[int]] = {}
        self.entities: list[Ints] = []

    def read(self) -> Listing:
        cursor = self.cursor
        sections = {
            "meshformat": self._format,
            "physicalnames": self._names,
            "entities": self._entities,
            "partitionedentities": self._partitioned_entities,
            "nodes": self._nodes,
            "nod": self._nodes,
            "elm": self._elements,
            "parametricnodes": self._parametric_nodes,
            "elements": self._elements,
            "elementdata": self._element_data,
            "nodedata": self._node_data,
            "periodic": self._periodic,
            "polydgnames": self._saved_names,
            "polydgintegers": self._integer_arrays,
        }
        while not cursor.at_end:
            line = cursor.line("a section")
            if not line.startswith("$"):
                raise cursor.unexpected("a section, such as $Nodes", line)
            name = line[1:]
            if name.lower() in sections:
                sections[name.lower()]()
                if (found := cursor.line(f"$End{name}")).lower() != f"$end{name.lower()}":
                    raise cursor.unexpected(f"$End{name} after as many entries as the section counts", found)
            elif end := re.compile(re.escape(f"$End{name}".encode()), re.IGNORECASE).search(cursor.data, cursor.at):
                cursor.at = end.end()
                if name.lower() == "elementnodedata" and _CORNER_DATA not in self.listing.notices:
                    self.listing.notices.append(_CORNER_DATA)
            else:
                raise cursor.cut_short(f"the section {line[:40]}")
        if self.entities:
            self._settle_old_tags()
        self.listing.node_ids = np.concatenate([ids for ids, _ in self.nodes])
        self.listing.points = np.concatenate([points[:, :3] for _, points in self.nodes])
        return self.listing

    def _format(self) -> None:
        cursor = self.cursor
        line = cursor.line("the version")
        found = re.fullmatch(r"(2(?:\.\d)?|4(?:\.[01])?)0*\s+[01]\s+([48])", line)
        if not found:
            raise cursor.unexpected("Gmsh's version 2.2, 4.0 or 4.1, as in '4.1 0 8'", line)
        self.version, self.size = float(found[1]), f"u{found[2]}"
        if cursor.binary and cursor.one("i4", "the byte order") != 1:
            cursor.order = ">"

    def _names(self) -> None:
        cursor = self.cursor
        for _ in range(cursor.count("the number of physical names")):
            dimension, tag = cursor.count("a dimension"), cursor.integer(cursor.word("a tag"), "a tag", -(2**31))
            if name := cursor.line("a physical name").strip('"'):
                self.listing.names[dimension, tag] = name

    def _saved_names(self) -> None:
        self.listing.saved_names = self.cursor.line("the names")

    def _integer_arrays(self) -> None:
        cursor, arrays = self.cursor, self.listing.arrays
        for _ in range(cursor.count("the number of integer arrays")):
            if (name := cursor.line("an array's name").strip('"')) in arrays:
                arrays[name] = whole_numbers(arrays[name], f"the values of {name!r}", cursor.source)

    def _list(self, what: str) -> list[int]:
        return self.cursor.take(self.cursor.one(self.size, f"the number of {what}"), "i4", what).tolist()

    def _entities(self, partitioned: bool = False) -> None:
        cursor = self.cursor
        for dimension, count in enumerate(cursor.take(4, self.size, "the counts of entities").tolist()):
            for _ in range(count):
                tag, parent = cursor.one("i4", "an entity's tag"), dimension
                if partitioned:
                    parent = int(cursor.take(2, "i4", "an entity's parent")[0])
                    self._list("partitions")
                cursor.take(3 if dimension == 0 and self.version > 4 else 6, "f8", "an entity's box")
                physical = self._list("physical tags")
                # Cuts between partitions inherit the tags of the volume that they lie in.
                self.physical[dimension, tag] = physical if parent == dimension else []
                if dimension:
                    self._list("bounding entities")

    def _partitioned_entities(self) -> None:
        self.cursor.one(self.size, "the number of partitions")
        self.cursor.take(2 * self.cursor.one(self.size, "the number of ghost entities"), "i4", "ghost entities")
        self._entities(partitioned=True)

    def _numbered_rows(self, count: int, width: int, what: str) -> tuple[Ints, Floats]:
        """(row,) ids and (row, width) reals."""
        cursor = self.cursor
        if cursor.binary:
            raw = cursor.take(count * (4 + 8 * width), "u1", what)
            rows = raw.view([("id", cursor.order + "i4"), ("values", cursor.order + "f8", (width,))])
            return rows["id"].astype(np.int64), rows["values"]
        table = cursor.table(count, float, what, (width + 1,))
        return whole_numbers(table[:, 0], f"the ids of {what}", cursor.source), table[:, 1:]

    def _block_count(self, what: str) -> int:
        return int(self.cursor.take(4 if self.version > 4 else 2, self.size, f"the counts of {what}")[0])

    def _block_header(self, what: str) -> tuple[int, int, int, int]:
        """The entity's dimension and tag, the block's type, and its length."""
        first, second, code = (self.cursor.one("i4", f"the header of a block of {what}") for _ in range(3))
        dimension, tag = (first, second) if self.version > 4 else (second, first)
        if not 0 <= dimension <= 3:
            raise self.cursor.unexpected("an entity's dimension from 0 to 3", str(dimension))
        return dimension, tag, code, self.cursor.one(self.size, f"the length of a block of {what}")

    def _nodes(self) -> None:
        cursor, parts = self.cursor, self.nodes
        if self.version < 4:
            parts.append(self._numbered_rows(self._text_count("the number of nodes"), 3, "nodes"))
        for _ in range(self._block_count("nodes") if self.version >= 4 else 0):
            dimension, _, parametric, count = self._block_header("nodes")
            width = 3 + dimension * bool(parametric)
            if self.version == 4:
                parts.append(self._numbered_rows(count, width, "nodes"))
            else:
                ids = cursor.take(count, self.size, "node ids").astype(np.int64)
                parts.append((ids, cursor.take(count * width, "f8", "coordinates").reshape(count, width)))

    def _parametric_nodes(self) -> None:
        cursor = self.cursor
        if cursor.binary:
            raise cursor.error("binary parametric nodes are not supported. Save with Mesh.SaveParametric = 0")
        rows = cursor.rows(self._text_count("the number of nodes"), float, "nodes")
        cursor.require(rows, rows.widths >= 4, "a node's id and coordinates")
        ids = whole_numbers(rows.values[rows.starts], "node ids", cursor.source)
        self.nodes.append((ids, rows.values[rows.starts[:, None] + [1, 2, 3]]))

    def _text_count(self, what: str) -> int:
        return self.cursor.integer(self.cursor.line(what), what)

    def _shape(self, code: int) -> Shape:
        if code not in _SHAPES:
            raise self.cursor.error(f"Gmsh's element type {code} is not supported. Save with Mesh.ElementOrder = 1")
        return _SHAPES[code]

    def _elements(self) -> None:
        cursor, listing = self.cursor, self.listing
        if self.version < 4:
            count = self._text_count("the number of elements")
            (self._old_binary_elements if cursor.binary else self._old_text_elements)(count)
            return
        for _ in range(self._block_count("elements")):
            dimension, entity, code, count = self._block_header("elements")
            layout = self._shape(code)
            table = cursor.take(count * (layout.size + 1), self.size if self.version > 4 else "i4", "elements")
            table = table.reshape(count, layout.size + 1)
            # A sign only records that the entity is reversed in its group.
            tags = [
                tag if (dimension, tag) in listing.names else abs(tag)
                for tag in self.physical.get((dimension, entity), [])
            ]
            records = listing.add(layout, table[:, 1:], tags[0] if tags else UNTAGGED, table[:, 0])
            listing.groups += [(tag, records) for tag in tags[1:]]

    def _old_text_elements(self, count: int) -> None:
        cursor = self.cursor
        rows = cursor.rows(count, np.int64, "elements")
        cursor.require(rows, rows.widths > 3, "an element's id, type, tags and nodes")
        values, starts = rows.values, rows.starts
        types, n_tags = values[starts + 1], values[starts + 2]
        if self.version == 1:  # always two tags, and then the number of nodes
            n_tags, first_tag = np.full(count, 2), starts + 2
        else:
            first_tag = starts + 3
        sizes = np.zeros(max(_SHAPES) + 2, np.int64)
        sizes[list(_SHAPES)] = [layout.size for layout in _SHAPES.values()]
        sizes = sizes.take(types, mode="clip")
        cursor.require(rows, sizes > 0, "an element of a supported type")
        cursor.require(rows, (n_tags >= 0) & (rows.widths == 3 + n_tags + sizes), "as many nodes as the type has")
        records = self.listing.reserve(count, np.where(n_tags > 0, values[first_tag], 0), values[starts])
        self.entities.append(np.where(n_tags > 1, values.take(first_tag + 1, mode="clip"), 0))
        self.listing.place_mixed(_SHAPES, types, values, starts + 3 + n_tags, sizes, records)

    def _old_binary_elements(self, left: int) -> None:
        cursor = self.cursor
        while left > 0:
            start = cursor.at
            header = cursor.take(3, "i4", "the header of a block of elements")
            code, count, n_tags = header.tolist()
            layout = self._shape(code)
            if not (0 < count <= left and n_tags >= 0):
                raise cursor.unexpected(f"a block of 1 to {left} elements", str(header.tolist()))
            width = 1 + n_tags + layout.size
            if count == 1:  # Gmsh itself gives each element a header; take the whole run of them at once
                fitting = min(left, (len(cursor.data) - start) // (4 * width + 12))
                run = np.frombuffer(cursor.data, header.dtype, fitting * (width + 3), start).reshape(-1, width + 3)
                while count < fitting and (same := (run[count : 8 * count, :3] == header).all(axis=1))[0]:
                    count += len(same) if same.all() else int(same.argmin())
                cursor.at = start
                table = cursor.take(count * (width + 3), "i4", "elements").reshape(count, -1)[:, 3:]
            else:
                table = cursor.take(count * width, "i4", "elements").reshape(count, width)
            self.listing.add(layout, table[:, 1 + n_tags :], table[:, 1] if n_tags else 0, table[:, 0])
            self.entities.append(table[:, 2] if n_tags > 1 else np.zeros(count, int))
            left -= count

    def _settle_old_tags(self) -> None:
        """Version 2 has 0 for no group, and lists an element again for each further group that it is in."""
        listing = self.listing
        if listing.saved_names is not None:
            return
        tags, entities, blocks = listing.tags, np.concatenate(self.entities), []
        tags[tags == 0] = UNTAGGED
        if listing.names and (tags == UNTAGGED).all():
            listing.notices.append(
                "no element is in any of the physical groups: format 2 loses them with Mesh.SaveAll = 1. "
                "To keep them, save without that option, or in format 4.1"
            )
        for block in join_blocks(listing.blocks):
            own, entity = tags[block.cells], entities[block.cells]
            changes = np.flatnonzero(np.append(True, (own[1:] != own[:-1]) | (entity[1:] != entity[:-1])))
            if len(np.unique(entity[changes])) <= row_ids(np.column_stack([entity, own])[changes]).max():
                ids = row_ids(np.column_stack([entity, block.nodes]))
                first = first_rows(ids)[ids]
                again = own != own[first]
                listing.groups += [(int(t), block.cells[first[again & (own == t)]]) for t in np.unique(own[again])]
                block = block.select(~again)
            blocks.append(block)
        listing.blocks = blocks

    def _view(self, section: str, numbers: Ints, arrays: dict[str, Floats]) -> None:
        """Put a section of "Element" or "Node" data into `arrays`, in the order of their (row,) numbers."""
        cursor, what = self.cursor, section.lower()
        strings, _, integers = (
            [cursor.line("a data tag") for _ in range(self._text_count("a count of data tags"))] for _ in range(3)
        )
        if len(integers) < 3 or len(numbers) == 0:
            raise cursor.error(
                f"${section}Data needs three integer tags, and ${section}s before it. Export the mesh again"
            )
        width = cursor.integer(integers[1], "a number of components", 1)
        if width > len(cursor.data):
            raise cursor.cut_short(f"{width:,} components")
        ids, values = self._numbered_rows(cursor.integer(integers[2], "a number of values"), width, f"{what} data")
        order = np.argsort(numbers, kind="stable")
        rows = order.take(np.searchsorted(numbers[order], ids), mode="clip")
        known = numbers[rows] == ids
        # Gmsh writes a view for all nodes, also those that it does not save.
        if not known.all() and (section == "Element" or not known.any()):
            raise cursor.error(
                f"${section}Data names {what} {ids[~known][0]}, which does not exist. Export the mesh again"
            )
        if len(ids):
            array = np.full((len(numbers), width), np.nan)
            name = strings[0].strip('"') if strings else "data"
            # A view comes in one section for each partition and each time step.
            if name in arrays and arrays[name].size == array.size:
                array[:] = arrays[name].reshape(array.shape)
            array[rows[known]] = values[known]
            if strings[1:] == ['"integer"']:  # stored files mark integer arrays in this way too
                array = whole_numbers(array, f"integer {what} data", cursor.source)
            arrays[name] = array[:, 0] if width == 1 else array

    def _element_data(self) -> None:
        self._view("Element", self.listing.numbers if self.listing.count else np.empty(0), self.listing.arrays)

    def _node_data(self) -> None:
        self._view("Node", np.concatenate([ids for ids, _ in self.nodes]), self.listing.point_arrays)

    def _periodic(self) -> None:
        cursor = self.cursor
        binary, cursor.binary = cursor.binary, cursor.binary and self.version >= 4  # version 2 has it as text
        size = self.size if self.version > 4 else "i4"
        for _ in range(cursor.one(size, "the number of periodic links")):
            dimension = int(cursor.take(3, "i4", "a periodic link's entities")[0])
            affine, count = self._transform()
            pairs = cursor.take(2 * count, size, "periodic nodes").astype(np.int64).reshape(-1, 2)
            self.listing.links.append(Link(dimension, pairs, affine.reshape(4, 4) if len(affine) == 16 else None))
        cursor.binary = binary

    def _transform(self) -> tuple[Floats, int]:
        """The (16,) or no values of a link's transform, and its number of pairs."""
        cursor, length, what = self.cursor, 0, "the number of periodic nodes"
        if self.version > 4:
            length = cursor.one(self.size, "the length of a periodic transform")
        elif cursor.binary:  # a negative count announces the transform
            if (count := cursor.one("i8", what)) >= 0:
                return np.empty(0), count
            length = 16
        elif cursor.peek() == "affine":
            cursor.word("Affine")
            length = 16
        return cursor.take(length, "f8", "a periodic transform"), cursor.one(self.size, what)
