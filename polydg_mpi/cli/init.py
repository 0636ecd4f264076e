"""`polydg init`: write a commented case, with its mesh, that runs as it is."""

import argparse
import os
import shlex
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path

from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import write_text
from polydg_mpi.io.case.reader import DEFAULT_CASE
from polydg_mpi.io.meshes import write_mesh
from polydg_mpi.mesh.generators import box, voronoi
from polydg_mpi.mesh.model import Mesh

_SHEET = ("sheet.vtu", partial(voronoi, 300, (0, 0), (6, 3)))
KINDS: dict[str, tuple[str, Callable[[], Mesh]]] = {
    "diffusion": ("cube.mesh", partial(box, (8, 8, 8))),
    "advection": ("square.vtu", partial(voronoi, 400)),
    "heat": ("square.vtu", partial(voronoi, 100)),
    "species": _SHEET,
    "monodomain": _SHEET,
    "bidomain": _SHEET,
    "adaptive": ("strip.vtu", partial(voronoi, 200, (0, 0), (6, 1))),
    "elasticity": ("beam.vtu", partial(voronoi, 200, (0, 0), (1, 0.2))),
    "waves": ("ground.vtu", partial(voronoi, 300, (0, -1000), (2000, 0))),
    "poroelasticity": ("column.vtu", partial(voronoi, 50, (0, -4), (2, 0))),
}
"""For each file of templates/, the mesh that it names and how that is made."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", nargs="?", type=str.lower, choices=KINDS, metavar="KIND", help="without it, list them")
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="where (the current one)")


def execute(arguments: argparse.Namespace) -> None:
    if arguments.kind is None:
        print("polydg init KIND [DIR] writes one of these cases:\n")
        for kind in KINDS:
            print(f"  {kind:<16}{_template(kind).splitlines()[0].lstrip('# ')}")
        return
    mesh_name, generate = KINDS[arguments.kind]
    case, mesh = arguments.folder / DEFAULT_CASE, arguments.folder / mesh_name
    for path in (case, mesh):
        if os.path.lexists(path):
            raise InputError(f"{path}: this file exists. Remove it, or name a new folder after {arguments.kind}")
    write_mesh(generate(), mesh)
    write_text(case, _template(arguments.kind))
    argument = f" {shlex.quote(str(case))}" * (arguments.folder != Path())
    print(f"wrote {case} and {mesh}\nto solve it: polydg run{argument}")


def _template(kind: str) -> str:
    return (files("polydg_mpi.cli") / "templates" / f"{kind}.input").read_text(encoding="utf-8")
