import numpy as np
import pytest

import polydg_mpi as dg
from drivers.accuracy_suite.problems import hairpin
from polydg_mpi.mesh.agglomerate import agglomerate
from polydg_mpi.mesh.bisection import bisect
from polydg_mpi.mesh.distribute import distribute
from polydg_mpi.mesh.faces import connected_pieces
from polydg_mpi.mesh.halving import Walls
from polydg_mpi.mesh.subdivision import subdivide
from polydg_mpi.parallel import SERIAL
from polydg_mpi.space.patches import over_cells
from polydg_mpi.space.space import Space
from polydg_mpi.space.transfer import Embedding
from tests.cases import halves, jittered, solve

MESHES = {
    "triangles": lambda: jittered([4, 4]),
    "tetrahedra": lambda: jittered([2, 2, 2]),
    "polygons": lambda: dg.voronoi(12),
    "agglomerates": lambda: agglomerate(halves(jittered([4, 4, 4])), 9),
}


def areas_by_class(part):
    facets = part.boundary_facets
    return np.bincount(part.boundary.ravel()[facets], part.facet_measures(facets))


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("every_edge", [False, True])
def test_bisection_leaves_no_crack_and_keeps_elements_and_tags(name, every_edge):
    part = coarse = distribute(SERIAL, MESHES[name]())
    random = np.random.default_rng(1)
    for _ in range(3):
        before = part.n_tiles
        part = bisect(part, random.choice(before, 5, replace=False), every_edge)
        assert part.n_tiles >= before + 5 * (2**part.dimension - 1 if every_edge else 1)
    assert part.element_volumes == pytest.approx(coarse.element_volumes, rel=1e-12)
    assert areas_by_class(part) == pytest.approx(areas_by_class(coarse), rel=1e-12)
    assert sorted(part.tile_ids) == list(range(part.facts.n_tiles))


@pytest.mark.parametrize("cells", [[2, 2], [1, 1, 1]])
def test_shapes_do_not_degrade_towards_a_corner(cells):
    part = distribute(SERIAL, dg.box(cells))
    worst = (part.widths / part.diameters).min()
    for _ in range(8):
        at_corner = (np.abs(part.boxes[0]).max(axis=1) == 0) & (part.diameters < 2.1 * part.diameters.min())
        part = subdivide(part, np.where(at_corner, 2**part.dimension, 1))[0]
    assert part.facts.simplicial and part.diameters.min() < 0.01
    assert (part.widths / part.diameters).min() > 0.3 * worst


@pytest.mark.parametrize("name", MESHES)
def test_children_are_connected_and_fill_their_parents(name):
    coarse = distribute(SERIAL, MESHES[name]())
    wanted = np.random.default_rng(2).choice([1, 2, 3, 8], coarse.n_elements)
    part, parents = subdivide(coarse, wanted)
    assert np.bincount(parents, part.element_volumes) == pytest.approx(coarse.element_volumes, rel=1e-12)
    assert (np.bincount(parents) >= wanted if coarse.facts.simplicial else np.bincount(parents) == wanted).all()
    assert connected_pieces(part.twins, part.element_of.astype(np.int64)).max() + 1 == part.n_elements
    assert (part.element_materials == coarse.element_materials[parents]).all()


@pytest.mark.parametrize("name", MESHES)
def test_a_function_is_the_same_on_the_finer_space(name):
    part = distribute(SERIAL, MESHES[name]())
    coarse, elements = Space(part, np.full(part.n_elements, 3), 3), np.arange(part.n_elements)
    finer, parents = subdivide(part, np.full(part.n_elements, 4))
    fine = Space(finer, np.full(finer.n_elements, 4), 4)
    u, v = (np.random.default_rng(3).normal(size=space.zeros().shape) for space in (coarse, fine))
    embedding = Embedding(coarse.polynomials, coarse.frames, fine, parents)
    prolonged = embedding.prolong(coarse.series(u, elements))
    moments = [
        sum(p.integrals(space.values(w, p) ** 2 * p.points[0]).sum() for p in over_cells(space.part, 9))
        for space, w in ((coarse, u), (fine, prolonged))
    ]
    assert moments[0] == pytest.approx(moments[1], rel=1e-9)
    assert np.vdot(prolonged, v) == pytest.approx(np.vdot(u, embedding.project(v, coarse)), rel=1e-8)


@pytest.mark.parametrize("npoly", [2, 3, 4, 6, 8])
def test_no_agglomerate_lets_heat_across_a_slit(npoly):
    problem = dg.Diffusion(boundary={2: dg.Dirichlet(0), 3: dg.Neumann(1), "all": dg.Neumann(0)})
    solution = solve(problem, hairpin(), npoly=npoly, degree=3)
    assert solution.summary["elements"] == npoly
    assert solution([0.05, 0.4]) == pytest.approx(7.69, rel=0.015)  # NGSolve's, on a refined mesh


def test_agglomerates_are_smaller_around_a_local_source(tmp_path):
    import pyvista

    sizes = {}
    for name, source in (("local", "exp(-400 * ((x - 0.2)^2 + (y - 0.2)^2))"), ("wide", "1 + x")):
        solution = solve(dg.Diffusion(source=source), dg.box([60, 60]), npoly=100)
        grid = pyvista.read(solution.write(tmp_path / name))
        areas = np.bincount(grid["element"], np.abs(grid.compute_cell_sizes()["Area"]))
        assert len(areas) == 100
        near, far = (areas[grid["element"][grid.find_closest_cell([x, x, 0])]] for x in (0.2, 0.9))
        sizes[name] = near / far
    assert sizes["local"] < 0.25 and 0.5 < sizes["wide"] < 2


@pytest.mark.parametrize(("cells", "wanted"), [([1, 1], 2), ([1, 1], 4), ([1, 1, 1], 2), ([1, 1, 1], 8)])
def test_a_box_gets_no_more_simplices_than_asked(cells, wanted):
    coarse = distribute(SERIAL, dg.box(cells))
    assert (np.bincount(subdivide(coarse, np.full(coarse.n_elements, wanted))[1]) == wanted).all()


@pytest.mark.parametrize(("dimension", "area", "width"), [(2, 3, 3), (3, 4.5, 4.5**0.5)])
def test_the_walls_in_which_folds_are_sought_have_their_size_and_face_outwards(dimension, area, width):
    part = distribute(SERIAL, dg.box([2] * dimension, [-3] * dimension, [3] * dimension))
    walls = Walls.of(part.tiling, part.boundary_facets, part.boundary_facets // (dimension + 1))
    assert walls.areas == pytest.approx(area) and walls.widths == pytest.approx(width)
    assert (walls.normals * walls.centres).sum(axis=1) == pytest.approx(3)
