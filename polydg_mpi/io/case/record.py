"""Every setting in force, defaults included, as JSON-ready values by keyword."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from polydg_mpi.io.case.columns import is_lymph3d_condition
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.geometry import Geometry
from polydg_mpi.io.case.keywords import FOR_WAVES, LOADS
from polydg_mpi.problem.settings import Output, Settings
from polydg_mpi.problem.statement import Problem, keywords_of


def settings_in_force(
    deck: Deck, geometry: Geometry, problem: Problem, settings: Settings, output: Output
) -> dict[str, Any]:
    """Formulas are recorded as written. None means absent, or chosen by the program."""
    record = _as_written(deck)
    record |= {keyword: entries | record[keyword] for keyword, entries in deck.implied.items()}
    record |= _with_defaults(record, deck, problem)
    record |= {
        "GRIDFILE": geometry.path,
        "MATFILE": deck.material_file,
        "MONFILE": output.folder,
        "MPIFILE": output.mesh_folder,
        "SCALE": geometry.scale,
        "REFINE": geometry.refine,
        "MERGE": geometry.merge,
        "TAGFIELD": geometry.tag_field,
        "THRESHOLD": geometry.threshold,
        "DATA": {name: str(path) for name, (_, path, _) in geometry.data.items()},
        "DROP": [tag for _, tags in geometry.drops for tag in tags],
        "PERIODIC": geometry.periodic_axes,
        "NPOLY": settings.npoly,
        "PROBLEM": deck.problem,
        "FIELDS": [unknown.name for unknown in deck.unknowns],
        "DEGREE": settings.degree["all"].value,
        "MATE": {str(tag): degree.value for tag, degree in settings.degree.items() if tag != "all"},
        "ACCURACY": settings.accuracy,
        "ESTIMATE": int(settings.estimate),
        "METHOD": settings.method,
        "PENALTY": settings.penalty or "auto",
        "BASIS": settings.basis,
        "SOLVER": settings.solver,
        "TOL": settings.tolerance or "auto",
        "ADAPT": settings.adapt and asdict(settings.adapt),
        "SAVEOUT": int(output.save_fields),
        "PROBE": {name: list(point.value) for name, point in output.probes.items()},
        "OUTPUT": [getattr(name, "value", name) for name in output.fields],
    }
    if time := settings.time:
        record |= {
            "TIMESTEP": f"auto {time.tolerance:g}" if time.tolerance else time.step,
            "STARTIME": time.start,
            "STOPTIME": time.stop,
            "SCHEME": f"theta {time.theta}" if time.scheme == "theta" else time.scheme,
            "TMONITOR": output.every,
            "TOUTPUT": output.interval,
            "RESTART": output.checkpoint_interval,
            "BKPFILE": output.checkpoint_folder or Path(output.folder or "", "checkpoints"),
            "ACTIVATION": output.activation,
        }
    used = {word: record[word] for word, kind in deck.keywords.items() if time or not kind.timed or deck.one(word)}
    plain = {keyword: str(value) if isinstance(value, Path) else value for keyword, value in used.items()}
    return plain | _of_lymph3d(deck) | {"petsc_options": list(settings.petsc_options)}


def _as_written(deck: Deck) -> dict[str, Any]:
    record: dict[str, Any] = {keyword: {} for keyword, kind in deck.keywords.items() if kind.subject}
    for line in deck.all(*record):
        entries, key = (
            record[line.keyword],
            f"{line.subject} {line.field or line.implied}".strip() or deck.unknowns[0].name,
        )
        no_value = not line.text or (line.keyword in ("DIRI", "NEUM") and is_lymph3d_condition(line))
        text = None if no_value else " ".join(line.text.split())
        entries[key] = f"({entries[key]}) or ({text})" if key in entries else text
    return record


def _of_lymph3d(deck: Deck) -> dict[str, Any]:
    """Its lines for waves, if there are any. What its materials amount to is under ELAS and DAMP."""
    record: dict[str, Any] = {}
    for line in deck.all(*FOR_WAVES):
        text = " ".join(line.text.split())
        if line.keyword in LOADS:
            record.setdefault(line.keyword, []).append(text)
        elif line.keyword == "FUNC":
            record.setdefault(line.keyword, {})[str(line.subject)] = text
        elif deck.implied.get("DAMP"):
            record[line.keyword] = text
    return record


def _with_defaults(written: dict[str, Any], deck: Deck, problem: Problem) -> dict[str, Any]:
    record = {}
    for keyword, entry in keywords_of(deck.kind).items():
        if describe := entry.metadata.get("record"):
            record[keyword] = {str(tag): describe(given.value) for tag, given in getattr(problem, entry.name).items()}
        elif isinstance(entry.default, int | float):
            record[keyword] = {"all": f"{entry.default:g}"} | written[keyword]
    if "FIELDS" in deck.keywords and not (problem.boundary or problem.boundary_fields):
        record["DIRI"] = {"all": None}
    return record
