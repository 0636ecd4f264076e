"""The cases. A box's sides have the tags 7 and 5 along x, 4 and 6 along y, and 3 and 2 along z."""

from functools import partial
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy import cos, cosh, exp, hypot, pi, sin, sqrt, tanh

import polydg_mpi as dg
from polydg_mpi import Diffusion, Dirichlet, Heat, Neumann, Robin, Time

from . import geometry, solutions
from .case import Case

ROOT = Path(__file__).resolve().parents[2]
REAL_BRAIN = ROOT.parent / "shared/meshes/brain_gm_wm.vtu"
COLD, INSULATED = {"all": Dirichlet(0)}, {"all": Neumann(0)}


def simplices(*cells):
    return partial(dg.box, cells)


def boxes(*cells):
    return partial(dg.box, cells, keep_cells=True)


def voronoi(count, dimension=2):
    return partial(dg.voronoi, count, upper=[1] * dimension)


def untagged(points, cells):
    numbers, no_facets = np.arange(len(cells), dtype=np.int32), np.empty((0, points.shape[1]), np.int32)
    cells = np.sort(cells).astype(np.int32)
    return dg.Mesh(points, cells, numbers, np.ones_like(numbers), numbers, no_facets, np.empty(0, np.int32))


def carved(axes, keep):
    return lambda: untagged(*geometry.grid(axes, keep))


def halves(cells):
    return lambda: dg.tag_cells(dg.box(cells), 2, lambda centres, _: centres[0] > 0.5)


def four_squares(n):
    return lambda: dg.tag_cells(dg.box([n, n]), 2, lambda centres, _: (centres[0] < 0.5) == (centres[1] < 0.5))


def hairpin():
    mesh = carved([np.linspace(0, 4, 33), [0, 0.125, *geometry.SLIT, 0.375, 0.5]], geometry.in_hairpin)()
    mesh = dg.tag_faces(mesh, 2, lambda centres, _: (centres[0] < 1e-9) & (centres[1] < 0.25))
    return dg.tag_faces(mesh, 3, lambda centres, _: (centres[0] < 1e-9) & (centres[1] > 0.25))


def core_and_ring():
    """The unit disc in two parts, which have 24 and 37 edges on the circle r = ½."""
    points, cells = [0j], [[0, 1 + k, 1 + (k + 1) % 24] for k in range(24)]
    for count, radii in (24, [0.25, 0.5]), (37, [0.5, 0.75, 1]):
        nodes = len(points) + np.arange(len(radii) * count).reshape(-1, count)
        points.extend(np.outer(radii, exp(2j * pi * np.arange(count) / count)).ravel())
        for inner, outer in pairwise(nodes):
            cells.extend(np.c_[inner, outer, np.roll(outer, -1), inner, np.roll(outer, -1), np.roll(inner, -1)])
    mesh = untagged(np.c_[np.real(points), np.imag(points)], np.concatenate(cells).reshape(-1, 3))
    with TemporaryDirectory() as folder:  # parts that touch are found when a mesh is read
        dg.write_mesh(dg.tag_cells(mesh, 2, lambda centres, _: hypot(*centres) > 0.5), path := Path(folder, "disc.vtu"))
        return dg.read_mesh(path, monitor=dg.Monitor())


def known(solution, mesh, degree, npoly=None, layer=(), **data):
    """A steady case that takes its Dirichlet values from its solution."""
    return Case(Diffusion(boundary={"all": Dirichlet(solution)}, **data), mesh, solution, degree, npoly, layer=layer)


def near(x0, y0, width=1e-4):
    return lambda x, y: hypot(x - x0, y - y0), width


def brains():
    wall = Diffusion(source=1, boundary=COLD)
    source = "exp(-((x - 60)^2 + (y - 100)^2 + (z - 175)^2) / 50)"
    free = Diffusion(diffusion={5: 1, 6: 10}, reaction=0.01, source=source, boundary=INSULATED)
    for name, problem in ("wall", wall), ("free", free):
        for npoly, degree in (300, 3), (2000, 2), (2000, 3), (10000, 2):
            yield f"{name}-{npoly}-{degree}", Case(problem, REAL_BRAIN, name, degree, npoly)
    tutorial = Diffusion(diffusion={"grey": 1, "white": 4}, reaction=0.01, boundary={"pial": Dirichlet(1)})
    yield "tutorial", Case(tutorial, ROOT / "meshes/brain.vtu", "tutorial", 2, 300)


def corners():
    def crack(x, y):
        return sqrt((hypot(x, y) - x) / 2)

    def re_entrant(x, y):
        # The angle is taken from the bisector, so that its jump lies outside the domain.
        return hypot(x, y) ** (2 / 3) * cos(2 / 3 * np.arctan2(-x - y, y - x))

    def l_shape(n):
        return carved([np.linspace(-1, 1, n + 1)] * 2, lambda x, y: (x < 0) | (y > 0))

    def fichera(n):
        return carved([np.linspace(-1, 1, n + 1)] * 3, geometry.in_fichera)

    yield "l-shape", known(re_entrant, l_shape(8), 2, layer=near(0, 0))
    yield "l-shape-agglomerates", known(re_entrant, l_shape(48), 3, 40, near(0, 0))
    side = np.linspace(0.001, 1, 17)
    cracked = carved([np.linspace(-1, 1, 33), np.r_[-side[::-1], side]], lambda x, y: (x < 0) | (abs(y) > 0.001))
    yield "crack", known(crack, cracked, 2, 50, near(0, 0))
    yield "slit", Case(Diffusion(boundary={2: Dirichlet(0), 3: Neumann(1)} | INSULATED), hairpin, "slit", 3, 3)
    yield "fichera", Case(Diffusion(source=1, boundary=COLD), fichera(4), "fichera", 2)
    yield "fichera-agglomerates", Case(Diffusion(source=1, boundary=COLD), fichera(12), "fichera", 2, 150)
    # The reference is that of the disc, which the user means. The rim's straight edges change it by 0.5%.
    disc = Diffusion(source=1, boundary=COLD)
    yield "curved-interface", Case(disc, core_and_ring, lambda x, y: (1 - x**2 - y**2) / 4, 3)


def rough_data():
    yield "dirichlet-step", known(lambda x, y: np.arctan2(abs(y), x - 0.43) / pi, voronoi(60), 2, layer=near(0.43, 0))
    top_corners = (lambda x, y: hypot(np.minimum(x, 1 - x), 1 - y)), 1e-4
    lid = Diffusion(boundary={6: Dirichlet(1)} | COLD)
    yield "hot-side", Case(lid, boxes(10, 10), solutions.hot_side, 3, layer=top_corners)
    source = "exp(-((x - 0.43)^2 + (y - 0.58)^2) / (2 * 0.004^2)) / (2 * pi * 0.004^2)"
    narrow = Diffusion(reaction=1, source=source, boundary=INSULATED)
    reference = partial(solutions.narrow_source, centre=(0.43, 0.58), width=0.004)
    yield "narrow-source", Case(narrow, simplices(8, 8), reference, 2, layer=near(0.43, 0.58, 0.002))


def layers():
    reaction = Diffusion(reaction=40000, boundary={7: Dirichlet(1)} | INSULATED)
    layer = (lambda x, y: x / 2), 0.002
    yield "reaction-layer", Case(reaction, simplices(8, 8), lambda x, y: exp(-200 * x), 2, 16, layer=layer)
    yield "reaction-layer-3d", known(lambda x, y, z: exp(-15 * x) + exp(-15 * z), voronoi(200, 3), 2, reaction=225)
    s = "((0.8 * x + 0.6 * y - 0.65) / 0.03)"
    source = f"2 * tanh{s} / cosh{s}^2 / 0.03^2"
    yield "interior-layer", known(lambda x, y: tanh((0.8 * x + 0.6 * y - 0.65) / 0.03), voronoi(200), 2, source=source)


def jumps():
    def board(contrast, mesh, degree, npoly=None):
        problem = Diffusion(diffusion={1: 1, 2: contrast}, boundary={7: Dirichlet(0), 5: Dirichlet(1)} | INSULATED)
        return Case(problem, mesh, solutions.checkerboard(contrast), degree, npoly, layer=near(0.5, 0.5))

    def inclusion(x, y):
        return (x - 0.5) * (1 - 9 / 11 * 0.09 / np.maximum((x - 0.5) ** 2 + (y - 0.5) ** 2, 0.09))

    def laminate(x, y, z):
        return sin(2 * pi * x) * cos(pi * y) / np.where(x > 0.5, 100, 1)

    yield "checkerboard", board(10000, four_squares(8), 3)
    yield "checkerboard-mild", board(10, four_squares(32), 2, 48)
    # The mesh does not follow the circle.
    yield "inclusion", known(inclusion, simplices(16, 16), 2, diffusion="where(hypot(x - 0.5, y - 0.5) < 0.3, 10, 1)")
    source = "5 * pi^2 * sin(2*pi*x) * cos(pi*y)"
    yield "laminate-3d", known(laminate, halves([10] * 3), 2, 80, diffusion={1: 1, 2: 100}, source=source)


def anisotropy():
    def across(x, y):
        k = pi / sqrt(0.001)
        return sin(pi * x) / pi**2 * (1 - cosh(k * (y - 0.5)) / cosh(k / 2))

    def oblique(x, y):
        return exp(1.2 * (0.8 * x + 0.6 * y)) * cos(12 * (0.8 * y - 0.6 * x))

    problem = Diffusion(diffusion=[1, 0.001], source="sin(pi*x)", boundary=COLD)
    yield "anisotropic-layer", Case(problem, voronoi(150), across, 2, layer=(lambda x, y: np.minimum(y, 1 - y), 0.005))
    # 100 along (0.8, 0.6), and 1 across.
    yield "oblique-fibres", known(oblique, simplices(32, 32), 3, 50, diffusion=[[64.36, 47.52], [47.52, 36.64]])


def advection():
    def plume(x, y, z):
        r = sqrt((x + 0.3) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2)
        return exp((x + 0.3 - r) / 0.04) / r

    def hill(x, y):
        return exp(-50 * ((x - 0.7) ** 2 + (y - 0.5) ** 2))

    def stirring(x, y):
        return hill(x, y) * (2 - 100 * ((x - 0.7) ** 2 + (y - 0.5) ** 2) - 20 * (y - 0.5))

    outflow = Diffusion(diffusion=0.01, velocity=[1, 0], boundary={7: Dirichlet(1), 5: Dirichlet(0)} | INSULATED)
    layer = (lambda x, y: 1 - x), 0.004
    yield "peclet-layer", Case(outflow, simplices(8, 8), lambda x, y: 1 - exp(100 * (x - 1)), 2, 16, layer=layer)
    yield "plume-3d", known(plume, simplices(6, 6, 6), 1, diffusion=0.02, velocity=[1, 0, 0])
    yield "vortex", known(hill, voronoi(100), 2, diffusion=0.01, velocity=["0.5 - y", "x - 0.5"], source=stirring)


def natural_conditions():
    def dome(x, y, z):
        return cos(2.6 * (x - 0.5)) * cos(2.6 * (y - 0.5)) * cos(2.6 * (z - 0.5))

    cooled = Diffusion(source=lambda x, y, z: 3 * 2.6**2 * dome(x, y, z), boundary={"all": Robin(2.6 * np.tan(1.3), 0)})
    yield "robin-3d", Case(cooled, simplices(10, 10, 10), dome, 1, 150)
    # Both the program and the reference take the solution of zero mean.
    floating = Diffusion(source="5 * pi^2 * cos(2*pi*x) * cos(pi*y)", boundary=INSULATED)
    yield "neumann", Case(floating, voronoi(30), lambda x, y: cos(2 * pi * x) * cos(pi * y), 2)


def smooth():
    def waves(k, *settings):
        source = f"{2 * k**2} * sin({k} * x + 1) * cos({k} * y)"
        return known(lambda x, y: sin(k * x + 1) * cos(k * y), *settings, source=source)

    def exponential(*settings):
        source = "-exp(x*y*z) * ((x*y)^2 + (x*z)^2 + (y*z)^2)"
        return known(lambda x, y, z: exp(x * y * z), *settings, source=source)

    yield "smooth-1", waves(5, simplices(40, 40), 1)
    yield "smooth-2", exponential(boxes(6, 6, 6), 2)
    yield "smooth-3", exponential(simplices(10, 10, 10), 3, 60)
    yield "smooth-4", waves(7, voronoi(80), 4)
    yield "smooth-5", waves(5, boxes(6, 6), 5)
    yield "smooth-coarse", waves(14, simplices(24, 24), 2, 20)


def heat():
    rate, mode = 2 * pi**2, "sin(pi*x) * sin(pi*y)"

    def one_mode(amplitude, mesh, degree, time, **data):
        problem = Heat(boundary=COLD, **data)
        return Case(problem, mesh, lambda x, y: amplitude * sin(pi * x) * sin(pi * y), degree, time=time)

    def patch(x, y):
        return solutions.spread(x, 0.004, 0.23, 0.58) * solutions.spread(y, 0.004, 0.31, 0.77)

    def quenched(x, y):
        return solutions.quenched(x, 0.5)

    def cube(x, y, z):
        return exp(-0.03 * 6 * pi**2) * cos(2 * pi * x) * cos(pi * y) * cos(pi * z)

    yield "heat-space", one_mode(exp(-0.1 * rate), voronoi(60), 1, Time(0.001, 0.1), initial=mode)
    yield "heat-step", one_mode(exp(-0.1 * rate), simplices(6, 6), 4, Time(0.02, 0.1), initial=mode)
    switched = Heat(source="t > 0.133", boundary={7: Dirichlet(0), 5: Dirichlet(0)} | INSULATED)
    yield "heat-switch", Case(switched, boxes(8, 8), lambda x, y: solutions.heated(x, 0.067), 3, time=Time(0.02, 0.2))
    amplitude = (rate * sin(19) - 40 * cos(19) + 40 * exp(-0.475 * rate)) / (rate**2 + 40**2)
    yield "heat-oscillating", one_mode(amplitude, voronoi(40), 3, Time(0.0125, 0.475), source=f"{mode} * sin(40 * t)")
    rough = Heat(initial="(0.23 < x < 0.58) * (0.31 < y < 0.77)", boundary=INSULATED)
    yield "heat-rough", Case(rough, voronoi(100), patch, 2, time=Time(0.0002, 0.004))
    cooling = Heat(initial="cos(2*pi*x) * cos(pi*y) * cos(pi*z)", boundary=INSULATED)
    yield "heat-3d", Case(cooling, simplices(8, 8, 8), cube, 2, 60, Time(0.003, 0.03))
    quench, end = Heat(initial=1, boundary={7: Dirichlet(0)} | INSULATED), Time(0.01, 0.5)
    layer = (lambda x, y: x), 0.004
    yield "crank-nicolson-rings", Case(quench, simplices(8, 8), quenched, 3, time=end, layer=layer)
    pulse = Heat(source="exp(-(t - 0.43)^2 / (2 * 0.005^2)) / (sqrt(2 * pi) * 0.005)", boundary=INSULATED)
    yield "short-pulse", Case(pulse, simplices(1, 1), lambda x, y: np.ones_like(x), 1, time=Time(0.1, 1))


KINDS = brains, corners, rough_data, layers, jumps, anisotropy, advection, natural_conditions, smooth, heat
HELD_OUT = (
    "wall-2000-2",
    "free-300-3",
    "l-shape-agglomerates",
    "crack",
    "fichera",
    "hot-side",
    "reaction-layer-3d",
    "checkerboard-mild",
    "oblique-fibres",
    "vortex",
    "robin-3d",
    "smooth-2",
    "smooth-4",
    "heat-oscillating",
    "heat-3d",
)
CASES = {name: case for kind in KINDS for name, case in kind()}
for name in HELD_OUT:
    CASES[name].held_out = True
