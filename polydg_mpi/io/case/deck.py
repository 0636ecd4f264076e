"""The lines that hold, out of those of the .input file, the .mate file and --set."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from polydg_mpi.errors import InputError
from polydg_mpi.io.case.indented import check_indented
from polydg_mpi.io.case.keywords import KEYWORDS, LYMPH3D_ONLY, PROBLEMS, SEISMIC, TIMED
from polydg_mpi.io.case.lines import (
    Line,
    is_keyword,
    keyword_and_text,
    refuse_keyword,
    shortened,
    uncommented,
    with_subject,
)
from polydg_mpi.io.text import decode, read_text
from polydg_mpi.monitor import Monitor


class Deck:
    """A case's lines by keyword, without those that are overridden or that its problem does not use."""

    def __init__(self, path: Path, overrides: Sequence[str], monitor: Monitor) -> None:
        self.path, self.monitor = path, monitor
        self._indented: list[str] = []
        self._below: dict[str, list[tuple[str, str]]] = {}
        """A line's place → the place and text of each indented line that follows it."""
        in_files, commanded = self._read(path), _override_lines(overrides)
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
        self.problem = _problem_name(_last("PROBLEM", in_files + commanded))
        if self.problem not in TIMED and (dynamic := _last("DYNAMIC", in_files + commanded)):
            _require_steady(dynamic)
        self._lines = self._winners([with_subject(line) for line in self._used(in_files + commanded)])
        constants = {str(line.subject).lower() for line in self.all("CONST")}
        for line in self._lines:
            for place, text in self._below.get(line.place, ()):
                check_indented(line, place, text, constants, monitor)

    def all(self, *keywords: str) -> list[Line]:
        return [line for line in self._lines if line.keyword in keywords]

    def one(self, keyword: str) -> Line | None:
        return _last(keyword, self._lines)

    def required(self, keyword: str, reason: str) -> Line:
        if line := self.one(keyword):
            return line
        indented = any(entry.endswith(f" {keyword}") for entry in self._indented)
        remedy = "Remove the space before it, which makes it a comment" if indented else ""
        remedy = remedy or f"Add a line: {keyword} {KEYWORDS[keyword].arguments}"
        raise InputError(f"{self.path}: {keyword} is missing, and {reason}. {remedy}")

    def _read(self, path: Path) -> list[Line]:
        lines: list[Line] = []
        below: list[tuple[str, str]] = []
        for number, raw in enumerate(read_text(path).split("\n"), 1):
            keyword, text = keyword_and_text(raw)
            place = f"{path}:{number}"
            is_option = bool(lines) and lines[-1].keyword == "ADAPT" and raw.lstrip().startswith("tol=")
            if keyword and not raw[0].isspace():
                lines.append(_line(keyword, text, place, path.parent))
                below = self._below[place] = []
            elif is_keyword(keyword) and not is_option:
                self._indented.append(f"{place} {keyword}")
                below = []  # what follows goes on from a line that is switched off
            elif keyword:
                below.append((place, uncommented(raw)))
            elif _is_switched_off(raw):
                below = []
        return lines

    def _used(self, lines: list[Line]) -> list[Line]:
        used, foreign, timed = [], [], []
        seismic: dict[str, str] = {}
        for line in lines:
            if line.keyword in SEISMIC:
                seismic.setdefault(line.keyword, line.origin)
            elif line.keyword in LYMPH3D_ONLY:
                foreign.append(line.keyword)
            elif self.problem in (problems := KEYWORDS[line.keyword].problems):
                used.append(line)
            elif problems == TIMED:
                timed.append(line.keyword)
            else:
                remedy = "DIFI and DIFE" if line.keyword == "DIFF" else f"PROBLEM {' or '.join(problems)}"
                line.fail(f"this has no meaning in a {self.problem} problem. Remove the line, or use {remedy}")
        reasons = {"only LYMPH3D has them": foreign, "the problem is steady; PROBLEM heat steps in time": timed}
        if unused := [f"{' '.join(dict.fromkeys(words))} ({reason})" for reason, words in reasons.items() if words]:
            self.monitor.notice(f"unused keywords: {' and '.join(unused)}")
        if seismic:
            self.monitor.notice(
                "LYMPH3D's seismic loads, boundaries and materials are left out of the problem that is solved: "
                f"{', '.join(seismic.values())}. Give loads with SOURCE, and boundaries with DIRI, NEUM or ROBI"
            )
        return used

    def _winners(self, lines: list[Line]) -> list[Line]:
        slots: dict[tuple[str, str, str], list[int]] = {}
        for index, line in enumerate(lines):
            held = slots.setdefault(line.slot, [])
            if held:
                earlier = lines[held[-1]]
                alike = earlier.overrides == line.overrides
                if line.keyword != "OUTPUT" and not (alike and KEYWORDS[line.keyword].adds_up):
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


def _line(keyword: str, text: str, place: str, folder: Path) -> Line:
    if not is_keyword(keyword):
        refuse_keyword(keyword, place)
    return Line(keyword, text, place, folder)


def _is_switched_off(comment: str) -> bool:
    """Whether a comment is a line of a case behind a #. Prose may start with "Source" too, but not in capitals."""
    return is_keyword("".join(comment.lstrip("#! \t").split()[:1]))


def _require_steady(dynamic: Line) -> None:
    if not re.match(r"[-+]?0+(\.0*)?($|[\s,])", dynamic.text):
        dynamic.fail(
            "any value but 0 asks LYMPH3D for a run in time, but this problem is steady. Add PROBLEM heat to step "
            "the heat equation, or write DYNAMIC 0. Elastic waves are not solved"
        )


def _override_lines(overrides: Iterable[str]) -> list[Line]:
    lines = []
    for override in overrides:
        keyword, text = keyword_and_text(decode(override.encode(errors="surrogateescape"), "--set"))
        if not keyword or "\n" in text:
            raise InputError(f"--set {shortened(override)!r} is not one line of a case. Write, say, --set 'DEGREE 2'")
        lines.append(_line(keyword, text, "--set", Path()))
    return lines


def _last(keyword: str, lines: list[Line]) -> Line | None:
    return next((line for line in reversed(lines) if line.keyword == keyword), None)


def _problem_name(line: Line | None) -> str:
    if line is None:
        return PROBLEMS[0]
    if line.name().lower() not in PROBLEMS:
        line.fail(f"'{shortened(line.name())}' is unknown. Use one of {', '.join(PROBLEMS)}")
    return line.name().lower()
