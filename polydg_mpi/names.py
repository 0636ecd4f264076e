"""Names that users may write in any letter case."""

from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def spellings(name: object, known: Iterable[T]) -> list[T]:
    """The known name that is `name` exactly; else all that differ from it in letter case alone."""
    alike = [other for other in known if str(other).casefold() == str(name).casefold()]
    return [other for other in alike if other == name] or alike
