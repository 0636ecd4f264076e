"""`polydg plot`: pictures and films of a result."""

import argparse
from pathlib import Path

from polydg_mpi.cli.progress import Console
from polydg_mpi.io.plots.anatomy import DEFAULT_OPACITY
from polydg_mpi.io.plots.renderer import RENDERERS
from polydg_mpi.io.plots.results import DEFAULT_VIEW, plot_result


def configure(parser: argparse.ArgumentParser) -> None:
    option = parser.add_argument
    option("result", type=Path, metavar="DIR", help="a result folder, or a .vtu, .pvtu or .pvd file")
    option("--field", nargs="+", action="extend", default=[], metavar="NAME", help="draw only these fields")
    option("--time", type=float, nargs="+", action="extend", default=[], metavar="T", help="draw the nearest frames")
    option("--slice", type=float, nargs=3, metavar=("X", "Y", "Z"), help="where the slices meet (the middle)")
    option(
        "--view",
        type=float,
        nargs=2,
        metavar=("AZIMUTH", "ELEVATION"),
        help="where the viewer stands, in degrees ({:g} {:g})".format(*DEFAULT_VIEW),
    )
    option("--range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="what the colours span (the field's range)")
    option("--warp", type=float, nargs="?", default=0.0, metavar="FACTOR", help="draw the deformed body, magnified")
    option("--anatomy", type=Path, metavar="IMAGE", help="a grey-scale scan to draw under the slices")
    option(
        "--opacity",
        type=float,
        default=DEFAULT_OPACITY,
        metavar="SHARE",
        help="of the colours over the scan (%(default)g)",
    )
    option(
        "--film",
        type=Path,
        nargs="?",
        const=True,
        default=False,
        metavar="FILE",
        help="make a film: .gif or .mp4 (FIELD.gif)",
    )
    option("--renderer", choices=RENDERERS, default="auto", help="auto is pyvista where OpenGL works")
    option("--out", type=Path, metavar="DIR", help="the folder for the pictures (that of the result)")


def execute(arguments: argparse.Namespace) -> None:
    console = Console(speaks=True)
    pictures = plot_result(
        arguments.result,
        console,
        out=arguments.out,
        fields=arguments.field,
        times=arguments.time,
        view=arguments.view,
        centre=arguments.slice,
        renderer=arguments.renderer,
        warp=arguments.warp,
        limits=arguments.range,
        anatomy=arguments.anatomy,
        opacity=arguments.opacity,
        film=arguments.film,
    )
    for path in pictures:
        console.result(str(path))
