"""Repeated doses, lags and periodic steady states, against closed forms and long runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import probint_jax as pj
from probint_jax.backend.jaxprs.staging import equations_in, stage
from tests.stepping.test_stops import WAYS, infused
from tests.support import approx, cases, central_difference, decay

TS = np.array([0.5, 4, 7.25, 12, 13, 23.5, 30, 40])


def levels(doses, rate=0.2, ts=TS, field=decay, y0=0.0, **options):
    problem = pj.Problem(field, y0, (0, 40), rate, doses=doses)
    return pj.solve(problem, **{"noise": None, "save_at": ts, **options}).ys


def superposed(times, amount, duration, rate, xp=np):
    since = TS[:, None] - times[None]
    if duration is None:
        return (amount * (since >= 0) * xp.exp(-rate * xp.maximum(since, 0))).sum(1)
    return infused(since, 0, duration, amount, rate, xp).sum(1)


@pytest.mark.parametrize("way", cases(WAYS, ["tolerance"]))
def test_repeats_go_on_to_their_count_or_to_the_end(way):
    doses = [pj.Dose(0, 100, every=8), pj.Dose(1, 30, every=5, count=3, duration=7, lag=0.5)]
    right = superposed(np.arange(0.0, 41, 8), 100, None, 0.2)
    right += superposed(np.array([1.5, 6.5, 11.5]), 30, 7, 0.2)
    np.testing.assert_allclose(levels(doses, **WAYS[way])[0], right, rtol=1e-5)


def test_each_member_has_its_own_regimen():
    every, count = np.array([6.0, 12, 9]), np.array([2, 40, 3])
    dose = pj.Dose(1, 10, every=pj.PerMember(every), count=pj.PerMember(count))
    right = [
        superposed(1 + x * np.arange(n), 10, None, 0.2) for x, n in zip(every, count, strict=True)
    ]
    np.testing.assert_allclose(levels(dose), right, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("way", "duration", "lag"),
    [("tolerance", 3, 11), ("mesh", None, 0), ("mesh", None, 12), ("stiff", 30, 0)],
)
def test_a_steady_dose_replaces_the_state_as_if_given_for_ever(way, duration, lag):
    steady = pj.Dose(6, 100, every=12, steady=True, duration=duration or 0, lag=lag)
    right = superposed(6 + lag + 12.0 * np.arange(-400, 4), 100, duration, 0.02)
    right = np.where(TS < 6, 7 * np.exp(-0.02 * TS), right)
    np.testing.assert_allclose(levels(steady, 0.02, y0=7.0, **WAYS[way])[0], right, rtol=1e-5)


@pytest.mark.thorough
def test_the_trough_of_a_steady_dose_is_the_steady_one():
    dose = pj.Dose(0, 100, every=12, steady=True, after_save=True)
    rates = np.array([1e-4, 0.1, 3])
    found = levels(dose, pj.PerMember(rates), [0, 12, 36])
    np.testing.assert_allclose(found, np.tile(100 / np.expm1(12 * rates), (3, 1)).T, 1e-5, 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("is_infusion", [False, True])
def test_derivatives_in_the_lag_amount_interval_and_rate(is_infusion):
    def solved(x):
        dose = pj.Dose(
            0, x[1], every=x[2], count=9, steady=True, lag=x[0], duration=x[4] if is_infusion else 0
        )
        return levels(dose, x[3], rtol=1e-9, method=pj.Tsit5())[0] @ np.cos(TS)

    def exact(x):
        times = x[0] + x[2] * jnp.arange(-200, 9)
        return superposed(times, x[1], x[4] if is_infusion else None, x[3], jnp) @ np.cos(TS)

    x = np.array([1.3, 50, 8.2, 0.11, 7.6])
    np.testing.assert_allclose(jax.grad(solved)(x), jax.grad(exact)(x), rtol=1e-5, atol=1e-9)


@pytest.mark.thorough
def test_the_second_derivative_of_a_steady_state():
    def trough(rate):
        dose = pj.Dose(0, 1, every=5, count=1, steady=True)
        return levels(dose, rate, [5], method=pj.Tsit5())[0, 0]

    found, right = (
        jax.jacfwd(jax.jacfwd(f))(0.1) for f in (trough, lambda x: 1 / jnp.expm1(5 * x))
    )
    np.testing.assert_allclose(found, right, rtol=1e-5)


def saturable(t, y, p):
    return [-p[0] * y[0], p[0] * y[0] - p[1] * y[1] / (p[2] + y[1])]


@pytest.mark.thorough
def test_saturable_elimination_agrees_with_a_long_run():
    def long_run(x):
        y, tight = np.zeros(2), {"args": (x,), "method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
        for _ in range(250):
            y = solve_ivp(saturable, (0, 12), y + np.array([x[3], 0]), **tight).y[:, -1]
        return solve_ivp(saturable, (0, 5), y + np.array([x[3], 0]), **tight).y[1, -1]

    def solved(x):
        dose = pj.Dose(0, [x[3], 0], every=12, steady=True)
        return levels(dose, x, [29], saturable, [0.0, 0.0], rtol=1e-8, method=pj.Tsit5())[0, 0, 1]

    x = np.array([1.0, 10, 40, 90])
    value, gradient = jax.value_and_grad(solved)(x)
    np.testing.assert_allclose(value, long_run(x), rtol=1e-7)
    np.testing.assert_allclose(gradient, central_difference(long_run, x, 1e-4), rtol=1e-5)


def binding(t, y, _):
    flow = 0.3 * y[0] * y[1] - 0.5 * y[2]
    return [-0.2 * y[0] - flow, -flow, flow]


@pytest.mark.thorough
def test_rounding_keeps_no_conserved_amount_from_settling():
    totals = np.geomspace(0.01, 100, 200)
    starts, dose = np.outer(totals, [0, 1, 0]), pj.Dose(0, [5, 0, 0], every=4, steady=True)
    problem = pj.Problem(binding, pj.PerMember(starts), (0, 4), doses=dose)
    for rtol in 1e-6, 1e-11:
        ys = pj.solve(problem, noise=None, method=pj.Tsit5(), rtol=rtol, save_at=[0, 4]).ys
        assert ys[:, 0] == approx(ys[:, 1], rel=1e-5)
        assert ys[:, 0, 1:].sum(1) == approx(totals, rel=1e-6)


@pytest.mark.thorough
def test_a_conserved_amount_keeps_its_value_and_its_derivative():
    def solved(receptors, steady):
        dose = pj.Dose(0, [5, 0, 0], every=4, steady=steady)
        problem = pj.Problem(binding, [0.0, receptors, 0], (0, 402), doses=dose)
        end = 2 if steady else 402
        return pj.solve(problem, noise=None, method=pj.Tsit5(), rtol=1e-9, save_at=[end]).ys[0, 0]

    found, right = (jax.jvp(lambda x, s=s: solved(x, s), (3.0,), (1.0,)) for s in (True, False))
    np.testing.assert_allclose(found, right, rtol=1e-6, atol=1e-7)


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize(
    "field",
    [
        lambda t, y, _: -2 * y / (1 + y),
        lambda t, y, _: 0.01 * y,
        lambda t, y, _: -(0.1 + 0.05 * jnp.cos(2 * np.pi * t / 24)) * y,
    ],
    ids=["overdosed", "unstable", "daily rhythm"],
)
@pytest.mark.thorough
def test_it_says_where_there_is_no_steady_state(field):
    with pytest.warns(pj.SolverWarning) as caught:
        found = levels(pj.Dose(6, 100, every=12, steady=True), field=field, method=pj.DOP853())
    assert "no stable periodic state in 1 of 1" in str(caught[0].message)
    np.testing.assert_array_equal(np.isnan(found[0]), TS > 6)


def test_the_program_does_not_grow_with_the_doses():
    def operations(count):
        def last(x):
            return levels(
                pj.Dose(0, x, every=40 / count, count=count, lag=x / 100), method=pj.Tsit5()
            )

        return len(list(equations_in(stage(last, 1.0)[0])))

    assert operations(1000) == operations(10)


@pytest.mark.thorough
def test_a_traced_time_too_early_for_its_repeats_is_flagged():
    def status(time):
        problem = pj.Problem(decay, 0.0, (0, 40), 0.2, doses=pj.Dose(time, 1, every=8))
        return pj.solve(problem, noise=None, dt=1.0, save_at=[40]).status[0]

    assert jax.vmap(status)(np.array([-7.0, -30])).tolist() == [0, pj.Status.INVALID_INPUT]


@pytest.mark.parametrize(
    ("doses", "message"),
    [
        (lambda: pj.Dose(0, 1, steady=True), "Give `every`"),
        (lambda: pj.Dose(0, 1, count=3), "Give `every`"),
        (lambda: pj.Dose(0, 1, every=0), "positive"),
        (lambda: pj.Dose(0, 1, every=1, count=1.5), "whole number"),
        (lambda: pj.Dose(0, 1, every=1, count=pj.PerMember([2, 0])), "at least 1"),
        (lambda: pj.Dose(0, 1, lag=-1), "at least 0"),
        (lambda: pj.Dose(0, 1, every=1e-9), "the limit is"),
        (lambda: [pj.Dose(t, 1, every=24, steady=True) for t in (0, 12)], "still repeating"),
    ],
)
def test_a_regimen_that_makes_no_sense_is_refused(doses, message):
    with pytest.raises(ValueError, match=message):
        levels(doses())


def test_a_traced_interval_needs_a_count():
    with pytest.raises(ValueError, match="Give `count`"):
        jax.jit(lambda x: levels(pj.Dose(0, 1, every=x)))(8.0)


def test_a_steady_dose_holds_a_covariate_and_leaves_totals_alone():
    def field(t, y, clearance):
        return [-clearance(t) * y[0], y[0], y[1]]

    clearance = pj.Forcing([0, 55, 96], [0.1, 0.06, 0.04], kind="step")
    dose = pj.Dose(60, [100.0, 0, 0], every=12, steady=True, count=1)
    problem = pj.Problem(field, [0.0, 2, 0], (0, 72), clearance, doses=dose)
    found = pj.solve(problem, noise=None, save_at=[72]).ys[0, 0, :2]
    np.testing.assert_allclose(found, [100 / np.expm1(0.72), 2 + 100 / 0.06], rtol=1e-6)
