"""The default `atol`: floors that follow each component, whatever its units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

import probint_jax as pj
from tests.support import approx

# From SciPy's LSODA, with an `atol` of 1e-35 for the radical.
DELAY = 1.67551e-3


def ignition(last):
    def field(t, y, _):
        fuel, radical, heat = y
        made = fuel * (1e4 * jnp.exp(-40_000 / heat) + 1e11 * jnp.exp(-15_000 / heat) * radical)
        return [-made, made - 1e3 * radical, 1.5e6 * radical]

    hot = pj.Event(lambda t, y, _: y[2] - 1400, stop=True)
    return pj.Problem(field, [1.0, 0, 1000], (0, last), events=hot)


def test_the_band_of_an_ignition_holds_its_delay():
    for last in 0.003, 0.1, 1000.0:
        times = pj.solve(ignition(last), save_at=[last], key=0).event_times[0][:, 0]
        assert times.mean() == approx(DELAY, rel=1e-5)
    loose = pj.solve(ignition(0.1), rtol=1e-3, save_at=[0.1], key=0).event_times[0][:, 0]
    assert np.quantile(loose, 0.025) < DELAY < np.quantile(loose, 0.975)


def rebound(rate, positive=False):
    """A year's therapy pushes an infection down by 16 decades, or by 48."""

    def field(t, v, rates):
        return jnp.where(t < 365, -rates[0], rates[1]) * v - 0.5 * v**2

    return pj.Problem(field, 1.0, (0, 600), (rate, 0.5), positive=positive)


def after_rebound(rate, t):
    lowest = (1 + 0.5 / rate) * jnp.exp(365 * rate) - 0.5 / rate
    return 1 / (1 + (lowest - 1) * jnp.exp(-0.5 * (t - 365)))


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize(
    ("method", "positive"), [(pj.Tsit5(), False), (pj.Rosenbrock(), True), (pj.DOP853(), True)]
)
def test_a_component_comes_back_from_a_trough_on_time(method, positive):
    rates, ts = np.array([0.01, 0.1, 0.3]), np.arange(366.0, 600)
    found = pj.solve(rebound(pj.PerMember(rates), positive), method=method, noise=None, save_at=ts)
    assert abs(found.ys - after_rebound(rates[:, None], ts[None])).max() < 1e-4


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_second_pass_has_the_right_derivatives(mode):
    rates, ts = np.array([0.01, 0.1]), np.array([380.0, 440])

    def total(rates):
        problem = rebound(pj.PerMember(rates))
        return pj.solve(problem, method=pj.Tsit5(), noise=None, save_at=ts).ys.sum()

    right = jax.grad(lambda x: after_rebound(x[:, None], ts[None]).sum())(rates)
    assert jax.jit(mode(total))(rates) == approx(right, rel=1e-4)


@pytest.mark.thorough
def test_an_oscillation_that_dies_away_and_returns_keeps_its_phase():
    def field(t, y, _):
        growth = (t - 60) / 40
        return [growth * y[0] + y[1], growth * y[1] - y[0]]

    end = pj.solve(pj.Problem(field, [1.0, 0], (0, 120)), noise=None).ys[0, -1]
    assert end == approx([np.cos(120), -np.sin(120)], abs=1e-4)


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize("method", [pj.DOP853(), pj.Rosenbrock(), pj.Tsit5(), pj.Radau5()])
def test_a_chain_that_starts_from_zero_is_right_and_quick(method):
    problem = pj.Problem(lambda t, y, _: jnp.pad(y[:-1], (1, 0)) - y, np.eye(40)[0], (0, 60))
    found, fixed = (pj.solve(problem, method=method, noise=None, atol=x) for x in (None, 1e-9))
    right = poisson.pmf(np.arange(40)[None], np.asarray(found.ts)[:, None])
    assert (abs(found.ys[0] - right).max(0) < 1e-4 * right.max(0)).all()
    assert found.steps < 2 * fixed.steps


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize("method", [pj.DOP853(), pj.Rosenbrock()])
def test_a_component_that_is_only_rounding_costs_few_steps(method):
    def field(t, y, _):
        return [
            -0.3 * y[0],
            -0.3 * y[1],
            0.1 * y[0] - y[1] * 0.3,
            jnp.sin(t) ** 2 + jnp.cos(t) ** 2 - 1,
        ]

    problem = pj.Problem(field, [3.0, 1, 0, 0], (0, 20))
    found, fixed = (pj.solve(problem, method=method, noise=None, atol=x) for x in (None, 1e-9))
    assert found.ok.all() and abs(found.ys[..., 2:]).max() < 1e-13
    assert found.steps < fixed.steps + 60


@pytest.mark.thorough
def test_a_start_of_high_order_with_nothing_beside_it_is_followed():
    problem = pj.Problem(lambda t, y, _: t**12 * jnp.cos(t**13), 0.0, (0, 1.4))
    found = pj.solve(problem, noise=None)
    assert abs(found.ys[0] - np.sin(found.ts**13) / 13).max() < 1e-5


@pytest.mark.thorough
def test_a_mesh_follows_small_units_and_troughs():
    small = pj.Problem(lambda t, y, _: [-3 * y[0], 3 * y[0] - y[1]], [2e-12, 0], (0, 5))
    end = pj.solve(small, noise=None, mesh=pj.adapt_mesh(small)).ys[0, -1, 1]
    assert end == approx(3e-12 * (np.exp(-5) - np.exp(-15)), rel=1e-4, abs=0)
    dip = pj.Problem(lambda t, y, _: (t - 10) * y, 1.0, (0, 20))
    assert pj.solve(dip, noise=None, mesh=pj.adapt_mesh(dip)).ys[0, -1] == approx(1, rel=1e-3)
