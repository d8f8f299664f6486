"""Slides along switches, against Filippov's solutions in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from tests.stepping.test_switches import end
from tests.support import approx, cases


def thermostat(t, y, level):
    return jnp.where(y < level, 3, 0) - 0.1 * y


def test_states_slide_along_their_switches():
    problem = pj.Problem(thermostat, [10.0, 12.0], (0, 100), np.array([20.0, 18]))
    ensemble = pj.solve(problem, key=0, save_at=[3, 100])
    right = [30 - np.array([20, 18]) * np.exp(-0.3), [20, 18]]
    np.testing.assert_allclose(ensemble.mean(), right, rtol=1e-7)
    assert ensemble.steps.max() < 30


def test_a_slide_ends_on_either_side_when_the_weather_turns():
    def field(t, y, gains):
        return thermostat(t, y, 20) + jnp.where(t > 50, gains, 0)

    found = end(field, [10.0, 10.0], 60, np.array([-2.0, 3.0]))
    np.testing.assert_allclose(found, [10 + 10 / np.e, 30 - 10 / np.e], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [pj.Tsit5(), pj.Rosenbrock(), pj.RK4()])
def test_slides_have_their_derivatives(method):
    def last(levels):
        return end(thermostat, [10.0, 12.0], 100, levels, method=method)

    np.testing.assert_allclose(jax.jacrev(last)(np.array([20.0, 18])), np.eye(2), atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_hundreds_of_rooms_keep_their_levels(dtype):
    levels = np.linspace(15, 25, 300).astype(dtype)
    np.testing.assert_allclose(end(thermostat, 0 * levels, 100, levels), levels, rtol=1e-5)


@pytest.mark.thorough
def test_a_thermostat_holds_its_cell_of_a_long_stiff_rod():
    def field(t, y, _):
        flow = 1e4 * jnp.diff(y, prepend=y[0], append=0.0)
        return jnp.diff(flow).at[0].add(jnp.where(y[0] < 20, 3e3, 0))

    found = end(field, np.zeros(2000), 1e4)
    np.testing.assert_allclose(found, 20 * (1 - np.arange(2000) / 2000), atol=1e-4)


SIGNS = {
    "sign": jnp.sign,
    "two tests": lambda v: jnp.select([v > 0, v < 0], [1.0, -1.0], 0.0),
    "difference": lambda v: jnp.where(v > 0, 1, 0) - (v <= 0),
}


@pytest.mark.parametrize("method", [None, pj.Rosenbrock()])
@pytest.mark.parametrize("name", SIGNS)
@pytest.mark.first_case_is_quick
def test_a_block_sticks_until_the_pull_exceeds_the_friction(name, method):
    ts = np.array([1, 3, 5.0])
    problem = pj.Problem(lambda t, v, _: t**2 / 16 - SIGNS[name](v), 0.5, (0, 5))
    ys = pj.solve(problem, noise=None, save_at=ts, method=method).ys[0]
    np.testing.assert_allclose(ys, [0, 0, 61 / 48 - 1], atol=1e-6)


@pytest.mark.parametrize("mass", cases([1.0, 50.0], [1.0]))
def test_stacked_blocks_stick_to_each_other_and_to_the_floor(mass):
    """The upper one is pulled ever harder. Both rest until it exceeds the floor's friction of 1."""

    def field(t, v, _):
        between, floor = 2 * jnp.sign(v[0] - v[1]), jnp.sign(v[1])
        return [(t / 10 - between) / mass, between - floor]

    found = pj.solve(pj.Problem(field, [0.1 / mass, 0.2], (0, 12)), noise=None, save_at=[9, 12])
    np.testing.assert_allclose(found.ys[0], np.array([[0, 0], [0.2, 0.2]]) / (1 + mass), atol=1e-7)


@pytest.mark.thorough
def test_the_share_of_time_on_each_side_is_counted_and_a_surface_may_move():
    def field(t, y, _):
        level = jnp.where(t < 50, 20, 15)
        return [jnp.maximum(thermostat(t, y[0], level), -9), 1.0 * (y[0] < level)]

    problem = {"doses": pj.Dose(25.0, [0, 1.0])}
    right = 1 + 50 * 2 / 3 + (50 - 10 * np.log(4 / 3)) / 2
    assert end(field, [20.0, 0], 100, problem=problem) == approx([15, right], rel=1e-6)


@pytest.mark.thorough
def test_a_slide_between_the_two_largest_ends_when_a_third_joins():
    problem = pj.Problem(lambda t, y, _: -1.0 * (np.arange(3) == y.argmax()), [1.0, 2, 3], (0, 9))
    with pytest.warns(pj.SolverWarning, match="cannot be followed"):
        ensemble = pj.solve(problem, noise=None, save_at=[2, 9])
    assert ensemble.ys[0, 0] == approx([1, 1.5, 1.5]) and ensemble.failed_at[0] == approx(3)


@pytest.mark.thorough
def test_a_slide_without_one_blend_names_its_cause():
    """On both surfaces at once, the share of time in which both tests hold could be anything."""

    def field(t, y, _):
        return [*thermostat(t, y[:2], np.array([20, 18])), 1.0 * ((y[0] < 20) & (y[1] > 18))]

    with pytest.warns(pj.SolverWarning, match="cannot be followed. Smooth that switch"):
        ensemble = pj.solve(pj.Problem(field, [10.0, 12.0, 0], (0, 100)), noise=None)
    assert ensemble.status[0] == pj.Status.CHATTER
    assert ensemble.failed_at[0] == approx(10 * np.log(2), rel=1e-5)
