import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import probint_jax as pj
from tests.support import approx, decay, path

PROBLEM = pj.Problem(decay, 1.0, (0, 1))


@pytest.mark.thorough
def test_times_come_back_in_the_order_given():
    ts = (0.7, 0.25, 0.25, 0, 1)
    expected = [0.496585, 0.778801, 0.778801, 1, 0.367879]
    np.testing.assert_allclose(path(decay, 1.0, (0, 1), dt=0.1, save_at=ts), expected, atol=1e-6)
    ys = pj.solve(PROBLEM, dt=0.1, key=0, save_at=ts).ys
    np.testing.assert_array_equal(ys[:, 1], ys[:, 2])


def test_a_time_that_rounding_pushed_past_the_end_is_accepted():
    ys = path(decay, 1.0, (0, 0.3), dt=0.1, save_at=0.1 + 0.2)
    assert ys[0] == approx(np.exp(-0.3), rel=1e-6)


def test_a_time_outside_the_span_is_an_error_or_under_a_trace_nan():
    for t in 1.5, -0.1, np.nan:
        with pytest.raises(ValueError, match="not in the span"):
            path(decay, 1.0, (0, 1), dt=0.1, save_at=[t])
    traced = jax.jit(lambda ts: path(decay, 1.0, (0, 1), dt=0.1, save_at=ts))
    np.testing.assert_allclose(traced(np.array([1.5, -0.1, np.nan, 0])), [np.nan] * 3 + [1])


@pytest.mark.thorough
def test_the_derivative_in_the_save_time():
    slope = jax.vmap(jax.grad(lambda t: path(decay, 1.0, (0, 1), dt=0.1, save_at=[t])[0]))
    expected = [-1, -0.6065, -0.5769, -0.3679]
    np.testing.assert_allclose(slope(np.array([0, 0.5, 0.55, 1])), expected, atol=1e-4)


@jax.jit
def noisy(ts):
    return pj.solve(PROBLEM, noise=pj.Gaussian(1.0, 1), dt=0.1, members=5, key=3, save_at=ts).ys


@given(st.lists(st.floats(0, 1), min_size=14, max_size=14))
@pytest.mark.thorough
def test_a_value_does_not_depend_on_the_other_times(ts):
    ts = np.array(ts)
    np.testing.assert_allclose(noisy(ts[-2:]), noisy(ts)[:, -2:], rtol=1e-12)
