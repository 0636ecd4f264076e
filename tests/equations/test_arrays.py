"""The mesh's arrays, and those of DATA, in formulas; and DROP."""

from dataclasses import replace

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.mesh.periodic_sides import matching_ends
from polydg_mpi.mesh.refine import refine
from tests.cases import halves, jittered, solve, write_case
from tests.mesh.specimens import UNIT_BOXES

ENDS = {7: dg.Dirichlet(0), 5: dg.Neumann(1)}
INSULATED = {"all": dg.Neumann()}


def bar(dimension=3, **arrays):
    """A box of two materials, with arrays that have one value on the left and one on the right."""
    mesh = halves(dg.box([2] + [1] * (dimension - 1)))
    for name, values in arrays.items():
        mesh = dg.add_data(mesh, name, np.array(values, float)[mesh.materials - 1], monitor=dg.Monitor())
    return mesh


def at_end(mesh, degree=1, **data):
    return solve(dg.Diffusion(boundary=ENDS, **data), mesh, degree=degree)([1, 0.5, 0.5][: mesh.dimension])


def case(folder, mesh, *lines):
    monitor = dg.Monitor()
    return dg.run(write_case(folder, mesh, *lines), monitor=monitor), "\n".join(monitor.notices)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("formula", "left", "right"),
    [
        ("k", 2, 4),
        ("1 + K/2", 2, 3),
        ("v", 5, 6),
        ("v_y", 7, 8),
        ("six", 3, 9),
        ("nine / k + 1", 3, 2.25),
        ("where(k > 3, six - 2*nine/5, k)", 2, 7),
        ("six_yy", 1, 2),
        ("fibre_length", 1, 3),
    ],
)
def test_scalars_vectors_and_tensors(dimension, formula, left, right):
    nine = [np.diag([4, 2, 1]).ravel(), np.diag([5, 3, 3]).ravel()]
    v = np.array([[5, 7, 1], [6, 8, 1]])[:, :dimension]
    mesh = bar(
        dimension, k=[2, 4], v=v, six=[[3, 1, 1, 0, 0.5, 0], [9, 2, 2, 0, 0, 0]], nine=nine, **{"Fibre length": [1, 3]}
    )
    assert at_end(mesh, diffusion=formula) == pytest.approx(0.5 / left + 0.5 / right)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"diffusion": "kk"}, "'kk' is unknown. Did you mean 'k'"),
        ({"diffusion": "exp(v)"}, "can only be scaled"),
        ({"diffusion": "v + 1"}, "can only be scaled"),
        ({"diffusion": "v * v"}, "can only be scaled"),
        ({"source": "v"}, "got 3 entries. Give one value"),
        ({"diffusion": "v_w"}, "'v_w' is unknown"),
    ],
)
def test_misused_arrays_are_refused(data, message):
    with pytest.raises(dg.InputError, match=message):
        at_end(bar(k=[1, 2], v=[[1, 2, 3]] * 2), **data)


@pytest.mark.parametrize("name", UNIT_BOXES)
@pytest.mark.parametrize("times", [0, 1])
def test_a_linear_point_array_is_reproduced_on_all_cells(name, times):
    mesh = refine(UNIT_BOXES[name](), name == "triangles")  # else as many as its nodes
    slopes = [1, 2, 3][: mesh.dimension]
    listed = mesh.points[: max(int(block.nodes.max()) for block in mesh.blocks) + 1] if mesh.blocks else mesh.points
    mesh = refine(dg.add_data(mesh, "g", listed @ slopes), times)
    problem = dg.Diffusion(source="g", reaction=1, exact="x + 2*y + 3*z", boundary={"all": dg.Dirichlet("g")})
    assert solve(problem, mesh, npoly=2, solver="direct").errors["H1"] < 1e-9


@pytest.mark.parametrize("times", [0, 2])
def test_opposite_fibres_at_nodes_do_not_cancel_but_velocities_do(times):
    mesh = dg.box([2, 2])
    signs = np.where(mesh.points[:, :1] == 0.5, -1, 1)
    mesh = refine(dg.add_data(mesh, "f", signs * [1.0, 0]), times)
    assert at_end(mesh, diffusion=[4, 1], fibres=dg.CellArray("f")) == pytest.approx(0.25)
    assert solve(dg.Diffusion(source="f_x^2", reaction=1, boundary=INSULATED), mesh).integral() == pytest.approx(1 / 3)


def test_arrays_serve_initial_values_sources_in_time_solids_and_cells():
    mesh = bar(k=[2, 4], g=[[0, 0, 1], [0, 0, 3]])
    heat = dg.Heat(initial="k", source="k*t", boundary=INSULATED)
    assert solve(heat, mesh, time=dg.Time(0.25, 1, scheme="cn")).integral() == pytest.approx(3 * 1.5)
    pulled = {7: dg.Dirichlet([0, 0, 0]), 5: dg.Neumann([1, 0, 0])}
    solid = dg.Elasticity(material=dg.Material(E="k", nu=0), boundary=pulled)
    assert solve(solid, mesh)([1, 0.5, 0.5])[0] == pytest.approx(0.5 / 2 + 0.5 / 4)
    assert solve(replace(solid, source="2*g"), mesh).flux(7) == pytest.approx([-1, 0, -4], abs=1e-7)
    tissue = dg.Monodomain(cell="fhn", diffusion="0*k", initial="k/10")
    assert solve(tissue, mesh, time=dg.Time(1e-8, 1e-8))([[0.2, 0.5, 0.4], [0.8, 0.5, 0.4]]) == pytest.approx(
        [0.2, 0.4], abs=1e-4
    )


def test_accuracy_follows_a_point_array_through_refinement():
    mesh = jittered([2, 2])
    mesh = dg.add_data(mesh, "k", 1 + 9 * mesh.points[:, 0])
    solution = solve(dg.Diffusion(diffusion="k", boundary=ENDS), mesh, accuracy=1e-5)
    assert solution.integral() == pytest.approx((10 * np.log(10) - 9) / 81, rel=1e-5)


def test_other_names_win_over_arrays_with_a_notice(tmp_path):
    mesh = bar(k=[2, 4], x=[7, 7], u=[9, 9], c=[1, 2])
    solution, notices = case(tmp_path, mesh, "CONST k 5", "CONST twice 2*c", "SOURCE k + x + twice - u", "NEUM all 0")
    assert solution.integral() == pytest.approx(8.5)
    for word, winner in (("k", "the CONST"), ("x", "the built-in name"), ("u", "the field")):
        assert f"'{word}' is {winner}, and not the array" in notices
    assert "'x' is the built-in name" in solve(dg.Diffusion(source="x"), mesh).summary["notices"][0]


def test_a_case_names_the_line_of_an_unknown_word(tmp_path):
    with pytest.raises(
        dg.InputError, match=r"input:3: SOURCE: in '2\*sigmaa': 'sigmaa' is unknown. Did you mean 'sigma'"
    ):
        case(tmp_path, bar(sigma=[1, 2]), "DEGREE 1", "SOURCE 2*sigmaa")
    with pytest.raises(dg.InputError, match="input:2: DEGREE: in 'sigma': 'sigma' is unknown"):
        case(tmp_path, bar(sigma=[1, 2]), "DEGREE sigma")


def test_rows_follow_the_file_through_unused_nodes_refinement_and_drop(tmp_path):
    (tmp_path / "m.node").write_text("6 2 0 0\n1 9 9\n2 0 0\n3 1 0\n4 1 1\n5 0 1\n6 2 0\n")
    (tmp_path / "m.ele").write_text("3 3 1\n1 3 6 4 7\n2 2 3 4 1\n3 2 4 5 1\n")
    (tmp_path / "nodes.txt").write_text("99\n0\n1\n1\n0\n2\n")
    (tmp_path / "cells.csv").write_text("c\n100\n2\n4\n")
    lines = "GRIDFILE m.node", "DATA p nodes.txt", "DATA c cells.csv", "DATA spare cells.csv", "REFINE 1", "DROP 7"
    solution, notices = case(tmp_path, bar(), *lines, "SOURCE p + c", "REAC all 1", "NEUM all 0")
    assert solution.integral() == pytest.approx(0.5 + 3) and "DATA spare is not used" in notices
    (tmp_path / "cells.csv").write_text("1\n2\n")
    with pytest.raises(dg.InputError, match=r"input:4: DATA: .*cells.csv has 2 rows, but .* 3 cells and 6 nodes"):
        case(tmp_path, bar(), *lines, "SOURCE c")


def test_data_from_a_mesh_file_are_matched_by_position(tmp_path):
    mesh = jittered([3, 3])
    order = np.random.default_rng(0).permutation(mesh.n_cells)
    other = replace(mesh, simplices=mesh.simplices[order], cell_data={"k": mesh.centroids[order, 0]})
    dg.write_mesh(other, tmp_path / "k.vtu")
    assert dg.add_data(mesh, "k", tmp_path / "k.vtu").cell_data["k"] == pytest.approx(mesh.centroids[:, 0])
    with pytest.raises(dg.InputError, match=r"18 cells, and none where .* of the 32"):
        dg.add_data(dg.box([4, 4]), "k", tmp_path / "k.vtu")


def test_nan_in_an_array_is_refused_where_it_is_used():
    mesh = replace(bar(), cell_data={"k": np.where(bar().materials == 1, 2, np.nan)})
    assert at_end(mesh, diffusion={1: "k", 2: 1}) == pytest.approx(0.75)
    with pytest.raises(dg.InputError, match="'k' has no finite value in 6 cells of material 2, the first near"):
        at_end(mesh, diffusion="max(k, 1)")
    with pytest.raises(dg.InputError, match="NaN or infinity in 6 rows"):
        dg.add_data(mesh, "c", mesh.cell_data["k"])


def test_zero_fibres_matter_only_where_they_are_used():
    mesh = bar(f=[[1, 0, 0], [0, 0, 0]])
    assert at_end(mesh, fibres="f", diffusion={1: [4, 1], 2: 2}) == pytest.approx(0.375)
    with pytest.raises(dg.InputError, match="has length 0 in material 2"):
        at_end(mesh, fibres="f", diffusion=[4, 1])


@pytest.mark.parametrize("mesh", [dg.box([4, 2]), dg.box([4, 2, 2]), dg.box([4, 2, 2], keep_cells=True)])
def test_drop_lays_faces_bare_and_keeps_the_others_tags(tmp_path, mesh):
    mesh = dg.add_data(mesh, "level", mesh.centroids[:, 0])
    lines = "REGION scar level > 0.5", "DROP scar", "DIRI 7 0", "DIRI bare_scar 1"
    solution, _ = case(tmp_path, mesh, *lines)
    assert (solution.integral(), solution.flux("bare"), solution.summary["volume"]) == pytest.approx((0.25, 2, 0.5))
    dg.write_mesh(dg.drop_cells(halves(mesh), 2), tmp_path / "half.msh")
    assert solve(dg.Diffusion(boundary={"bare": dg.Dirichlet(3)}), tmp_path / "half.msh").integral() == pytest.approx(
        1.5
    )


def test_drop_tells_of_islands_and_refuses_what_it_cannot_do(tmp_path):
    mesh = dg.tag_cells(dg.box([4, 1]), 2, lambda x, _: abs(x[0] - 0.375) < 0.125)
    assert "1 island shares no face with the largest piece (2 cells" in case(tmp_path, mesh, "DROP 2", "EXACT 1")[1]
    assert case(tmp_path, mesh, "DROP 2", "DROP islands", "EXACT 1")[0].integral() == pytest.approx(0.5)
    for line, message in (("DROP 3", "has no material tag 3"), ("DROP 1, 2", "no cell of .* would be left")):
        with pytest.raises(dg.InputError, match=f"input:2: DROP: .*{message}"):
            case(tmp_path, mesh, line)


def test_a_saved_element_does_not_bridge_what_is_dropped():
    mesh = dg.tag_cells(dg.box([5, 2]), 2, lambda centres, _: abs(centres[0] - 0.5) < 0.1)
    mesh = dg.drop_cells(replace(mesh, elements=np.zeros_like(mesh.elements)), 2)
    solution = solve(dg.Diffusion(boundary={7: dg.Dirichlet(0), 5: dg.Dirichlet(1)}), mesh)
    assert solution([[0.39, 0.5], [0.61, 0.5]]) == pytest.approx([0, 1], abs=1e-9)


def test_rows_of_nodes_survive_the_renumbering_of_a_periodic_mesh(tmp_path):
    plain = dg.box([4, 3])
    np.savetxt(tmp_path / "k.txt", 1 + plain.points @ [1, 2])
    periodic = dg.periodic_along(plain, "x")
    dg.write_mesh(replace(plain, periodic=(matching_ends(plain, 0),)), tmp_path / "pairs.msh")
    for mesh in (periodic, dg.read_mesh(tmp_path / "pairs.msh")):
        wanted = 1 + mesh.points @ [1, 2]
        for data in (wanted, tmp_path / "k.txt"):
            assert dg.add_data(mesh, "k", data).point_data["k"] == pytest.approx(wanted)


def test_a_restart_needs_the_same_arrays_and_periodic_sides(tmp_path):
    lines = "PROBLEM heat", "DATA k k.txt", "DIFF all k", "SOURCE 1", "NEUM all 0", "TIMESTEP 1", "RESTART 1"
    path, values = write_case(tmp_path, dg.box([3, 3]), *lines, "ESTIMATE 0"), np.arange(1.0, 19)
    np.savetxt(tmp_path / "k.txt", values)
    dg.run(path, "STOPTIME 1", monitor=dg.Monitor())
    assert dg.run(path, "STOPTIME 2", restart=True, monitor=dg.Monitor()).integral() == pytest.approx(2)
    with pytest.raises(dg.InputError, match=r"another case.*6 periodic facets"):
        dg.run(path, "STOPTIME 3", "PERIODIC x", restart=True, monitor=dg.Monitor())
    np.savetxt(tmp_path / "k.txt", values[::-1])
    with pytest.raises(dg.InputError, match="its array 'k' differs"):
        dg.run(path, "STOPTIME 3", restart=True, monitor=dg.Monitor())
