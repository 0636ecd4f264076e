import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.weak_form import model_of
from polydg_mpi.solvers.assembled import sparse_rows
from polydg_mpi.solvers.systems import System
from polydg_mpi.space.patches import cell_patches
from polydg_mpi.terms.form import Form, Method
from polydg_mpi.terms.interior_penalty.consistency import plain_consistency
from polydg_mpi.terms.interior_penalty.jump_penalty import plain_jump_penalty
from polydg_mpi.terms.interior_penalty.stiffness import plain_stiffness
from polydg_mpi.terms.interior_penalty.symmetry import plain_symmetry
from tests.cases import halves, jittered, slivers, space_on

TENSOR = [[2, 0.5, 0], [0.5, 1, 0.25], [0, 0.25, 3]]


def form_of(space, method, **problem):
    model = model_of(dg.Diffusion(**problem), Binder(space.part.facts, dg.Monitor()))
    return Form(space, model.transports["u"], method)


def dense(form):
    matrix = form.matrix
    return sparse_rows(matrix.halo, matrix.sizes, System.scalar(matrix).entries()).toarray()


@pytest.mark.parametrize(("method", "theta"), [("SIP", -1), ("IIP", 0), ("NIP", 1)])
@pytest.mark.parametrize(("cells", "npoly"), [([3, 2], None), ([2, 2, 1], 3)])
def test_the_matrix_is_the_sum_of_the_four_terms(cells, npoly, method, theta):
    space = space_on(halves(jittered(cells)), 2, npoly)
    form = form_of(space, Method(method), diffusion={1: "1 + x*y", 2: [3, 1, 2][: len(cells)]}, source=1)
    plain = np.zeros((space.part.n_elements, space.size) * 2)
    everywhere = cell_patches(space.part, 6, np.arange(space.part.n_tiles))
    tensors = form.transport.diffusion(everywhere)
    for element, block in zip(everywhere.elements, plain_stiffness(space, everywhere, tensors)):
        plain[element, :, element] += block
    for sides in [*(sides for sides, _ in form.interfaces()), *([patches] for patches in form.dirichlet_faces())]:
        terms = space, sides, form.traces(sides)
        blocks = plain_consistency(*terms) + plain_symmetry(*terms, theta) + plain_jump_penalty(*terms)
        for patch, test, trial in np.ndindex(len(blocks), len(sides), len(sides)):
            plain[sides[test].elements[patch], :, sides[trial].elements[patch]] += blocks[patch, test, :, trial]
    assert np.abs(dense(form).ravel() - plain.ravel()).max() < 1e-11 * np.abs(plain).max()


@pytest.mark.parametrize("npoly", [None, 5])
@pytest.mark.parametrize(
    ("method", "velocity"), [("SIP", None), ("SIP", [4, -2, 1]), ("IIP", None), ("NIP", [1, 1, 0])]
)
def test_tables_and_moments_give_the_matrix_of_plain_quadrature(npoly, method, velocity):
    problem = {"diffusion": TENSOR, "reaction": 0.5, "velocity": velocity, "exact": "x"}
    problem["boundary"] = {2: dg.Dirichlet(), 7: dg.Robin(3)}
    fast, plain = (
        dense(form_of(space_on(jittered([2, 2, 2]), 3, npoly, shortcuts=shortcuts), Method(method), **problem))
        for shortcuts in (True, False)
    )
    assert np.abs(fast - plain).max() < 1e-9 * np.abs(plain).max()


@pytest.mark.parametrize(
    ("mesh", "npoly", "diffusion"),
    [
        (slivers, None, TENSOR),
        (slivers, 3, 1),
        (lambda: jittered([4, 4, 4]), 12, [1, 1e-4, 1e4]),
        (lambda: halves(jittered([6, 6])), 14, {1: 1, 2: 1e6}),
        (lambda: jittered([5, 5]), None, "exp(12 * sin(9 * x))"),
        (lambda: jittered([6, 6]), 5, "where(x + y < 0.83, 1, 1000)"),
    ],
)
@pytest.mark.parametrize("degree", [1, 3])
def test_the_computed_penalty_makes_the_matrix_positive_definite(mesh, npoly, diffusion, degree):
    matrix = dense(form_of(space_on(mesh(), degree, npoly), Method(), diffusion=diffusion))
    assert np.abs(matrix - matrix.T).max() < 1e-10 * np.abs(matrix).max()
    scales = 1 / np.sqrt(np.diag(matrix))
    assert np.linalg.eigvalsh(matrix * np.outer(scales, scales))[0] > 0


@pytest.mark.parametrize("npoly", [None, 9])
@pytest.mark.parametrize("penalty", [None, 10.0])
def test_cut_blocks_equal_those_assembled_for_the_new_degrees(npoly, penalty):
    space, method = space_on(jittered([4, 4]), 4, npoly), Method("SIP", penalty, adaptive=True)
    form, random = form_of(space, method, diffusion="1 + x"), np.random.default_rng(0)
    for _ in range(3):
        before = space.degrees
        space.set_degrees(random.integers(1, 5, len(before)))
        form.change_degrees(before)
    fresh = dense(form_of(space, method, diffusion="1 + x"))
    assert np.abs(dense(form) - fresh).max() < 1e-12 * np.abs(fresh).max()
