import numpy as np
import pytest
from matplotlib.image import imread

from polydg_mpi.cli.main import main


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_forced_neuron(tmp_path, capsys):
    source = ["--source", "9/(1 + exp(sin(t)))"]
    words = ["cell", "barreto-cressman", "u=-50", *source, "k_bath=2*4", "--stoptime", "1.6d1", "--out", str(tmp_path)]
    assert main(words) == 0
    assert "3 spikes" in capsys.readouterr().out
    assert table(tmp_path / "spikes.csv")["peak_time"] == pytest.approx([0.7821, 7.8391, 15.2631], rel=1e-3)
    trace = table(tmp_path / "trace.csv")
    assert trace.dtype.names == ("time", "u", "s", "k", "c", "h", "n", "m")
    assert (trace["u"][0], trace["k"][0], trace["time"][-1]) == (-50, 7.8, 16)
    assert imread(tmp_path / "trace.png").std() > 0


def test_initial_state_capacitance_and_default_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["cell", "fhn", "k=0", "eps=0", "w=3", "--cm", "2", "--source", "1", "--timestep", "0.1"]) == 0
    assert "no spike" in capsys.readouterr().out
    trace = table(tmp_path / "cell" / "trace.csv")
    assert trace["u"] == pytest.approx((1 - 3 / 2) * np.linspace(0, 1, 11))


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("hodgkin", 2, "no cell model 'hodgkin'"),
        ("absent.cellml", 2, "absent.cellml: "),
        ("fhn k", 2, "'k' is not name=value"),
        ("fhn z=1", 2, "k, a, eps, gamma, u, w"),
        ("fhn k=1 K=2", 2, "k is given twice"),
        ("fhn k=0,5", 2, "comma"),
        ("cubic rest=1e308", 2, "rest = 1e+308 is too large"),
        ("barreto-cressman c=1e308", 2, "c = 1e+308 is too large"),
        ("fhn --stoptime 1e308 --timestep 1e308", 2, "--stoptime = 1e+308 is too large"),
        ("fhn --source 1e308", 3, "blew up"),
        ("fhn --source x", 2, "--source: "),
        ("fhn --source log(t-2)", 2, "source is not finite"),
        ("fhn --stoptime 0", 2, "stop time is 0"),
        ("ten-tusscher m=2", 2, "m cannot start at 2"),
        ("ten-tusscher --cm 1", 2, "--cm has no effect"),
        ("barreto-cressman instant_m=1 m=0.1", 2, "no state 'm'"),
        ("barreto-cressman u=-50 --timestep 1", 3, "blew up"),
    ],
)
def test_bad_input(tmp_path, capsys, words, status, message):
    assert main(["cell", *words.split(), "--out", str(tmp_path)]) == status
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
