import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.space.patches import over_facets, over_interfaces
from polydg_mpi.terms import products
from polydg_mpi.terms.form import Method
from polydg_mpi.terms.interior_penalty.stiffness import add_stiffness
from tests.cases import halves, jittered, slivers, solve, space_on
from tests.terms.test_form import TENSOR, dense, form_of

LIFTED = Method("lifted")


def plain_matrix(form):
    """The formula of lifting.py for a = 1 and Dirichlet walls, face by face."""
    space, part, n = form.space, form.space.part, form.space.size
    units = np.eye(part.n_elements * n).reshape(-1, part.n_elements, n)
    stiffness = np.zeros((part.n_elements, n, n))
    add_stiffness(space, form.transport.diffusion, 0.0, stiffness)
    faces = []
    for pair in range(part.interfaces.pairs.shape[1]):
        faces += [next(over_interfaces(part, 2 * space.max_degree, np.flatnonzero(part.interfaces.pair_of == pair)))[0]]
    for element in np.unique(walled := part.elements_of(part.boundary_facets)):
        faces += [[next(over_facets(part, 2 * space.max_degree, part.boundary_facets[walled == element]))]]
    roots = [sides[0].measures.sum() ** 0.5 for sides in faces]
    totals = np.zeros(part.n_elements)
    for sides, root in zip(faces, roots):
        totals[[side.elements[0] for side in sides]] += root
    matrix = np.einsum("iea,eab,jeb->ij", units, stiffness, units)
    for sides, root in zip(faces, roots):
        jets = np.array([[space.jet(unit, side) for unit in units] for side in sides])
        jumps, weights = jets[0, :, 0] - (len(sides) - 1) * jets[-1, :, 0], sides[0].weights
        sigma = form.traces(sides).penalty
        if len(sides) == 2:
            means = (jumps * weights).sum(axis=2)
            matrix += (means * sigma[:, 0] / sides[0].measures) @ means.T
        else:
            matrix += np.einsum("ipq,jpq,pq->ij", jumps, jumps, sigma * weights)
        for side, jet in zip(sides, jets):
            flux = np.einsum("ipq,japq,ap,pq->ij", jumps, jet[:, 1:], sides[0].normals, weights) / len(sides)
            element = side.elements[0]
            own = flux[:, element * n + 1 : element * n + n]
            matrix += 1.05 * totals[element] / root * own @ np.linalg.solve(stiffness[element, 1:, 1:], own.T)
            matrix -= flux + flux.T
    return matrix


@pytest.mark.parametrize(("cells", "npoly", "degree"), [([5, 5], 4, 3), ([3, 3, 3], 3, 2), ([2, 2, 2], 12, 1)])
def test_the_kernels_give_the_formula(cells, npoly, degree):
    form = form_of(space_on(jittered(cells), degree, npoly), LIFTED)
    plain = plain_matrix(form)
    assert np.abs(dense(form) - plain).max() < 1e-9 * np.abs(plain).max()


def test_a_face_may_be_spread_over_chunks(monkeypatch):
    space = space_on(jittered([4, 4, 4]), 2, 5)
    whole = dense(form_of(space, LIFTED, diffusion=TENSOR))
    monkeypatch.setattr(products, "most_patches", lambda space, sides=1: 7)
    assert np.abs(dense(form_of(space, LIFTED, diffusion=TENSOR)) - whole).max() < 1e-11 * np.abs(whole).max()


@pytest.mark.parametrize(
    ("mesh", "npoly", "diffusion"),
    [
        (slivers, 3, 1),
        (lambda: jittered([4, 4, 4]), 12, [1, 1e-4, 1e4]),
        (lambda: halves(jittered([6, 6])), 14, {1: 1, 2: 1e6}),
        (lambda: dg.voronoi(20), None, "exp(12 * sin(9 * x))"),
        (lambda: jittered([6, 6]), 5, "where(x + y < 0.83, 1, 1000)"),
    ],
)
@pytest.mark.parametrize("degree", [1, 3])
def test_the_form_is_positive_definite(mesh, npoly, diffusion, degree):
    matrix = dense(form_of(space_on(mesh(), degree, npoly), LIFTED, diffusion=diffusion))
    assert np.abs(matrix - matrix.T).max() < 1e-10 * np.abs(matrix).max()
    scales = 1 / np.sqrt(np.diag(matrix))
    assert np.linalg.eigvalsh(matrix * np.outer(scales, scales))[0] > 0


def test_its_flux_balances_the_source_over_several_walls():
    walls = {7: dg.Dirichlet("sin(3*y)"), 4: dg.Dirichlet(1), 5: dg.Robin(2, 1), 6: dg.Neumann("x")}
    solution = solve(dg.Diffusion(source="2*x", diffusion="1 + y", boundary=walls), jittered([8, 8]), npoly=5, degree=2)
    assert solution.summary["method"] == "lifted"
    assert sum(solution.flux(tag) for tag in walls) == pytest.approx(-1, abs=1e-10)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"npoly": 4}, "lifted"),
        ({}, "SIP"),
        ({"npoly": 4, "penalty": 20}, "SIP"),
        ({"npoly": 4, "method": "sip"}, "SIP"),
    ],
)
def test_auto_is_the_lifted_form_on_polytopes_alone(options, method):
    assert solve(dg.Diffusion(source=1), dg.box([4, 4]), **options).summary["method"] == method
