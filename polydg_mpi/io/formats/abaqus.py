"""Reads Abaqus input files: element sets are materials; surfaces and node sets tag the boundary."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.abaqus_cards import Card, read_cards
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.listing import Listing, Shape, shape
from polydg_mpi.io.formats.sets import add_set, add_sides, record_dimensions, spare_tag
from polydg_mpi.names import spellings

# For each family of element types: a pattern that finds the number of nodes, and the kind for each number.
_FAMILIES = (
    (r"(?:[ADEF]?C3D|DCC3D|COH3D|EMC3D|Q3D|QEC3D|SC|CSS)(\d{1,3})", {
        **{4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "prism", 15: "prism"},
        **{8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    }),
    (r"(?:CPS|CPEG?|CG?AX|[AD]C+2D|[AD]C+AX|COH2D|EMC2D|R3D|(?:SF)?M3D|STRI|D?S)(\d)", {
        **{3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    }),
    (r"(?:T[23]D|R2D|DC1D|RAX)(\d)", {2: "line", 3: "line"}),
)  # fmt: skip
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])")
_SCOPE_STRIDE = 10**10  # each instance numbers its nodes and elements anew
_UNSUPPORTED = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")
_CONSTRAINTS = "its constraints between nodes (*EQUATION, *MPC, *TIE), which may be periodic pairs, are not used"
_NONE = np.empty(0, np.int64)

T = TypeVar("T")
Key = tuple[str, str]
"""A name is local to its instance, or to the assembly "": that scope and the name, in lower case."""


def read(path: Path, data: bytes) -> Listing:
    reader = _Reader(Listing(str(path)))
    for scope, placement, card in _instanced(read_cards(path, data, reader.listing.notices)):
        reader.scope, reader.placement = scope.lower(), placement
        reader.owners.setdefault(scope.lower(), (scope, placement.option("part").lower() if placement else scope))
        reader.read(card)
    return reader.finish()


def _instanced(cards: list[Card]) -> Iterator[tuple[str, Card | None, Card]]:
    """The cards, with those of a part once for each instance: the instance's name and card, and the card itself."""
    parts: dict[str, list[Card]] = {}
    has_instances = any(card.keyword == "instance" for card in cards)
    scope, instance, part = "", None, None
    for card in cards:
        if card.keyword == "part":
            scope = card.options.get("name", "part")
            part = parts.setdefault(scope.lower(), []) if has_instances else None
        elif card.keyword == "instance":
            scope, instance = card.option("name"), card
            if card.option("part").lower() not in parts:
                raise card.head.error(f"there is no part {card.option('part')!r} before this instance. Mend the name")
            yield from ((scope, card, own) for own in parts[card.option("part").lower()])
        elif card.keyword in ("endpart", "endinstance"):
            scope, instance, part = "", None, None
        elif part is not None:
            part.append(card)
        else:
            yield scope, instance, card


def _layout(name: str) -> Shape | None:
    beam = _BEAM.match(name)
    name = name if beam is None else "T3D3" if beam[1] == "2" else "T3D2"
    for pattern, kinds in _FAMILIES:
        if (found := re.match(pattern, name)) and (size := int(found[1])) in kinds:
            return shape(kinds[size], size, (0, size - 1) if kinds[size] == "line" else ())
    return None


def _placed(points: Floats, instance: Card) -> Floats:
    """Points after an instance's translation, and then its rotation about an axis."""
    for cursor, words in instance.fields():
        values = Cursor(" ".join(words).encode(), cursor.source, first_line=cursor.line_number).rest(float, "numbers")
        if not (np.abs(values) < 1e50).all():
            raise cursor.unexpected("finite numbers that place the instance", ", ".join(words))
        if len(values) <= 3:
            points = points + np.pad(values, (0, 3 - len(values)))
        elif len(values) == 7 and (length := np.linalg.norm(values[3:6] - values[:3])) > 0:
            axis, angle, arms = (values[3:6] - values[:3]) / length, np.radians(values[6]), points - values[:3]
            along = np.outer(arms @ axis, axis)
            points = values[:3] + along + np.cos(angle) * (arms - along) + np.sin(angle) * np.cross(axis, arms)
        else:
            raise cursor.unexpected("a translation, or two points of an axis and an angle", ", ".join(words))
    return points


class _Reader:
    def __init__(self, listing: Listing) -> None:
        self.listing, self.scope = listing, ""
        self.placement: Card | None = None
        self.scopes: dict[str, int] = {}
        self.nodes: list[tuple[Ints, Floats]] = [(_NONE, np.empty((0, 3)))]
        self.element_ids: list[Ints] = [_NONE]
        self.owners: dict[str, tuple[str, str]] = {}  # scope → its name as written, and its part
        self.sets: dict[str, dict[Key, Ints]] = {"nset": {}, "elset": {}}
        self.titles: dict[str, dict[Key, str]] = {"nset": {}, "elset": {}, "surface": {}}  # public names, as written
        self.surfaces: dict[Key, list[tuple[Ints, str]]] = {}
        self.materials: dict[str, list[Ints]] = {}
        self.surface_sets: set[str] = set()
        self.skipped: set[str] = set()

    def read(self, card: Card) -> None:
        if card.keyword in ("equation", "mpc", "tie") and _CONSTRAINTS not in self.listing.notices:
            self.listing.notices.append(_CONSTRAINTS)
        if card.keyword == "node":
            self._nodes(card)
        elif card.keyword == "element":
            self._elements(card)
        elif card.keyword in self.sets:
            self._set(card)
        elif card.keyword == "surface":
            self._surface(card)
        elif card.keyword in ("solidsection", "shellsection") and card.options.get("material"):
            members = self._members("elset", card.option("elset"), self.scope, card.head)
            name = card.option("material")
            self.materials.setdefault([*spellings(name, self.materials), name][0], []).append(members)
        elif card.keyword in _UNSUPPORTED or (card.keyword == "system" and any(card.fields())):
            raise card.head.error(f"*{card.keyword.upper()} is not supported. List all nodes and elements in full")

    def _offset(self, scope: str) -> int:
        return _SCOPE_STRIDE * self.scopes.setdefault(scope, len(self.scopes))

    def _extend(self, kind: str, card: Card, ids: Ints, option: str = "") -> None:
        if name := card.options.get(option or kind):
            key = self.scope, name.lower()
            self.sets[kind][key] = np.append(self.sets[kind].get(key, _NONE), ids)
            if "internal" not in card.options:
                self.titles[kind].setdefault(key, name)

    def _nodes(self, card: Card) -> None:
        if card.options.get("system", "r").lower() != "r":
            raise card.head.error("only rectangular coordinates are supported. Export the nodes without SYSTEM=")
        for ids, points in card.nodes():
            self.nodes.append(
                (ids + self._offset(self.scope), _placed(points, self.placement) if self.placement else points)
            )
            self._extend("nset", card, self.nodes[-1][0])

    def _elements(self, card: Card) -> None:
        name = card.option("type").upper()
        if (layout := _layout(name)) is None:
            self.skipped.add(name)
            self._extend("elset", card, _NONE)
            return
        values = card.integers("elements")
        if len(values) % (layout.size + 1):
            raise card.head.error(f"each {name} below needs an id and {layout.size} nodes, but one has not. Mend it")
        table = values.reshape(-1, layout.size + 1)
        shifted = table + self._offset(self.scope)
        self.listing.add(layout, shifted[:, 1:], numbers=table[:, 0])
        self.element_ids.append(shifted[:, 0])
        self._extend("elset", card, shifted[:, 0])

    def _members(self, kind: str, word: str, scope: str, place: Cursor) -> Ints:
        """The ids that a number or a set's name stands for; an instance's name and a dot may come first."""
        name = word.lower().replace('"', "")
        prefix, _, rest = name.rpartition(".")
        if prefix in self.scopes and prefix and (scope, name) not in self.sets[kind]:
            scope, name = prefix, rest
        if re.fullmatch("[0-9]{1,10}", name):
            return np.array([int(name) + self._offset(scope)])
        if (scope, name) not in self.sets[kind]:
            raise place.error(f"there is no {kind.upper()} {word[:80]!r} before this line. Mend the name")
        return self.sets[kind][scope, name]

    def _set(self, card: Card) -> None:
        kind, scope = card.keyword, card.options.get("instance", self.scope).lower()
        card.option(kind)
        if kind == "nset" and "elset" in card.options:
            records = self._records(self._members("elset", card.option("elset"), scope, card.head), card.option(kind))
            parts = [block.select(np.isin(block.cells, records)).nodes.ravel() for block in self.listing.blocks]
        elif "generate" in card.options:
            known = np.concatenate([ids for ids, _ in self.nodes] if kind == "nset" else self.element_ids)
            parts = [self._generated(known, scope, cursor, words) for cursor, words in card.fields()]
        elif any(re.search(rb"[^\d\s,]", part.data) for part in card.data):
            parts = [self._members(kind, word, scope, cursor) for cursor, words in card.fields() for word in words]
        else:
            parts = [card.integers("a set's members") + self._offset(scope)]
        self._extend(kind, card, np.unique(np.concatenate([_NONE, *parts])))

    def _generated(self, known: Ints, scope: str, cursor: Cursor, words: list[str]) -> Ints:
        """The known ids in a range, which may have gaps and be of any length."""
        if len(words) not in (2, 3):
            raise cursor.unexpected("a first id, a last id and a step", ", ".join(words))
        first, last, step = (cursor.integer(word, "an id or a step from 1 up", 1) for word in [*words, "1"][:3])
        ids = known - self._offset(scope)
        return known[(ids >= first) & (ids <= min(last, _SCOPE_STRIDE - 1)) & ((ids - first) % step == 0)]

    def _surface(self, card: Card) -> None:
        name, kind = card.option("name"), card.options.get("type", "element").lower()
        if kind not in ("node", "element") or "combine" in card.options:
            self.listing.notices.append(f"the surface {name} is not used: it lists neither elements nor nodes")
            return
        found: dict[str, list[Ints]] = {}
        for cursor, words in card.fields():
            members = self._members("nset" if kind == "node" else "elset", words[0], self.scope, cursor)
            found.setdefault("".join(words[1:2]).upper(), []).append(members)
            if kind == "element":
                self.surface_sets.add(words[0].lower().rpartition(".")[2])
        for side, parts in found.items():
            if kind == "node":
                self._extend("nset", card, np.concatenate(parts), "name")
            else:
                self.titles["surface"].setdefault((self.scope, name.lower()), name)
                self.surfaces.setdefault((self.scope, name.lower()), []).append((np.concatenate(parts), side))

    def _records(self, ids: Ints, name: str) -> Ints:
        known = np.concatenate(self.element_ids)
        order = np.argsort(known, kind="stable")
        if (repeated := known[order][1:][np.diff(known[order]) == 0]).size:
            raise self.listing.error(f"element {repeated[0] % _SCOPE_STRIDE} is defined twice. Renumber one")
        exists = np.isin(ids, known)
        if not exists.all() and not self.skipped:
            raise self.listing.error(
                f"the set {name} names element {ids[~exists][0] % _SCOPE_STRIDE}, which does not exist. Remove it"
            )
        return order[np.searchsorted(known[order], ids[exists])]

    def _named(self, kind: str, members: dict[Key, T]) -> dict[str, list[T]]:
        """What each public name stands for. `Instance.Name` is an instance's own, and a bare name the assembly's.

        Where the assembly has none, a bare name stands for the sets of one part, in all its instances.
        """
        alike: dict[str, list[Key]] = {}
        for key in self.titles[kind]:
            alike.setdefault(key[1], []).append(key)
        bare: dict[str, list[T]] = {}
        prefixed: dict[str, list[T]] = {}
        for name, keys in alike.items():
            title = self.titles[kind][("", name) if ("", name) in keys else keys[0]]
            own = {f"{self.owners[key[0]][0]}.{self.titles[kind][key]}": [members[key]] for key in keys if key[0]}
            if len(keys) == 1:
                bare[title] = [members[keys[0]]]
                self.listing.aliases[kind != "elset"].update(dict.fromkeys(own, title))
                continue
            prefixed |= own
            if ("", name) in keys:
                bare[title], meaning = [members["", name]], "is the assembly's"
            elif len({self.owners[scope][1] for scope, _ in keys}) == 1:
                bare[title], meaning = [members[key] for key in keys], "stands for all instances of its part"
            else:
                meaning = "is no tag, since several parts have it"
            shown = ", ".join(list(own)[:4]) + ", …" * (len(own) > 4)
            self.listing.notices.append(f"the {kind.upper()} {title} {meaning}. For an instance's own, write {shown}")
        return bare | prefixed

    def finish(self) -> Listing:
        listing = self.listing
        listing.node_ids, listing.points = (np.concatenate(arrays) for arrays in zip(*self.nodes))
        if self.skipped:
            listing.notices.append(f"elements of the types {', '.join(sorted(self.skipped))} are left out")
        if listing.dimension < 2:
            if self.skipped:
                raise listing.error(f"{listing.notices[-1]}, and no cells remain. Export continuum elements")
            return listing
        for name, parts in self._groups().items():
            add_set(listing, name, self._records(np.concatenate(parts), name))
        for name, surfaces in self._named("surface", self.surfaces).items():
            self._add_surface(name, [part for surface in surfaces for part in surface])
        for name, parts in self._named("nset", self.sets["nset"]).items():
            listing.node_sets[name] = 0, np.concatenate(parts)
        return listing

    def _groups(self) -> dict[str, list[Ints]]:
        """Element sets and materials, in the order of their tags. The sets that surfaces name come last."""
        # Abaqus/CAE starts the sets that it makes for a surface with _, and marks them as internal only in assemblies.
        helpers = {name for name in self.surface_sets if name.startswith("_")}
        self.titles["elset"] = {key: title for key, title in self.titles["elset"].items() if key[1] not in helpers}
        sets = self._named("elset", self.sets["elset"])
        for name in self.materials.keys() & sets.keys():
            if len(np.setxor1d(np.concatenate(sets[name]), np.concatenate(self.materials[name]))):
                self.listing.notices.append(f"{name} is the ELSET, and not the material, which has other elements")
        bare = {title for title in self.titles["elset"].values() if title.lower() not in self.surface_sets}
        first = {name: parts for name, parts in sets.items() if name in bare}
        return first | self.materials | sets

    def _add_surface(self, name: str, parts: list[tuple[Ints, str]]) -> None:
        listing = self.listing
        dimension = listing.dimension - 1
        tag = spare_tag(listing, dimension)
        listing.names[dimension, tag] = name
        for ids, side in parts:
            records = self._records(ids, name)
            if re.fullmatch("[SE][1-6]", side):
                add_sides(listing, f"the surface {name}", records, np.full(len(records), int(side[1]) - 1), tag, {})
            elif (record_dimensions(listing)[records] == dimension).all():
                listing.groups.append((tag, records))
            else:
                listing.notices.append(f"the surface {name} has cells without a side, such as S1; they are not used")
