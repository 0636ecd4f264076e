"""One line of a case: its keyword, its subject, and where it stands."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

from polydg_mpi.errors import InputError
from polydg_mpi.io.case.keywords import LYMPH3D_ONLY, SYNONYMS, Keyword
from polydg_mpi.mesh.model import Tag
from polydg_mpi.names import spellings

_QUOTED = "|".join(f"{left}[^{left}{right}]*{right}" for left, right in ('""', "''", "“”", "‘’", "„“"))
_QUOTED_WORD = re.compile(f"(?:{_QUOTED})(?!\\S)")
_COMMENT_OR_QUOTED = re.compile(f"(?<!\\S)(?:{_QUOTED})|(?P<comment>#|(?<!\\S)!(?!=))")
_KEYWORD = re.compile(r"(=*[^\s=]*)\s*=?\s*(.*)", re.DOTALL)
_FIELD = re.compile(r"([^\W\d][\w.]*)\s*=(?!=)\s*")


@dataclass(frozen=True)
class Line:
    """`KEYWORD [subject] [field =] text`.

    Attributes:
        place: "Poly.input:7", or "--set".
        folder: what its paths are relative to.
        kind: how its keyword is written.
        subject: the tag or name that it is about, if the keyword takes one.
        field: the field that it names, if any; but `implied` has it if the line would be about that one in any case.
    """

    keyword: str
    text: str
    place: str
    folder: Path
    kind: Keyword
    subject: Tag = ""
    field: str = ""
    implied: str = ""

    @property
    def origin(self) -> str:
        return f"{self.place}: {self.keyword}"

    @property
    def overrides(self) -> bool:
        return self.place == "--set"

    @property
    def slot(self) -> tuple[str, str, str]:
        """Lines with one slot say the same thing, so only one of them can hold."""
        kind = "boundary" if self.kind.subject == "boundary" else self.keyword
        return kind, self.field.lower(), str(self.subject).lower()

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"{self.origin}: {message}")

    def misused(self, cause: str) -> NoReturn:
        self.fail(f"{cause}. Write {self.keyword} {self.kind.arguments}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this line's place before any InputError from the block."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None

    def split(self) -> tuple[str, "Line"]:
        """The first word without its quotes, and the line without that word. Brackets keep a word together."""
        if quoted := _QUOTED_WORD.match(self.text):
            return quoted[0][1:-1], replace(self, text=self.text[quoted.end() :].lstrip())
        depth = 0
        for end, character in enumerate(self.text):
            depth += (character in "([") - (character in ")]")
            if character.isspace() and depth <= 0:
                return self.text[:end], replace(self, text=self.text[end:].lstrip())
        return self.text, replace(self, text="")

    def with_field(self, alone: Collection[str]) -> "Line":
        """Move a leading `name =` from the text to `field`; or a whole text that is one of the names `alone`."""
        if match := _FIELD.match(self.text):
            return replace(self, field=match[1], text=self.text[match.end() :])
        return replace(self, field=self.text, text="") if spellings(self.text, alone) else self

    def name(self) -> str:
        """All of the text, without its quotes."""
        name = self.text[1:-1] if _QUOTED_WORD.fullmatch(self.text) else self.text
        if not name.strip():
            self.misused("the value is missing")
        return name

    def path(self) -> Path:
        name = self.name()
        return Path.home() / name[2:] if name.startswith("~/") else self.folder / name

    def existing_file(self, suffix: str, case_folder: Path) -> Path:
        """The file as written, else with the suffix. A line of --set may also mean one beside the case."""
        written = [self.path(), *([case_folder / self.name()] if self.overrides else [])]
        for path in written:
            for spelling in _spellings(str(path)):
                for candidate in (Path(spelling), Path(spelling + suffix)):
                    if is_file(candidate):
                        return candidate
        nor = "" if written[0].suffix else f", nor {written[0].name}{suffix}"
        start = "the current folder" if self.overrides else "the file that names it"
        self.fail(f"there is no file {written[0]}{nor}. Mend the path, which is relative to {start}")


def is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _spellings(path: str) -> list[str]:
    """Windows has its own separator, and macOS stores accents apart from their letters."""
    return [path, *(unicodedata.normalize(form, path.replace("\\", "/")) for form in ("NFC", "NFD"))]


def shortened(text: str) -> str:
    return text if len(text) <= 40 else text[:37] + "..."


def uncommented(raw: str) -> str:
    end = next((match.start() for match in _COMMENT_OR_QUOTED.finditer(raw) if match["comment"]), len(raw))
    return raw[:end].strip()


def keyword_and_text(raw: str) -> tuple[str, str]:
    """The keyword in capitals ("" on an empty line), and what follows it up to a comment."""
    match = _KEYWORD.match(uncommented(raw))
    assert match
    return match[1].upper(), match[2]


def refuse_keyword(word: str, place: str, keywords: Collection[str]) -> NoReturn:
    word = shortened(word)
    close = [SYNONYMS[word]] if word in SYNONYMS else difflib.get_close_matches(word, keywords, n=1, cutoff=0.7)
    close = close or [keyword for keyword in keywords if word.startswith(keyword)]
    close = close or difflib.get_close_matches(word, [*keywords, *sorted(LYMPH3D_ONLY)], n=1)
    remedy = f"Did you mean {close[0]}?" if close else f"Start a comment with #. The keywords are {' '.join(keywords)}"
    raise InputError(f"{place}: {word!r} is not a keyword. {remedy}")


def with_subject(line: Line, alone: Collection[str]) -> Line:
    """Move the tag or name and the field, as far as the keyword takes them, out of the text."""
    kind = line.kind.subject
    if kind in ("", "field"):
        return line.with_field(alone) if kind else line
    if kind == "name" and (named := _FIELD.match(line.text)):
        return replace(line, subject=named[1], text=line.text[named.end() :])
    word, rest = line.split()
    starts_with_option = re.match(r"\w+ \w+=", line.kind.arguments) and _FIELD.match(line.text)
    if not word or line.text.startswith("[") or starts_with_option:
        line.misused(f"the {'name' if kind == 'name' or line.kind.arguments[:5] == 'name ' else 'tag'} is missing")
    is_name = kind == "name" or (_QUOTED_WORD.match(line.text) and word.lower() != "all")
    rest = replace(rest, subject=word if is_name else tag_of(word, line))
    if line.keyword == "ROBI" and not rest.with_field(alone).field:  # the field may also follow the coefficient
        coefficient, value = rest.split()
        value = value.with_field(alone)
        return replace(value, text=f"{coefficient} {value.text}".strip())
    return rest.with_field(alone) if kind in ("boundary", "tag and field") else rest


def tags_of(line: Line) -> list[Tag]:
    """The one or more tags that are all of the line's text."""
    tags, rest = [], replace(line, text=line.text.replace(",", " "))
    while rest.text.strip():
        word, rest = rest.split()
        tags.append(tag_of(word, line))
    return tags or line.misused("the tag is missing")


def tag_of(word: str, line: Line) -> Tag:
    if whole := re.fullmatch(r"([-+]?[0-9]{1,18})(\.0*)?", word):
        return int(whole[1])
    if re.fullmatch(r"[-+.,;0-9]+(?:[ed][-+]?[0-9]+)?", word, re.IGNORECASE):
        line.misused(f"'{shortened(word)}' is no tag: each line takes one whole number, one name, or all")
    return "all" if word.lower() == "all" else word
