import numpy as np
import pytest

from polydg_mpi.cli.main import main
from polydg_mpi.equations.tissue.cells import cell_model
from polydg_mpi.equations.tissue.cells.cellml import import_myokit, load_cellml
from polydg_mpi.equations.tissue.cells.single_cell import find_spikes, simulate
from polydg_mpi.errors import InputError
from polydg_mpi.io.case import read_case
from polydg_mpi.monitor import Monitor
from tests.support import polydg, shared

myokit = import_myokit()
pytestmark = pytest.mark.filterwarnings("ignore:.*is switched off")

# In volts and seconds, with a stimulus of its own and a 0/0 at −40 mV.
SMALL = """
[[model]]
name: small
membrane.V = -0.08
channel.n = 0.3
channel.c = 2

[engine]
time = 0 [s] in [s] bind time

[membrane]
dot(V) = -(channel.I + i_stim) in [V]
i_stim = if(engine.time < 0.001 [s], -50 [V/s], 0 [V/s]) in [V/s]

[channel]
use membrane.V as V
g = 300 [1/s] in [1/s]
I = g * n^2 * (V + 0.09 [V]) in [V/s]
x = (V + 0.04 [V]) / 0.01 [V] in [1]
dot(n) = 100 [1/s] * x / (1 - exp(-x)) * (1 - n) - 200 [1/s] * n in [1]
dot(c) = if(V > 0 [V], -5 [1/mM/s], 1 [1/mM/s]) * c * c in [mM]
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("POLYDG_CACHE", str(tmp_path / "cache"))


def exported(folder, text):
    import myokit.formats

    myokit.formats.exporter("cellml").model(str(folder / "small.cellml"), myokit.parse_model(text))
    return folder / "small.cellml"


def ten_tusscher_file(**parameters):
    return load_cellml(shared("cells/ten_tusscher_model_2006_IK1Ko_epi_units.cellml"), **parameters)


def test_units_stimulus_parameters_and_poles(tmp_path):
    model = load_cellml(exported(tmp_path, SMALL), g=500)
    u, start = np.array([-80.0, -40.0, 20.0]), dict(zip(model.state_names, model.initial_states))
    current, rates = model.rates(u, np.repeat(model.initial_states[:, None], 3, axis=1))
    rates, opening = dict(zip(model.state_names, rates)), np.array([-4 / (1 - np.exp(4)), 1, 6 / (1 - np.exp(-6))])
    assert (model.initial_potential, start, model.parameters) == (-80, {"n": 0.3, "c": 2}, {"g": 500})
    assert dict(zip(model.state_names, model.stiff)) == {"n": True, "c": False}
    assert current == pytest.approx(0.5 * 0.3**2 * (u + 90))
    assert rates["n"] == pytest.approx(0.1 * opening * 0.7 - 0.2 * 0.3, rel=1e-5)
    assert rates["c"] == pytest.approx([0.004, 0.004, -0.02])


@pytest.mark.parametrize("changed", [False, True])
def test_built_in_ten_tusscher_has_the_rates_of_the_file(changed):
    random, defaults = np.random.default_rng(0), cell_model("ten-tusscher").parameters
    parameters = {name: value * random.uniform(0.5, 1.5) for name, value in defaults.items()} if changed else {}
    ours, theirs = cell_model("ten-tusscher", **parameters), ten_tusscher_file(**parameters)
    order = [theirs.state_names.index(name) for name in ours.state_names]
    assert theirs.initial_potential == ours.initial_potential
    np.testing.assert_equal(theirs.initial_states[order], ours.initial_states)

    u = np.append(random.uniform(-120, 80, 3000), [15, -40, -40 - 1e-9])
    states = ours.initial_states[:, None] * random.uniform(0.5, 2, (len(order), len(u)))
    gates = ours.bounds[:, 1] == 1
    states[gates] = random.random((gates.sum(), len(u)))
    current, rates = theirs.rates(u, states[np.argsort(order)])
    for name, found, expected in zip(["u", *order], np.vstack(ours.rates(u, states)), [current, *rates[order]]):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4 * np.median(abs(expected)), err_msg=str(name))


def test_beat_of_the_ten_tusscher_file():
    trace = simulate(ten_tusscher_file(), 320, 0.01, lambda t: 52 * (t < 1))
    (spike,) = find_spikes(trace.times, trace.potential, 0.0)
    assert spike.activation == pytest.approx(0.9199, rel=5e-3)
    assert spike.apd90 == pytest.approx(290.83, abs=0.1)


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "no such CellML file"), (b"", "cannot read"), (b"<model", "cannot read"), (b"<a/>", "cannot read")],
)
def test_unreadable_file(tmp_path, content, message):
    if content is not None:
        (tmp_path / "bad.cellml").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.cellml: .*{message}"):
        load_cellml(tmp_path / "bad.cellml")


def test_unknown_parameter_and_dependence_on_time(tmp_path):
    with pytest.raises(InputError, match=r"small\.cellml: .*no parameter 'h'. Its parameters are: g"):
        load_cellml(exported(tmp_path, SMALL), h=1)
    with pytest.raises(InputError, match=r"\w+.time beyond the stimulus, membrane\.i_stim: see channel\.c\."):
        load_cellml(exported(tmp_path, SMALL.replace("* c * c", "* c * c * engine.time / 1 [s]")))


def test_a_home_that_cannot_be_written_is_no_obstacle(tmp_path):
    (tmp_path / "file").touch()
    places = {name: str(tmp_path / name) for name in ("POLYDG_CACHE", "MPLCONFIGDIR")}
    arguments = exported(tmp_path, SMALL), "--stoptime", "1"
    polydg("cell", *arguments, cwd=tmp_path, env=places | {"HOME": str(tmp_path / "file/home")})
    assert (tmp_path / "cell/trace.csv").exists()


PUMP = """
[[model]]
membrane.V = -60

[engine]
time = 0 [ms] in [ms] bind time

[membrane]
dot(V) = -i_pump in [mV]
i_pump = 20 [A/F] * exp(-engine.time / 1 [ms]) in [A/F]
"""


def test_a_current_that_varies_in_time_is_not_taken_for_the_stimulus(tmp_path):
    with pytest.raises(InputError, match=r"no stimulus current is recognisable: see membrane\.i_pump"):
        load_cellml(exported(tmp_path, PUMP))


@pytest.mark.parametrize(
    ("name", "note"), [("I_Stimulus", ""), ("i_app", ""), ("i_pump", "    oxmeta: membrane_stimulus_current\n")]
)
def test_a_case_names_the_stimulus_that_is_switched_off(tmp_path, name, note):
    exported(tmp_path, PUMP.replace("i_pump", name) + note)
    (tmp_path / "m.mesh").touch()
    (tmp_path / "a.input").write_text("GRIDFILE m\nPROBLEM monodomain\nCELL all small\nTIMESTEP 1\nSTOPTIME 2\n")
    read_case(tmp_path / "a.input", monitor=(monitor := Monitor()))
    assert [notice.partition("stimulus, ")[2] for notice in monitor.notices] == [f"membrane.{name}, is switched off"]


def test_a_program_and_the_command_name_the_stimulus_once(tmp_path, capsys):
    path, message = exported(tmp_path, SMALL), "membrane.i_stim, is switched off"
    with pytest.warns(UserWarning, match=message) as caught:
        load_cellml(path)
    assert [warning.filename for warning in caught] == [__file__]
    assert main(["cell", str(path), "g=200", "--stoptime", "1", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().err.count(message) == 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_extreme_parameters_give_a_model_or_one_error(tmp_path):
    path = exported(tmp_path, SMALL.replace("200 [1/s] * n", "200 [1/s] * exp(g * 1 [s]) * n"))
    assert load_cellml(path, g=1e4).parameters == {"g": 1e4}
    with pytest.raises(InputError, match=r"small\.cellml: .*g = 1e\+308 is too large"):
        load_cellml(path, g=1e308)


@pytest.mark.parametrize("value", ["300 [1/s] / 0", "300 [1/s] * sqrt(-1)"])
def test_a_constant_that_is_no_number_is_named(tmp_path, value):
    with pytest.raises(InputError, match=r"small\.cellml: channel\.g is not a number"):
        load_cellml(exported(tmp_path, SMALL.replace("300 [1/s]", value)))
