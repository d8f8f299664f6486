"""The open loop's derivatives, against a closed form that plain JAX differentiates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from probint_jax.backend import Entry, Table, run_to_end


class Verdict(NamedTuple):
    is_used: jax.Array


class Compounding:
    """Multiplies by 1 + rate / turns, in every other turn. The trials in between are NaN."""

    tables, may_restart = (Table(1),), False

    def __init__(self, rate, turns):
        self.rate, self.turns = rate, turns

    def probed(self, state):
        return ()

    def is_going(self, state):
        return state[1] < 2 * self.turns

    def attempt(self, state):
        is_used = (state[1] % 2 == 1) & self.is_going(state)
        return state[0] * jnp.where(is_used, 1 + self.rate / self.turns, jnp.nan), Verdict(is_used)

    def commit(self, state, trial, verdict):
        value = jnp.where(verdict.is_used, trial, state[0])
        stop = (state[1] == 3).astype(np.int32)
        return (value, state[1] + self.is_going(state)), [Entry(jnp.int32(0), stop, value)]


def looped(x, turns):
    (value, _), (table,) = run_to_end(Compounding(x[1], turns), (x[0], jnp.int32(0)))
    return jnp.sin(value) * table[0]


def closed(x, turns):
    factor = 1 + x[1] / turns
    return jnp.sin(x[0] * factor**turns) * x[0] * factor**2


X = np.array([0.7, 0.4])


@pytest.mark.parametrize("turns", [2, 128, 129, 1025, 9000])
def test_reverse_mode_holds_across_any_number_of_segments(turns):
    np.testing.assert_allclose(jax.grad(looped)(X, turns), jax.grad(closed)(X, turns), rtol=1e-9)


@pytest.mark.parametrize("modes", ["f", "ff", "fr", "rf", "rr", "rrr", "frf"])
@pytest.mark.first_case_is_quick
def test_derivatives_of_any_order_and_mode(modes):
    def derivative(function):
        for mode in modes:
            function = {"f": jax.jacfwd, "r": jax.jacrev}[mode](function)
        return function(X, 300)

    np.testing.assert_allclose(derivative(looped), derivative(closed), rtol=1e-9)


def test_members_of_different_lengths_share_a_parameter():
    def total(function, x):
        each = jax.vmap(lambda start, turns: function(jnp.stack([start, x[1]]), turns))
        return jax.vmap(each, (0, None))(x[0] * np.eye(2, 3), np.array([2, 50, 700])).sum()

    found, expected = (jax.grad(lambda x, f=f: total(f, x))(X) for f in (looped, closed))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
