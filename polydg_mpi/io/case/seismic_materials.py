"""A solid's materials and damping, from LYMPH3D's MATE, DAMPING and FMAX; and the problem that it has compiled in."""

from dataclasses import replace
from math import pi
from typing import Any

from polydg_mpi.expressions.parse import parse_tensor
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.lines import Line
from polydg_mpi.io.case.values import Values
from polydg_mpi.problem.solid_statement import Material
from polydg_mpi.problem.statement import Labelled, Layered

_SHAPE = "cos(pi*x)*sin(pi*y)*sin(pi*z)", "sin(pi*x)*cos(pi*y)*sin(pi*z)", "sin(pi*x)*sin(pi*y)*cos(pi*z)"
_DEFAULT_FREQUENCY = 3.0


def add_materials(deck: Deck, values: Values, data: dict[str, Any], is_loaded: bool) -> None:
    """Lines of ELAS and DAMP, which `data` already has, win. Without loads, it is LYMPH3D's own problem."""
    own, materials, qualities = data.get("material", {}), {}, {}
    for line in filter(deck.is_lymph3d, deck.all("MATE")):
        rho, vs, vp, quality, _ = (values.number(replace(line, text=word)) for word in _five(line))
        if winner := own.get(line.subject, own.get("all")):
            deck.monitor.notice(f"{line.origin} gives only the degree, since {winner.origin} gives the material")
            continue
        with line.blamed():
            materials[line.subject] = deck.labelled(Material(rho=rho, vs=vs, vp=vp), line)
        qualities[line] = quality
        deck.implied["ELAS"][str(line.subject)] = f"rho={rho!r} vs={vs!r} vp={vp!r}"
    frequency = _damping_frequency(deck, values)
    if materials and not (own or is_loaded or "BIOT" in deck.keywords):
        _add_built_in(deck, data, list(qualities))
        return
    if materials:
        data["material"] = Layered(materials, own) if own else materials
    if frequency and any(qualities.values()):
        _add_damping(deck, data, qualities, frequency, own)
    elif idle := [line.origin for line in deck.all("FMAX", *["DAMPING"] * bool(frequency))]:
        deck.monitor.notice(f"{', '.join(idle)}: not used, since no MATE line damps with its Qs")


def _five(line: Line) -> list[str]:
    words = line.split()[1].text.split()
    return words if len(words) == 5 else line.fail("it takes seven numbers. Write MATE tag degree rho vs vp Qs Qp")


def _damping_frequency(deck: Deck, values: Values) -> float:
    """0 if nothing is damped. As in LYMPH3D, DAMPING is 1 unless it is given, and FMAX 0 is the default."""
    kind = values.whole(line) if (line := deck.one("DAMPING")) else int(deck.kind._has_inertia)
    if line and kind not in (0, 1):
        line.fail(
            f"the type {kind} is not supported. Use DAMPING 1, whose Qs holds at the frequency FMAX, or DAMPING 0"
        )
    frequency = values.number(line) if (line := deck.one("FMAX")) else 0.0
    if line and frequency < 0:
        line.fail(f"the frequency is {frequency:g}. Use a positive number")
    return kind * (frequency or _DEFAULT_FREQUENCY)


def _add_damping(
    deck: Deck, data: dict[str, Any], qualities: dict[Line, float], frequency: float, elastic: dict[Any, Labelled]
) -> None:
    rates, own = {}, data.get("damping", {})
    for line, quality in qualities.items():
        if quality < 0:
            line.fail(f"Qs is {quality:g}. Use a positive number, or 0 for no damping")
        if winner := own.get(line.subject, own.get("all")):
            deck.monitor.notice(f"{line.origin}: Qs is not used, since {winner.origin} gives the damping")
        else:
            rates[line.subject] = deck.labelled(pi * frequency / quality if quality else 0.0, line)
    undamped = {tag: Labelled(0.0, entry.origin) for tag, entry in elastic.items()}
    data["damping"] = Layered(Layered(rates, undamped), own) if own or undamped else rates
    deck.implied["DAMP"] = {str(tag): repr(rate.value) for tag, rate in (rates | undamped).items() if "all" not in own}
    if rates:
        deck.monitor.notice(
            f"the Qs of MATE damps all waves at the rate pi f/Qs, with f = {frequency:g} (FMAX), and Qp is not used. "
            "DAMPING 0 switches that off"
        )


def _add_built_in(deck: Deck, data: dict[str, Any], lines: list[Line]) -> None:
    """LYMPH3D's driver overwrites the materials, and its users have chosen their steps for that."""
    factor = "sin(sqrt(2)*pi*t)*" * deck.kind.timed
    formula = f"[{', '.join(factor + entry for entry in _SHAPE)}]"
    data["exact"] = Labelled(parse_tensor(formula), f"{deck.path}: LYMPH3D's built-in solution")
    data["material"] = {line.subject: deck.labelled(Material(rho=1.0, lambda_=1.0, mu=1.0), line) for line in lines}
    deck.implied["EXACT"] = {"u": formula}
    deck.implied["ELAS"] = {str(line.subject): "rho=1 lambda=1 mu=1" for line in lines}
    deck.monitor.notice(
        "there is no load, initial value or EXACT, so LYMPH3D's built-in problem, "
        f"u = {factor}[{_SHAPE[0]}, ...], is solved. As there, rho = lambda = mu = 1 replace the materials of MATE"
        + ", and Qs, DAMPING and FMAX are not used"
        * deck.kind.timed
    )
