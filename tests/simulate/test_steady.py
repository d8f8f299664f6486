import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj


def exchange(t, y, rate):
    return jnp.array([-1.0, 1.0]) * (rate * y[0] - y[1])


@pytest.mark.thorough
def test_a_conserved_amount_and_the_gradient_even_from_rest():
    def rest(x):
        rates = pj.PerMember(x[0] * np.array([1, 1e4]))
        return pj.steady_state(pj.Problem(exchange, [x[1], 1.0], (0, 1), rates)).array[:, 0]

    def exact(x):
        return (x[1] + 1) / (1 + x[0] * np.array([1, 1e4]))

    for mode in (lambda f: f), jax.jacrev:
        np.testing.assert_allclose(mode(rest)(jnp.ones(2)), mode(exact)(jnp.ones(2)), rtol=1e-6)


@pytest.mark.thorough
def test_a_slow_member_goes_on_after_a_quick_one_has_come_to_rest():
    def rest(rate):
        return pj.steady_state(pj.Problem(lambda t, y, k: k * (2 - y), 1.0, (0, 1), rate))

    np.testing.assert_allclose(jax.vmap(rest)(np.array([1, 1e-5])), 2, rtol=1e-6)


@pytest.mark.thorough
def test_a_solution_that_never_rests_is_reported():
    with pytest.warns(pj.SolverWarning, match="do not come to rest"):
        assert np.isnan(pj.steady_state(pj.problems.van_der_pol())).all()


def approach(t, y, p):
    """Logistic growth with a supply, which the first component passes on through a fast pipe."""
    rate, supply, capacity, pipe = p
    flow = pipe * (y[0] - y[1])
    return [rate * (supply * (capacity - y[0]) + y[0] * (1 - y[0] / capacity)) - flow, flow]


def test_rest_is_told_from_slowness_whatever_the_units_and_the_span():
    rows = [
        (3.83e-12, 1, 1, 1e-11, 2),  # Radiocarbon, in seconds.
        (1e-5, 1, 1e-12, 1e-5, 0),  # Picomolar.
        (1e-3, 0, 1, 1e-3, 1e-12),  # An unstable seed.
        (1e-7, 1, 1, 1, 2),  # A slow leak from a fast equilibrium.
        (1e9, 1, 1e15, 1e9, 0),
    ]
    *args, start = np.transpose(rows)
    problem = pj.Problem(
        approach, pj.PerMember(np.c_[start, start]), (0, 1), pj.PerMember(tuple(args))
    )
    np.testing.assert_allclose(pj.steady_state(problem).array[:, 1], args[2], rtol=1e-6)


@pytest.mark.thorough
def test_a_slow_system_at_rest_has_its_slope_and_a_slow_drift_is_no_rest():
    def rest(level):
        return pj.steady_state(pj.Problem(lambda t, y, x: 1e-12 * (x - y), 1.0, (0, 1), level))

    np.testing.assert_allclose(jax.jit(jax.jacfwd(rest))(1.0), 1, rtol=1e-6)
    with pytest.warns(pj.SolverWarning, match="do not come to rest"):
        assert np.isnan(pj.steady_state(pj.Problem(lambda t, y, _: 1e-20 + 0 * y, 1.0, (0, 1))))


@pytest.mark.thorough
def test_what_dies_away_rests_at_zero_and_a_late_switch_is_met():
    def field(t, y, _):
        return [-y[0], y[0], -(y[2] ** 2), jnp.where(t > 50, 3, 1) - y[3]]

    rest = pj.steady_state(pj.Problem(field, [1.0, 0, 1, 1], (0, 1)))
    np.testing.assert_allclose(rest, [0, 1, 0, 3], atol=1e-7)
