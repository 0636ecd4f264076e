"""Reads VTKHDF unstructured grids and polygonal data, in any number of partitions; of a series, the first step."""

from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.io.formats import hdf, vtk_cells
from polydg_mpi.io.formats.components import as_rows
from polydg_mpi.io.formats.listing import Listing
from polydg_mpi.io.formats.pieces import join_pieces

_POLY_SECTIONS = {
    "Vertices": vtk_cells.POLY_VERTEX,
    "Lines": vtk_cells.POLY_LINE,
    "Polygons": vtk_cells.POLYGON,
    "Strips": vtk_cells.STRIP,
}


def read(path: Path, data: bytes) -> Listing:
    listing = Listing(str(path))
    with hdf.opened(data, listing.source) as file:
        root = file["VTKHDF"]
        kind = hdf.attribute(root, "Type") or "UnstructuredGrid"
        if kind not in ("UnstructuredGrid", "PolyData"):
            raise listing.error(f"VTK's {kind[:40]} is not supported. Save it as an unstructured grid")
        sizes = hdf.indices(root["NumberOfPoints"], listing.source)
        if "Steps/NumberOfParts" in root:
            sizes = sizes[: root["Steps/NumberOfParts"][0]]
        if "Steps/Values" in root and len(root["Steps/Values"]) > 1:
            listing.notices.append(f"of {len(root['Steps/Values'])} time steps, the first is read")
        listing.points = _Stream(listing, root["Points"]).take(sizes.sum()).reshape(sizes.sum(), 3)
        sections = [(root[name], code) for name, code in _POLY_SECTIONS.items()] if kind == "PolyData" else [(root, 0)]
        readers = [_Cells(listing, group, code) for group, code in sections]
        for first, count in zip(offsets(sizes).tolist(), sizes.tolist()):
            for reader in readers:
                reader.add_partition(first, count)
        listing.arrays = _arrays(listing, root.get("CellData", {}), listing.count)
        listing.point_arrays = _arrays(listing, root.get("PointData", {}), len(listing.points))
        ids = listing.point_arrays.get(hdf.attribute(root["PointData"], "GlobalIds")) if "PointData" in root else None
    vtk_cells.drop_ghosts(listing)
    if len(sizes) > 1:
        join_pieces(listing, sizes.tolist(), ids)
    return listing


def _arrays(listing: Listing, group: Any, count: int) -> dict[str, Floats]:
    numeric = {name: dataset for name, dataset in group.items() if dataset.dtype.kind in "iuf" and count}
    return {name: as_rows(_Stream(listing, dataset).take(count), count) for name, dataset in numeric.items()}


class _Stream:
    """A dataset, from which each partition takes its rows in turn."""

    def __init__(self, listing: Listing, dataset: Any, whole: bool = False) -> None:
        self.listing, self.name, self.at = listing, dataset.name, 0
        self.values = hdf.indices(dataset, listing.source) if whole else hdf.numbers(dataset)

    def take(self, count: int) -> Floats:
        if not 0 <= count <= len(self.values) - self.at:
            raise self.listing.error(
                f"{self.name} has {len(self.values):,} values, but the counts call for {self.at + count:,}. "
                "Export the mesh again"
            )
        self.at += count
        return self.values[self.at - count : self.at]


class _Cells:
    """The cells in one group: all of the VTK type `code`, or of listed types if that is 0."""

    def __init__(self, listing: Listing, group: Any, code: int) -> None:
        self.listing, self.group, self.code = listing, group, code
        self.streams: dict[str, _Stream] = {}

    def _take(self, name: str, count: int) -> Ints:
        if name not in self.streams:
            self.streams[name] = _Stream(self.listing, self.group[name], whole=True)
        return self.streams[name].take(count)

    def _count(self, what: str) -> int:
        return int(self._take(f"NumberOf{what}", 1)[0])

    def add_partition(self, first_node: int, n_points: int) -> None:
        count = self._count("Cells")
        sizes = np.diff(self._take("Offsets", count + 1))
        nodes = self._take("Connectivity", self._count("ConnectivityIds"))
        if len(nodes) and not 0 <= nodes.min() <= nodes.max() < n_points:
            raise self.listing.error("a partition's cells use nodes that it lacks. Export the mesh again")
        types = np.full(count, self.code) if self.code else self._take("Types", count)
        records = vtk_cells.add_cells(self.listing, types, sizes, nodes, first_node)
        solids = types == vtk_cells.POLYHEDRON
        # VTK lists faces for the partitions with polyhedra alone; other programs do for all.
        if not solids.any() and len(self.group.get("NumberOfFaces", ())) < len(self.group["NumberOfCells"]):
            return
        n_faces = self._count("Faces")
        if n_faces == 0 and not solids.any():
            self._count("PolyhedronToFaceIds"), self._count("FaceConnectivityIds")
            if len(self.group.get("PolyhedronOffsets", ())) == len(self.group["Offsets"]):
                self._take("PolyhedronOffsets", count + 1), self._take("FaceOffsets", 1)
            return
        counts = np.diff(self._take("PolyhedronOffsets", count + 1))[solids]
        faces = self._take("PolyhedronToFaces", self._count("PolyhedronToFaceIds"))
        sizes = np.diff(self._take("FaceOffsets", n_faces + 1))
        nodes = self._take("FaceConnectivity", self._count("FaceConnectivityIds"))
        vtk_cells.place_shared_faces(self.listing, counts, faces, sizes, nodes + first_node, records[solids])
