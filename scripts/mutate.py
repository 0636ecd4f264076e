#!/usr/bin/env python
"""Test the tests: make small faults in a copy of the package, one at a time, and see whether a test fails.

    scripts/mutate.py [LAYER ...] --mutants 24 --keep /tmp/mutants

The tests first run once, to find the lines and the time of each. A mutant then meets the tests that reach it, the
quickest first, until one fails or its seconds are spent. Lines that run only in other processes are not seen, so try
their survivors with `--only NAME --force tests/api/test_ranks.py`; and give more `--seconds` to those with untried
tests. A sample depends only on the seed and the source. With `--keep`, a later run measures only changed test files,
and tries survivors only on tests that they have not met.
"""

import argparse
import ast
import copy
import gc
import json
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from importlib import import_module
from itertools import zip_longest
from pathlib import Path
from types import FrameType
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numba
import numpy as np
import pytest
from numba.core import event

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = "polydg_mpi"
LAYERS = ("expressions", "mesh", "space", "solvers", "terms", "problem", "drive", "accuracy", "equations")
# Imported once, before the forks. MPI would not survive one.
PRELOADED = (
    *("scipy.linalg", "scipy.sparse.linalg", "scipy.sparse.csgraph", "scipy.spatial", "scipy.special"),
    *("scipy.integrate", "scipy.optimize", "pymetis", "pyvista"),
)

OPERATORS: dict[type, type] = {
    **{ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult, ast.FloorDiv: ast.Mult},
    **{ast.Pow: ast.Mult, ast.Mod: ast.FloorDiv, ast.And: ast.Or, ast.Or: ast.And, ast.BitAnd: ast.BitOr},
    **{ast.BitOr: ast.BitAnd, ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt},
    **{ast.Eq: ast.NotEq, ast.NotEq: ast.Eq},
}
BOUNDS: dict[type, type] = {ast.Lt: ast.LtE, ast.LtE: ast.Lt, ast.Gt: ast.GtE, ast.GtE: ast.Gt}
PAIRS = (("min", "max"), ("minimum", "maximum"), ("argmin", "argmax"), ("any", "all"), ("floor", "ceil"))
OPPOSITES = dict(PAIRS) | {second: first for first, second in PAIRS}

Place = tuple[str, int]
"""A file, from the project's root, and a line."""


@dataclass(frozen=True)
class Mutant:
    file: str
    node: Any
    replacement: str
    statement: ast.stmt
    definition: ast.stmt  # the statement of the module that holds it
    in_function: bool

    @property
    def name(self) -> str:
        mark = sha256(f"{self.node.col_offset} {self.replacement}".encode()).hexdigest()[:4]
        return f"{self.file.removeprefix(PACKAGE + '/')}:{self.node.lineno}:{mark}"

    def apply(self, source: bytes) -> bytes:
        lines, node = source.splitlines(keepends=True), self.node
        start = sum(map(len, lines[: node.lineno - 1])) + node.col_offset
        end = sum(map(len, lines[: node.end_lineno - 1])) + node.end_col_offset
        text = self.replacement if isinstance(node, ast.stmt) else f"({self.replacement})"
        return source[:start] + text.encode() + source[end:]


def variants(node: ast.AST) -> Iterator[ast.AST]:
    def changed(**fields: Any) -> ast.AST:
        other = copy.copy(node)
        vars(other).update(fields)
        return other

    match node:
        case ast.BinOp(op=op) | ast.AugAssign(op=op) | ast.BoolOp(op=op) if type(op) in OPERATORS:
            yield changed(op=OPERATORS[type(op)]())
        case ast.Compare(ops=[op, *rest]):
            yield from (changed(ops=[table[type(op)](), *rest]) for table in (OPERATORS, BOUNDS) if type(op) in table)
        case ast.UnaryOp(operand=operand) | ast.Call(ast.Name("abs") | ast.Attribute(attr="abs"), [operand]):
            yield operand
        case ast.Constant(bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(int(value)):
            yield ast.Constant(value + 1)
        case ast.Constant(float(value)):
            yield ast.Constant(2 * value or 1.0)
        case ast.Name(name, ast.Load()) if name in ("min", "max", "any", "all"):
            yield changed(id=OPPOSITES[name])
        case ast.Attribute(attr=name, ctx=ast.Load()) if name in OPPOSITES:
            yield changed(attr=OPPOSITES[name])


def mutants_of(file: str, tree: ast.Module) -> Iterator[Mutant]:
    def visit(node: ast.AST, statement: ast.stmt, definition: ast.stmt, in_function: bool) -> Iterator[Mutant]:
        if isinstance(node, ast.Raise | ast.Assert | ast.JoinedStr | ast.pattern):
            return
        if isinstance(node, ast.keyword) and node.arg == "axis":  # nearly always a crash, which flatters the tests
            return
        statement = node if isinstance(node, ast.stmt) else statement
        in_function |= isinstance(node, ast.FunctionDef)
        for variant in variants(node):
            yield Mutant(file, node, ast.unparse(variant), statement, definition, in_function)
        for field, value in ast.iter_fields(node):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST) and field not in ("annotation", "returns", "decorator_list"):
                    yield from visit(child, statement, definition, in_function)

    for definition in tree.body:
        yield from visit(definition, definition, definition, False)


def lines_of(node: Any) -> range:
    return range(node.lineno, node.end_lineno + 1)


def is_hidden(definition: ast.stmt) -> bool:
    """Whether a test can use it without running its lines: a constant, or a compiled or cached function."""
    return bool(definition.decorator_list) if isinstance(definition, ast.FunctionDef) else bool(names_of(definition))


def names_of(definition: ast.stmt) -> set[str]:
    if isinstance(definition, ast.Assign | ast.AnnAssign):
        return {n.id for n in ast.walk(definition) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return {definition.name} if isinstance(definition, ast.FunctionDef) else set()


class Source:
    def __init__(self) -> None:
        paths = sorted((ROOT / PACKAGE).rglob("*.py"))
        self.trees = {str(path.relative_to(ROOT)): ast.parse(path.read_bytes()) for path in paths}
        self.imports: dict[str, set[str]] = defaultdict(set)
        self.uses: dict[str, list[tuple[str, int, ast.stmt]]] = defaultdict(list)
        for file, tree in self.trees.items():
            for definition in tree.body:
                for node in ast.walk(definition):
                    if isinstance(node, ast.Name | ast.Attribute):
                        name = node.id if isinstance(node, ast.Name) else node.attr
                        self.uses[name].append((file, node.lineno, definition))
                    elif isinstance(node, ast.ImportFrom):
                        self.imports[file] |= {alias.name for alias in node.names}

    def sample(self, layer: str, count: int, seed: int) -> list[Mutant]:
        files = [file for file in self.trees if file.startswith(f"{PACKAGE}/{layer}/")]
        mutants = [mutant for file in files for mutant in mutants_of(file, self.trees[file])]
        random.Random(f"{seed} {layer}").shuffle(mutants)
        return mutants[:count]

    def users(self, file: str, definition: ast.stmt) -> tuple[set[Place], set[str]]:
        """The lines that name a definition, also through others; and the files that may have compiled it in."""
        places, pending = set(), [(file, definition)]
        for home, used in pending:
            for name in names_of(used):
                for other, line, user in self.uses[name]:
                    if other == home or self.imports[other] & {name, Path(home).stem}:
                        places.add((other, line))
                        unseen = is_hidden(user) or (other == file and not is_hidden(definition))
                        if unseen and (other, user) not in pending:
                            pending.append((other, user))
        return places, {home for home, _ in pending}


def processor_seconds() -> float:
    return time.process_time() + sum(os.times()[2:4])


class Survey(event.Listener):
    """A pytest plugin that notes the lines of each passing test, and its time without Numba's compilation."""

    def __init__(self) -> None:
        self.tests: dict[str, Any] = {}
        self.lines: dict[str, set[int]] = defaultdict(set)
        self.prefix, self.depth, self.seconds, self.passed = f"{Path.cwd()}/", 0, 0.0, True
        self.package = f"{self.prefix}{PACKAGE}/"

    def trace(self, frame: FrameType, *_: Any) -> Any:
        if not frame.f_code.co_filename.startswith(self.package):
            return None
        self.lines[frame.f_code.co_filename].add(frame.f_lineno or 0)
        return self.trace

    def on_start(self, _: Any) -> None:
        self.depth += 1
        if self.depth == 1:
            self.seconds += processor_seconds()
            sys.settrace(None)

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds -= processor_seconds()
            sys.settrace(self.trace)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Generator[None, Any, Any]:
        self.lines.clear()
        self.seconds, self.passed = -processor_seconds(), True
        sys.settrace(self.trace)
        with event.install_listener("numba:compiler_lock", self):
            result = yield
        sys.settrace(None)
        if self.passed:
            lines = {file.removeprefix(self.prefix): sorted(numbers) for file, numbers in self.lines.items()}
            self.tests[item.nodeid] = {"seconds": self.seconds + processor_seconds(), "lines": lines}
        return result

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self.passed &= report.passed


class Trial:
    """A pytest plugin that runs the chosen tests in their order, and notes the last to start, as it may crash."""

    def __init__(self, chosen: list[str], note: Path) -> None:
        self.chosen, self.note = chosen, note

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        named = {item.nodeid: item for item in items}
        items[:] = [named[name] for name in self.chosen if name in named]

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self.note.write_text(nodeid)


def file_of(test: str) -> str:
    return test.partition("::")[0]


def digest(*paths: Path) -> str:
    return sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


class Run:
    """`project` is the copy that tests run in. Its package is put aside while a mutant stands in its place."""

    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.source = options, Source()
        self.folder = folder / digest(*(ROOT / file for file in self.source.trees))
        self.project, self.aside = self.folder / "project", self.folder / "aside"
        self.put_back()
        left_out = shutil.ignore_patterns(".*", "__pycache__", "build", "results")
        shutil.copytree(ROOT, self.project, ignore=left_out, dirs_exist_ok=True)
        self.tests: dict[str, Any] = {}
        self.versions: dict[str, str] = {}

    def put_back(self) -> None:
        if self.aside.exists():
            shutil.rmtree(self.project / PACKAGE, ignore_errors=True)
            self.aside.rename(self.project / PACKAGE)

    def in_child(self, work: Callable[[], int], seconds: float) -> int:
        """The exit status. The output goes to the file `log`."""
        sys.stdout.flush()
        if (child := os.fork()) == 0:
            status = 1
            try:
                os.setsid()
                os.chdir(self.project)
                sys.path.insert(0, str(self.project))
                sys.dont_write_bytecode = False
                os.environ["PYTHONPATH"] = str(self.project)
                log = os.open(self.folder / "log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)
                os.dup2(log, 1)
                os.dup2(log, 2)
                resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
                resource.setrlimit(resource.RLIMIT_DATA, (self.options.megabytes << 20,) * 2)
                resource.setrlimit(resource.RLIMIT_CPU, (int(seconds), int(seconds) + 5))
                signal.alarm(int(5 * seconds))
                status = work()
            except BaseException:
                traceback.print_exc()
            finally:
                sys.stdout.flush()
                os._exit(status)
        try:
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child, signal.SIGKILL)

    def pytest(self, files: list[str], plugin: object, *flags: str) -> int:
        flags += ("-q", "--tb=short", "-p", "no:cacheprovider", f"--basetemp={self.folder / 'scratch'}")
        return int(pytest.main([*flags, *files], [plugin]))

    def survey(self, file: str) -> None:
        self.versions[file] = digest(ROOT / file)
        record = self.folder / f"survey-{self.versions[file]}.json"

        def work() -> int:
            status = self.pytest([file], survey := Survey())
            if status not in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
                return status
            record.write_text(json.dumps(survey.tests))
            return 0

        if not record.exists():
            before = processor_seconds()
            if self.in_child(work, 1800):
                sys.exit(f"{(self.folder / 'log').read_text()}\n{file} fails without any mutant")
            print(f"measured {file} in {processor_seconds() - before:.0f} s")
        self.tests |= json.loads(record.read_text())

    def reaching(self, mutant: Mutant) -> list[str]:
        def running(places: set[Place]) -> list[str]:
            return [n for n, test in self.tests.items() if any(k in test["lines"].get(f, ()) for f, k in places)]

        own = {(mutant.file, line) for line in lines_of(mutant.node)}
        statement = {(mutant.file, line) for line in lines_of(mutant.statement)}
        if mutant.in_function and not is_hidden(mutant.definition):
            if found := running(own) or running(statement):
                return found
            # Numba may be what calls it.
            if "numba" not in ast.unparse(self.source.trees[mutant.file]):
                return []
        found = running(self.source.users(mutant.file, mutant.definition)[0] | statement)
        return found or [name for name, test in self.tests.items() if mutant.file in test["lines"]]

    def choose(self, mutant: Mutant, met: set[str]) -> tuple[list[str], int]:
        """Tests in the order to run them, and how many more reach the mutant. Its layer's own tests count as quicker,
        and each further parameter of a test as slower."""
        forced = tuple(self.options.force)
        names = [name for name in self.tests if name.startswith(forced)] if forced else self.reaching(mutant)
        seconds = {name: self.tests[name]["seconds"] + 0.01 for name in names if self.stamp(name) not in met}
        repeats: Counter[str] = Counter()
        weights = {}
        for name in sorted(seconds, key=seconds.__getitem__):
            repeats[function := name.partition("[")[0]] += 1
            own = Path(file_of(name)).parts[1] == Path(mutant.file).parts[1]
            weights[name] = (seconds[name] + 0.03) * repeats[function] ** 0.5 * (1 if own else 10)
        chosen: list[str] = []
        left = self.options.seconds
        for name in sorted(weights, key=weights.__getitem__):
            if forced or seconds[name] <= left or not chosen:
                chosen.append(name)
                left -= seconds[name]
        return chosen, len(seconds) - len(chosen)

    def stamp(self, test: str) -> str:
        return f"{self.versions[file_of(test)]} {test}"

    def killer(self, mutant: Mutant, chosen: list[str]) -> str:
        """The test that fails, if any."""
        package, target, note = self.project / PACKAGE, self.project / mutant.file, self.folder / "note"
        note.write_text("the import")
        package.rename(self.aside)
        try:
            # Links keep the times that Numba's cache is keyed by. It writes by renaming, so the originals are safe.
            shutil.copytree(self.aside, package, copy_function=os.link)
            text = mutant.apply(target.read_bytes())
            target.unlink()
            target.write_bytes(text)
            for stale in self.source.users(mutant.file, mutant.definition)[1]:
                for cached in (self.project / stale).parent.glob(f"__pycache__/{Path(stale).stem}.*"):
                    cached.unlink()
            files = sorted({file_of(name) for name in chosen})
            patience = self.options.patience + 2 * sum(self.tests[name]["seconds"] for name in chosen)
            status = self.in_child(lambda: self.pytest(files, Trial(chosen, note), "-x"), patience)
        finally:
            self.put_back()
        ending = f" ({signal.Signals(-status).name})" if status < 0 else ""
        return note.read_text() + ending if status else ""

    def kills(self, mutant: Mutant) -> bool:
        record = self.folder / f"mutant-{mutant.name.replace('/', '.')}.json"
        result = json.loads(record.read_text()) if record.exists() else {"killer": "", "met": []}
        before, untried = processor_seconds(), 0
        if not result["killer"]:
            chosen, untried = self.choose(mutant, set(result["met"]))
            if chosen:
                result = {"killer": self.killer(mutant, chosen), "met": [*result["met"], *map(self.stamp, chosen)]}
                record.write_text(json.dumps(result))
        survival = f"SURVIVED {len(result['met'])} tests, {untried} untried"
        verdict = f"killed by {result['killer']}" if result["killer"] else survival
        change = f"{ast.unparse(mutant.node)} → {mutant.replacement}"
        print(f"{mutant.name}  {change}  {verdict}, {processor_seconds() - before:.0f} s")
        return bool(result["killer"])


def test_files(paths: list[str]) -> list[str]:
    found = [file for path in paths for file in [ROOT / path, *sorted((ROOT / path).rglob("test_*.py"))]]
    return list(dict.fromkeys(str(file.relative_to(ROOT)) for file in found if file.is_file()))


def mutate(options: argparse.Namespace, folder: Path) -> int:
    """The number of survivors."""
    for name in PRELOADED:
        import_module(name)
    numba.njit(lambda values: values.sum())(np.ones(1))  # Numba fills its tables on first use
    run, layers = Run(options, folder), options.layers or LAYERS
    tests = options.tests or [f"tests/{layer}" for layer in dict.fromkeys([*LAYERS, *layers])]
    for file in test_files([*tests, *map(file_of, options.force)]):
        run.survey(file)
    samples = [run.source.sample(layer, options.mutants, options.seed) for layer in layers]
    gc.freeze()  # else each child's collector would copy all these pages
    outcomes: dict[str, list[bool]] = defaultdict(list)
    for turn in zip_longest(*samples):  # in turns, so that a run that is cut short has seen every layer
        for layer, mutant in zip(layers, turn):
            if mutant and (not options.only or mutant.name.startswith(tuple(options.only))):
                outcomes[layer].append(run.kills(mutant))
    every = [killed for layer in outcomes.values() for killed in layer]
    for layer, killed in (*outcomes.items(), ("all", every)):
        print(f"{layer}: {sum(killed)} of {len(killed)} killed")
    return every.count(False)


def main() -> int:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("layers", nargs="*", metavar="LAYER", help=f"folders of the package ({', '.join(LAYERS)})")
    arguments.add_argument("--mutants", type=int, default=24, help="mutants for each layer (24)")
    arguments.add_argument("--seed", type=int, default=0, help="(0)")
    arguments.add_argument("--tests", nargs="+", metavar="PATH", help="test files and folders (those of the layers)")
    arguments.add_argument("--only", nargs="+", metavar="NAME", help="the mutants whose names start so")
    arguments.add_argument("--force", nargs="+", default=[], metavar="TEST", help="run just these, whatever they reach")
    arguments.add_argument("--seconds", type=float, default=15, help="processor seconds of tests for one mutant (15)")
    arguments.add_argument("--patience", type=float, default=60, help="further seconds before it counts as hung (60)")
    arguments.add_argument("--megabytes", type=int, default=6000, help="memory that a test may take (6000)")
    arguments.add_argument("--keep", type=Path, help="a folder, outside the project, for the copy and the results")
    options = arguments.parse_args()
    if unknown := [name for name in options.layers or LAYERS if not (ROOT / PACKAGE / name).is_dir()]:
        arguments.error(f"there is no folder {PACKAGE}/{unknown[0]}. Name the layers")
    if options.keep and options.keep.resolve().is_relative_to(ROOT):
        arguments.error("--keep needs a folder outside the project")
    with tempfile.TemporaryDirectory(prefix="polydg-mutate-") as scratch:
        return int(mutate(options, Path(options.keep or scratch).resolve()) > 0)


if __name__ == "__main__":
    sys.exit(main())
