"""Published models against SciPy's LSODA, whose right-hand side is myokit's own Python and none of our code."""

import math
import warnings
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import polydg_mpi as dg
from polydg_mpi.cli.main import main
from polydg_mpi.equations.tissue.cells.cellml import import_myokit, read_cellml
from polydg_mpi.equations.tissue.cells.single_cell import simulate
from polydg_mpi.errors import InputError
from tests.support import shared

myokit = import_myokit()

GRANDI, LI = "grandi_pasqualini_bers_2010_ss", "li_mouse_2010"
BONDARENKO = "bondarenko_szigeti_bett_kim_rasmusson_2004_apical"
STOPS = {  # ms: the cell is back at rest
    GRANDI: 450,
    BONDARENKO: 70,
    LI: 100,
    "shannon_wang_puglisi_weber_bers_2004": 350,
    "ohara_rudy_cipa_v1_2017": 400,
    "ToRORd_dynCl_endo": 400,
    "courtemanche_ramirez_nattel_1998": 450,
    "luo_rudy_1991": 500,
}
SOURCE = "60*(t<1)"


@pytest.fixture(scope="module", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POLYDG_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


def path_of(name):
    return shared(f"cells/published/{name}.cellml")


@cache
def loaded(name):
    return read_cellml(path_of(name), {"time": 0} if name == LI else {})[0]


@cache
def reference(name, amplitude=60.0):
    """Times and potentials, with a current of this amplitude in the first ms."""
    import myokit.formats.python
    from myokit.lib import guess

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = myokit.formats.importer("cellml").model(str(path_of(name)))
    place = guess.membrane_potential(model).index()
    guess.stimulus_current(model).set_rhs(0)
    writer = myokit.formats.python.PythonExpressionWriter()
    writer.set_lhs_function(lambda lhs: "dv"[not lhs.is_derivative()] + "_" + lhs.var().qname().replace(".", "_"))
    lines = [", ".join(writer.ex(myokit.Name(state)) for state in model.states()) + " = y.tolist()"]
    for equation in (equation for group in model.solvable_order().values() for equation in group):
        text = "t" if equation.lhs.var() is model.time() else writer.ex(equation.rhs)
        lines.append(f"{writer.ex(equation.lhs)} = {text}")
    lines.append("rates = [" + ", ".join(writer.ex(state.lhs()) for state in model.states()) + "]")
    scope = {"math": math}
    exec("\n    ".join(["def f(t, y, applied):", *lines, f"rates[{place}] += applied", "return rates"]), scope)
    y, times, potentials = model.initial_values(True), [], []
    for span, applied in (((0, 1), amplitude), ((1, STOPS[name]), 0.0)):
        found = solve_ivp(scope["f"], span, y, "LSODA", args=(applied,), rtol=1e-9, atol=1e-12, max_step=0.25)
        assert found.success
        y, times, potentials = found.y[:, -1], [*times, *found.t], [*potentials, *found.y[place]]
    return np.array(times), np.array(potentials)


def distance(name, times, u):
    """The largest difference in mV after the upstroke, which is over at t = 2 in all of them."""
    exact = np.interp(times, *reference(name))
    assert exact[times < 2].max() > 10 and exact[-1] < -70
    found = abs(u - exact)[times > 2].max()
    print(f"{name}: {found:.3f} mV")
    return found


def patch(name, source, stop, **time):
    tissue = dg.Monodomain(cell=loaded(name), chi=1, cm=1, diffusion=0.1, source=source)
    span, output = dg.Time(loaded(name).suggested_timestep, stop, **time), dg.Output(probes={"a": [0.3, 0.6]})
    solution = dg.solve(tissue, dg.box([1, 1]), time=span, output=output)
    assert not [notice for notice in solution.summary["notices"] if "may be wrong" in notice]
    return list(solution.traces.values())[:2]


@pytest.mark.parametrize("name", [GRANDI, BONDARENKO])
def test_a_beat_at_the_suggested_step(name):
    assert loaded(name).suggested_timestep == 0.01
    trace = simulate(loaded(name), STOPS[name], 0.01, lambda t: 60.0 * (t < 1))
    assert distance(name, trace.times, trace.potential) < 1


@pytest.mark.parametrize("stop", [5, pytest.param(STOPS[GRANDI], marks=pytest.mark.verify)])
def test_grandi_tissue_stays_at_rest(stop):
    times, u = patch(GRANDI, 0, stop)
    assert u == pytest.approx(np.interp(times, *reference(GRANDI, 0.0)), abs=1e-3)
    assert np.ptp(u) < 1


def test_a_front_in_bondarenko_tissue_survives_its_calcium_release():
    def far_end(step):
        tissue = dg.Monodomain(cell=loaded(BONDARENKO), diffusion=0.133, source="70*(t<2)*(x<1.5)")
        strip, output = dg.box([4, 1], upper=[2.7, 0.4]), dg.Output(probes={"a": [2.5, 0.1]})
        probe = dg.solve(tissue, strip, degree=2, time=dg.Time(step, 8), output=output).summary["probes"]["a"]
        return probe["value"], probe["activation"]

    assert far_end(0.01) == pytest.approx(far_end(0.0025), abs=0.1)


def test_li_is_refused_for_its_caffeine_protocol():
    cause = r"beyond the stimulus, cell\.i_Stim: see calcium_fluxes\.J_leak, calcium_fluxes\.J_rel\. .*time=0"
    with pytest.raises(InputError, match=cause):
        read_cellml(path_of(LI), {})


@pytest.mark.verify
@pytest.mark.parametrize("name", STOPS)
def test_one_cell(name, tmp_path):
    words = ["--source", SOURCE, "--stoptime", STOPS[name], "--timestep", loaded(name).suggested_timestep]
    assert main(["cell", *map(str, [path_of(name), *words, "--out", tmp_path, *["time=0"] * (name == LI)])]) == 0
    assert distance(name, *np.loadtxt(tmp_path / "trace.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T) < 1


@pytest.mark.verify
@pytest.mark.parametrize("name", STOPS)
def test_uniform_patch(name):
    assert distance(name, *patch(name, SOURCE, STOPS[name])) < 1


@pytest.mark.verify
@pytest.mark.parametrize("scheme", ["bdf2", "bdf3", "strang"])
def test_other_schemes(scheme):
    assert distance(BONDARENKO, *patch(BONDARENKO, SOURCE, STOPS[BONDARENKO], scheme=scheme)) < 1
