"""Problems with references that owe nothing to this program, to judge its error estimate by."""

from .problems import CASES

__all__ = ["CASES"]
