"""Text to expression trees. The grammar has numbers, known names and known functions, and nothing else."""

import difflib
import math
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import NoReturn, TypeVar, Union

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.tree import (
    Expression,
    apply,
    either,
    negation,
    number,
    postorder,
    truth,
    variable,
)

MAX_LENGTH = 20_000
MAX_NESTING = 100
VARIABLES = ("x", "y", "z", "t", "tag")
DEFERRED = "?"
"""Starts the name of a variable that can only be an array of the mesh, which is not read yet."""

T = TypeVar("T")
Tensor = Union[Expression, tuple["Tensor", ...]]  # noqa: UP007

_UNARY = "sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh exp log sqrt abs sign floor ceil erf erfc"
_ALIASES = {"ln": "log", "pow": "**", "minimum": "min", "maximum": "max"}
_ALIASES |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")}
_DERIVED: dict[str, Callable[..., Expression]] = {
    "log10": lambda a: apply("log", a) / math.log(10),
    "log2": lambda a: apply("log", a) / math.log(2),
    "heaviside": lambda a: apply("<=", 0, a),
    "hypot": lambda a, b: apply("sqrt", a**2 + b**2),
}
_ARITY = dict.fromkeys([*_UNARY.split(), "log10", "log2", "heaviside"], 1)
_ARITY |= dict.fromkeys(["atan2", "mod", "min", "max", "**", "hypot"], 2) | {"where": 3}
FUNCTIONS = frozenset(_ARITY.keys() - {"**"} | _ALIASES.keys())
RESERVED = FUNCTIONS | {*VARIABLES, "pi", "and", "or", "not"}

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|<=|>=|==|!=|\S)"
)
_POWERS = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "**": 8, "^": 8}
_POWERS |= dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 4)
_NOT_POWER, _COMPARISON_POWER, _SIGN_POWER = 3, 4, 7


def function(name: str, arguments: list[Expression]) -> Expression:
    """Apply one of FUNCTIONS; a wrong number of arguments is a TypeError."""
    name = _ALIASES.get(name, name)
    if name in ("min", "max") and len(arguments) > 2:
        return reduce(lambda left, right: apply(name, left, right), arguments)
    if len(arguments) != _ARITY[name]:
        raise TypeError(f"takes {_ARITY[name]} argument{'s' * (_ARITY[name] > 1)}, not {len(arguments)}")
    return _DERIVED[name](*arguments) if name in _DERIVED else apply(name, *arguments)


def binary(symbol: str, left: Expression, right: Expression) -> Expression:
    if symbol == "and":
        return truth(left) * truth(right)
    if symbol == "or":
        return either(left, right)
    if symbol in (">", ">="):
        return apply(symbol.replace(">", "<"), right, left)
    return apply({"^": "**", "%": "mod"}.get(symbol, symbol), left, right)


def unknown_name(word: str, names: Collection[str]) -> str:
    """The cause and the remedy, for a word that is none of these names."""
    close = difflib.get_close_matches(word, [*names, *sorted(FUNCTIONS)], n=1)
    remedy = f"Did you mean '{close[0]}'?" if close else f"The names known here are {', '.join(names)}"
    return f"'{word}' is unknown. {'Write a power as in x^2' if set(word) & set('²³') else remedy}"


def deferred_words(expression: Expression) -> list[str]:
    """The names in it that were left for the mesh's arrays."""
    return sorted(name.removeprefix(DEFERRED) for name in expression.variables if name.startswith(DEFERRED))


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Expression], defers: bool) -> None:
        self.text, self.names, self.defers = text.strip(), names, defers
        self.matches = list(_TOKEN.finditer(self.text.lower()))
        self.tokens = [(str(match.lastgroup), match[0]) for match in self.matches]
        self.tokens.append(("end", ""))
        self.position = self.depth = 0

    def fail(self, cause: str, comma_suspected: bool = False) -> NoReturn:
        comma = re.search(r"(?<![0-9])[0-9]+,[0-9]+", self.text)
        if comma and comma_suspected:
            cause += f". If '{comma[0]}' has a decimal comma, write {comma[0].replace(',', '.')}"
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        raise InputError(f"in '{shown}': {cause}")

    def peek(self) -> str:
        return self.tokens[self.position][1]

    def accept(self, symbol: str) -> bool:
        found = self.peek() == symbol
        self.position += found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.unexpected(f"'{symbol}'" if symbol else "an operator, such as *")

    def unexpected(self, wanted: str) -> NoReturn:
        found = f"'{self.peek()}'" if self.peek() else "the end"
        self.fail(f"expected {wanted}, but found {found}", self.peek() == "," or not set(self.text) & set("(["))

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"nested more than {MAX_NESTING} deep. Name its parts with CONST")

    def listed(self, item: Callable[[], T], any_length: bool) -> list[T]:
        """Items between commas. Where their count cannot give a decimal comma away, the spacing must: [0,5, 1]."""
        items, surroundings = [item()], []
        while self.accept(","):
            comma = self.matches[self.position - 1]
            surroundings.append(comma.string[comma.start() - 1 : comma.end() + 1])
            items.append(item())
        spaced = any(around[-1].isspace() for around in surroundings)
        if any_length and spaced and any(re.fullmatch("[0-9],[0-9]", around) for around in surroundings):
            self.fail("some commas have a space after them and some stand between digits. Space them all alike", True)
        return items

    def tensor(self) -> Tensor:
        if not self.accept("["):
            return self.scalar(0)
        self.descend()
        items = self.listed(self.tensor, any_length=True)
        if not self.accept("]"):
            self.unexpected("',' or ']'")
        self.depth -= 1
        return tuple(items)

    def scalar(self, floor: int) -> Expression:
        """Precedence climbing: take operators that bind more tightly than `floor`."""
        self.descend()
        left = self.operand()
        compared = None
        while (power := _POWERS.get(symbol := self.peek(), 0)) > floor:
            self.position += 1
            right = self.scalar(_SIGN_POWER - 1 if power > _SIGN_POWER else power)
            if power == _COMPARISON_POWER and compared is not None:  # a < b < c
                left = left * binary(symbol, compared, right)
            else:
                left = binary(symbol, left, right)
            compared = right if power == _COMPARISON_POWER else None
        self.depth -= 1
        return left

    def operand(self) -> Expression:
        kind, word = self.tokens[self.position]
        if self.accept("-"):
            return -self.scalar(_SIGN_POWER)
        if self.accept("+"):
            return self.scalar(_SIGN_POWER)
        if self.accept("not"):
            return negation(self.scalar(_NOT_POWER))
        if self.accept("("):
            inner = self.scalar(0)
            self.expect(")")
            return inner
        if kind not in ("number", "name"):
            self.unexpected("a number, a name or '('")
        self.position += 1
        if kind == "number":
            return number(float(word.replace("d", "e")))
        if word in self.names:
            return self.names[word]
        if word not in FUNCTIONS:
            if self.defers and self.peek() != "(" and not set(word) & set("²³"):
                return variable(DEFERRED + word)
            self.fail(unknown_name(word, self.names))
        self.expect("(")
        arguments = self.listed(lambda: self.scalar(0), any_length=_ALIASES.get(word, word) in ("min", "max"))
        self.expect(")")
        try:
            return function(word, arguments)
        except TypeError as error:
            self.fail(f"{word} {error}", comma_suspected=True)


def words(text: str) -> list[str]:
    """The names in a text, in lower case."""
    return [match["name"] for match in _TOKEN.finditer(text.lower()) if match["name"]]


def leaves(tensor: Tensor) -> list[Expression]:
    return [tensor] if isinstance(tensor, Expression) else [leaf for item in tensor for leaf in leaves(item)]


def parse_tensor(
    text: str,
    constants: Mapping[str, Expression] | None = None,
    variables: Collection[str] = VARIABLES,
    defers: bool = False,
) -> Tensor:
    """A scalar, or nested tuples for text in brackets. Names are in any case; `constants` has lower-case keys.

    If it `defers`, any other name is a variable that starts with DEFERRED.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression of {len(text)} characters is over the limit of {MAX_LENGTH}. Use CONST")
    names = {name.lower(): variable(name) for name in variables} | {"pi": number(math.pi)} | dict(constants or {})
    parser = _Parser(text, names, defers)
    tensor = parser.tensor()
    parser.expect("")
    if any(node.is_number and not math.isfinite(node.value) for node in postorder(leaves(tensor))):
        parser.fail("the value is not finite. Look for an overflow, a division by zero, or a root or log of a negative")
    return tensor


def parse(
    text: str, constants: Mapping[str, Expression] | None = None, variables: Collection[str] = VARIABLES
) -> Expression:
    """A scalar expression."""
    tensor = parse_tensor(text, constants, variables)
    if not isinstance(tensor, Expression):
        raise InputError(f"in '{text.strip()[:80]}': one value is wanted here. Remove the square brackets")
    return tensor
