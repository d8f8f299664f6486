"""Derivatives meet the tolerance where the state's own error says nothing of theirs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import probint_jax as pj
from tests.support import approx

TIMES = np.array([3.0, 50, 100])


def tanks(t, y, p):
    """Two leaky tanks with a pipe between them, one supply for both, and a tide in the first."""
    pipe, leak, supply, tide, frequency = p
    flow = pipe * (y[1] - y[0])
    return [
        flow - leak * y[0] + supply + tide * jnp.sin(frequency * t),
        supply - flow - leak * y[1],
    ]


def exact_slopes(pipe, leak, frequency):
    """In the first level, the supply and the tide, from the exponential of the linear system."""
    matrix = np.zeros((5, 5))
    matrix[:2] = [[-pipe - leak, pipe, 1, 1, 0], [pipe, -pipe - leak, 1, 0, 0]]
    matrix[3, 4], matrix[4, 3] = frequency, -frequency
    return np.array([expm(matrix * t)[:2, [0, 2, 4]] for t in TIMES])


@functools.cache
def slopes(mode, which, method):
    def levels(x, fixed):
        first, supply, tide = (x if i == which else fixed[i] for i in range(3))
        args = fixed[4], fixed[5], supply, tide, fixed[6]
        problem = pj.Problem(tanks, jnp.stack([first, fixed[3]]), (0, 100), args)
        return pj.solve(problem, method=method, noise=None, save_at=TIMES).ys[0]

    return jax.jit(lambda fixed: mode(levels)(fixed[which], fixed))


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize(
    ("start", "mode", "method"),
    [
        ("zero amplitude", jax.jacfwd, pj.DOP853()),
        ("symmetric", jax.jacrev, pj.Tsit5()),
        ("at rest", jax.jacfwd, None),
    ],
)
def test_gradients_match_closed_forms(start, mode, method):
    which, rng = ["symmetric", "at rest", "zero amplitude"].index(start), np.random.default_rng(0)
    for _ in range(20):
        pipe, leak, frequency = 10 ** rng.uniform([-1, -2, -1], [1.5, 0.5, 1])
        level = 10 ** rng.uniform(-12, 12)
        supply = 0 if start == "symmetric" else leak * level
        found = slopes(mode, which, method)(
            np.array([level, supply, 0, level, pipe, leak, frequency])
        )
        right = exact_slopes(pipe, leak, frequency)[..., which]
        assert abs(found - right).max() < 1e-4 * max(abs(right).max(), start == "symmetric")


def turnover(supply, rate=2.0, **options):
    problem = pj.Problem(lambda t, y, s: s - rate * y, 10 / rate, (0, 168), supply)
    return pj.solve(problem, save_at=[168], noise=None, **options)


@pytest.mark.thorough
def test_a_derivative_that_is_stiff_at_rest_gets_the_stiff_method():
    found, change = jax.jvp(lambda s: turnover(s, 2048.0), (10.0,), (1.0,))
    assert found.stiff.all() and found.steps < 200 and change.ys[0, 0] == approx(1 / 2048)


@pytest.mark.thorough
def test_a_second_derivative_is_controlled_where_the_first_vanishes():
    def level(x):
        return turnover(10 + x**2, method=pj.Tsit5()).ys[0, 0]

    assert jax.jit(jax.jacfwd(jax.jacfwd(level)))(0.0) == approx(1, rel=1e-4)


@pytest.mark.thorough
def test_a_dose_of_zero_and_a_reset_of_zero_have_their_slopes():
    def level(x):
        kick = pj.Event(lambda t, y, _: y[1] - 60, reset=lambda t, y, _: y.at[0].add(x[1]))
        dose = pj.Dose(30, jnp.array([x[0], 0]))
        problem = pj.Problem(
            lambda t, y, _: [2 - 2 * y[0], 1], [1, 0], (0, 100), doses=dose, events=kick
        )
        return pj.solve(problem, method=pj.Tsit5(), noise=None, save_at=[33, 62]).ys[0, :, 0].sum()

    assert jax.jit(jax.grad(level))(np.zeros(2)) == approx(np.exp([-6, -4]), rel=1e-4)


def test_an_order_that_an_event_cannot_give_is_refused():
    def time(rate):
        half = pj.Event(lambda t, y, _: y - 0.5)
        problem = pj.Problem(lambda t, y, k: -k * y, 1.0, (0, 2), rate, events=half)
        return pj.solve(problem, method=pj.Tsit5(), noise=None).event_times[0][0, 0]

    with pytest.raises(NotImplementedError, match="up to order 3"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(jax.jacfwd(jax.jacfwd(time)))), 1.0)
