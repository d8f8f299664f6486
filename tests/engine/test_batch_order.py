"""Members run in another order, and in many calls, with no effect on what comes back."""

import sys

import numpy as np
import pytest

import probint_jax as pj
from probint_jax.engine import plan
from probint_jax.engine.batch_order import like_with_like
from tests.support import decay, square


def test_a_group_holds_neighbours_in_each_input_that_varies():
    first, second = np.random.default_rng(0).uniform(size=(2, 2000))
    chosen = np.arange(3, 1650)
    order = like_with_like([np.ones((2000, 3)), np.c_[first, second * 1e-9]], chosen, 8)
    np.testing.assert_array_equal(np.sort(order), chosen)
    for values in first, second:
        assert np.ptp(values[order[:1640]].reshape(-1, 8), axis=1).mean() < 0.12


@pytest.mark.parametrize("start", [1.0, {"a": 1.0}], ids=["lent", "collected"])
@pytest.mark.first_case_is_quick
def test_each_member_gets_its_own_rows_back(start):
    """Some members are stiff, and one fails in a table that an earlier tile has filled."""
    rates = np.random.default_rng(0).permutation(np.geomspace(0.1, 1e5, 900))
    rates[17] = np.nan

    def field(t, y, rate):
        return {"a": -rate * y["a"]} if isinstance(y, dict) else -rate * y

    ts = np.array([1e-5, 1, 0, 1e-3, 0.5])
    with pytest.warns(pj.SolverWarning, match="1 of 900"):
        problem = pj.Problem(field, start, (0, 1), pj.PerMember(rates))
        ensemble = pj.solve(problem, noise=None, save_at=ts)
    exact = np.where(ts == 0, 1, np.exp(-np.outer(rates, ts)))
    ys = ensemble.ys["a"] if isinstance(start, dict) else ensemble.ys
    np.testing.assert_allclose(ys, exact, rtol=1e-4, atol=1e-8)
    assert ensemble.stiff[rates > 1e4].all() and not ensemble.stiff[rates < 100].any()


def test_tiles_that_end_in_different_calls_count_once(monkeypatch):
    monkeypatch.setattr(plan, "FOR_A_CPU_KERNEL", plan.FOR_A_CPU_KERNEL._replace(members=16))
    for name in "MAX_SAMPLED", "FEWEST_SAMPLED":
        monkeypatch.setattr(sys.modules[pj.summarize.__module__], name, 64)
    rates, ts = np.geomspace(0.1, 30, 700), np.array([0.1, 0.5, 1])
    problem = pj.Problem(decay, 1.0, (0, 1), pj.PerMember(rates))
    summary = pj.summarize(problem, method=pj.Tsit5(), noise=None, save_at=ts)
    assert summary.alive.tolist() == [700] * 3
    np.testing.assert_allclose(summary.mean(), np.exp(-np.outer(rates, ts)).mean(0), rtol=1e-5)


def test_a_result_is_not_the_memory_that_the_next_run_uses():
    def solved(start):
        problem = pj.Problem(square, start, (0, 1), 1.0)
        return pj.solve(problem, method=pj.DOP853(), noise=None, save_at=[0.25, 0.75]).ys[0]

    first = solved(0.5)
    with pytest.warns(pj.SolverWarning):
        np.testing.assert_allclose(solved(2.0), [4, np.nan], rtol=1e-5)
    np.testing.assert_allclose(first, [0.5 / 0.875, 0.5 / 0.625], rtol=1e-5)
