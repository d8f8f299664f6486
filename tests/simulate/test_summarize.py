import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from tests.support import approx, central_difference, decay, square, still

PROBLEM = pj.problems.lotka_volterra(span=(0, 2), y0=(2, 1))
OPTIONS = {
    "method": pj.Euler(),
    "noise": pj.StudentT(0.3),
    "dt": 0.1,
    "key": 0,
    "save_at": [0, 1, 2],
}
LEVELS = np.array([0, 0.01, 0.5, 0.975, 1])


def assert_summarises(summary, ys, widest=0.05):
    ys = np.asarray(ys)
    np.testing.assert_allclose(summary.mean(), ys.mean(0), rtol=1e-12)
    np.testing.assert_allclose(summary.cov()[-1], np.cov(ys[:, -1].T), rtol=1e-10)
    error = np.asarray(summary.quantile_error(LEVELS))
    assert (abs(summary.quantile(LEVELS) - np.quantile(ys, LEVELS, axis=0)) <= error).all()
    assert (error[1:-1, -1] <= widest * ys[:, -1].std(0)).all()


def test_a_summary_whole_or_in_parts_is_that_of_the_paths():
    ys = pj.solve(PROBLEM, members=2002, **OPTIONS).ys
    first, second = (
        pj.summarize(PROBLEM, members=1001, first_member=k, **OPTIONS) for k in (0, 1001)
    )
    assert (first.count, first.failures, first.merge(second).count) == (1001, 0, 2002)
    assert_summarises(first, ys[:1001])
    assert_summarises(second.merge(first), ys)
    with pytest.raises(ValueError, match="count twice"):
        first.merge(first)
    with pytest.raises(ValueError, match="different methods or noises"):
        first.merge(pj.summarize(PROBLEM, members=1001, **OPTIONS | {"noise": pj.StudentT(0.2)}))
    other = OPTIONS | {"key": 1}
    both = np.concatenate([ys[:1001], pj.solve(PROBLEM, members=2002, **other).ys[:1001]])
    assert_summarises(first.merge(pj.summarize(PROBLEM, members=1001, **other)), both, widest=0.15)


@pytest.mark.thorough
def test_a_spread_far_below_the_mean_is_kept():
    problem = pj.Problem(still, 1e6, (0, 1))
    options = {"noise": pj.Gaussian(1e-4), "dt": 1.0, "members": 5000, "key": 0}
    offsets = np.asarray(pj.solve(problem, **options).ys[:, -1]) - 1e6
    summary = pj.summarize(problem, **options)
    assert summary.std()[-1] == approx(offsets.std(ddof=1), rel=1e-9)
    assert summary.quantile(0.9)[-1] - 1e6 == approx(np.quantile(offsets, 0.9), rel=0.02)


def test_a_function_of_the_state_with_failures_and_doses():
    problem = pj.Problem(square, pj.PerMember([0.1, 0.5, 10.0]), (0, 1), 1.0, doses=pj.Dose(1, 2.0))
    with pytest.warns(pj.SolverWarning, match="1 of 3"):
        summary = pj.summarize(problem, noise=None, dt=0.01, of=lambda t, y, a: {"sum": t + y + a})
    assert (summary.count, summary.failures, summary.alive[0], summary.alive[-1]) == (3, 1, 3, 2)
    assert summary.mean(skip_failed=True)["sum"][-1] == approx(4.555556, abs=1e-6)


@pytest.mark.thorough
def test_moments_are_differentiable_and_quantiles_say_that_they_are_not():
    def summary(x):
        problem = pj.Problem(decay, 1.0, (0, 2), x[0])
        return pj.summarize(problem, members=600, **OPTIONS | {"noise": pj.Gaussian(x[1])})

    def loss(x):
        result = summary(x)
        return result.mean()[-1] + 100 * result.cov()[-1, 0, 0]

    x, both = np.array([1.0, 0.5]), jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(both(x)[1], central_difference(lambda x: both(x)[0], x), rtol=1e-6)
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda x: summary(x).quantile(0.5)[-1]), jnp.array(x))
