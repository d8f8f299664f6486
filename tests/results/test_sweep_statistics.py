"""A sweep's statistics: the solver's error apart from the inputs' spread, and failed members."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import probint_jax as pj
from tests.support import approx

RATES, END = np.linspace(0.5, 2, 500), {"method": pj.Tsit5(), "save_at": [25, 50], "key": 0}


def springs(rates):
    return pj.Problem(lambda t, y, w: [w * y[1], -w * y[0]], [1.0, 0], (0, 50), rates)


def test_the_solver_s_error_is_told_from_the_spread_of_the_inputs():
    sweep = pj.solve(springs(pj.PerMember(RATES)), rtol=1e-4, **END)
    error = np.sqrt(np.mean((sweep.ys[:, 1, 0] - np.cos(50 * RATES)) ** 2))
    assert 0.5 < sweep.solver_sd()[1, 0] / error < 2 and sweep.std()[1, 0] > 0.5
    assert "the solver's 95% band" in str(sweep) and "about 3 digits" in str(sweep)
    drawn = sweep.plot_error(components=0).lines[0].get_ydata()
    plt.close("all")
    assert drawn == approx(1.96 * sweep.solver_sd()[:, 0], rel=1e-3)


@pytest.mark.thorough
def test_summaries_of_a_sweep_pool_the_solver_s_error():
    slow, fast = (
        pj.summarize(springs(pj.PerMember(x)), rtol=1e-4, first_member=first, **END)
        for x, first in ((RATES[:100], 0), (RATES[100:], 100))
    )
    pooled = (slow.solver_sd() ** 2 + 4 * fast.solver_sd() ** 2) / 5
    assert slow.merge(fast).solver_sd() == approx(np.sqrt(pooled))
    same = pj.solve(springs(pj.PerMember(RATES[100:])), rtol=1e-4, **END)
    assert fast.solver_sd() == approx(same.solver_sd(), rel=0.5)


def test_without_a_sweep_it_is_the_spread():
    ensemble = pj.solve(springs(1.0), method=pj.Euler(), dt=0.1, key=0)
    np.testing.assert_array_equal(ensemble.solver_sd(), ensemble.std())


@pytest.mark.parametrize("run", [pj.solve, pj.summarize])
def test_the_survivors_are_not_passed_off_as_the_ensemble(run):
    problem = pj.Problem(lambda t, y, _: y**2, pj.PerMember([0.1, 0.2, 0.8]), (0, 2))
    with pytest.warns(pj.SolverWarning, match="skip_failed"):
        found = run(problem, method=pj.RK4(), dt=0.01, noise=None, save_at=[1, 2])
    for values in found.mean(), found.std(), found.cov()[:, 0, 0], found.quantile(0.5):
        assert np.isfinite(values[0]) and np.isnan(values[1])
    assert found.mean(skip_failed=True)[1] == approx((1 / 8 + 1 / 3) / 2)
    assert "as few as 2 of 3 members" in found.plot().get_xlabel()
    plt.close("all")
