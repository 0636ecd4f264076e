"""Prepares a file for meshio, where it would refuse the file, or lose or misread a part of it in silence.

Each function returns the content to read, and puts names and notices into the listing.
"""

import io
import re
from collections.abc import Callable

from polydg_mpi.io.formats import hdf
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.listing import Listing
from polydg_mpi.io.text import plain_bytes
from polydg_mpi.memory import available_bytes

_PERIODIC = "its periodic pairs are not used. Only those of a Gmsh file are"
_NETGEN_NAMES = {b"materials": 0, b"bcnames": 1}
_NETGEN_MESH = re.compile(rb"mesh3d|dimension|points|volumeelements|surfaceelements(gi|uv)?|endmesh")
_NETGEN_UNNEEDED = re.compile(rb"geomtype|face|cd\dnames|singular|identificationtypes|pointelements|edgeseg|curved")


def prepared(listing: Listing, data: bytes, name: str) -> bytes:
    if data.startswith(b"\x89HDF"):
        _check_sizes(listing, data)
    elif name in _TEXTS or (name in ("flac3d", "ansys") and b"\0" not in data):
        data = plain_bytes(data, listing.source)
        data = data.expandtabs(8) if name == "nastran" else data.replace(b"\t", b" ")
    return _REPAIRS[name](listing, data) if name in _REPAIRS else data


def _check_sizes(listing: Listing, data: bytes) -> None:
    with hdf.opened(data, listing.source) as file:
        sizes = [getattr(item, "size", 0) or 0 for group in hdf.groups(file) for item in group.values()]
        if 8 * sum(sizes) > available_bytes():
            raise ValueError("it claims more values than the memory holds")


def _nastran(listing: Listing, data: bytes) -> bytes:
    data = data.upper()
    if re.search(rb"(?m)^ *INCLUDE\b", data):
        raise listing.error("Nastran's INCLUDE is not followed. Put the included cards in its place")
    if re.search(rb"(?m)^(MPC|CYJOIN)\b", data):
        listing.notices.append("its constraints between nodes, which may be periodic pairs, are not used")
    return data if re.search(rb"(?m)^ *BEGIN BULK", data) else b"BEGIN BULK\n" + data


def _netgen(listing: Listing, data: bytes) -> bytes:
    """meshio refuses the sections of newer versions, and keeps one number for each name."""
    parts = re.split(rb"(?m)^ *([a-z][a-z_\d]*) *$", data.partition(b"\nendmesh")[0])
    sections = dict(zip(parts[1::2], parts[2::2]))
    dimension = 2 if sections.get(b"dimension", b"").split()[:1] == [b"2"] else 3
    kept = []
    for word, body in zip(parts[1::2], parts[2::2]):
        edges = dimension == 2 and word.startswith(b"edgesegments")
        if _NETGEN_MESH.fullmatch(word) or (edges and not word.endswith(b"3")):
            kept += [word, body]
        elif word in _NETGEN_NAMES:
            for tag, name in re.findall(rb"(?m)^ *(\d{1,9}) +(\S[^\n]*?) *$", body):
                listing.names[dimension - _NETGEN_NAMES[word], int(tag)] = name.decode()
        elif word == b"identifications":
            listing.notices += [_PERIODIC] * (body.split()[:1] != [b"0"])
        elif edges or not _NETGEN_UNNEEDED.match(word):
            listing.notices.append(f"the section {word.decode()[:40]} is not used")
    return b"".join(kept)


def _su2(listing: Listing, data: bytes) -> bytes:
    """meshio drops the markers' names, and may give two of them one number."""
    data = re.sub(rb"(?m)^ *([A-Z_]+) *=", rb"\1=", data)
    if len(re.findall(rb"(?m)^NDIME=", data)) > 1:
        raise listing.error("it has several zones, of which meshio reads one. Save each zone as a file of its own")
    if re.search(rb"(?m)^(NPERIODIC= *(?![01]\s)\d|MARKER_TAG= *SEND_RECEIVE)", data):
        listing.notices.append(_PERIODIC)
    for section in re.finditer(rb"(?m)^(NELEM|MARKER_ELEMS)= *(\d{1,18})[^\n]*([^A-Z%]*)", data):
        if (found := Cursor(section[3], listing.source).lines_left) != int(section[2]):
            raise listing.error(
                f"{section[1].decode()} counts {int(section[2]):,} cells, but {found:,} follow. "
                "The file is cut short, or that count is wrong"
            )
    dimension = 2 if re.search(rb"(?m)^NDIME= *2", data) else 3
    numbers = [int(word) for word in re.findall(rb"(?m)^MARKER_TAG= *(\d{1,9}) *$", data)]

    def numbered(found: re.Match[bytes]) -> bytes:
        numbers.append(max(numbers, default=0) + 1)
        listing.names[dimension - 1, numbers[-1]] = found[1].decode().strip()
        return b"MARKER_TAG= %d" % numbers[-1]

    return re.sub(rb"(?m)^MARKER_TAG=(?! *\d{1,9} *$)([^\n]*)", numbered, data)


def _tecplot(listing: Listing, data: bytes) -> bytes:
    if len(re.findall(rb"(?mi)^ *ZONE\b", data)) > 1:
        raise listing.error("it has several zones, of which meshio reads one. Join them, or export the mesh as VTU")
    return data


def _permas(listing: Listing, data: bytes) -> bytes:
    if re.search(rb"(?mi)^ *\$[EN]SET", data):
        listing.notices.append("meshio does not keep its sets. Tag with REGION and FACES")
    if not re.search(rb"(?mi)^ *\$(END|EXIT|FIN)", data):
        raise listing.error("the file ends before $END STRUCTURE. It is cut short: copy or export it again")
    return data


def _ansys(listing: Listing, data: bytes) -> bytes:
    if re.search(rb"(?m)^ *\((20|30)?13 *\( *[1-9a-f]", data):
        if not re.search(rb"(?m)^ *\((20|30)?12 *\([\da-f ]*[1-9] *\)\s*\(", data):
            raise listing.error("meshio cannot build cells from Fluent's faces. Export the mesh as Exodus or Nastran")
        listing.notices.append("meshio does not keep its zones. Tag with REGION and FACES")
    if re.search(rb"(?m)^ *\((20|30)?18 *\(", data):
        listing.notices.append(_PERIODIC)
    return data


def _flac3d(listing: Listing, data: bytes) -> bytes:
    """meshio needs a slot for each group, and memory for the largest number of a cell."""
    if b"\0" in data[:8]:
        return data
    if found := re.search(rb"(?m)^ *[ZF] +\w+ +(\d{9,})", data):
        raise listing.error(f"the cell number {found[1][:20].decode()} is too large. Number the cells from 1")
    return re.sub(rb"(?m)^([ZF]GROUP +(\"[^\"\n]*\"|'[^'\n]*')) *$", rb"\1 SLOT 1", data)


def _h5m(listing: Listing, data: bytes) -> bytes:
    with hdf.opened(data, listing.source) as file:
        if "tstt/sets/list" in file or any(len(group.get("tags", ())) for group in file["tstt/elements"].values()):
            listing.notices.append("meshio does not keep its sets and its cells' tags. Tag with REGION and FACES")
        if file["tstt/nodes/coordinates"].attrs.get("start_id", 1) != 1:
            raise listing.error("meshio needs nodes that count from 1. Convert it with mbconvert to Exodus")
    return data


def _cgns(listing: Listing, data: bytes) -> bytes:
    with hdf.opened(data, listing.source) as file:
        zones = [group for group in hdf.groups(file) if "GridCoordinates" in group]
        if len(zones) != 1 or "Base/Zone1/GridElements" not in file:
            raise listing.error(
                "of CGNS, meshio reads only the tetrahedra in Base/Zone1/GridElements. Convert it to .msh with Gmsh"
            )
        if "ZoneBC" in zones[0] or sum("ElementConnectivity" in group for group in hdf.groups(zones[0])) > 1:
            listing.notices.append("meshio reads only the section GridElements, and no boundary conditions")
    return data


def _med(listing: Listing, data: bytes) -> bytes:
    """meshio fails on a family that is in no group."""
    import h5py

    copy = io.BytesIO(data)
    with hdf.opened(data, listing.source) as file:
        families = [group for group in hdf.groups(file) if re.search("/FAS/.*(ELEME|NOEUD)/[^/]+$", group.name)]
        if lone := [group.name for group in families if "GRO" not in group]:
            with h5py.File(copy, "r+") as edited:
                for name in lone:
                    del edited[name]
    return copy.getvalue()


_TEXTS = ("nastran", "netgen", "su2", "tecplot", "permas", "obj", "off", "wkt")
_REPAIRS: dict[str, Callable[[Listing, bytes], bytes]] = {
    **{"nastran": _nastran, "netgen": _netgen, "su2": _su2, "tecplot": _tecplot, "permas": _permas},
    **{"ansys": _ansys, "flac3d": _flac3d, "h5m": _h5m, "cgns": _cgns, "med": _med},
}
