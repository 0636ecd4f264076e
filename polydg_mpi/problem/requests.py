"""What a run is asked to record, checked against its model."""

from typing import NamedTuple

from polydg_mpi.problem.model import PEAKS, Model
from polydg_mpi.problem.settings import Output
from polydg_mpi.problem.tags import known_field, labelled


class Requests(NamedTuple):
    """`names` are the further fields of the `output`, as the model spells them."""

    names: list[str]
    output: Output

    @property
    def gradient(self) -> bool:
        return "gradient" in self.names

    @property
    def error(self) -> bool:
        return "error" in self.names


def requests_of(output: Output, model: Model) -> Requests:
    """Refuses a field that the model cannot show."""
    always = [*model.parts, *["error"] * bool(model.exact or not model.no_estimate)]
    of_solid = ["von_mises", *PEAKS * model.has_inertia] if model.solid else []
    known = list(dict.fromkeys([*always, "gradient", *of_solid, *model.extension.outputs, *model.states]))
    entries = [
        labelled(name, "fields") for name in ([output.fields] if isinstance(output.fields, str) else output.fields)
    ]
    names = [known_field(entry.value, known, entry.origin) for entry in entries]
    # The stress brings von Mises' with it, and is what a solid at rest is solved for.
    names += ["stress"] * bool("von_mises" in names or (model.solid and model.binder.start is None))
    return Requests(list(dict.fromkeys(names)), output)
