"""Saves that are read from a step's interpolant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import probint_jax as pj
from probint_jax.backend.xla.settings import PLAIN_XLA
from tests.support import cases, decay

DENSE = {type(x).__name__: x for x in (pj.DOP853(), pj.Rosenbrock(), pj.Tsit5(), pj.Radau5())}


def forced(t, y, rate):
    """From y(0) = 0 its solution is sin t."""
    return rate * (jnp.sin(t) - y) + jnp.cos(t)


@pytest.mark.parametrize("name", cases(DENSE, quick=["DOP853"]))
def test_saves_change_neither_the_steps_nor_each_other(name):
    def solved(ts):
        problem = pj.Problem(forced, 0.0, (0, 20), 2.0)
        return pj.solve(problem, method=DENSE[name], key=0, members=3, rtol=1e-4, save_at=ts)

    ts = np.random.default_rng(0).uniform(0, 20, 3000)
    many, few, end = solved([20, *ts, ts[0]]), solved([20, *ts[:3]]), solved([20])
    assert many.steps.tolist() == few.steps.tolist() == end.steps.tolist()
    np.testing.assert_allclose(many.ys[:, :4], few.ys, rtol=1e-9)
    np.testing.assert_allclose(many.ys[:, :1], end.ys, rtol=1e-9)
    np.testing.assert_array_equal(many.ys[:, 1], many.ys[:, -1])
    np.testing.assert_allclose(many.mean(), np.sin(many.ts), atol=1e-3)


def test_a_save_costs_no_value_of_the_field():
    calls = []

    def counted(y):
        calls.append(None)
        return -y

    def field(t, y, _):
        return jax.pure_callback(counted, y, y, vmap_method="broadcast_all")

    def cost(saves):
        calls.clear()
        options = {"method": pj.Tsit5(), "noise": None, "save_at": np.linspace(0.1, 4.9, saves)}
        ensemble = pj.solve(pj.Problem(field, 1.0, (0, 5)), **options)
        np.testing.assert_allclose(ensemble.ys[0], np.exp(-ensemble.ts), rtol=1e-5)
        return len(calls)

    assert 50 < cost(500) == cost(2)


@pytest.mark.parametrize("name", cases(["Rosenbrock", "Radau5"], quick=["Rosenbrock"]))
def test_a_stiff_component_that_follows_a_slow_one_is_right_inside_the_steps(name):
    """The end of a step of any length is right here, so only the interpolant limits it."""
    problem = pj.Problem(forced, 0.0, (0, 40), 1e8)
    ensemble = pj.solve(problem, method=DENSE[name], noise=None, rtol=1e-7, atol=1e-7)
    assert abs(ensemble.ys[0] - np.sin(ensemble.ts)).max() < 4e-7


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["DOP853", "Tsit5"])
def test_steps_at_the_limit_of_stability_are_right_inside(name):
    matrix, ts = 20 * (np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)), np.linspace(0, 10, 401)
    problem = pj.Problem(lambda t, y, _: matrix @ (y - 1), np.eye(6)[0] + 1, (0, 10))
    ys = pj.solve(problem, method=DENSE[name], noise=None, rtol=1e-7, atol=0, save_at=ts).ys[0]
    assert abs(ys - 1 - np.array([expm(matrix * t)[0] for t in ts])).max() < 4e-7


def test_the_band_inside_a_step_is_the_interpolants_error():
    """The ends of these steps are exact, so all of the error and of the band lies inside them."""
    problem = pj.Problem(forced, 0.0, (0, 40), 1e10)
    options = {"method": pj.Rosenbrock(), "rtol": 1e-3, "atol": 1e-3, "key": 0, "members": 200}
    ensemble = pj.solve(problem, **options)
    error = pj.solve(problem, noise=pj.LocalError(0.0), **options).ys[0] - np.sin(ensemble.ts)
    low, high = ensemble.quantile([0.025, 0.975]) - np.sin(ensemble.ts)[None]
    assert abs(error).max() > 1e-4 and np.mean((low <= 0) & (high >= 0)) > 0.9
    assert 1 < np.linalg.norm(ensemble.std()) / np.linalg.norm(error) < 2.5


@pytest.mark.parametrize("modes", ["r", "ff", "rr", "frf"])
@pytest.mark.thorough
def test_derivatives_in_many_unsorted_save_times_a_step(modes):
    ts, weights = np.array([2, 0.31, 0, 0.3, 0.3, 1.7, 0.32, 2]), np.arange(1.0, 9)

    def total(solution, x):
        return weights @ solution(x[0], ts * x[1] + x[2] * weights * (ts > 0) * (ts < 2), 2 * x[1])

    def solved(rate, ts, end):
        options = {"method": pj.DOP853(), "noise": None, "rtol": 1e-10, "save_at": ts}
        return pj.solve(pj.Problem(decay, 1.0, (0, end), rate), **options).ys[0]

    def derivative(solution):
        def function(x):
            return total(solution, x)

        for mode in modes:
            function = {"f": jax.jacfwd, "r": jax.jacrev}[mode](function)
        return jax.jit(function)(np.array([0.8, 1, 0]))

    exact = derivative(lambda rate, ts, _: jnp.exp(-rate * ts))
    np.testing.assert_allclose(derivative(solved), exact, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("is_plain", cases(["0", "1"], quick=["0"]))
def test_saves_around_resets_doses_and_troughs(is_plain, monkeypatch):
    monkeypatch.setenv(PLAIN_XLA, is_plain)
    refill = pj.Event(lambda t, y, k: y - 0.5, reset=lambda t, y, k: 1.0, direction=-1)
    doses = [pj.Dose(3.0, 1.0), pj.Dose(3.0, 2.0, after_save=True), pj.Dose(4.0, 1.0)]
    rates, ts = np.array([0.5, 1.0]), np.arange(401) / 100
    problem = pj.Problem(decay, 1.0, (0, 4), pj.PerMember(rates), events=refill, doses=doses)
    ensemble = pj.solve(problem, method=pj.DOP853(), key=0, save_at=ts)
    for rate, ys in zip(rates, ensemble.ys, strict=True):
        early = np.exp(-(rate * ts % np.log(2)))
        late = (early[300] + 3) * np.exp(-rate * (ts - 3))
        exact = np.where(ts <= 3, early, late) + (ts == 3) + (ts == 4)
        np.testing.assert_allclose(ys, exact, rtol=1e-5)


@pytest.mark.thorough
def test_plain_jax_reads_the_many_saves_of_a_step_as_the_kernel_does(monkeypatch):
    def loss(rate):
        problem = pj.Problem(forced, 0.0, (0, 3), pj.PerMember(rate * np.array([1, 1e3, 1e6])))
        ys = pj.solve(problem, method=pj.Rosenbrock(), key=0, rtol=1e-3, atol=1e-3).ys
        return jnp.sin(ys).sum(), ys

    found = []
    for is_plain in "01":
        monkeypatch.setenv(PLAIN_XLA, is_plain)
        found.append((loss(1.0)[1], *jax.grad(loss, has_aux=True)(1.0)))
    for in_kernel, plain in zip(*found, strict=True):
        np.testing.assert_allclose(in_kernel, plain, rtol=1e-6, atol=1e-9)


@pytest.mark.thorough
def test_a_member_that_changes_method_spoils_no_gradient_through_of():
    """The explicit method leaves its saves unmade, and a square root is steep at zero."""

    def total(scale):
        problem = pj.Problem(
            lambda t, y, a: a[0] * (2 - y), 1.0, (0, 1), (pj.PerMember([1.0, 1e7]), scale)
        )
        options = {"noise": None, "save_at": [0.5, 1], "of": lambda t, y, a: jnp.sqrt(a[1] * y)}
        return pj.solve(problem, **options).ys.sum()

    exact = np.sqrt([2 - np.exp(-0.5), 2 - np.exp(-1), 2, 2]).sum() / 2
    np.testing.assert_allclose(jax.grad(total)(1.0), exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("spoiled", "message"),
    [
        (lambda flow: flow._replace(dense=None), "`Forgetful` claims dense output"),
        (lambda flow: flow._replace(dense=flow.dense.at), "must be a `DenseOutput`"),
        (lambda flow: flow._replace(errors=()), "gave no estimate"),
        (lambda flow: flow.y, "must return a `Flow`"),
    ],
)
def test_a_method_must_give_what_it_declares(spoiled, message):
    class Forgetful(pj.Tsit5):
        def step(self, system, t, y, dt):
            return spoiled(super().step(system, t, y, dt))

    with pytest.raises(TypeError, match=message):
        pj.solve(pj.Problem(decay, 1.0, (0, 1)), method=Forgetful(), key=0)


@pytest.mark.thorough
def test_an_interpolant_serves_a_method_that_declares_no_estimate():
    class Modest(pj.Tsit5):
        estimate_power = None

    path = pj.solve(pj.Problem(decay, 1.0, (0, 1)), method=Modest(), noise=None)
    np.testing.assert_allclose(path.ys[0], np.exp(-path.ts), rtol=1e-6)
