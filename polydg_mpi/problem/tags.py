"""From the tags and names that a user gives to materials, classes of boundary facets and fields."""

from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Ints
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.tree import ZERO, Expression, apply, either, negation, rewrite, variable
from polydg_mpi.mesh.facts import MeshFacts
from polydg_mpi.mesh.model import Tag
from polydg_mpi.monitor import Monitor
from polydg_mpi.names import spellings
from polydg_mpi.problem.statement import Labelled, Layered, Spare


def labelled(value: Any, origin: str) -> Labelled:
    return value if isinstance(value, Labelled) else Labelled(value, origin)


def known_field(name: str, known: Collection[str], origin: str) -> str:
    """The name as `known` spells it."""
    if len(alike := spellings(name, known)) != 1:
        raise InputError(f"{origin}: this problem has no field '{name}'. Use one of {', '.join(known)}")
    return alike[0]


class Tags(NamedTuple):
    """`members` maps each number and name to the materials, or boundary classes, that it stands for.

    `inner` does the same for the classes of faces inside the mesh.
    """

    kind: str
    source: str
    everything: list[int]
    members: dict[Tag, list[int]]
    inner: Mapping[Tag, list[int]] = {}
    has_periodic_sides: bool = False

    @classmethod
    def of_materials(cls, source: str, materials: Collection[int], groups: Mapping[Tag, tuple[int, ...]]) -> "Tags":
        members: dict[Tag, list[int]] = {tag: [tag] for tag in materials}
        members |= {name: found for name, tags in groups.items() if (found := [t for t in tags if t in materials])}
        return cls("material", source, list(materials), members)

    @classmethod
    def of_boundary(cls, facts: MeshFacts) -> "Tags":
        def members(classes: list[int]) -> dict[Tag, list[int]]:
            tags = sorted({tag for number in classes for tag in facts.boundary_classes[number]})
            found: dict[Tag, list[int]] = {t: [n for n in classes if t in facts.boundary_classes[n]] for t in tags}
            return found | {name: found[tag] for name, tag in facts.boundary_names.items() if tag in found}

        present = [number for number, count in enumerate(facts.boundary_counts) if count]
        return cls("boundary", facts.source, present, members(present), members(facts.inner_classes), facts.periodic)

    def holding(self, tags: Collection[Tag]) -> "Tags":
        """With the faces inside the mesh among the members of these tags. "all" stays the boundary."""
        names = [name for tag in tags for name in spellings(tag, self.inner)]
        added = {name: sorted({*self.members.get(name, []), *self.inner[name]}) for name in names}
        return self._replace(members=self.members | added)

    def find(self, tag: Tag, origin: str) -> list[int]:
        """The materials, or boundary classes, that a tag stands for."""
        if _is_all(tag):
            return self.everything
        if len(alike := [tag] if tag in self.members else spellings(tag, self.members)) == 1:
            return self.members[alike[0]]
        known = ", ".join(map(str, list(self.members)[:40])) + ", …" * (len(self.members) > 40)
        cause = f"has no {self.kind} tag {tag}"
        if spellings(tag, self.inner):
            cause = f"has the tag {tag} on interior faces alone, which take no condition but a value (DIRI)"
        remedy = f"Its {self.kind} tags are {known}" if known else "It has none: use `all`, or tag faces with FACES"
        remedy += ". Its periodic sides are joined, and so are no boundary" * self.has_periodic_sides
        raise InputError(f"{origin}: {self.source} {cause}. {remedy}")

    def expand(self, expression: Expression, origin: str, monitor: Monitor) -> Expression:
        """Make `tag == n` hold wherever the keywords' tag n does, which may be a group of materials."""
        tag = variable("tag")

        def expanded(node: Expression) -> Expression:
            if node.operation not in ("==", "!=") or tag not in node.arguments:
                return node
            if not (other := node.arguments[node.arguments[0] is tag]).is_number:
                return node
            if not (members := self.members.get(other.value, [])):
                monitor.notice(f"{origin} compares tag with {other.value:g}, which is no material of {self.source}")
            inside = reduce(either, [apply("==", tag, member) for member in members], ZERO)
            return inside if node.operation == "==" else negation(inside)

        return rewrite(expression, ["tag"], expanded)

    def assign(self, data: Any, name: str) -> dict[int, Labelled]:
        """A datum for each member that has one. A named tag wins over "all"; two named tags must agree."""
        data = labelled(data, name)
        if isinstance(data.value, Layered):
            return self.assign(data.value.general, name) | self.assign(data.value.special, name)
        if not isinstance(data.value, Mapping):
            return {} if data.value is None else dict.fromkeys(self.everything, data)
        general: dict[int, Labelled] = {}
        named: dict[int, Labelled] = {}
        for tag, value in data.value.items():
            entry = labelled(value, f"{data.origin}[{tag!r}]")
            if isinstance(entry, Spare) and tag not in self.members:
                continue
            for member in self.find(tag, entry.origin):
                other = (general if _is_all(tag) else named).setdefault(member, entry)
                if other is not entry and not _equal(other.value, entry.value):
                    what = "cells" if self.kind == "material" else "faces"
                    raise InputError(
                        f"{entry.origin}: some of these {what} also have {other.origin}. Keep one of the two"
                    )
        return general | named


def _is_all(tag: Tag) -> bool:
    return str(tag).lower() == "all"


def _equal(first: Any, second: Any) -> bool:
    try:
        return bool(np.all(first == second))
    except ValueError:
        return False


def per_material(table: Mapping[int, Any], materials: Ints) -> Any:
    """The table's entry for each of the (item,) materials."""
    tags = sorted(table)
    return np.array([table[tag] for tag in tags])[np.searchsorted(tags, materials)]
