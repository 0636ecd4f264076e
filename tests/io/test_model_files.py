"""CellML imports, Myokit files, and the ways in which a file may state its potential."""

import math

import numpy as np
import pytest

from polydg_mpi.cli.main import main
from polydg_mpi.equations.tissue.cells.cellml import ModelFile, read_cellml
from polydg_mpi.errors import InputError
from tests.support import shared, summary


@pytest.fixture(scope="module", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POLYDG_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.mark.parametrize(
    ("folder", "line", "value"),
    [
        ("cellml-exponential-overshoot", "TIMESTEP 0.02", -50),
        ("cellml-imports", "TIMESTEP 0.01", -20 - 60 / math.e),
        ("cellml-potential-refused", "TIMESTEP 0.01", 0.93935),
        ("cellml-potential-refused", "CELL all scaled.cellml", 13.935),
        ("cellml-state-clipped", "TIMESTEP 0.01", 19.99996),
        ("cellml-stiff-blow-up", "TIMESTEP 0.01", -55),
        ("mmt-refused", "TIMESTEP 0.01", -20 - 60 / math.e),
    ],
)
def test_reported_cases(tmp_path, folder, line, value):
    assert main(["run", str(shared(f"faults/files/{folder}/case.input")), "--set", line, "--out", str(tmp_path)]) == 0
    assert summary(tmp_path)["probes"]["a"]["value"] == pytest.approx(value, rel=5e-5)


def test_reported_use_of_time():
    with pytest.raises(InputError, match=r"beyond the stimulus, membrane\.i_Stim: see membrane\.g\."):
        read_cellml(shared("faults/files/cellml-stimulus-message/cell.cellml"), {})


def document(path, version, *parts):
    space = f"http://www.cellml.org/cellml/{version}#"
    names = f'xmlns="{space}" xmlns:cellml="{space}" xmlns:xlink="http://www.w3.org/1999/xlink"'
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'<model name="m" {names}>{"".join(parts)}</model>')
    return path


def imported(href, *wanted):
    parts = [f'<{kind} name="{name}" {kind}_ref="{source}"/>' for kind, name, source in wanted]
    return f'<import xlink:href="{href}">{"".join(parts)}</import>'


def units(name, base, prefix="milli"):
    return f'<units name="{name}"><unit units="{base}" prefix="{prefix}"/></units>'


def component(name, variables, equation=""):
    math_ml = f'<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><eq/>{equation}</apply></math>'
    return f'<component name="{name}">{"".join(variables)}{math_ml * bool(equation)}</component>'


def library(folder, version):
    """V' = (E₁ + E₂ − V)/τ. Each E is an import of one component, whose child holds −0.01 V in units named `mV`."""
    new = version == "2.0"

    def variable(name, unit, value=None, **ways):
        faces = 'interface="public_and_private"' if new else " ".join(f'{k}_interface="{v}"' for k, v in ways.items())
        return f'<variable name="{name}" units="{unit}" {faces} ' + f'initial_value="{value}"' * bool(value) + "/>"

    def connection(first, second, one, other):
        ends, pair = f'component_1="{first}" component_2="{second}"', f'variable_1="{one}" variable_2="{other}"'
        opening = f"<connection {ends}>" if new else f"<connection><map_components {ends}/>"
        return f"{opening}<map_variables {pair}/></connection>"

    family = '<component_ref component="outer"><component_ref component="membrane"/></component_ref>'
    group = f'<group><relationship_ref relationship="encapsulation"/>{family}</group>'
    document(folder / "lib/the units.xml", version if new else "1.0", units("a", "second"), units("b", "volt", "0"))
    document(
        folder / "lib/parts.cellml",
        version,
        imported("the%20units.xml", ("units", "mV", "b"), ("units", "unused", "a")),
        component("outer", [variable("E", "mV", public="out", private="in")]),
        component("membrane", [variable("E", "mV", "-0.01", public="out")]),
        component("stranger", [variable("x", "undefined")]),
        f"<encapsulation>{family}</encapsulation>" if new else group,
        connection("outer", "membrane", "E", "E"),
    )
    rate = "<apply><diff/><bvar><ci>t</ci></bvar><ci>V</ci></apply><apply><divide/><apply><minus/>"
    rate += '<apply><plus/><ci>E1</ci><ci>E2</ci></apply><ci>V</ci></apply><cn cellml:units="ms">2</cn></apply>'
    inputs = [variable(name, "mV", public="in") for name in ("E1", "E2")]
    return document(
        folder / "cell.cellml",
        version,
        imported("lib/parts.cellml", ("component", "one", "outer"), ("component", "two", "outer")),
        imported("lib/the units.xml", ("units", "ms", "a")),
        units("mV", "volt"),
        component("membrane", [variable("t", "ms"), variable("V", "mV", "-80"), *inputs], rate),
        connection("membrane", "one", "E1", "E"),
        connection("membrane", "two", "E2", "E"),
    )


def potential_rate(model, u):
    return -model.current(np.array([u]), model.initial_states[:, None]).item()


@pytest.mark.parametrize("version", ["1.1", "2.0"])
def test_nested_imports_of_components_and_units(tmp_path, version):
    model, _ = read_cellml(library(tmp_path, version), {})
    assert list(model.parameters.values()) == [-0.01, -0.01]
    assert potential_rate(model, -80) == pytest.approx(30)


@pytest.mark.parametrize(
    ("href", "name", "message"),
    [
        ("absent.cellml", "a", r"line 1: the import 'absent\.cellml' is missing"),
        (".", "a", "is missing"),
        ("cell.cellml", "a", r"cycle, cell\.cellml → cell\.cellml"),
        ("back.cellml", "a", r"cycle, cell\.cellml → back\.cellml → cell\.cellml"),
        ("units.cellml", "z", r"units\.cellml has no units 'z' to import as 'ms'. It has: a"),
        ("new.cellml", "a", "mix CellML 2.0 with 1.x"),
        ("broken.cellml", "a", r"broken\.cellml: cannot read CellML"),
        ("file:units.cellml", "a", "is a URL, and only local files are opened"),
        ("scheme://", "a", "is a URL"),
    ],
)
def test_imports_that_cannot_be_followed(tmp_path, href, name, message):
    document(tmp_path / "units.cellml", "1.1", units("a", "second"))
    document(tmp_path / "new.cellml", "2.0", units("a", "second"))
    document(tmp_path / "back.cellml", "1.1", imported("cell.cellml"))
    (tmp_path / "broken.cellml").write_text("<model")
    with pytest.raises(InputError, match=message):
        ModelFile(document(tmp_path / "cell.cellml", "1.1", imported(href, ("units", "ms", name))))


def test_only_internal_entities_are_read(tmp_path):
    path = library(tmp_path, "1.1")
    text = path.read_text().replace(">2</cn>", ">&tau;</cn>")
    path.write_text(f'<!DOCTYPE model [<!ENTITY tau "4">]>{text}')
    assert potential_rate(read_cellml(path, {})[0], -80) == pytest.approx(15)
    (tmp_path / "tau.txt").write_text("4")
    path.write_text(f'<!DOCTYPE model [<!ENTITY tau SYSTEM "{tmp_path}/tau.txt">]>{text}')
    with pytest.raises(InputError, match="external entity tau is not read"):
        ModelFile(path)


def mmt(folder, initial, *equations, name="cell.mmt", tail=""):
    starts = [f"c.{state} = {value}" for state, value in initial.items()]
    text = "\r\n".join(["\ufeff# é", "[[model]]", *starts, "[c]", "t = 0 in [ms] bind time", *equations, tail])
    (folder / name).write_bytes(text.encode())
    return folder / name


@pytest.mark.parametrize("name", ["cell.mmt", "cell.txt"])
def test_a_myokit_file_is_not_paced_and_its_script_is_not_run(tmp_path, name):
    tail = f"[[protocol]]\n1 0 2 1000 0\n[[script]]\nopen({str(tmp_path / 'ran')!r}, 'w')\n"
    inputs = "p = 1 bind pace", "d = 7 bind diffusion_current", "E = -20"
    path = mmt(tmp_path, {"V": "4 * c.E"}, "dot(V) = E - V + 50*p - d in [mV]", *inputs, name=name, tail=tail)
    model, notices = read_cellml(path, {"E": -10})
    assert (model.parameters, model.initial_potential, potential_rate(model, -80)) == ({"E": -10}, -40, 70)
    assert "c.p, is switched off" in notices[0] and not (tmp_path / "ran").exists()


@pytest.mark.parametrize("text", ["", "[[model]]\n[c]\nx = = 1", "[[script]]\nprint(1)", "[[model]]\n[c]\nx = y", "\0"])
def test_a_bad_myokit_file(tmp_path, text):
    (tmp_path / "bad.mmt").write_text(text)
    with pytest.raises(InputError, match=r"bad\.mmt: cannot read Myokit: "):
        ModelFile(tmp_path / "bad.mmt")


def test_time_is_held_only_when_it_is_given(tmp_path, capsys):
    path = mmt(tmp_path, {"V": -80}, "dot(V) = T * exp(-t) - 80 - V in [mV]", "T = 3")
    with pytest.raises(InputError, match=r"see c\.V\. .* give t=0"):
        read_cellml(path, {"T": 2})
    assert main(["cell", str(path), "t=1", "--stoptime", "20", "--out", str(tmp_path)]) == 0
    assert f"ending at {3 / math.e - 80:.6g}" in capsys.readouterr().out


def test_a_potential_that_is_linear_in_a_state_follows_its_parameters(tmp_path):
    path = mmt(tmp_path, {"q": 0.25}, "V = rest + q / C in [V]", "rest = -0.08", "C = 10", "dot(q) = -q")
    model, _ = read_cellml(path, {"C": 5})
    assert (model.state_names, model.initial_potential) == ((), pytest.approx(-30))
    assert potential_rate(model, -50) == pytest.approx(-30)


def test_a_potential_that_is_a_sum_of_charges_gets_a_rate(tmp_path):
    rates = "dot(a) = -(V + 80)", "dot(b) = -b"
    model, notices = read_cellml(mmt(tmp_path, {"a": -40, "b": 3}, "V = 2*a + b^2 in [mV]", *rates), {})
    assert (model.initial_potential, potential_rate(model, -70)) == (-71, -20 - 18)
    assert "c.V becomes a state" in notices[0]


@pytest.mark.parametrize(
    ("initial", "equations", "start", "notice"),
    [
        ({"v": 0.2, "u": 0.1}, ["dot(u) = -u", "dot(v) = u - v"], 0.1, "c.u has no unit"),
        ({"u": 0.1, "V": -80}, ["dot(V) = -80 - V", "dot(u) = -u"], -80, "c.V has no unit"),
        ({"x": 0.3}, ["dot(x) = -x"], 0.3, "c.x is taken for the membrane potential"),
        ({"x": 0.3}, ["dot(x) = -x", "V = x^3 in [mV]"], 0.3, "u is the state c.x, since c.V is not linear in it"),
    ],
)
def test_potentials_without_a_unit(tmp_path, initial, equations, start, notice):
    model, notices = read_cellml(mmt(tmp_path, initial, *equations), {})
    assert model.initial_potential == start and notice in notices[0]
    assert model.units.endswith("mV") == (start == -80)


def test_no_potential_is_guessed_among_equals(tmp_path):
    with pytest.raises(InputError, match="no variable is recognisable as the membrane potential"):
        ModelFile(mmt(tmp_path, {"x": 0, "y": 0}, "dot(x) = y", "dot(y) = -x"))
