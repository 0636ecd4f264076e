"""Names that users may write in any letter case, and how messages say them."""

from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def spellings(name: object, known: Iterable[T]) -> list[T]:
    """The known name that is `name` exactly; else all that differ from it in letter case alone."""
    alike = [other for other in known if str(other).casefold() == str(name).casefold()]
    return [other for other in alike if other == name] or alike


def a_problem(name: str) -> str:
    """As in "a heat problem" or "an elasticity problem"."""
    return f"a{'n' * (name[:1].lower() in tuple('aeiou'))} {name} problem"
