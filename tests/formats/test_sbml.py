import json

import jax
import libsbml
import numpy as np
import pytest

import probint_jax as pj
from benchmarks.studies.sbml_suite import outcome
from probint_jax.cli import main
from tests.formats.models import CONVERSION, model_file
from tests.support import approx, cases, shared_file


@pytest.fixture
def read(tmp_path):
    return lambda **parts: pj.read_sbml(model_file(tmp_path / "model.xml", **parts))


def solved(model, names, ts, amounts=(), **parameters):
    problem, of = model.problem((0, ts[-1]), parameters), model.output(names, amounts)
    return pj.solve(problem, method=pj.Tsit5(), noise=None, rtol=1e-9, save_at=ts, of=of)


def test_a_sweep_with_amounts_concentrations_and_a_flux(read):
    rates = np.array([0.5, 2])
    ensemble = solved(read(**CONVERSION), ["A", "B", "r0"], [1], ["B"], k=pj.PerMember(rates))
    left = np.exp(-rates)
    np.testing.assert_allclose(ensemble.ys[:, 0].T, [left, 2 * (1 - left), 2 * rates * left], 1e-7)
    assert ensemble.names == ("A", "B", "r0")


def test_a_growing_compartment_dilutes_what_is_in_it(read):
    model = read(
        species={"A": 3}, parameters={"slope": 0}, rates={"cell": "1"}, rules={"slope": "rateOf(A)"}
    )
    assert solved(model, ["A", "slope"], [4]).ys[0, 0] == approx([1, -1 / 6])


@pytest.mark.thorough
def test_a_short_pulse_in_time_is_a_jump_with_a_gradient(read):
    pulse = "piecewise(1000, time >= 50 && time - 50 < length, 0)"
    model = read(parameters={"x": 0, "length": 1e-3}, rates={"x": pulse})
    both = jax.value_and_grad(lambda x: solved(model, "x", [100], length=x).ys.sum())(1e-3)
    assert both == approx((1, 1000))


@pytest.mark.thorough
def test_simultaneous_events_use_the_values_before_either(read):
    swap = [("time >= 1", {"a": "b"}), ("2 * time >= 2", {"b": "a"}), ("a > 0", {"c": "7"})]
    ys = solved(read(parameters={"a": 1, "b": 2, "c": 0}, events=swap), ["a", "b", "c"], [0, 2]).ys
    np.testing.assert_array_equal(ys[0], [[1, 2, 7], [2, 1, 7]])


@pytest.mark.thorough
def test_a_model_with_no_state_runs_from_the_command(tmp_path, capsys):
    path = model_file(tmp_path / "model.xml", parameters={"x": 0, "k": 1}, rules={"x": "k * time"})
    assert main(["run", str(path), "--times", "2", "--set", "k=4", "--noise", "none"]) == 0
    assert capsys.readouterr().out.split()[-4:] == ["2", "8", "±", "0"]


def with_function(formula):
    def edit(model):
        function = model.createFunctionDefinition()
        function.setId("f"), function.setMath(libsbml.parseL3Formula(formula))

    return {"parameters": {"x": 1}, "rates": {"x": "f(x)"}, "edit": edit}


REFUSED = {
    "in a circle": {"parameters": {"x": 1, "y": 1}, "rules": {"x": "y", "y": "2 * x"}},
    "uses 'ghost'": {"parameters": {"x": 1}, "rates": {"x": "ghost"}},
    "assigns to 'ghost'": {"rates": {"ghost": "1"}},
    "calling itself": with_function("lambda(a, f(a) + 1)"),
    "nested over 200": {"parameters": {"x": 1}, "rates": {"x": "sin(" * 250 + "x" + ")" * 250}},
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_supported_is_named(read, message):
    with pytest.raises(ValueError, match=message):
        read(**REFUSED[message])


@pytest.mark.parametrize(
    "change,message",
    [
        (lambda x: x[:300], "not well-formed"),
        (lambda x: x.replace("<sbml", '<!DOCTYPE a [<!ENTITY b "c">]><sbml'), "entities"),
        (
            lambda x: x.replace("<sbml", '<sbml xmlns:c="/sbml/level3/version1/fbc/version1"'),
            "fbc",
        ),
    ],
)
def test_a_malformed_file_is_refused(tmp_path, change, message):
    path = model_file(tmp_path / "model.xml", **CONVERSION)
    path.write_text(change(path.read_text()))
    with pytest.raises(ValueError, match=message):
        pj.read_sbml(path)


def test_a_wrong_name_gets_the_nearest(read):
    with pytest.raises(ValueError, match=r"no symbol 'bak'.*'back'"):
        read(**CONVERSION).problem((0, 1), {"bak": 1.0})


@pytest.mark.parametrize("place", cases(range(5, 329, 27), [5]))
def test_a_sample_of_the_sbml_test_suite(place):
    folder = shared_file("reference/sbml")
    name, case = list(json.loads((folder / "cases.json").read_text()).items())[place]
    assert outcome(folder / f"{name}.xml")[0] == (
        "passed" if case["required"] or "comp" in case["tags"] else "refused"
    )


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["01140", "01160", "01180", "01360", "01380"])
def test_the_composed_cases_of_the_sbml_test_suite(name):
    assert outcome(shared_file(f"reference/sbml/{name}.xml"))[0] == "passed"


def test_a_flat_model_past_the_limit_of_elements_is_refused(tmp_path):
    text = model_file(tmp_path / "m.xml", parameters={"k": 1}).read_text()
    many = "".join(f'<parameter id="p{i}" value="1" constant="true"/>' for i in range(200_000))
    (tmp_path / "m.xml").write_text(text.replace("<listOfParameters>", f"<listOfParameters>{many}"))
    with pytest.raises(ValueError, match="over 200,000 elements"):
        pj.read_sbml(tmp_path / "m.xml")
