#!/usr/bin/env python
"""Feed the parsers mutations of our own samples. Each outcome must be a valid result or an InputError.

    scripts/fuzz.py [PARSER ...] --seconds 600

An input depends only on the seed, the parser and its number, so `--first N --inputs 1` repeats it. Inputs run in a
child process with caps on memory and time, so that a crash or a hang inside a library is a finding too.
"""

import argparse
import json
import mmap
import os
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.parse import FUNCTIONS, leaves, parse_tensor
from polydg_mpi.io.case import read_case
from polydg_mpi.io.case.keywords import LYMPH3D_ONLY, built_in_keywords
from polydg_mpi.io.data_files import read_data_file
from polydg_mpi.io.meshes import read_mesh, write_mesh
from polydg_mpi.io.text import read_text
from polydg_mpi.mesh.generators import voronoi
from polydg_mpi.monitor import Monitor
from tests.io.formats import cubes, samples
from tests.mesh.specimens import assert_valid

Files = dict[str, bytes]
"""Name → content. The first file is the one that is opened."""

MESH_READERS = {
    "lymph3d": ("lymph3d.mesh", "ucd.inp", "written.mesh"),
    "gmsh": ("gmsh1.msh", "gmsh22.msh", "gmsh40.msh", "gmsh41.msh", "binary.msh", "written.msh"),
    "medit": ("medit.mesh", "binary.meshb"),
    "mfem": ("mfem.mesh", "tree.mesh", "curved.mesh"),
    "abaqus": ("abaqus.inp", "assembly.inp"),
    "vtk_legacy": ("legacy.vtk", "written.vtk", "metadata.vtk", "structured.vtk"),
    "vtu": ("grid.vtu", "written.vtu", "pieces.pvtu"),
    "xdmf": ("fenics.xdmf", "raw.xdmf", "hdf.xdmf", "checkpoint.xdmf"),
    "tetgen": ("solid.node", "plane.node"),
    "exodus": ("classic.e", "hdf.e"),
    "lymph_mat": ("lymph.mat", "plain.mat"),
    "opencarp": ("carp.pts",),
    "dolfin": ("dolfin.xml", "dolfin.h5"),
    "vtkhdf": ("parts.vtkhdf",),
    "kratos": ("kratos.mdpa",),
    "meshio": (
        *("netgen.vol", "named.su2", "groups.f3grid", "text.ugrid"),
        *(f"meshio.{suffix}" for suffix in ("bdf", "med", "cgns", "lb8.ugrid", "tec", "msh", "post", "h5m")),
    ),
}
PARSERS = ("case", "expressions", "data", *MESH_READERS)
DATA_FILES = {
    "a.csv": "# fibres\nid,f_x,f_y,f_z\n0,1.5,0,2\n1,0,1,0\n",
    "a.txt": "2\n1 0 0\n0 1e-3 0\n",
    "a.ortho": "1\n1 0 0 0 1 0 0 0 1\n",
    "a.lon": "2\n1 0 0 0 1 0\n",
    "a.xdmf": cubes.xdmf(cubes.grid(cubes.attribute("tags", [7, 8]), cells=cubes.LEFT, points=cubes.POINTS)),
    "b.xdmf": cubes.xdmf(
        cubes.grid(cubes.attribute("f", cubes.POINTS, "Node"), cells=cubes.CELLS, points=cubes.POINTS)
    ),
}

CASES = (
    "GRIDFILE m\nMATFILE b\nDEGREE 2\nCONST k 2*pi\nEXACT sin(k*x) * y\nNPOLY 2\nSCALE 2\nMERGE 1e-9\nREFINE 1\n"
    "REGION 5 x > 1 and tag == 4\nFACES 'far end' x >= 2.5\nPROBE a [0.5, 0.5, 0.5]\nADAPT 4 tol=1e-3\nDYNAMIC 0\n",
    "PROBLEM heat\nGRIDFILE m.mesh\nMATFILE b.mate\nTIMESTEP 0.1 # s\nSTARTIME 1\nSTOPTIME 2\nSCHEME theta 0.6\n"
    "INITIAL x\nSOURCE t * x\nRESTART 0.5\nBKPFILE kept\nOUTPUT gradient, error\nTMONITOR 2\nACCURACY 1e-2\n"
    "METHOD SIP\nPENALTY 1.d1\nTOL auto\nMONFILE out\nMPIFILE parts\nSAVEOUT 1\nESTIMATE 1\nSOLVER direct\n",
    "PROBLEM bidomain\nGRIDFILE m\nTIMESTEP 0.1\nSTOPTIME 1\nCELL all fhn\nCELL 3 cubic a=2e-5, rest=-80\n"
    "SOURCE phi_e = y\nINITIAL w = z\nDIRI 7 phi_e = 0\nFIBR all [1, 0, 0]\nDIFI all [2, 1]\nCHI all 140\n"
    "CM all 0.01\nACTIVATION -20\nADAPT 3 every=2 indicator=jump threshold=mean\nBASIS legendre\n",
)
MATERIALS = (
    "   label degree rho\nMATE 3 2 18 3 6 30 60\nDIRI 7 1 0.0 0.0 0.0 0.0\nROBI all (1 + x) y\nREAC 4 1\n"
    "DIFF all [[2, 0, 0], [0, 1, 0], [0, 0, 1]]\nADVE 3 [1, y, 0]\n"
)
EXPRESSIONS = (
    "1 + 20 * pi^2 * sin(pi*x) * exp(-y**2 / 1.d-3)",
    "where(0 < x <= 1 and not tag == 2 or t != 0, min(x, y, 3), atan2(y, x) % 2)",
    "[[2, hypot(x, 1)], [log10(5) - floor(2.5), pow(2, -z) * heaviside(t)]]",
    "mod(7, 3) + sqrt(2) / erf(1) - sign(-3) ^ 2 + ceil(cosh(4)) * acos(0.5)",
)
NUMBERS = (
    *("0", "-1", "1", "2", "3", "4", "5", "8", "12", "42", "255", "65536", "0.5", "-0.0", "1e-320", "1e-30", "1e30"),
    *("1e308", "-1e308", "1e999", "nan", "inf", "0,5", "1000000000", "2147483647", "2147483648", "4294967297"),
    *("9" * 18, str(2**63 - 1), str(-(2**63)), str(2**64 - 1), "9" * 30, "9" * 5000),
)
MARKS = ("", " ", "\n", "\n\n", "\n ", "\t", "\r", "\0", "²", "٣", "İ", "\u2028", "x" * 300, "(" * 200, "-" * 200)
MARKS += tuple("\"'#!=,.*/\\[]()<>&$^%+-~")
WORDS = {"case": (*built_in_keywords(), *sorted(LYMPH3D_ONLY), "all", "t"), "expressions": tuple(sorted(FUNCTIONS))}


def samples_of(parser: str, folder: Path) -> Iterator[Files]:
    if parser == "case":
        others = {"b.mate": MATERIALS.encode(), "m.mesh": samples.TEXTS["lymph3d.mesh"].encode()}
        yield from ({"a.input": text.encode()} | others for text in CASES)
    elif parser == "expressions":
        yield from ({"formula": text.encode()} for text in EXPRESSIONS)
    elif parser == "data":
        yield from ({name: text.encode()} for name, text in DATA_FILES.items())
        np.save(folder / "a.npy", cubes.CENTRES)
        yield {"a.npy": (folder / "a.npy").read_bytes()}
    for name in MESH_READERS.get(parser, ()):
        path = folder / name
        if name in samples.TEXTS:
            yield {name: samples.TEXTS[name].encode()}
        elif name in samples.VARIANTS:
            yield samples.VARIANTS[name]
        elif name in cubes.TEXTS:
            yield {own: text.encode() for own, text in cubes.TEXTS[name].items()}
        elif name in cubes.WRITERS:
            yield {name: cubes.write(folder, name).read_bytes()}
        elif name == "hdf.xdmf":
            samples.write_hdf_xdmf(path)
            yield {file.name: file.read_bytes() for file in (path, path.with_suffix(".h5"))}
        else:
            if name.startswith("written"):
                write_mesh(voronoi(3, [0, 0, 0] if parser.startswith("vt") else [0, 0]), path)
            elif parser == "exodus":
                samples.write_exodus(path, "NETCDF4" if name == "hdf.e" else "NETCDF3_64BIT_OFFSET")
            else:
                samples.write_lymph(path, compressed=name == "lymph.mat")
            yield {name: path.read_bytes()}


def mutated(data: bytes, words: tuple[str, ...], rng: random.Random) -> bytes:
    """With one change to a byte, a binary number, a word, a line or the length."""

    def span(pattern: bytes) -> tuple[int, int]:
        return rng.choice([found.span() for found in re.finditer(pattern, data)] or [(0, 0)])

    start = end = rng.randrange(len(data) + 1)
    choice, new = rng.randrange(12), b""
    if choice == 0:
        end, new = start + 1, rng.randbytes(1)
    elif choice == 1:
        end = rng.choice([len(data), start + rng.randrange(1, 20)])
    elif choice == 2:
        end, new = start + rng.randrange(2), rng.choice(MARKS).encode()
    elif choice < 6 and b"\0" in data:
        size = rng.choice([1, 4, 4, 8])
        value = rng.choice([0, 1, 2, -1, rng.randrange(64), 2 ** (8 * size - 1) - 1, 2 ** (8 * size - 1)])
        end, new = start + size, (value % 256**size).to_bytes(size, rng.choice(["little", "big"]))
    elif choice < 8:
        start, end = span(rb"-?[0-9][0-9.]*")
        new = rng.choice([rng.choice(NUMBERS), str(rng.randrange(14))]).encode()
    elif choice < 10:
        start, end = span(rb"[\w.]+")
        own = data[slice(*span(rb"[\w.]+"))]
        new = rng.choice([own, own, rng.choice(words or MARKS).encode(), rng.choice(MARKS).encode()])
    else:
        start, end = span(rb"[^\n]*\n|[^\n]+")
        new = rng.choice([b"", data[start:end] * 2, data[start:end] + data[slice(*span(rb"[^\n]*\n"))]])
    return data[:start] + new + data[end:]


def input_number(number: int, parser: str, originals: list[Files], seed: int) -> Files:
    rng = random.Random(f"{seed} {parser} {number}")
    files = dict(rng.choice(originals))
    for _ in range(rng.choice([1, 1, 1, 2, 2, 4])):
        name = rng.choice([next(iter(files)), rng.choice(list(files))])
        files[name] = mutated(files[name], WORDS.get(parser, ()), rng)
    return files


def save(files: Files, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder / next(iter(files))


def parse(parser: str, path: Path) -> None:
    if parser == "case":
        case = read_case(path)
        json.dumps(case.in_force, allow_nan=False)
        if case.geometry.refine < 2:
            assert_valid(case.load_mesh())
    elif parser == "expressions":
        for leaf in leaves(parse_tensor(read_text(path))):
            evaluate(leaf, {"x": 0.5, "y": 2.0, "z": 0.0, "t": 1.0, "tag": 1})
    elif parser == "data":
        read_data_file(path, Monitor(), "f", 3)
    else:
        assert_valid(read_mesh(path))


@dataclass
class Run:
    """One parser's turn. `counts` is shared with the child: the next input's number, results, and findings."""

    parser: str
    options: argparse.Namespace
    folder: Path

    def __post_init__(self) -> None:
        self.counts = memoryview(mmap.mmap(-1, 24)).cast("q")
        self.counts[0] = self.options.first
        self.originals = list(samples_of(self.parser, self.folder))
        self.seen: set[str] = set()
        for files in self.originals:  # this also compiles and imports, before any cap
            parse(self.parser, save(files, self.folder))

    def files(self) -> Files:
        return input_number(self.counts[0], self.parser, self.originals, self.options.seed)

    def report(self, place: str, detail: str = "") -> None:
        self.counts[2] += 1
        if place not in self.seen:
            self.seen.add(place)
            print(f"{self.parser} input {self.counts[0]}: {place} {detail[:200]!a}", flush=True)
            if self.options.keep:
                save(self.files(), self.options.keep / f"{self.parser}-{self.options.seed}-{self.counts[0]}")

    def unfinished(self, seconds: float) -> bool:
        done = self.counts[0] - self.options.first
        return done < self.options.inputs if self.options.inputs else seconds < self.options.seconds

    def work(self, spent: float) -> None:
        """In the child. The timers' signals end it, which works inside compiled code too."""
        size = int(Path("/proc/self/statm").read_text().split()[0]) * mmap.PAGESIZE + self.options.megabytes * 2**20
        resource.setrlimit(resource.RLIMIT_AS, (size, resource.getrlimit(resource.RLIMIT_AS)[1]))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        warnings.simplefilter("error", RuntimeWarning)
        last = self.counts[0] + 5000  # HDF5 leaks on damaged files, and would fill the cap on memory
        while self.unfinished(spent + time.process_time()) and self.counts[0] < last:
            path = save(self.files(), self.folder)
            signal.setitimer(signal.ITIMER_PROF, self.options.patience)
            signal.setitimer(signal.ITIMER_REAL, 10 * self.options.patience)
            try:
                parse(self.parser, path)
                self.counts[1] += 1
            except InputError as error:
                if self.parser != "expressions" and str(self.folder) not in str(error):
                    self.report("an error that names no file", str(error))
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                own = [frames[-1], *(frame for frame in frames if "polydg_mpi" in frame.filename)][-1]
                self.report(f"{type(error).__name__} at {Path(own.filename).name}:{own.lineno}", str(error))
            self.counts[0] += 1

    def run(self) -> int:
        """The number of findings."""
        spent = 0.0
        while self.unfinished(spent):
            status, seconds = in_child(self.work, spent)
            spent += seconds
            if status:
                self.report(f"ended by {signal.Signals(-status).name if status < 0 else status}")
                self.counts[0] += 1
        inputs, results, findings = self.counts[0] - self.options.first, self.counts[1], self.counts[2]
        print(f"{self.parser}: {inputs} inputs, {spent:.1f} processor seconds, {results} results, {findings} findings")
        sys.stdout.flush()
        return findings


def in_child(work: Callable[[float], None], spent: float) -> tuple[int, float]:
    """The exit status and the processor seconds."""
    if (child := os.fork()) == 0:
        try:
            work(spent)
            os._exit(0)
        finally:
            traceback.print_exc()
            os._exit(1)
    _, status, usage = os.wait4(child, 0)
    return os.waitstatus_to_exitcode(status), usage.ru_utime + usage.ru_stime


def main() -> int:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("parsers", nargs="*", metavar="PARSER", help=f"{', '.join(PARSERS)} (all)")
    arguments.add_argument("--seconds", type=float, default=10, help="processor seconds for each parser (10)")
    arguments.add_argument("--inputs", type=int, help="inputs for each parser, in place of --seconds")
    arguments.add_argument("--seed", type=int, default=0, help="(0)")
    arguments.add_argument("--first", type=int, default=0, help="the number of the first input (0)")
    arguments.add_argument("--megabytes", type=int, default=1000, help="further memory that inputs may take (1000)")
    arguments.add_argument("--patience", type=float, default=30, help="processor seconds for one input (30)")
    arguments.add_argument("--keep", type=Path, help="a folder for the first input of each finding")
    options = arguments.parse_args()
    if unknown := [name for name in options.parsers if name not in PARSERS]:
        arguments.error(f"there is no parser {unknown[0]}. Use {', '.join(PARSERS)}")
    findings = 0
    for parser in options.parsers or PARSERS:
        folder = Path(tempfile.mkdtemp(prefix="polydg-fuzz-"))
        try:
            findings += Run(parser, options, folder).run()
        finally:
            shutil.rmtree(folder)
    return int(findings > 0)


if __name__ == "__main__":
    sys.exit(main())
