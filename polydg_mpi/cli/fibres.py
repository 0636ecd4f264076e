"""`polydg fibres`: give ventricles their fibres and sheets by rule."""

import argparse
from pathlib import Path
from typing import cast

from polydg_mpi.api.fibres import add_fibres
from polydg_mpi.cli.mesh import Notices, tag_of
from polydg_mpi.errors import InputError
from polydg_mpi.io.meshes import read_mesh, write_mesh
from polydg_mpi.launch import world
from polydg_mpi.mesh.model import AnyMesh
from polydg_mpi.monitor import Monitor


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="IN", help="a mesh of one or two ventricles, with tagged surfaces")
    parser.add_argument("--base", type=tag_of, required=True, metavar="TAG", help="the base")
    parser.add_argument(
        "--endo", type=tag_of, nargs="+", required=True, metavar="TAG", help="the endocardium of each ventricle"
    )
    parser.add_argument("--epi", type=tag_of, required=True, metavar="TAG", help="the epicardium")
    parser.add_argument(
        "--angles",
        type=float,
        nargs=2,
        default=[60.0, -60.0],
        metavar=("ENDO", "EPI"),
        help="of the fibres to the circumference, in degrees (60 -60)",
    )
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="OUT", help="the new mesh: .vtu or .vtk")


def execute(arguments: argparse.Namespace) -> None:
    monitor, out = Notices() if world().is_root else Monitor(), arguments.out
    if out.suffix.lower() not in (".vtu", ".vtk"):
        raise InputError(f"{out} would not hold both tags and arrays. End its name in .vtu or .vtk")
    comm, mesh = world(), cast(AnyMesh, None)
    with comm.together():
        if comm.is_root:
            mesh = read_mesh(arguments.input, monitor=monitor)
    mesh = add_fibres(mesh, arguments.base, arguments.endo, arguments.epi, arguments.angles, monitor)
    comm.on_root(lambda: write_mesh(mesh, out, monitor))
    if comm.is_root:
        print(f"{out}: {mesh.n_cells:,} cells with fibres, sheets and transmural. Use them as FIBR all fibres sheets")
