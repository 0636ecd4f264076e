"""Periodic sides, and values on faces inside the mesh."""

import json
from dataclasses import replace

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.mesh.cells import listed_cells
from polydg_mpi.mesh.refine import refine
from tests.cases import order, solve
from tests.images.samples import image_mesh, run
from tests.support import ROOT, python

WAVE = "sin(2*pi*x + 1) * cos(2*pi*y - 0.5)"
PERIODIC = {"source": f"(1 + 8*pi^2) * {WAVE}", "exact": WAVE, "reaction": 1}


def shuffled(mesh, seed=0):
    numbers = np.random.default_rng(seed).permutation(len(mesh.points)).astype(np.int32)
    return listed_cells(mesh).renumbered(np.argsort(numbers), numbers).to_mesh()


def torus(cells, **options):
    return dg.periodic_along(shuffled(dg.box(cells, **options)), *"xyz"[: len(cells)])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda n: torus([n, n]), {}),
        (lambda n: refine(torus([4, 4]), n // 8), {"method": "NIP", "degree": 3}),
        (lambda n: torus([n, n, 3], keep_cells=True), {"solver": "iterative"}),
        (lambda n: torus([n, n, 3]), {"solver": "iterative"}),
        (lambda n: torus([3 * n, 3 * n]), {"npoly": True}),
    ],
)
def test_the_order_without_any_boundary(make, options):
    options, errors = {"degree": 2} | options, []
    for n in (8, 16):
        solution = solve(dg.Diffusion(**PERIODIC), make(n), **options | {"npoly": options.get("npoly") and n * n})
        errors.append(solution.errors["L2"])
    assert order([2, 1], errors) > options["degree"] + 0.6 and errors[1] < 3e-3


def test_flow_and_jumps_pass_through_periodic_sides(tmp_path):
    for mesh in (dg.box([16, 3]), image_mesh(tmp_path, np.ones((16, 3)))):
        mesh = dg.periodic_along(mesh, "x")
        problem = dg.Heat(
            initial="sin(2*pi*x)",
            exact="sin(2*pi*(x - t))",
            source=0,
            diffusion=0,
            velocity=[1, 0],
            boundary={"all": dg.Neumann(0)},
        )
        assert solve(problem, mesh, degree=3, time=dg.Time(0.002, 0.5, scheme="cn")).errors["L2"] < 2e-4
        layers = dg.Diffusion(diffusion="1 + (y < 0.45)", exact="cos(2*pi*x)", boundary={"all": dg.Dirichlet()})
        assert solve(layers, mesh, degree=4, npoly=16).errors["L2"] < 2e-3


def test_a_periodic_solid_can_slide_but_not_turn():
    shear = ["sin(2*pi*y)", "cos(2*pi*x)"]
    problem = dg.Elasticity(material=dg.Material(E=1, nu=0.3), exact=shear)
    assert solve(problem, torus([6, 6], keep_cells=True), degree=4).errors["L2"] < 2e-4
    # A couple, which a body that could turn would not bear.
    layer = dg.Elasticity(material=dg.Material(E=2, nu=0), boundary={4: dg.Neumann([-1, 0]), 6: dg.Neumann([1, 0])})
    assert solve(layer, dg.periodic_along(dg.box([3, 2]), "x"))([0.3, 1.0]) == pytest.approx([0.5, 0], abs=1e-9)


def test_a_files_pairs_are_joined_unless_they_have_a_condition(tmp_path):
    dg.write_mesh(dg.periodic_along(dg.box([2, 1]), "x"), tmp_path / "mesh.msh")
    mesh = dg.read_mesh(tmp_path / "mesh.msh", refine=2, scale=1)
    problem = dg.Diffusion(reaction=1, source="(1 + 4*pi^2) * sin(2*pi*x)", boundary={4: dg.Neumann(), 6: dg.Neumann()})
    joined = solve(problem, mesh, degree=4)
    assert joined([0.25, 0.5]) == pytest.approx(1, abs=1e-4) and not joined.summary["notices"]
    for boundary in ({"all": dg.Neumann()}, {7: dg.Neumann()}):
        apart = solve(replace(problem, boundary=boundary), mesh, degree=4)
        assert apart([0.25, 0.5]) == pytest.approx(2.4076, abs=1e-3) and "not joined" in apart.summary["notices"][0]
    assert solve(dg.Diffusion(exact="x"), mesh).errors["L2"] < 1e-10


def test_what_cannot_be_periodic_is_refused_or_mended():
    problem = dg.Diffusion(reaction=1, source=1)
    with pytest.raises(dg.InputError, match="along x do not match"):
        dg.periodic_along(dg.voronoi(20), "x")
    with pytest.raises(dg.InputError, match="too coarse to be periodic"):
        solve(problem, dg.periodic_along(dg.box([1, 3]), "x"))
    square = dg.box([3, 3])
    left, bottom = (np.flatnonzero(square.points[:, axis] == 0) for axis in (0, 1))
    with pytest.raises(dg.InputError, match="turned against each other"):
        solve(problem, replace(square, periodic=(np.column_stack([left, bottom]),)))
    whole = solve(problem, torus([4, 4]), npoly=1)
    assert whole.integral() == pytest.approx(1) and "are halved" in whole.summary["notices"][0]


def with_electrode(cells, reach=1.0):
    """A box with the tag 9 on the plane x = 0.5, up to this y."""
    mesh = dg.box(cells)
    facets = np.unique(np.concatenate([np.delete(mesh.simplices, k, axis=1) for k in range(len(cells) + 1)]), axis=0)
    facets = facets[((mesh.points[facets, 0] == 0.5) & (mesh.points[facets, 1] <= reach)).all(axis=1)]
    tags = np.append(mesh.facet_tags, np.full(len(facets), 9))
    return mesh.with_labels(tagged_facets=np.vstack([mesh.tagged_facets, facets]), facet_tags=tags)


HELD = {7: dg.Dirichlet(0), 9: dg.Dirichlet(1), 5: dg.Dirichlet(-1)}


@pytest.mark.parametrize("cells", [[6, 4], [4, 2, 2]])
@pytest.mark.parametrize("options", [{}, {"npoly": 3}, {"npoly": 3, "method": "SIP"}, {"solver": "iterative"}])
def test_a_value_inside_gives_a_kink(cells, options):
    solution = solve(dg.Diffusion(boundary=HELD), with_electrode(cells), estimate=True, **options)
    assert solution([[0.25, 0.3, 0.3][: len(cells)], [0.875, 0.3, 0.3][: len(cells)]]) == pytest.approx(
        [0.5, -0.5], abs=1e-6
    )
    assert (solution.flux(9), solution.flux("all")) == pytest.approx((6, 0), abs=1e-5) and solution.estimate < 1e-5


def test_other_fields_pass_through_and_other_conditions_are_refused():
    mesh = with_electrode([4, 2])
    mesh = mesh.with_labels(elements=np.zeros(mesh.n_cells, np.int32))
    both = dg.Diffusion(fields="a b", boundary_fields={"a": HELD, "b": {7: dg.Dirichlet(0), 5: dg.Dirichlet(1)}})
    solution = solve(both, mesh)
    assert (solution([0.25, 0.5], "a"), solution([0.25, 0.5], "b")) == pytest.approx((0.5, 0.25))
    with pytest.raises(dg.InputError, match="on interior faces alone, which take no condition but a value"):
        solve(dg.Diffusion(boundary={9: dg.Neumann(1)}), mesh)


def test_a_solid_that_is_held_inside():
    boundary = {9: dg.Dirichlet([0, 0]), 7: dg.Neumann([-1, 0]), 5: dg.Neumann([3, 0])}
    solution = solve(dg.Elasticity(material=dg.Material(E=2, nu=0), boundary=boundary), with_electrode([4, 2]), npoly=4)
    assert solution([[0, 0.5], [1, 0.5]])[:, 0] == pytest.approx([-0.25, 0.75])
    assert solution.summary["reactions"]["9"] == pytest.approx([-2, 0], abs=1e-9)


PROGRAM = """
import json
import polydg_mpi as dg
from tests.cases import solve
from tests.equations.test_joined_faces import torus, with_electrode

spot = "exp(-30*(sin(pi*(x - {0}))^2 + sin(pi*(y - {0}))^2))"
found = {}
cases = {"triangles": ([4, 4], None, 1e-3), "polygons": ([6, 6], 9, 1e-3), "3D": ([4, 4, 3], None, 0.05)}
for name, (cells, npoly, accuracy) in cases.items():
    mesh, options = torus(cells), {"npoly": npoly, "accuracy": accuracy, "tolerance": 1e-10}
    runs = [solve(dg.Diffusion(source=spot.format(c), reaction=10), mesh, **options) for c in (0, 0.5)]
    assert all(run.summary["estimate"]["reached"] for run in runs)
    found[name] = [float(run([c + 0.1, c + 0.03, 0.4][: mesh.dimension])) for run, c in zip(runs, (0, 0.5))]
    found[name] += [accuracy, runs[0].summary["cells"] - mesh.n_cells]
held = dg.Diffusion(boundary={7: dg.Dirichlet(0), 9: dg.Dirichlet(1)})
tip = solve(held, with_electrode([4, 4], 0.5), accuracy=1e-3, tolerance=1e-10)
found["tip"] = [tip.flux(9), -tip.flux(7), 1e-6, tip.summary["cells"] - 32]
if dg.is_root():
    print(json.dumps(found))
"""


def test_refinement_keeps_sides_joined_and_faces_held_on_any_ranks():
    """A source on the corner of a torus has the solution of one in its middle."""
    one, three = (json.loads(python("-c", PROGRAM, ranks=ranks, cwd=ROOT).stdout) for ranks in (1, 3))
    for name, (first, second, accuracy, added) in three.items():
        assert three[name] == pytest.approx(one[name], rel=1e-5), name
        assert first == pytest.approx(second, rel=2 * accuracy) and (added > 0 or name == "3D"), name


@pytest.mark.parametrize("gridfile", ["labels.nii.gz", "cells.vtu"])
def test_what_periodic_sides_join_is_no_island(tmp_path, gridfile):
    labels = np.zeros((8, 6))
    labels[:, 0] = labels[1, :4] = labels[0, 3] = labels[6:, 3] = labels[4, 5] = 1
    dg.write_mesh(image_mesh(tmp_path, labels, np.eye(4)), tmp_path / "cells.vtu")
    lines = f"GRIDFILE {gridfile}", "DROP islands", "REAC all 1", "SOURCE 1", "NEUM all 0"
    assert run(tmp_path, *lines)[0].integral() == pytest.approx(12)
    solution, notices = run(tmp_path, *lines, "PERIODIC x")
    assert solution.integral() == pytest.approx(14) and "island" not in notices


def test_each_periodic_axis_is_another_one_of_a_turned_grid(tmp_path):
    turned = np.array([[1.0, -1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    mesh = dg.periodic_along(image_mesh(tmp_path, np.ones((4, 4)), turned), "x", "y")
    problem = dg.Diffusion(source=1, reaction=1, boundary={"all": dg.Dirichlet(0)})
    assert solve(problem, mesh).integral() == pytest.approx(32)


def test_operators_say_that_joined_sides_take_no_condition():
    with pytest.raises(dg.InputError, match=r"no boundary tag 7.*periodic sides are joined"):
        dg.Discretisation(torus([4, 4])).operator(boundary={7: dg.Dirichlet(1)})
