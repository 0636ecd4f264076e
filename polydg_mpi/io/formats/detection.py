"""Tells a mesh's format by its content: .mesh and .inp each stand for several."""

import re
from pathlib import Path

from polydg_mpi.errors import InputError
from polydg_mpi.io.text import wide_encoding

FORMATS = "LYMPH3D, Gmsh, Exodus, VTU, legacy VTK, XDMF, Medit, Abaqus, TetGen, MFEM, UCD and lymph's .mat"
_HEAD = 1 << 16
_TETGEN_SUFFIXES = (".node", ".ele", ".face", ".edge")
_SIGNATURES = (
    ("vtk_legacy", r"\A\s*#\s*vtk\s+datafile"),
    ("vtu", r"\A\s*<(?s:.*?)\bVTKFile\b"),
    ("xdmf", r"\A\s*<(?s:.*?)\bXdmf\b"),
    ("gmsh", r"^[ \t]*\$(MeshFormat|NOD[ \t]*$)"),
    ("mfem", r"^[ \t]*MFEM[ \t].*mesh[ \t]+v\d"),
    ("medit", r"^[ \t]*(MeshVersionFormatted|Dimension\s+[23]\s+Vertices)"),
    ("abaqus", r"^[ \t]*\*[ \t]*(heading|node|part|include|preprint)\b"),
)


def detect(path: Path, data: bytes) -> str:
    """The name of the module that reads the file."""
    if data.startswith(b"MATLAB"):
        return "lymph_mat"
    if data.startswith((b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")):
        return "exodus"
    if data[:4] in (b"\1\0\0\0", b"\0\0\0\1"):
        return "medit"
    # The zero bytes of a binary body look like wide text, so a plain header is tried first.
    for encoding in ("utf-8", wide_encoding(data) or "utf-8"):
        head = data[:_HEAD].decode(encoding, errors="surrogateescape" if encoding == "utf-8" else "replace")
        # \udca0 is the non-breaking space of the Windows and Latin code pages.
        head = re.sub(r"[^\S\n]|\udca0", " ", head.replace("\r", "\n").replace("\ufeff", "").replace("\u200b", ""))
        for module, pattern in _SIGNATURES:
            if re.search(pattern, head, re.IGNORECASE | re.MULTILINE):
                return module
    first = next((text for line in head.split("\n") if (text := line.partition("#")[0].strip())), None)
    if first is None:
        raise InputError(f"{path}: the file is empty. Export the mesh again")
    if re.fullmatch(r"\d+([ ,]+\d+){0,4}", first):
        tetgen = path.suffix.lower() in _TETGEN_SUFFIXES
        if tetgen or " " in first:
            return "tetgen" if tetgen else "lymph3d"
    raise InputError(f"{path}: not a mesh in a known format: it begins with {first[:40]!a}. Known are {FORMATS}")
