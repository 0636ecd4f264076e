import ast
import inspect
from graphlib import TopologicalSorter

import pytest

import polydg_mpi as dg
from tests.support import ROOT, python

PACKAGE = ROOT / "polydg_mpi"
LAYERS = [
    "",
    "expressions",
    "mesh",
    "space",
    "solvers",
    "terms",
    "problem",
    "drive",
    "accuracy",
    "io",
    "equations",
    "api",
    "cli",
]


def imports():
    """module → the package's modules that it imports, also inside functions."""
    names = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    found = {}
    for name, path in names.items():
        statements = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        targets = [
            (f"{s.module}.{alias.name}", s.module)
            for s in statements
            if s.module.startswith("polydg_mpi")
            for alias in s.names
        ]
        found[name] = {next(t[11:] for t in pair if t[11:] in names) for pair in targets}
    return {name: targets for name, targets in found.items() if not name.startswith("__")}


def layer(module):
    top = module.split(".")[0]
    return LAYERS.index(top if (PACKAGE / top).is_dir() else "")


def test_imports_point_one_way():
    graph = imports()
    assert [(name, target) for name in graph for target in graph[name] if layer(target) > layer(name)] == []
    assert [name for name in graph if name.startswith("solvers") and {layer(t) for t in graph[name]} - {0, 4}] == []
    TopologicalSorter(graph).prepare()


def test_no_shared_file_knows_an_equation():
    graph = imports()
    users = {name for name in graph for target in graph[name] if target.startswith("equations")}
    assert {name for name in users if not name.startswith("equations")} == {"cli.cell"}
    shared = [
        path for name in LAYERS[4:] if name not in ("equations", "cli") for path in (PACKAGE / name).rglob("*.py")
    ]
    assert [path.name for path in shared if "membrane" in path.read_text().lower()] == []


def test_a_plain_run_loads_no_heavy_library():
    program = "import sys, polydg_mpi as dg; dg.solve(dg.Diffusion(), dg.box([2, 2])); print(*sys.modules)"
    assert not {"pyvista", "matplotlib", "pymetis", "h5py", "netCDF4", "myokit"} & set(
        python("-c", program).stdout.split()
    )


def signatures():
    """One line for each public function, class and method, with the kinds and defaults of its parameters."""
    from polydg_mpi.api.toolbox import LinearOperator

    hidden = {"Solution", "LinearOperator", "CellModel", "Mesh", "WeakForm"}  # users get these ready made
    for name, thing in [*((name, getattr(dg, name)) for name in dg.__all__), ("LinearOperator", LinearOperator)]:
        members = {} if name in hidden or name.endswith("Error") else {name: thing}
        if inspect.isclass(thing) and name not in ("Mesh", "CellModel"):
            members |= {
                f"{name}.{key}": value
                for key, value in vars(thing).items()
                if inspect.isfunction(value) and key[0] != "_"
            }
        yield name
        for key, value in members.items():
            parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
            yield f"{key}{inspect.Signature(parameters)}"


def test_the_public_api_is_as_released():
    """A line of the file may gain parameters and defaults, or a more accurate default. Nothing may be removed."""
    assert list(signatures()) == (ROOT / "tests/released/api.txt").read_text().splitlines()


@pytest.mark.parametrize("name", dg.__all__)
def test_the_manual_names_all_that_is_public(name):
    assert f"`{name}" in (ROOT / "docs/api.md").read_text()
