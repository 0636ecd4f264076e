"""The text of a line as a formula or a number, with the case's constants."""

import re
from collections.abc import Collection
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from polydg_mpi.expressions.parse import (
    DEFERRED,
    RESERVED,
    VARIABLES,
    Tensor,
    deferred_words,
    leaves,
    parse_tensor,
    words,
)
from polydg_mpi.expressions.tree import Expression
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.lines import Line, shortened

_OPTION = re.compile(r"(?<![^\s,])([^\W\d][\w.]*)\s*=(?!=)")
ARRAYS = "arrays"


class Values:
    """Parses lines. Constants may stand in any order, and use one another."""

    def __init__(self, deck: Deck) -> None:
        self.constants: dict[str, Expression] = {}
        self._variables = (*VARIABLES, *deck.variables)
        self.timed_origins: list[str] = []
        """The lines, other than constants, that were found to depend on t."""
        self.deferred: dict[str, Line] = {}
        """The words that only an array of the mesh can stand for, each with its first line."""
        self.words: set[str] = set()
        """All that the formulas use."""
        lines = {_constant_name(line): line for line in deck.all("CONST")}
        needs = {name: [word for word in words(line.text) if word in lines] for name, line in lines.items()}
        try:
            for name in TopologicalSorter(needs).static_order():
                self.constants[name] = self.scalar(lines[name])
        except CycleError as error:
            circle = error.args[1]
            lines[circle[0]].fail(f"{' uses '.join(circle[::-1])}, which has no end. Give one of them a value")
        self.timed_origins.clear()

    @property
    def names(self) -> dict[str, str]:
        """What formulas know besides arrays, in lower case, and what each is."""
        fields = {name.lower(): "the field" for name in self._variables}
        return (
            fields | dict.fromkeys([*VARIABLES, "pi"], "the built-in name") | dict.fromkeys(self.constants, "the CONST")
        )

    def tensor(self, line: Line, variables: Collection[str] | None = None) -> Tensor:
        """Its formula, in these variables or in any. ARRAYS among them allows the mesh's arrays."""
        variables = (*self._variables, ARRAYS) if variables is None else variables
        if not line.text:
            line.misused("the value is missing")
        with line.blamed():
            tensor = parse_tensor(line.text, self.constants, self._variables, ARRAYS in variables)
        used = frozenset().union(*(leaf.variables for leaf in leaves(tensor)))
        deferred = [word for leaf in leaves(tensor) for word in deferred_words(leaf)]
        self.deferred = dict.fromkeys(deferred, line) | self.deferred
        self.words.update(words(line.text))
        others = {name for name in used if not name.startswith(DEFERRED)}
        if barred := sorted(others.difference(variables)) or deferred * (ARRAYS not in variables):
            allowed = ", ".join(["numbers", *variables])
            line.fail(f"'{shortened(line.text)}' depends on {barred[0]}. Use only {allowed} and constants here")
        self.timed_origins += [line.origin] * ("t" in used)
        return tensor

    def scalar(self, line: Line, variables: Collection[str] | None = None) -> Expression:
        tensor = self.tensor(line, variables)
        if not isinstance(tensor, Expression):
            line.fail("one value is wanted here. Remove the square brackets")
        return tensor

    def number(self, line: Line) -> float:
        return float(self.scalar(line, ()).value)

    def whole(self, line: Line) -> int:
        if re.fullmatch(r"[1-9][0-9]{0,2}([.,'’ ][0-9]{3})+", line.text):
            line.fail(f"'{line.text}' may have a decimal comma or point, or a thousands separator. Write digits alone")
        value = self.number(line)
        if abs(value) > 2**53 or abs(value - round(value)) > 1e-9:
            line.fail(f"'{shortened(line.text)}' is {value:g}. Use a whole number{' below 1e15' * (abs(value) > 1e15)}")
        return round(value)

    def point(self, line: Line) -> tuple[float, ...]:
        entries = self.tensor(line, ()) if line.text.startswith("[") else ()
        if not isinstance(entries, tuple) or len(entries) not in (2, 3) or list(entries) != leaves(entries):
            hint = ", and a decimal comma must be a point" * bool(re.search("[0-9],[0-9]", line.text))
            line.misused(f"a point has two or three coordinates in square brackets{hint}")
        return tuple(float(entry.value) for entry in leaves(entries))


def split_options(line: Line) -> tuple[Line, dict[str, Line]]:
    """`head name=value name=value`, as the head and each value by name."""
    head, *pairs = _OPTION.split(line.text)
    options: dict[str, Line] = {}
    for name, value in zip(pairs[::2], pairs[1::2]):
        if name in options:
            line.fail(f"{name} is given twice. Keep one")
        options[name] = replace(line, text=value.strip().removesuffix(","))
    return replace(line, text=head.strip()), options


def formula_name(line: Line) -> str:
    """The line's subject, in lower case, which formulas must be able to spell."""
    name = str(line.subject).lower()
    if not re.fullmatch(r"[^\W\d]\w*", name):
        line.misused(f"'{shortened(name)}' is no name: that is a letter, then letters, digits or _")
    return name


def _constant_name(line: Line) -> str:
    if (name := formula_name(line)) in RESERVED:
        line.fail(f"'{line.subject}' already means something in expressions, in any letter case. Choose another name")
    return name
