"""SBML's delays, delayed events, priorities and algebraic rules, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from libsbml import parseL3Formula as math

import probint_jax as pj
from probint_jax.model.events import next_to_fire
from tests.formats.models import model_file
from tests.support import approx


def read(folder, parameters, delays=(), priorities=(), algebraic=(), persistent=True, **parts):
    def edit(model):
        for event, delay in zip(model.getListOfEvents(), delays, strict=False):
            event.createDelay().setMath(math(delay))
            event.getTrigger().setPersistent(persistent)
        for event, priority in zip(model.getListOfEvents(), priorities, strict=False):
            event.createPriority().setMath(math(priority))
        for rule in algebraic:
            model.createAlgebraicRule().setMath(math(rule))
        for parameter in model.getListOfParameters():
            parameter.setConstant(parameter.getId() == "k")

    return pj.read_sbml(model_file(folder / "m.xml", None, parameters, edit=edit, **parts))


def values(model, names, times, given=None):
    problem = model.problem((0, times[-1]), given)
    return pj.solve(problem, of=model.output(names), save_at=times, noise=None).ys[0]


def test_a_delay_is_read_by_rates_and_outputs(tmp_path):
    parts = {"rates": {"y": "-late"}, "rules": {"late": "delay(y, k)"}}
    model = read(tmp_path, {"y": 1, "late": 0, "k": 1}, **parts)
    expected = [[0.5, 1], [-0.5, 0], [-1 / 6, -0.5]]
    np.testing.assert_allclose(values(model, ["y", "late"], [0.5, 2, 3]), expected, atol=1e-6)


def test_the_history_is_from_before_the_first_events(tmp_path):
    parts = {"rates": {"y": "delay(x, 1)"}, "events": [("true", {"x": "5"})]}
    assert values(read(tmp_path, {"x": 1, "y": 0}, **parts), "y", [3]) == approx(11)


# The trigger turns true at 1, 2, 3 and so on, for half a unit of time.
TICKS = {"events": [("time > 0.9 && sin(2 * pi * time) > 0", {"x": "time"})]}


def test_delayed_firings_wait_side_by_side_and_have_derivatives(tmp_path):
    model = read(tmp_path, {"x": 0, "y": 0, "k": 2.25}, ["k"], rates={"y": "x"}, **TICKS)
    np.testing.assert_allclose(values(model, "x", [3, 3.5, 4.5, 6])[:, 0], [0, 1, 2, 3], atol=1e-8)
    assert jax.jacfwd(lambda k: values(model, "y", [6], {"k": k}))(2.25) == approx(-3)
    with pytest.warns(pj.SolverWarning, match="still waiting"):
        full = pj.solve(model.problem((0, 12), {"k": 8.5}), noise=None)
    assert full.status[0] == pj.Status.QUEUE_FULL


def test_an_event_that_is_not_persistent_is_cancelled(tmp_path):
    model = read(tmp_path, {"x": 0, "k": 1}, ["k"], persistent=False, **TICKS)
    found = pj.solve(model.problem((0, 2.9), {"k": pj.PerMember([0.4, 0.6])}), noise=None)
    np.testing.assert_allclose(found.ys[:, -1, 0], [2, 0], atol=1e-8)


def test_firings_that_are_due_together_all_happen(tmp_path):
    model = read(tmp_path, {"x": 0}, ["piecewise(2, time < 1.5, 4 - time)"], **TICKS)
    ensemble = pj.solve(model.problem((0, 4.2)), noise=None)
    np.testing.assert_allclose(ensemble.event_times[0][0, :3], [3, 4, 4], atol=1e-8)


@pytest.mark.parametrize("trigger", ["time > 1", "true"])
def test_the_highest_priority_fires_first(tmp_path, trigger):
    events = [(trigger, {"x": "1"}), (trigger, {"x": "2"})]
    model = read(tmp_path, {"x": 0, "k": 0}, priorities=["k", "5"], events=events)
    found = pj.solve(model.problem((0, 2), {"k": pj.PerMember([4, 6])}), noise=None)
    assert found.ys[:, -1, 0].tolist() == [1, 2]


def test_a_tie_favours_no_event():
    pending, priorities = jnp.array([True, False, True, True]), jnp.array([1.0, 9, 1, 0])
    shares = jax.vmap(lambda x: next_to_fire(pending, priorities, x))(jnp.arange(2000)).mean(0)
    np.testing.assert_allclose(shares, [0.5, 0, 0.5, 0], atol=0.04)


def test_an_algebraic_rule_holds_from_the_start_and_after_an_event(tmp_path):
    parts = {"rates": {"y": "0"}, "events": [("z > 1.5", {"y": "30"})]}
    model = read(tmp_path, {"y": 10, "z": 0, "k": 1}, algebraic=["z^3 + k * z - y"], **parts)
    np.testing.assert_allclose(model.problem((0, 1)).y0, [30, 3])
    assert values(model, "z", [1], {"y": 2}) == approx(1)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"rates": {"y": "delay(delay(y, 1), 1)"}}, "another delay"),
        ({"rates": {"y": "1", "z": "delay(rateOf(y), 1)"}}, "`rateOf`"),
        ({"rates": {"y": "1"}, "algebraic": ["y - k"]}, "overdetermined"),
    ],
)
def test_what_has_no_clear_meaning_is_refused(tmp_path, parts, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, {"y": 1, "z": 0, "k": 1}, **parts)
