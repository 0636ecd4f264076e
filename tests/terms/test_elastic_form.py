"""The assembled form of elasticity against its formula, term by term and face by face, and its solvers' parts."""

import numpy as np
import pytest
from scipy.linalg import null_space

import polydg_mpi as dg
from polydg_mpi.mesh.agglomerate import agglomerate
from polydg_mpi.mesh.distribute import distribute
from polydg_mpi.parallel import SERIAL
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.solid_form import SolidForm
from polydg_mpi.problem.weak_form import model_of
from polydg_mpi.solvers.aggregation import coarser_level
from polydg_mpi.solvers.rectangular import block_rows
from polydg_mpi.solvers.repeated import fastest_product
from polydg_mpi.space.space import Space
from polydg_mpi.terms.elasticity.form import ElasticForm
from polydg_mpi.terms.elasticity.plain import plain_energy
from polydg_mpi.terms.form import Method
from tests.cases import halves, jittered, slivers

MATERIALS = {1: dg.Material(lambda_=-0.5, mu=1), 2: dg.Material(lambda_=2e3, mu=1e3)}


def form_on(mesh, degree, material=MATERIALS, method="lifted", **data):
    part = distribute(SERIAL, mesh)
    solid = model_of(dg.Elasticity(material=material, **data), Binder(part.facts, dg.Monitor()), SolidForm).solid
    return ElasticForm(Space(part, np.full(part.n_elements, degree), degree), solid, Method(method))


def dense(matrix):
    return block_rows(*matrix.entries(), (len(matrix.diagonal),) * 2).toarray()


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cells", [[6, 6], [4, 2, 2]])
def test_the_matrix_is_the_formula(cells, degree):
    form = form_on(agglomerate(halves(jittered(cells)), 5), degree)
    u = np.random.default_rng(0).standard_normal(form.in_use.shape)
    assert np.vdot(u, form.matrix.apply(u)) == pytest.approx(plain_energy(form, u), rel=1e-10)


@pytest.mark.parametrize("method", ["lifted", "SIP"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "mesh", [halves(jittered([4, 4])), agglomerate(halves(jittered([4, 2, 2])), 7)], ids=["2D", "3D"]
)
def test_only_rigid_motions_have_no_energy(mesh, degree, method):
    form = form_on(mesh, degree, method=method)
    matrix, count = dense(form.matrix), 3 * (mesh.dimension - 1)
    assert np.linalg.eigvalsh(matrix)[count] > 1e-2 and null_space(matrix, 1e-12).shape[1] == count
    motions = np.zeros((count, *form.in_use.shape))
    motions[:, :, : mesh.dimension * (mesh.dimension + 1)] = form.rigid_motions(np.ones(mesh.dimension))
    assert np.abs(matrix @ motions.reshape(count, -1).T).max() < 1e-8


def test_it_is_positive_on_slivers_whose_material_varies():
    form = form_on(
        slivers(), 2, dg.Material(E="exp(4*x)", nu="0.3 - y/2"), boundary={7: dg.Dirichlet(), 4: dg.Roller()}
    )
    assert np.linalg.eigvalsh(dense(form.matrix))[0] > 0


def test_the_divergence_and_its_transpose_agree():
    form = form_on(agglomerate(jittered([3, 3, 3]), 6), 2, dg.Material(E=1, nu=0.49), boundary={7: dg.Roller()})
    random, divergence = np.random.default_rng(0), form.divergence
    u, q = random.standard_normal(form.in_use.shape), random.standard_normal(form.moduli.in_use.shape)
    assert divergence.apply(u).ravel() == pytest.approx(divergence.sparse_rows(False) @ u.ravel())
    assert divergence.transposed(q).ravel() == pytest.approx(divergence.sparse_rows(False).T @ q.ravel())
    assert abs(divergence.sparse_rows(True) - divergence.sparse_rows(False).T).max() == 0


def test_an_aggregated_level_is_galerkins_and_keeps_the_rigid_motions():
    form = form_on(halves(jittered([8, 8])), 1)
    level = coarser_level(form.matrix, shift := np.linspace(0, 1, 128), modes := form.modes())
    x = np.random.default_rng(0).standard_normal(level.matrix.diagonal.shape[:2])
    assert 128 / 16 <= len(x) <= 128 / 4
    assert level.matrix.apply(x) == pytest.approx(level.restricted(form.matrix.apply(level.prolonged(x), shift)))
    assert np.array([*map(level.prolonged, level.modes.motions)]) == pytest.approx(modes.motions, abs=1e-12)


@pytest.mark.parametrize(("mesh", "repeats"), [(dg.box([24, 24], keep_cells=True), True), (jittered([8, 8]), False)])
def test_repeated_blocks_give_the_same_product(mesh, repeats):
    matrix = form_on(halves(mesh), 2, boundary={7: dg.Dirichlet()}).matrix
    product, x = fastest_product(matrix), np.random.default_rng(0).standard_normal(matrix.diagonal.shape[:2])
    assert (product != matrix.apply) == repeats
    assert product(x) == pytest.approx(matrix.apply(x), abs=1e-11 * np.abs(matrix.diagonal).max())
