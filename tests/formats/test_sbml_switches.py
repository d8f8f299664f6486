"""The switches of SBML models. `stored/mesh.json` holds what `on_a_mesh` gave with 3e12032."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import probint_jax as pj
from tests.formats.models import model_file
from tests.support import approx, cases, shared_file

# Each is an input, and any events.
SWITCHED = {
    "window": ("piecewise(1, time > s && 2 * time <= 5 * s, 0)", ()),
    "floor": ("piecewise(1, time - floor(time / s) * s <= 0.3, 0)", ()),
    "remainder": ("piecewise(1, rem(time, s) < 0.4, 0)", ()),
    "quotient": ("quotient(time - 1.1, s) + ceil(time / 1.3)", ()),
    "curve": ("piecewise(1, sin(2 * time) > s, 0)", ()),
    "trigger": ("0", [("time >= s", {"y": "y + 1"}), ("time == 2.1", {"y": "2 * y"})]),
    "state": ("piecewise(1, y < 1.2 && time > s, 0)", ()),
}


def model_of(folder, rates, parameters=None, events=()):
    values = {"y": 0, **(parameters or {})}
    return pj.read_sbml(model_file(folder / "m.xml", None, values, rates=rates, events=events))


def on_a_mesh(folder, name):
    signal, events = SWITCHED[name]
    model = model_of(folder, {"y": f"{signal} + cos(3 * y)"}, {"s": 0.7}, events)
    options = {"dt": 0.25, "key": 7, "members": 2, "save_at": [1.4, 3], "noise": pj.LocalError(3.0)}
    problems = (model.problem((0, 3), x) for x in ({}, {"s": pj.PerMember([0.6, 0.83])}))
    return [np.asarray(pj.solve(x, of=model.output("y"), **options).ys) for x in problems]


@pytest.mark.filterwarnings("ignore::probint_jax.SolverWarning")
@pytest.mark.thorough
@pytest.mark.parametrize("name", ["window", "trigger", "state"])
def test_a_mesh_lands_where_the_release_did(name, tmp_path):
    stored = json.loads((Path(__file__).parent / "stored" / "mesh.json").read_text())
    np.testing.assert_allclose(on_a_mesh(tmp_path, name), stored[name], rtol=1e-9)


@pytest.mark.parametrize("name", cases(["curve", "floor", "remainder", "quotient"], ["curve"]))
def test_a_mesh_keeps_its_order_at_switches_in_time(name, tmp_path):
    model = model_of(tmp_path, {"y": f"{SWITCHED[name][0]} + cos(3 * y)"}, {"s": 0.7})
    right, coarse, fine = (
        pj.solve(model.problem((0, 3)), noise=None, save_at=[3], **x).ys.item()
        for x in ({"rtol": 1e-12}, {"dt": 0.04}, {"dt": 0.01})
    )
    assert abs(fine - right) < abs(coarse - right) / 100 < 1e-6


SWAP = [("go > 0.5", {"a": "b"}), ("go > 0.5", {"b": "a"})]
RIVAL = "go > 0.5", {"go": "0", "a": "a + 1"}
CLAMP = "y > 1", {"k": "0", "y": "1", "a": "a + 1"}
COUNTING = [("go == 0 && a < 9 && time >= s", {"go": "1", "a": "a + 1"}), ("go == 1", {"go": "0"})]
# Each is some events, whether they persist, and the last values of a and b, from 1 and 2.
CASCADES = {
    "swap": ([("time >= s", {"go": "1"}), *SWAP], True, [2, 1]),
    "rivals": ([("time >= s", {"go": "1"}), RIVAL, RIVAL], False, [2, 2]),
    "persistent rivals": ([("time >= s", {"go": "1"}), RIVAL, RIVAL], True, [2, 2]),
    "counting": (COUNTING, True, [9, 2]),
    "clamp": ([CLAMP, ("time > 3", {"y": "2"})], True, [3, 2]),
    "still true": ([("y >= 1", {"k": "0", "a": "a + 1"}), ("time > 3", {"k": "1"})], True, [2, 2]),
    "guarded ratio": ([("y > 0 && y * y / y > 1", {"a": "5"})], True, [5, 2]),
}  # fmt: skip


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("name", CASCADES)
@pytest.mark.first_case_is_quick
def test_events_that_set_each_other_off(name, start, tmp_path):
    def edit(model):
        for event in model.getListOfEvents():
            event.getTrigger().setPersistent(CASCADES[name][1])

    values = {"y": 0, "k": 1, "go": 0, "a": 1, "b": 2, "s": start}
    options = {"rates": {"y": "k"}, "events": CASCADES[name][0], "edit": edit}
    model = pj.read_sbml(model_file(tmp_path / "m.xml", None, values, **options))
    found = pj.solve(model.problem((0, 5)), noise=None, of=model.output(["a", "b"]), save_at=[5])
    assert found.ys[0, 0].tolist() == CASCADES[name][2]


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize(
    ("signal", "events", "right"),
    [
        ("piecewise(1, time >= 10 && time - 10 - floor((time - 10) / 24) * 24 <= 0.2, 0)", (), 2),
        ("piecewise(1, rem(time, 24) < 1, 0)", (), 10),
        ("piecewise(1, abs(time - 50) < 0.5, 0)", (), 1),
        ("0", [("rem(time, 24) >= 12", {"y": "y + 1"})], 10),
        ("0", [("time == 77", {"y": "y + 1"})], 1),
    ],
)
@pytest.mark.thorough
def test_no_pulse_is_missed(signal, events, right, tmp_path):
    model = model_of(tmp_path, {"y": signal}, events=events)
    ensemble = pj.solve(model.problem((0, 240)), noise=None, of=model.output("y"))
    assert ensemble.ys[0, -1, 0] == approx(right, rel=1e-9)


@pytest.mark.thorough
def test_a_threshold_on_the_state_has_its_gradient(tmp_path):
    rates = {"x": "-k * x", "y": "piecewise(1, x > c, 0)"}
    model = model_of(tmp_path, rates, {"x": 1, "k": 0.5, "c": 0.3})

    def last(p):
        options = {"of": model.output("y"), "method": pj.DOP853(), "save_at": [10]}
        return pj.solve(model.problem((0, 10), p), noise=None, **options).ys.sum()

    right = {"k": np.log(0.3) / 0.25, "c": -1 / 0.15}
    assert jax.grad(last)({"k": 0.5, "c": 0.3}) == pytest.approx(right, rel=1e-5)


@pytest.mark.thorough
def test_a_paced_heart_cell_beats_ten_times():
    model = pj.read_sbml(shared_file("reference/beeler_reuter.xml"))
    ts, right = np.loadtxt(shared_file("reference/beeler_reuter.csv"), delimiter=",", skiprows=1).T
    ensemble = pj.solve(
        model.problem((0, ts[-1])), key=0, save_at=ts, of=model.output("V_membrane")
    )
    assert abs(ensemble.ys[..., 0] - right).max() < 0.1
