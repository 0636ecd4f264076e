"""The lines that hold, out of those of the .input file, the .mate file and --set."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.parse import words
from polydg_mpi.io.case.columns import has_material, in_columns, is_lymph3d_condition
from polydg_mpi.io.case.indented import check_indented
from polydg_mpi.io.case.keywords import (
    FOR_WAVES,
    GENERAL,
    LOADS,
    LYMPH3D_ONLY,
    SEISMIC,
    UNSUPPORTED,
    Keyword,
    built_in_keywords,
    keywords_for,
)
from polydg_mpi.io.case.lines import (
    Line,
    keyword_and_text,
    refuse_keyword,
    shortened,
    uncommented,
    with_subject,
)
from polydg_mpi.io.text import decode, read_text
from polydg_mpi.monitor import Monitor
from polydg_mpi.names import a_problem, spellings
from polydg_mpi.problem.catalogue import DEFAULT_PROBLEM, built_in, known_problems, problem_in_file
from polydg_mpi.problem.statement import Labelled, Problem, Spare, Unknown, unknowns_of


class Deck:
    """A case's lines by keyword, without those that are overridden or that its problem does not use.

    Attributes:
        kind: the problem's class, and `problem` is its name.
        keywords: those that it takes.
        unknowns: its own, or those of FIELDS.
        implied: our keyword → the entries that follow from LYMPH3D's lines, for the record.
    """

    def __init__(self, path: Path, overrides: Sequence[str], monitor: Monitor) -> None:
        self.path, self.monitor = path, monitor
        self._indented: list[str] = []
        self._below: dict[str, list[tuple[str, str]]] = {}
        """A line's place → the place and text of each indented line that follows it."""
        self.implied: dict[str, dict[str, str]] = defaultdict(dict)
        self.kind, self._dynamic = _problem_kind(path, overrides, monitor)
        self.problem, self.keywords = self.kind.name, keywords_for(self.kind)
        self._known = built_in_keywords() | self.keywords
        in_files, commanded = self._read(path), [self._line(*words, "--set", Path()) for words in _overrides(overrides)]
        self.material_file = None
        if named := _last("MATFILE", in_files + commanded):
            self.material_file = named.existing_file(".mate", path.parent)
            materials = self._read(self.material_file)
            if nested := _last("MATFILE", materials):
                nested.fail("a material file cannot name another. Remove this line")
            if not materials:
                monitor.notice(
                    f"{named.origin}: {self.material_file} is empty or has only comments, so it sets nothing. "
                    "Put its lines in it, or remove MATFILE"
                )
            in_files += materials
        if self._indented:
            monitor.notice(
                "these lines start with a space, so they are comments; remove it to use them: "
                + ", ".join(self._indented)
            )
        self.unknowns = self._unknowns(_last("FIELDS", in_files + commanded))
        self._has_materials = self.kind._is_solid and any(map(has_material, in_files + commanded))
        used = [self._in_columns(line) for line in self._used(in_files + commanded)]
        self._lines = self._winners([self._with_subject(line) for line in used])
        names = [name.lower() for name in (*self.variables, *(self.kind._further_fields or ()))]
        constants = {str(line.subject).lower() for line in self.all("CONST")}
        for line in self._lines:
            for place, text in self._below.get(line.place, ()):
                check_indented(line, place, text, constants, names, monitor)

    @property
    def variables(self) -> list[str]:
        """The components of the unknowns, if formulas may use them."""
        return [] if self.kind._further_fields else [name for unknown in self.unknowns for name in unknown.components()]

    def all(self, *keywords: str) -> list[Line]:
        return [line for line in self._lines if line.keyword in keywords]

    def one(self, keyword: str) -> Line | None:
        return _last(keyword, self._lines)

    def required(self, keyword: str, reason: str) -> Line:
        if line := self.one(keyword):
            return line
        indented = any(entry.endswith(f" {keyword}") for entry in self._indented)
        remedy = "Remove the space before it, which makes it a comment" if indented else ""
        remedy = remedy or f"Add a line: {keyword} {self.keywords[keyword].arguments}"
        raise InputError(f"{self.path}: {keyword} is missing, and {reason}. {remedy}{self._why_waves}")

    def is_lymph3d(self, line: Line) -> bool:
        """Whether it is a solid's material or boundary condition in LYMPH3D's form."""
        if line.keyword == "MATE":
            return self.kind._is_solid and bool(line.split()[1].text)
        is_condition = line.keyword in ("DIRI", "NEUM") and is_lymph3d_condition(line)
        return self._has_materials and (is_condition or line.keyword == "ABSO")

    def is_spare(self, line: Line) -> bool:
        """Whether the mesh may lack its tag, since LYMPH3D's files serve many meshes."""
        return self.is_lymph3d(line) and isinstance(line.subject, int) and not line.overrides

    def labelled(self, value: Any, line: Line) -> Labelled:
        return (Spare if self.is_spare(line) else Labelled)(value, line.origin)

    @property
    def _why_waves(self) -> str:
        """The end of a message, for those who did not expect the problem that DYNAMIC has chosen."""
        if self._dynamic is None or self._has_materials:
            return ""
        return f". {self._dynamic.origin} asks for elastic waves; for the heat equation, add PROBLEM heat"

    def _in_columns(self, line: Line) -> Line:
        applies = self.kind._is_solid and (self._has_materials or line.keyword != "ABSO")
        return in_columns(line, self.monitor) if applies else line

    def _unknowns(self, line: Line | None) -> list[Unknown]:
        if line is None or "FIELDS" not in self.keywords:
            return unknowns_of(self.kind.unknowns)
        with line.blamed():
            return unknowns_of(line.text)

    def _with_subject(self, line: Line) -> Line:
        """A field that the line would be about in any case is dropped, so that both spellings are one line."""
        further, main = self.kind._further_fields or (), self.unknowns[0].name
        alone = further or [unknown.name for unknown in self.unknowns if self.kind._is_solid]
        line = with_subject(line, [name for name in alone if name != main])
        field = next(iter(spellings(line.field, [*further, *(unknown.name for unknown in self.unknowns)])), line.field)
        implied = len(self.unknowns) == 1 or "FIELDS" not in self.keywords
        implied &= not further or main in further or line.kind.subject != "boundary"
        return replace(line, field="", implied=main) if implied and field == main else replace(line, field=field)

    def _is_keyword(self, word: str) -> bool:
        return word in self._known or word in LYMPH3D_ONLY

    def _line(self, keyword: str, text: str, place: str, folder: Path) -> Line:
        if not self._is_keyword(keyword):
            refuse_keyword(keyword, place, self._known)
        return Line(keyword, text, place, folder, self._known.get(keyword) or FOR_WAVES.get(keyword, Keyword("")))

    def _read(self, path: Path) -> list[Line]:
        lines: list[Line] = []
        below: list[tuple[str, str]] = []
        for number, raw in enumerate(read_text(path).split("\n"), 1):
            keyword, text = keyword_and_text(raw)
            place = f"{path}:{number}"
            is_option = bool(lines) and lines[-1].keyword == "ADAPT" and raw.lstrip().startswith("tol=")
            if keyword and not raw[0].isspace():
                lines.append(self._line(keyword, text, place, path.parent))
                below = self._below[place] = []
            elif self._is_keyword(keyword) and not is_option:
                self._indented.append(f"{place} {keyword}")
                below = []  # what follows goes on from a line that is switched off
            elif keyword:
                below.append((place, uncommented(raw)))
            elif self._is_keyword("".join(raw.lstrip("#! \t").split()[:1])):
                below = []  # a line behind a #; prose may start with "Source" too, but not in capitals
        return lines

    def _used(self, lines: list[Line]) -> list[Line]:
        used, foreign, timed = [], [], []
        seismic: dict[str, str] = {}
        # A steady problem starts from INITIAL if it is nonlinear.
        named = {word for line in lines if line.kind.subject and line.keyword != "INITIAL" for word in words(line.text)}
        iterates = self.problem not in built_in() or not named.isdisjoint(map(str.lower, self.variables))
        for line in lines:
            if self.kind._is_solid and line.keyword in UNSUPPORTED:
                line.fail(UNSUPPORTED[line.keyword])
            elif self.kind._has_inertia and (line.keyword in FOR_WAVES or line.keyword == "DYNAMIC"):
                used += [line] * (line.keyword != "DYNAMIC")
            elif self.kind._is_solid and line.keyword in (*LOADS, "ABSO") and line.keyword not in self.keywords:
                line.fail(f"this has no meaning in {a_problem(self.problem)}. Remove the line, or use PROBLEM waves")
            elif line.keyword in SEISMIC and not self.kind._is_solid and line.keyword not in self.keywords:
                seismic.setdefault(line.keyword, line.origin)
            elif line.keyword in LYMPH3D_ONLY and line.keyword not in self.keywords:
                foreign.append(line.keyword)
            elif line.keyword not in self.keywords:
                problems = [name for name, kind in built_in().items() if line.keyword in keywords_for(kind)]
                remedy = self.kind._instead.get(line.keyword, f"PROBLEM {' or '.join(problems)}")
                remedy += self._why_waves
                line.fail(f"this has no meaning in {a_problem(self.problem)}. Remove the line, or use {remedy}")
            elif self.kind.timed or not line.kind.timed or (line.keyword == "INITIAL" and iterates):
                used.append(line)
            else:
                timed.append(line.keyword)
        steady = f"the problem is steady; PROBLEM {'waves' if self.kind._is_solid else 'heat'} steps in time"
        reasons = {"only LYMPH3D has them": foreign, steady: timed}
        if unused := [f"{' '.join(dict.fromkeys(words))} ({reason})" for reason, words in reasons.items() if words]:
            self.monitor.notice(f"unused keywords: {' and '.join(unused)}")
        if seismic:
            self.monitor.notice(
                "LYMPH3D's seismic loads, boundaries and materials are left out of the problem that is solved: "
                f"{', '.join(seismic.values())}. Give loads with SOURCE, and boundaries with DIRI, NEUM or ROBI; "
                "or solve elastic waves, with PROBLEM waves"
            )
        return used

    def _winners(self, lines: list[Line]) -> list[Line]:
        slots: dict[tuple[str, str, str], list[int]] = {}
        for index, line in enumerate(lines):
            held = slots.setdefault(line.slot, [])
            if held:
                earlier = lines[held[-1]]
                alike = earlier.overrides == line.overrides
                if line.keyword not in ("OUTPUT", *LOADS) and not (alike and line.kind.adds_up):
                    held.clear()
                    if not line.overrides:
                        self.monitor.notice(f"{line.origin} replaces {earlier.origin}, since the later line wins")
            held.append(index)
        # A replacement takes its forerunner's turn, since the order of regions matters.
        turn = {line.slot: index for index, line in reversed(list(enumerate(lines)))}
        kept = [index for held in slots.values() for index in held]
        kept.sort(key=lambda index: turn[lines[index].slot] if lines[index].overrides else index)
        winners = [lines[index] for index in kept]
        self._report_shadowed(winners)
        return winners

    def _report_shadowed(self, lines: list[Line]) -> None:
        for general in (line for line in lines if line.overrides and line.subject == "all"):
            named = [line.origin for line in lines if line.slot[:2] == general.slot[:2] and not line.overrides]
            if named:
                self.monitor.notice(f"{general.origin} all leaves the lines with a tag in force: {', '.join(named)}")


def _is_zero(line: Line) -> bool:
    return bool(re.match(r"[-+]?0+(\.0*)?($|[\s,])", line.text))


def _overrides(overrides: Iterable[str]) -> list[tuple[str, str]]:
    """The keyword and the text of each."""
    found = []
    for override in overrides:
        keyword, text = keyword_and_text(decode(override.encode(errors="surrogateescape"), "--set"))
        if not keyword or "\n" in text:
            raise InputError(f"--set {shortened(override)!r} is not one line of a case. Write, say, --set 'DEGREE 2'")
        found.append((keyword, text))
    return found


def _last(keyword: str, lines: list[Line]) -> Line | None:
    return next((line for line in reversed(lines) if line.keyword == keyword), None)


_CHOOSING = {word: GENERAL[word] for word in ("MATFILE", "PROBLEM")} | {"DYNAMIC": Keyword("0|1")}


def _choosing_lines(path: Path) -> list[Line]:
    found = ((*keyword_and_text(raw), n) for n, raw in enumerate(read_text(path).split("\n"), 1) if raw[:1].strip())
    return [Line(key, text, f"{path}:{n}", path.parent, _CHOOSING[key]) for key, text, n in found if key in _CHOOSING]


def _problem_kind(path: Path, overrides: Sequence[str], monitor: Monitor) -> tuple[type[Problem], Line | None]:
    """The problem's class, and the DYNAMIC line if that chose it. It is needed first, since it declares keywords."""
    commanded = [
        Line(word, text, "--set", Path(), _CHOOSING[word]) for word, text in _overrides(overrides) if word in _CHOOSING
    ]
    in_files = _choosing_lines(path)
    if named := _last("MATFILE", in_files + commanded):
        in_files += _choosing_lines(named.existing_file(".mate", path.parent))
    line, dynamic = (_last(keyword, in_files + commanded) for keyword in ("PROBLEM", "DYNAMIC"))
    if line is None:
        if dynamic is None or _is_zero(dynamic):
            return built_in()[DEFAULT_PROBLEM], None
        if not re.match(r"[-+]?[0-9]+(\.0*)?($|[\s,])", dynamic.text):
            dynamic.fail(
                "it takes a whole number. Write DYNAMIC 1 for elastic waves, or DYNAMIC 0 for a steady problem"
            )
        return built_in()["waves"], dynamic
    kind = _named_problem(line, path)
    if dynamic and not _is_zero(dynamic) and not kind.timed:
        dynamic.fail(
            f"any value but 0 asks for a run in time, but {line.origin} {kind.name} is steady. Write DYNAMIC 0; or "
            "PROBLEM waves for elastic waves, or PROBLEM heat for the heat equation"
        )
    if dynamic and _is_zero(dynamic) and kind._has_inertia:
        monitor.notice(f"{dynamic.origin} 0 is not used, since {line.origin} {kind.name} steps in time")
    return kind, None


def _named_problem(line: Line, path: Path) -> type[Problem]:
    if line.name().lower().endswith(".py"):
        file = line.existing_file("", path.parent)
        with line.blamed():
            return problem_in_file(file)
    if line.name().lower() not in (known := known_problems()):
        line.fail(
            f"'{shortened(line.name())}' is unknown. Use one of {', '.join(known)}, or name a .py file of your own"
        )
    return known[line.name().lower()]
