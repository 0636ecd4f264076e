"""`polydg mesh`: describe, convert and generate meshes."""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from polydg_mpi.errors import InputError
from polydg_mpi.io.images import SUFFIXES, Image
from polydg_mpi.io.meshes import read_as_listed, refined, write_mesh, writer_for
from polydg_mpi.io.voxels import voxel_mesh
from polydg_mpi.mesh.cells import position
from polydg_mpi.mesh.dropping import drop_cells, report_pieces
from polydg_mpi.mesh.generators import box, voronoi
from polydg_mpi.mesh.model import AnyMesh, Tag, VoxelMesh
from polydg_mpi.mesh.quality import describe
from polydg_mpi.mesh.shapes import SHAPES, brain_image
from polydg_mpi.monitor import Monitor

_QUALITY_LABELS = {
    "size": "size (box diagonal)",
    "fill": "volume / box volume",
    "faces": "faces per element",
    "cells": "cells per element",
}


class Notices(Monitor):
    def notice(self, message: str) -> None:
        super().notice(message)
        print(f"notice: {message}", file=sys.stderr)


def tag_of(word: str) -> Tag:
    return int(word) if word.lstrip("-").isdecimal() else word


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="mesh_action", metavar="ACTION", required=True)

    def action(name: str, text: str, reads: bool, writes: bool) -> argparse.ArgumentParser:
        sub = actions.add_parser(name, help=text, description=text)
        if name == "shape":
            sub.add_argument("name", choices=SHAPES)
        if reads:
            sub.add_argument("input", type=Path, metavar="IN", help="a mesh in any known format, or a segmented image")
            sub.add_argument("--scale", type=float, default=1.0, metavar="S", help="multiply the coordinates")
            sub.add_argument("--refine", type=int, default=0, metavar="N", help="refine uniformly N times")
            sub.add_argument("--merge", type=float, metavar="TOL", help="join nodes within this distance")
            sub.add_argument("--tagfield", metavar="NAME", help="the cell array that holds the materials")
            sub.add_argument(
                "--threshold", type=float, nargs="+", metavar="V", help="label a scan from these levels up"
            )
            sub.add_argument(
                "--drop", nargs="+", default=[], metavar="TAG", help="leave out these materials, or islands"
            )
        if writes:
            sub.add_argument(
                "output", type=Path, metavar="OUT", help=".mesh (LYMPH3D), .vtu, .vtk, .msh, .ucd, or an image"
            )
        sub.add_argument("--npoly", type=int, metavar="N", help="agglomerate into N polytopes")
        return sub

    info = action("info", "show a mesh's size, tags and element quality", reads=True, writes=False)
    info.add_argument("--json", action="store_true", help="print JSON")
    action("convert", "write a mesh in another format, with its tags", reads=True, writes=True)
    cube = action("box", "mesh a box", reads=False, writes=True)
    kind = cube.add_mutually_exclusive_group(required=True)
    kind.add_argument("--cells", type=int, nargs="+", metavar="N", help="cells along each axis: NX NY [NZ]")
    kind.add_argument("--voronoi", type=int, metavar="N", help="N centroidal polygons; polyhedra if the box is 3D")
    cube.add_argument("--min", type=float, nargs="+", metavar="X", help="the lower corner (0)")
    cube.add_argument("--max", type=float, nargs="+", metavar="X", help="the upper corner (1)")
    cube.add_argument("--keep-cells", action="store_true", help="keep hexahedra or quadrilaterals whole")
    cube.add_argument("--seed", type=int, default=0, help="of the Voronoi cells' random start (0)")
    shape = action("shape", "mesh a synthetic brain, brain section or ventricle, in mm", reads=False, writes=True)
    shape.add_argument("--resolution", type=int, metavar="N", help="cells across the middle of the shape")


def execute(arguments: argparse.Namespace) -> None:
    monitor, writes = Notices(), arguments.mesh_action != "info"
    if writes and not _is_image(arguments.output):
        writer_for(arguments.output)  # refuse an unknown suffix before the work
    if arguments.npoly is not None and arguments.npoly < 1:
        raise InputError(f"--npoly must be 1 or more, not {arguments.npoly}")
    mesh = _mesh(arguments, monitor)
    if arguments.npoly is not None:
        from polydg_mpi.mesh.agglomerate import agglomerate

        mesh = cast(AnyMesh, agglomerate(mesh, arguments.npoly, monitor=monitor))
    if writes:
        write_mesh(mesh, arguments.output, monitor)
        print(f"{arguments.output}: {mesh.source}, {mesh.n_cells:,} cells in {mesh.n_elements:,} elements")
    elif arguments.json:
        print(json.dumps(describe(mesh) | {"notices": monitor.notices}, indent=2))
    else:
        print("\n".join(f"{label:<22}{text}".rstrip() for label, text in _report(describe(mesh))))


def _is_image(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIXES)


def _mesh(arguments: argparse.Namespace, monitor: Monitor) -> AnyMesh:
    if arguments.mesh_action == "shape" and arguments.name == "brain" and _is_image(arguments.output):
        labels, affine = brain_image() if arguments.resolution is None else brain_image(arguments.resolution)
        image = Image(labels, affine, "mm", "the synthetic brain", names={"grey": 1, "white": 2})
        return voxel_mesh(image, 1.0, "", monitor)
    if arguments.mesh_action == "shape":
        generate = SHAPES[arguments.name]
        return generate() if arguments.resolution is None else generate(arguments.resolution)
    if arguments.mesh_action == "box":
        if arguments.voronoi is not None:
            return voronoi(arguments.voronoi, arguments.min, arguments.max, arguments.seed)
        return box(arguments.cells, arguments.min, arguments.max, arguments.keep_cells)
    options = arguments.scale, arguments.merge, arguments.tagfield, arguments.threshold
    mesh = refined(read_as_listed(Path(arguments.input), *options, monitor), arguments.refine, monitor)
    mesh = drop_cells(mesh, *map(tag_of, arguments.drop))
    if arguments.drop or isinstance(mesh, VoxelMesh):
        report_pieces(mesh, monitor)
    return mesh


def _report(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """(label, text) lines."""
    yield "dimension", str(facts["dimension"])
    yield "nodes", f"{facts['nodes']:,}"
    yield "cells", f"{facts['cells']:,} (" + ", ".join(f"{n:,} {kind}" for kind, n in facts["kinds"].items()) + ")"
    yield "elements", f"{facts['elements']:,}"
    yield "volume", f"{facts['volume']:.10g}"
    yield "pieces", f"{facts['pieces']:,}"
    yield "bounds", f"{position(facts['bounds']['min'])} to {position(facts['bounds']['max'])}"
    if "image_shape" in facts:
        yield "image", " × ".join(map(str, facts["image_shape"])) + " voxels"
    for kind in ("cell", "point"):
        if names := facts[f"{kind}_arrays"]:
            yield f"{kind} arrays", ", ".join(names)
    if facts["periodic_sides"]:
        yield "periodic", f"{facts['periodic_sides']} pairs of sides"
    yield "materials", ""
    for tag, count in facts["materials"].items():
        names = [name for name, tags in facts["material_names"].items() if int(tag) in tags and name != tag]
        yield f"  {tag}", f"{count:,} cells  {', '.join(names)}"
    yield "boundaries", ""
    for tag, count in facts["boundaries"].items():
        names = [name for name, number in facts["boundary_names"].items() if number == int(tag)]
        inside = "  (some lie inside the mesh)" * (int(tag) in facts["interior_tags"])
        yield f"  {tag}", f"{count:,} faces  {', '.join(names)}".rstrip() + inside
    if facts["untagged_boundary_faces"]:
        yield "  untagged", f"{facts['untagged_boundary_faces']:,} faces"
    yield "quality", f"{'min':<12}{'median':<12}max"
    for name, label in _QUALITY_LABELS.items():
        yield f"  {label}", "".join(f"{value:<12.4g}" for value in facts["quality"][name].values())
    yield "  size spread", f"{facts['quality']['size_spread']:.4g} (largest / smallest)"
