import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import probint_jax as pj
from probint_jax.analysis.guarantees import guarantees
from tests.support import approx, decay, still

PROBLEM = pj.Problem(decay, 1.0, (0, 1))
DTS = [0.1, 0.05, 0.025]


def exact(t):
    return jnp.exp(-t)


def test_the_maximum_is_inside_the_expectation():
    options = {"method": pj.Heun(), "noise": pj.Gaussian(1.0, 1), "members": 300, "key": 0}
    result = pj.convergence(PROBLEM, dts=DTS, moment=3, reference=exact, **options)
    ensemble = pj.solve(PROBLEM, dt=0.1, **options)
    worst = abs(np.asarray(ensemble.ys) - np.exp(-ensemble.ts)).max(axis=1)
    assert result.errors[0] == approx(np.mean(worst**3) ** (1 / 3))
    assert result.radius(0.875)[0] == approx(2 * result.errors[0])
    assert result.rate_interval[0] < result.rate < result.rate_interval[1]
    assert "Theorem 3.5" in repr(result) and "lowers the guarantee" in repr(result)
    computed = pj.convergence(PROBLEM, dts=DTS, moment=3, **options)
    np.testing.assert_allclose(computed.errors, result.errors, rtol=1e-6)
    ax = result.plot()
    assert np.polyfit(*np.log(ax.lines[1].get_xydata().T), 1)[0] == approx(0.5)
    plt.close(ax.figure)


@pytest.mark.parametrize(
    "method,noise,moment,continuous,expected",
    [
        (pj.RK4(), pj.Gaussian(1, 2), 2, False, {"3.4": 2, "3.5": 1.5}),
        (pj.RK4(), pj.Gaussian(1, 2), 4, False, {"3.5": 1.5}),
        (pj.RK4(), pj.Gaussian(1, 2), 2, True, {"5.2": 1.5}),
        (pj.RK4(), pj.Uniform(1, 6), 4, False, {"3.5": 4, "4.2": 4}),
        (pj.RK4(), pj.StudentT(1, df=4), 4, False, {}),
        (pj.ImplicitEuler(), pj.Gaussian(1), 2, False, {"3.4": 1, "3.5": 0.5}),
        (pj.ImplicitEuler(), pj.Biased(1), 2, False, {"3.5": 1, "4.5": 1}),
        (pj.ImplicitEuler(), pj.StudentT(1, 1.5, df=5), 4, False, {"3.5": 1}),
    ],
)
def test_a_theorem_is_claimed_only_where_it_applies(method, noise, moment, continuous, expected):
    found = guarantees(method, noise, moment, continuous)
    assert {x.theorem.removeprefix("Theorem "): x.rate for x in found} == expected


def test_what_spoils_a_fit_gets_a_warning():
    options = {"noise": None, "reference": exact}
    with pytest.warns(pj.SolverWarning, match="rounding"):
        pj.convergence(PROBLEM, dts=[1e-3, 5e-4, 2.5e-4], **options)
    stiff = pj.Problem(decay, 1.0, (0, 1), 5000.0)
    with pytest.warns(pj.SolverWarning, match="failed at dt = 0.001"):
        result = pj.convergence(stiff, dts=[1e-3, 5e-4, 2.5e-4], **options)
    assert result.errors[0] == np.inf and np.isnan(result.rate)
    chaos = pj.problems.lorenz63(span=(0, 100))
    with pytest.warns(pj.SolverWarning, match="reference is uncertain"):
        pj.convergence(chaos, dts=[4e-3, 2e-3, 1e-3], noise=None)


def test_a_bad_ladder_is_explained():
    with pytest.raises(ValueError, match="at least three"):
        pj.convergence(PROBLEM, dts=[0.1, 0.1, 0.05], key=0)
    with pytest.raises(TypeError, match="cannot run under"):
        jax.jit(lambda: pj.convergence(PROBLEM, dts=DTS, key=0))()


def test_the_moment_bounds_are_the_papers_formulas():
    problem, noise = pj.Problem(still, 2.0, (0, 1)), pj.Gaussian(3.0, 1.5)
    bounds = pj.moment_bounds(problem, alpha=0.5, beta=-1, dt=0.25, noise=noise, moment=4)
    twice = 2 * 1.25 * (4 + 2) * math.exp(6)
    assert bounds.mean == approx(twice**2 * (1 + (9 * 3**0.5 * 0.25**2) ** 2))
    ensemble = pj.solve(problem, method=pj.ImplicitEuler(), noise=noise, dt=0.25, members=5, key=0)
    squares = (np.diff(ensemble.ys) ** 2).sum(1)
    np.testing.assert_allclose(bounds.on_paths(ensemble), twice**2 * (1 + (squares / 0.25) ** 2))
    with pytest.raises(ValueError, match=r"below 0\.5"):
        pj.moment_bounds(problem, alpha=0, beta=1, dt=0.5)


def test_a_rate_that_chaos_leaves_open_is_reported():
    with pytest.warns(pj.SolverWarning, match="rate is not determined"):
        pj.convergence(pj.problems.lorenz63(), dts=0.01 / 2.0 ** np.arange(4), members=20, key=0)
