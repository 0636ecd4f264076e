"""The equations of a myokit model, as a graph."""

import math
from typing import Any

from polydg_mpi.equations.tissue.cells.graph import Graph
from polydg_mpi.errors import InputError

_OPERATIONS = {
    **{name: name.lower() for name in ("Sqrt", "Exp", "Sin", "Cos", "Tan", "Floor", "Ceil", "Abs", "And", "Or", "Not")},
    **{"PrefixMinus": "neg", "Plus": "add", "Minus": "sub", "Multiply": "mul", "Divide": "div"},
    **{"ASin": "arcsin", "ACos": "arccos", "ATan": "arctan"},
    **{"Equal": "eq", "NotEqual": "ne", "More": "gt", "Less": "lt", "MoreEqual": "ge", "LessEqual": "le"},
}


class Equations:
    """Variables and expressions are myokit's. The graph's variable 0 is u, and its variable 1 + s is state s.

    The potential is (u − offset)/scale. If it is no state of the file it becomes one, whose rate follows from its
    definition by the chain rule. The variables in `off` are 0, and those in `shown` get nodes even if no rate
    uses them. Time is a parameter.
    """

    def __init__(
        self, model: Any, potential: Any, off: Any, scale: float = 1.0, offset: float = 0.0, shown: Any = ()
    ) -> None:
        self.graph = graph = Graph()
        self.potential, self.states = potential, [state for state in model.states() if state is not potential]
        self.parameters: list[Any] = []  # in the order of the graph's
        self._nodes = {state: graph("variable", 1 + place) for place, state in enumerate(self.states)}
        u = graph("sub", graph("variable", 0), graph.number(offset)) if offset else graph("variable", 0)
        self._nodes[potential] = graph("mul", u, graph.number(1 / scale))
        self._nodes |= dict.fromkeys(off, graph.number(0))
        self.rates = [self.node(state.rhs()) for state in self.states]
        self.initial = [self.node(state.initial_value()) for state in self.states]
        if potential.is_state():
            rate, start = self.node(potential.rhs()), self.node(potential.initial_value())
        else:
            rate, start = graph.number(0), self.node(potential.rhs())
            for place, state_rate in enumerate(self.rates):
                if (slope := graph.derivatives([start], 1 + place)[0]) is not None:
                    rate = graph("add", rate, graph("mul", slope, state_rate))
        self.potential_rate = graph("mul", rate, graph.number(scale))
        # It may depend on the initial states.
        self.initial_potential = graph("add", graph("mul", start, graph.number(scale)), graph.number(offset))
        self.shown = [self.node(variable.rhs()) for variable in shown]

    def uses(self, variable: Any) -> bool:
        return variable in self._nodes

    def node(self, expression: Any) -> int:
        graph, kind = self.graph, type(expression).__name__
        if kind == "Number":
            return graph.number(expression.eval())
        if kind == "Name":
            return self._named(expression.var())
        if kind == "Derivative":
            return self.node(expression.var().rhs())
        operands = [self.node(operand) for operand in expression]
        match kind:
            case "PrefixPlus":
                return operands[0]
            case "If" | "Piecewise":
                chosen = operands[-1]
                for condition, piece in reversed(list(zip(operands[:-1:2], operands[1::2]))):
                    chosen = graph("where", condition, piece, chosen)
                return chosen
            case "Log":
                logs = [graph("log", operand) for operand in operands]
                return logs[0] if len(logs) == 1 else graph("div", *logs)
            case "Log10":
                return graph("div", graph("log", *operands), graph.number(math.log(10)))
            case "Power":
                literal = expression[1].is_literal()
                return graph.power(operands[0], graph.number(expression[1].eval()) if literal else operands[1])
            case "Quotient" | "Remainder":
                whole = graph("floor", graph("div", *operands))
                return whole if kind == "Quotient" else graph("sub", operands[0], graph("mul", operands[1], whole))
        if kind not in _OPERATIONS:
            raise InputError(f"the operation {kind} is not supported. Rewrite the equation without it")
        return graph(_OPERATIONS[kind], *operands)

    def _named(self, variable: Any) -> int:
        if variable not in self._nodes:
            if variable.rhs().is_literal():
                self._nodes[variable] = self.graph("parameter", len(self.parameters))
                self.parameters.append(variable)
            else:
                self._nodes[variable] = self.node(variable.rhs())
        return self._nodes[variable]

    def voltage_denominators(self) -> list[int]:
        """Every factor of a denominator that depends on the potential alone."""
        graph = self.graph
        nodes = graph.needed([self.potential_rate, *self.rates])
        pending, factors = {graph.operands(node)[1] for node in nodes if graph.nodes[node][0] == "div"}, []
        for node in reversed(nodes):
            if node in pending and 0 in graph.inputs[node]:
                if (operation := graph.nodes[node][0]) in ("mul", "div", "power"):
                    pending.update(graph.operands(node)[: 2 if operation == "mul" else 1])
                elif graph.inputs[node] == {0}:
                    factors.append(node)
        return factors
