"""What a run is asked to record, checked against its model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from polydg_mpi.physics.model import Model
from polydg_mpi.physics.settings import Output
from polydg_mpi.physics.tags import known_field, labelled


class Requests(NamedTuple):
    """`maps` says whether activation times are kept at every point; `threshold` is theirs and the probes'."""

    states: list[str]
    gradient: bool
    apd: bool
    error: bool
    maps: bool
    probes: Mapping[str, Any]
    threshold: float


def requests_of(output: Output, model: Model) -> Requests:
    always = ["u", *model.equations, *["error"] * bool(model.exact or not model.membranes)]
    known = list(
        dict.fromkeys([*always, "gradient", *["activation", "apd"] * bool(model.membranes), *model.state_names])
    )
    entries = [
        labelled(name, "fields") for name in ([output.fields] if isinstance(output.fields, str) else output.fields)
    ]
    names = [known_field(entry.value, known, entry.origin) for entry in entries]
    states = [name for name in dict.fromkeys(names) if name in model.state_names]
    resting = {membrane.cell.initial_potential for membrane in model.membranes.values()}
    if resting and output.activation <= max(resting):
        model.binder.monitor.notice(
            f"The activation threshold, {output.activation:g}, is not above the resting potential, {max(resting):g}, "
            "so activation times mean little. Set ACTIVATION"
        )
    gradient, apd, error = (name in names for name in ("gradient", "apd", "error"))
    return Requests(states, gradient, apd, error, output.save_fields, output.probes, output.activation)
