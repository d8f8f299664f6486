"""Changes to a problem that must not change its answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import probint_jax as pj
from tests.support import cases

START, TIMES = np.array([1.0, 0.5, 0.2]), np.array([0.3, 1.0])
WAYS = {
    "RK4 on a mesh": (pj.RK4(), 0.125),
    "implicit Euler on a mesh": (pj.ImplicitEuler(), 2**-5),
    "DOP853 to a tolerance": (pj.DOP853(), None),
    "Rosenbrock to a tolerance": (pj.Rosenbrock(), None),
}
each_way = pytest.mark.parametrize("way", cases(WAYS, ["DOP853 to a tolerance"]))
UNITS = st.floats(-9, 9).map(lambda x: 10**x)
SEEDS = st.integers(0, 2**32 - 1)


def reactions(y, rates):
    flux = rates[0] * y[0] * y[1]
    return jnp.stack([-flux, flux - rates[1] * y[1], rates[1] * y[1] - y[2] ** 2])


def in_other_terms(t, z, args):
    """The state is `form @ y`, time is in units of `hour`, and the rates in units of `rate`."""
    rates, form, inverse, hour, rate = args
    return form @ reactions(inverse @ z, rates / rate) / hour


def with_one_more(t, z, args):
    return jnp.append(in_other_terms(t, z[:3], args), -0.1 * z[3])


def run(call, way, rates, form=np.eye(3), hour=1.0, rate=1.0, extra=(), **options):  # noqa: B008
    (method, dt), start = WAYS[way], np.append(form @ START, extra)
    args = pj.PerMember(rates * rate), form, np.linalg.inv(form), hour, rate
    problem = pj.Problem(with_one_more if extra else in_other_terms, start, (0, hour), args)
    steps = {"dt": dt * hour} if dt else {"rtol": 1e-5, "atol": 1e-8 * start}
    return call(problem, method=method, key=0, save_at=TIMES * hour, **steps | options)


def rates_of(seed):
    return np.random.default_rng(seed).uniform(0.5, 2, (16, 2))


def statistics(summary):
    return np.stack([summary.mean(), summary.std(), *summary.quantile([0.1, 0.5])])


@each_way
@settings(max_examples=10)
@given(SEEDS, st.permutations(range(3)), st.tuples(UNITS, UNITS, UNITS), UNITS, UNITS)
@pytest.mark.thorough
def test_the_order_of_components_and_all_units(way, seed, order, units, hour, rate):
    rates, form = rates_of(seed), np.diag(units)[order]
    for call, read in (pj.solve, lambda x: x.ys), (pj.summarize, statistics):
        changed = read(run(call, way, rates, form, hour, rate)) @ np.linalg.inv(form).T
        np.testing.assert_allclose(changed, read(run(call, way, rates)), rtol=1e-8)


@each_way
@settings(max_examples=5)
@given(SEEDS, st.permutations(range(16)))
def test_the_order_of_members(way, seed, order):
    """A member's noise goes by its number, so this holds for a noise of size zero."""
    rates, options = rates_of(seed), {"noise": pj.LocalError(0.0)}
    paths, summaries = (
        [run(call, way, x, **options) for x in (rates, rates[order])]
        for call in (pj.solve, pj.summarize)
    )
    np.testing.assert_allclose(paths[0].ys[np.array(order)], paths[1].ys, rtol=1e-13)
    np.testing.assert_allclose(*map(statistics, summaries), rtol=1e-12)


@each_way
@settings(max_examples=5)
@given(SEEDS, UNITS)
@pytest.mark.thorough
def test_a_slow_decoupled_component_of_any_size(way, seed, size):
    rates = rates_of(seed)
    for call, read in (pj.solve, lambda x: x.ys), (pj.summarize, statistics):
        changed = read(run(call, way, rates, extra=(size,)))[..., :3]
        np.testing.assert_allclose(changed, read(run(call, way, rates)), rtol=1e-8)
