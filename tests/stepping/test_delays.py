"""Delay equations, against closed forms and published values."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import probint_jax as pj
from probint_jax.stepping.past.history import OPEN, History, Piece
from tests.support import approx

thorough = pytest.mark.thorough


def lagging(t, y, rate, past):
    return -rate * past[0]


def after_a_jump(t, delay, rate=1.0):
    """The solution that is 0 before the start, and 1 there."""
    terms = (
        jnp.maximum(t - k * delay, 0) ** k * (-rate) ** k / math.gamma(k + 1) for k in range(1, 40)
    )
    return (t >= 0) + sum(terms)


def after_a_kink(t, delay, rate=1.0):
    return after_a_jump(t + delay, delay, rate)


def test_the_ring_keeps_the_last_pieces_and_finds_their_breaks():
    history = History.first(jnp.zeros(()), jnp.zeros(1), 8, 2)
    for t in jnp.arange(10.0):
        history = history.with_break(t, jnp.int32(1 if t == 7 else 99))
        history = history.with_piece(Piece(t, t, 1.0, jnp.array([[t**2], [1.0]])), True)
    early, late = history.window_at(jnp.array(5.5)), history.window_at(jnp.array(7.0))
    assert history.oldest == 4 and early.high.time == late.low.time == 7 and late.high.piece == OPEN
    assert [history.value(7.25, x)[0] for x in (early, late)] == [37.25, 49.25]


def test_each_member_has_its_own_delay_however_short():
    delays, ts = np.array([1.0, 0.3, 0.03, 0.0]), np.linspace(0, 5, 11)
    problem = pj.Problem(lagging, 1.0, (0, 5), 1.0, delays=pj.PerMember(delays))
    found = pj.solve(problem, save_at=ts, key=0)
    assert_allclose(found.ys, after_a_kink(ts, delays[:, None]), atol=2e-6)
    assert found.steps.max() < 40


@pytest.mark.parametrize(
    ("field", "y0", "span", "delay", "history", "right"),
    [
        (
            lambda t, y, _, past: past[0],
            1.0,
            (2, 5.5),
            lambda t, y, _: t - y,
            lambda t, _: 0.5,
            4.241412295056518,
        ),
        pytest.param(
            lambda t, y, _, past: 1 - past[0],
            np.log(0.1),
            (0.1, 10),
            lambda t, y, _: t - jnp.exp(1 - 1 / t),
            lambda t, _: jnp.log(t),
            np.log(10),
            marks=thorough,
        ),
        (
            lambda t, y, _, past: 2 * (past[0] < 0) - 1 - y,
            1.0,
            (0, 2 * np.log(66)),
            lambda t, y, _: t / 2,
            None,
            1 / 66 - 1,
        ),
    ],
    ids=["in the state", "vanishing", "with a switch"],
)
def test_delays_that_vary(field, y0, span, delay, history, right):
    problem = pj.Problem(field, y0, span, delays=delay, history=history)
    assert_allclose(pj.solve(problem, save_at=span[1:], key=0).mean(), [right], 3e-6)


@thorough
def test_stiff_steps_may_be_far_longer_than_the_delay():
    def field(t, y, _, past):
        flows = 0.04 * y[0] - 1e4 * past[0][1] * y[2], 3e7 * y[1] ** 2
        return [-flows[0], flows[0] - flows[1], flows[1]]

    found = pj.solve(pj.Problem(field, [1, 0, 0], (0, 1e10), delays=0.01), save_at=[1e10], key=0)
    assert found.ok.all() and found.steps.max() < 500
    assert_allclose(found.mean()[0], [2.083e-7, 8.333e-13, 1], 1e-3)


@pytest.mark.parametrize("way", [jax.jacfwd, pytest.param(jax.jacrev, marks=thorough)])
def test_derivatives_in_the_delay_the_history_and_a_dose(way):
    def solved(x):
        delay, rate, before, time = x
        problem = pj.Problem(
            lambda t, y, p, past: -p[0] * past[0],
            1.0,
            (0, 5),
            (rate, before),
            delays=delay,
            history=lambda t, p: p[1],
            doses=pj.Dose(time, 0.5),
        )
        return pj.solve(problem, noise=None, method=pj.DOP853(), save_at=[5]).ys[0, 0]

    def exact(x):
        delay, rate, before, time = x
        own = (1 - before) * after_a_jump(5, delay, rate) + 0.5 * after_a_jump(
            5 - time, delay, rate
        )
        return own + before * after_a_kink(5, delay, rate)

    derivative = jax.jit(way(solved))
    # In the second the dose comes just as the first jump returns. In the third, steps span delays.
    for x in [0.7, 1, 0.0, 1.1], [0.7, 0.8, 0.3, 0.7], [0.03, 1, 1.0, 2]:
        assert_allclose(derivative(np.array(x)), way(exact)(np.array(x)), atol=1e-5)


@thorough
def test_a_derivative_where_the_delay_follows_the_state():
    def solved(start):
        problem = pj.Problem(
            lambda t, y, _, past: past[0],
            start,
            (2, 4.8),
            delays=lambda t, y, _: t - y,
            history=lambda t, _: 0.5,
        )
        return pj.solve(problem, noise=None, method=pj.DOP853(), save_at=[4.8]).ys[0, 0]

    def exact(start):
        return 2 + 2 * start * jnp.expm1((4.8 - 6 + 2 * start) / 2)

    assert_allclose(jax.jvp(solved, (1.0,), (1.0,)), jax.jvp(exact, (1.0,), (1.0,)), 1e-6)


@pytest.mark.parametrize(
    "method",
    [
        pj.Heun(),
        *(
            pytest.param(x, marks=thorough)
            for x in (
                pj.Euler(),
                pj.RK4(),
                pj.Tsit5(),
                pj.ImplicitEuler(),
                pj.ImplicitMidpoint(),
                pj.Rosenbrock(),
            )
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_mesh_keeps_the_order(method):
    problem = pj.Problem(lambda t, y, _, past: 1.5 * y * (1 - past[0]), 0.5, (0, 6), delays=0.93)
    found = pj.convergence(problem, method=method, dts=0.2 / 2 ** np.arange(5), members=16, key=0)
    assert found.rate == approx(method.order, abs=0.25)


@thorough
def test_a_mesh_may_be_coarser_than_the_delay():
    found = pj.solve(pj.Problem(lagging, 1.0, (0, 5), 1.0, delays=0.03), dt=0.25, key=0)
    error = abs(found.mean() - after_a_kink(found.ts, 0.03))
    assert error.max() < 1e-4 and (error <= 3 * found.std() + 1e-15).mean() > 0.9


@thorough
def test_two_delays_with_an_event_whose_reset_comes_back():
    def field(t, y, _, past):
        return {"a": 1.0, "b": past[0]["a"] + 2 * past[1]["a"]}

    event = pj.Event(lambda t, y, _: y["a"] - 1, reset=lambda t, y, _: y | {"a": 0.0})
    problem = pj.Problem(field, {"a": 0.0, "b": 0.0}, (0, 3.5), delays=[0.3, 1.25], events=event)
    area = lambda t: t // 1 / 2 + (t % 1) ** 2 / 2  # noqa: E731
    found = pj.summarize(problem, save_at=[3.5], members=20, key=0)
    assert_allclose(found.mean()["b"], [area(3.2) + 2 * area(2.25)], 1e-9)


@thorough
def test_a_delay_and_a_rate_are_recovered_together():
    ts = np.linspace(0.5, 8, 16)
    values = after_a_kink(ts, 0.9, 1.2) + 0.01 * np.random.default_rng(0).normal(size=16)
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(lagging, 1.0, (0, 8), p["rate"], delays=p["delay"]),
        {"rate": dist.LogUniform(0.1, 3), "delay": dist.Uniform(0.1, 2)},
        lambda y, p: dist.Normal(y, 0.01),
        pj.Observations(ts, values),
    )
    table = pj.calibrate(inverse, inference=pj.Laplace(), key=0).summary()
    assert (abs(table["mean"] - [1.2, 0.9]) < 3 * table["sd"]).all() and table["sd"].max() < 0.01


@thorough
def test_a_member_stops_where_its_past_is_lost_or_its_delay_is_negative():
    problem = pj.Problem(lagging, 1.0, (0, 5), 1.0, delays=lambda t, y, _: 3 - t)
    with pytest.warns(pj.SolverWarning, match="negative"):
        assert pj.solve(problem, noise=None).status == pj.Status.NEGATIVE_DELAY
    problem = pj.Problem(lagging, 1.0, (0, 5), 1.0, delays=3.0)
    options = {"noise": None, "max_step": 1e-3, "save_at": [5], "method": pj.Tsit5()}
    assert_allclose(pj.solve(problem, **options).mean(), [-2])
    assert jax.jit(lambda: pj.solve(problem, **options).status)() == pj.Status.HISTORY_FULL
    assert_allclose(jax.jit(lambda: pj.solve(problem, max_steps=6000, **options).ys)(), [[-2]])


def test_what_has_no_meaning_with_delays_is_refused():
    def problem(span=(0, 1), y0=1.0, **options):
        return pj.Problem(lagging, y0, span, 1.0, **{"delays": 1.0} | options)

    for call, message in (
        (lambda: problem(delays=-1), "at least 0"),
        (lambda: problem((1, 0)), "forwards"),
        (lambda: problem(doses=pj.Dose(0, 1.0, every=1, steady=True)), "steady dose"),
        (lambda: pj.steady_state(problem()), "long span"),
        (
            lambda: pj.assimilate(
                problem(y0=pj.PerMember([1.0, 2])), pj.Observations([1], [1]), sd=1, key=0
            ),
            "its past",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match=r"field\(t, y, args, past\)"):
        pj.solve(pj.Problem(lambda t, y, _: y, 1.0, (0, 1), delays=1), key=0)
