"""Tells a mesh's format by its content: .mesh, .msh, .inp and .h5 each stand for several."""

import re
from pathlib import Path

from polydg_mpi.errors import InputError
from polydg_mpi.io.formats import hdf
from polydg_mpi.io.text import wide_encoding

FORMATS = (
    "LYMPH3D, Gmsh, Exodus, VTU, legacy VTK, VTKHDF, XDMF, FEniCS's HDF5 and XML, openCARP, Medit, Abaqus, TetGen, "
    "MFEM, UCD, Kratos, lymph's .mat, Nastran, Netgen, MED, SU2, CGNS, UGRID, FLAC3D, Tecplot, Ansys, Permas and H5M"
)
OURS = (
    *("lymph_mat", "exodus", "medit", "vtk_legacy", "vtu", "xdmf", "gmsh", "mfem", "abaqus", "tetgen", "lymph3d"),
    *("vtkhdf", "dolfin_hdf", "dolfin_xml", "opencarp", "kratos"),
)
"""The formats that have a module of their name. meshio reads the others, and calls them so."""

_HEAD = 1 << 16
_TETGEN_SUFFIXES = (".node", ".ele", ".face", ".edge")
_SIGNATURES = (
    ("vtk_legacy", r"\A\s*#\s*vtk\s+datafile"),
    ("vtu", r"\A\s*<(?s:.*?)\bVTKFile\b"),
    ("xdmf", r"\A\s*<(?s:.*?)\bXdmf\b"),
    ("dolfin_xml", r"\A\s*(?=<)(?s:.*?)<dolfin\b"),
    ("gmsh", r"^[ \t]*\$(MeshFormat|NOD[ \t]*$)"),
    ("mfem", r"^[ \t]*MFEM[ \t].*mesh[ \t]+v\d"),
    ("medit", r"^[ \t]*(MeshVersionFormatted|Dimension\s+[23]\s+Vertices)"),
    ("flac3d", r"^G +\d+( +[-+.\de]+){3} *$"),
    ("abaqus", r"^[ \t]*\*[ \t]*(heading|node|part|include|preprint)\b"),
    ("kratos", r"^ *Begin +(ModelPartData|Properties|Nodes)\b"),
    ("nastran", r"^ *BEGIN +BULK|^GRID[*, ] *\d"),
    ("netgen", r"^ *mesh3d *$"),
    ("su2", r"^ *NDIME *="),
    ("permas", r"^ *\$(ENTER COMPONENT|COOR\b)"),
    ("tecplot", r"^ *VARIABLES *=(?s:.*?)^ *ZONE\b"),
    ("ansys", r"\A\s*\( *\d+ [ \"(\d]"),
)
# Formats that their content does not give away.
_BY_SUFFIX = {
    **{".pts": "opencarp", ".elem": "opencarp", ".ugrid": "ugrid", ".f3grid": "flac3d", ".bdf": "nastran"},
    **{".nas": "nastran", ".obj": "obj", ".off": "off", ".ply": "ply", ".stl": "stl", ".wkt": "wkt"},
}
_HDF_GROUPS = {"VTKHDF": "vtkhdf", "ENS_MAA": "med", "tstt": "h5m", "CGNSLibraryVersion": "cgns", "Base/Zone1": "cgns"}


def detect(path: Path, data: bytes) -> str:
    """The name of the module that reads the file."""
    name = format_of(path, data)
    return name if name in OURS else "through_meshio"


def format_of(path: Path, data: bytes) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if data.startswith(b"MATLAB"):
        return "lymph_mat"
    if data.startswith(b"\x89HDF"):
        return _hdf_flavour(path, data)
    if data.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        return "exodus"
    if data[:4] in (b"\1\0\0\0", b"\0\0\0\1") and suffix not in _BY_SUFFIX:
        return "medit"
    if name := signature(data):
        return name
    first = next((text for line in _heads(data)[-1].split("\n") if (text := line.partition("#")[0].strip())), None)
    if first is None:
        raise InputError(f"{path}: the file is empty. Export the mesh again")
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if suffix in (".bpts", ".belem"):
        raise InputError(f"{path}: openCARP's binary meshes are not read. Convert it with meshtool to carp_txt")
    if re.fullmatch(r"\d+([ ,]+\d+){0,4}", first):
        tetgen = path.suffix.lower() in _TETGEN_SUFFIXES
        if tetgen or " " in first:
            return "tetgen" if tetgen else "lymph3d"
    raise InputError(f"{path}: not a mesh in a known format: it begins with {first[:40]!a}. Known are {FORMATS}")


def signature(data: bytes) -> str | None:
    """The format whose keywords a file begins with."""
    found = (name for head in _heads(data) for name, pattern in _SIGNATURES if re.search(pattern, head, re.I | re.M))
    return next(found, None)


def _heads(data: bytes) -> list[str]:
    """The start of a file. The zero bytes of a binary body look like wide text, so a plain header comes first."""
    heads = []
    for encoding in dict.fromkeys(["utf-8", wide_encoding(data) or "utf-8"]):
        head = data[:_HEAD].decode(encoding, errors="surrogateescape" if encoding == "utf-8" else "replace")
        # \udca0 is the non-breaking space of the Windows and Latin code pages.
        head = head.replace("\r", "\n").replace("\ufeff", "").replace("\u200b", "")
        heads.append(re.sub(r"[^\S\n]|\udca0", " ", head))
    return heads


def _hdf_flavour(path: Path, data: bytes) -> str:
    with hdf.opened(data, str(path)) as file:
        if name := next((name for group, name in _HDF_GROUPS.items() if group in file), None):
            return name
        if "domain/grid" in file:
            return "hmf"
        if "coord" in file or "coordx" in file:
            return "exodus"
        is_dolfin = any("topology" in group and "coordinates" in group for group in hdf.groups(file))
    return "dolfin_hdf" if is_dolfin else "exodus"  # which says that it is none
