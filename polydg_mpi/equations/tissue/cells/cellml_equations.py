"""A myokit model as assignments in Python, valid both in a kernel and on NumPy arrays.

The text is made of our own templates, numbered variables and floats. No name or text of the file enters it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError

_TEMPLATES = {
    "PrefixPlus": "{0}",
    "PrefixMinus": "(-{0})",
    "Plus": "({0} + {1})",
    "Minus": "({0} - {1})",
    "Multiply": "({0} * {1})",
    "Divide": "({0} / {1})",
    "Quotient": "np.floor({0} / {1})",
    "Remainder": "({0} - {1} * np.floor({0} / {1}))",
    "Sqrt": "np.sqrt({0})",
    "Exp": "exp({0})",
    "Log10": f"(log({{0}}) / {math.log(10)!r})",
    "Sin": "np.sin({0})",
    "Cos": "np.cos({0})",
    "Tan": "np.tan({0})",
    "ASin": "np.arcsin({0})",
    "ACos": "np.arccos({0})",
    "ATan": "np.arctan({0})",
    "Floor": "np.floor({0})",
    "Ceil": "np.ceil({0})",
    "Abs": "abs({0})",
    "Equal": "({0} == {1})",
    "NotEqual": "({0} != {1})",
    "More": "({0} > {1})",
    "Less": "({0} < {1})",
    "MoreEqual": "({0} >= {1})",
    "LessEqual": "({0} <= {1})",
    "And": "({0} & {1})",
    "Or": "({0} | {1})",
    "Not": "({0} ^ True)",
}


class Equations:
    """The variables that the rates need, each after those that it uses. Variables and expressions are myokit's."""

    def __init__(self, model: Any, potential: Any) -> None:
        self.potential = potential
        self.states = [state for state in model.states() if state is not potential]
        self.symbols = {potential: "u"} | {state: f"y{number}" for number, state in enumerate(self.states)}
        # The states, and the time or other inputs, on which each variable depends.
        self.inputs: dict[Any, frozenset[Any]] = {state: frozenset([state]) for state in self.symbols}
        self.parameters: list[Any] = []
        self.derived: list[Any] = []
        for state in model.states():
            self._inputs_of(state.rhs())
        self.parameters.sort(key=lambda variable: variable.qname())

    def _inputs_of(self, expression: Any) -> frozenset[Any]:
        found: frozenset[Any] = frozenset()
        for reference in sorted(expression.references(), key=str):
            variable = reference.var()
            if reference.is_derivative():
                found |= self._inputs_of(variable.rhs())
                continue
            if variable not in self.inputs:
                self.inputs[variable] = (
                    frozenset([variable]) if variable.is_bound() else self._inputs_of(variable.rhs())
                )
                self.symbols[variable] = f"v{len(self.symbols)}"
                is_number = variable.rhs().is_literal() and not variable.is_bound()
                (self.parameters if is_number else self.derived).append(variable)
            found |= self.inputs[variable]
        return found

    def text(self, expression: Any) -> str:
        kind = type(expression).__name__
        if kind == "Number":
            return number(expression.eval())
        if kind == "Name":
            return self.symbols[expression.var()]
        if kind == "Derivative":
            return self.text(expression.var().rhs())
        operands = [self.text(operand) for operand in expression]
        if kind in ("If", "Piecewise"):
            return _choice(operands[:-1:2], [*operands[1::2], operands[-1]])
        if kind == "Log":
            return " / ".join(f"log({operand})" for operand in operands).join("()")
        if kind == "Power":
            return _power(operands[0], operands[1], expression[1].eval() if expression[1].is_literal() else None)
        if kind not in _TEMPLATES:
            raise InputError(f"the operation {kind} is not supported. Rewrite the equation without it")
        return _TEMPLATES[kind].format(*operands)

    def assignments(self, constant: bool) -> list[str]:
        """The lines for the derived variables that are, or are not, the same at every point."""
        chosen = [variable for variable in self.derived if constant != bool(self.inputs[variable])]
        return [f"{self.symbols[variable]} = {self.text(variable.rhs())}" for variable in chosen]

    def slope(self, expression: Any, state: Any) -> str | None:
        """The text of ∂expression/∂state if the expression is linear in the state, else None."""
        if state not in self._inputs_of(expression):
            return "0.0"
        kind = type(expression).__name__
        if kind == "Name" and expression.var() is state:
            return "1.0"
        if kind in ("Name", "Derivative"):
            return self.slope(expression.var().rhs(), state)
        operands = list(expression)
        varies = [state in self._inputs_of(operand) for operand in operands]
        if kind in ("If", "Piecewise") and not any(varies[:-1:2]):
            slopes = [self.slope(piece, state) for piece in (*operands[1::2], operands[-1])]
            conditions = [self.text(condition) for condition in operands[:-1:2]]
            return None if None in slopes else _choice(conditions, slopes)
        if kind in ("PrefixPlus", "PrefixMinus", "Plus", "Minus"):
            slopes = [self.slope(operand, state) for operand in operands]
        elif (kind == "Multiply" and not all(varies)) or (kind == "Divide" and not varies[1]):
            slopes = [self.slope(term, state) if vary else self.text(term) for term, vary in zip(operands, varies)]
        else:
            return None
        return None if None in slopes else _TEMPLATES[kind].format(*slopes)

    def voltage_denominators(self) -> list[str]:
        """The text of every factor of a denominator that depends on the potential alone."""
        pending = [
            term[1]
            for variable in (*self.derived, self.potential, *self.states)
            for term in variable.rhs().walk()
            if type(term).__name__ == "Divide"
        ]
        factors = set()
        while pending:
            term = pending.pop()
            kind = type(term).__name__
            if self.potential not in self._inputs_of(term):
                continue
            if kind in ("Multiply", "Divide", "Power"):
                pending.extend(term if kind == "Multiply" else [term[0]])
            elif kind == "Name" and not term.var().is_state():
                pending.append(term.var().rhs())
            elif self._inputs_of(term) == {self.potential}:
                factors.add(self.text(term))
        return sorted(factors)

    def values(self, texts: Sequence[str], parameters: Floats, u: Floats, states: Floats) -> Floats:
        """Texts of this class by NumPy, (text, point), for u (point,) and states (state,) in the file's units."""
        scope: dict[str, Any] = {"np": np, "exp": np.exp, "log": np.log, "where": np.where, "power": np.power}
        scope |= {self.symbols[variable]: value for variable, value in zip(self.parameters, parameters)}
        scope |= {self.symbols[variable]: value for variable, value in zip(self.states, states)} | {"u": u}
        with np.errstate(all="ignore"):
            exec("\n".join(self.assignments(True) + self.assignments(False)), scope)
            return np.array([np.broadcast_to(eval(text, scope), u.shape) for text in texts]).reshape(-1, len(u))


def number(value: float) -> str:
    if not math.isfinite(value):
        return "np.nan" if math.isnan(value) else "np.inf" if value > 0 else "(-np.inf)"
    return f"({float(value)!r})"


def _choice(conditions: Sequence[str], pieces: Sequence[str | None]) -> str:
    """The first piece whose condition holds, else the last."""
    text = str(pieces[-1])
    for condition, piece in reversed(list(zip(conditions, pieces))):
        text = f"where({condition}, {piece}, {text})"
    return text


def _power(base: str, exponent: str, literal: float | None) -> str:
    """Products and exp(b log a) vectorise, and pow does not."""
    if literal is None:
        return f"power({base}, {exponent})"
    if float(literal).is_integer() and abs(literal) <= 64:
        product = f"({base} ** {abs(int(literal))})"
        return product if literal >= 0 else f"(1.0 / {product})"
    return f"exp({exponent} * log({base}))"
