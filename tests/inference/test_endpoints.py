"""The data's distribution as plain functions: tails, masks, supports and Fisher's weights."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import probint_jax as pj
from probint_jax.inference.model.endpoint import Endpoint
from tests.support import decay

VALUES = np.array([[1.5], [0.5], [3.0], [0.8], [np.nan]])
SIGNS = np.array([[0], [1], [-1], [1], [0]])
LIMITS = np.array([[np.nan], [0], [np.nan], [0.2], [np.nan]])


@pytest.mark.parametrize(
    ("family", "peer"),
    [
        (dist.Normal(1.0, 0.7), stats.norm(1, 0.7)),
        (dist.LogNormal(0.1, 0.5), stats.lognorm(0.5, scale=np.exp(0.1))),
        (dist.Laplace(1.0, 0.7), stats.laplace(1, 0.7)),
        (dist.Gamma(2.0, 2.0), stats.gamma(2, scale=0.5)),
    ],
)
def test_censored_values_have_the_probability_of_their_interval(family, peer):
    found = Endpoint.of(family.expand([5]), (5, 1), SIGNS, LIMITS).log_densities(VALUES)
    right = peer.pdf(1.5), peer.cdf(0.5) - peer.cdf(0), peer.sf(3), peer.cdf(0.8) - peer.cdf(0.2), 1
    assert_allclose(found[:, 0], np.log(right), 1e-9)


def test_a_count_below_its_limit_is_strictly_below():
    found = Endpoint.of(dist.Poisson(jnp.full(2, 4.0)), (2, 1), np.array([[1], [-1]]))
    right = stats.poisson(4).logcdf(2), stats.poisson(4).logsf(3)
    assert_allclose(found.log_densities(np.full((2, 1), 3.0))[:, 0], right, 1e-9)


def information(family, x, value, censored=None):
    def statistics(x):
        return Endpoint.of(family(jnp.full(1, x[0]), x[1]), (1, 1), censored).statistics(value)

    jacobian = jax.jacfwd(lambda x: statistics(x).values.ravel())(x)
    return jacobian.T @ (statistics(x).weights.reshape(-1, 1) * jacobian)


@pytest.mark.parametrize(
    ("family", "entries"),
    [
        *((x, 2) for x in (dist.Laplace, dist.Cauchy, dist.Logistic)),
        (lambda a, b: dist.StudentT(4.0, a, b), 2),
        (lambda a, b: dist.Gamma(b, b / a), 2),
        (dist.NegativeBinomial2, 1),
    ],
)
def test_the_weights_give_the_variance_of_the_score(family, entries):
    x, own = np.array([2.0, 3.0]), family(2.0, 3.0)
    grid = 2 + np.sinh(np.linspace(-12, 12, 40_000))
    grid = np.arange(200.0) if own.is_discrete else grid[np.asarray(own.support.check(grid))]
    scores = jax.jacfwd(lambda x: family(*x).log_prob(grid))(x)
    right = scores.T @ (scores * (np.exp(own.log_prob(grid)) * np.gradient(grid))[:, None])
    found = information(family, x, np.full((1, 1), 4.0))
    assert_allclose(found[:entries], right[:entries], 2e-3, 1e-4)


def test_a_censored_value_has_the_curvature_of_its_tail():
    found = information(dist.Normal, np.array([2.0, 3.0]), np.ones((1, 1)), np.ones((1, 1)))
    right = -np.diff(stats.norm([1.999, 2, 2.001], 3).logcdf(1), 2) / 1e-6
    assert_allclose(found[0, 0], right[0], 1e-4)


def likelihood(observe, data, **options):
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, 0.0, (0, 3), p["k"], doses=pj.Dose(0.5, 10.0)),
        {"k": dist.LogNormal()},
        observe,
        data,
    )
    return pj.log_likelihood(inverse, **{"noise": None, "dt": 0.02} | options)


def test_each_endpoint_has_its_own_distribution_and_zero_lies_below_any_limit():
    values, signs = [[0.1, np.nan], [6, 4], [3, 0]], [[1, 0], [0, 0], [1, 0]]
    data = pj.Observations([0, 1.5, 3], values, ["level", "count"], censored=signs)

    def observe(y, p):
        counts = dist.Poisson(y).mask(np.array([True, True, False]))
        return {"Count": counts, "level": dist.LogNormal(jnp.log(y), p["k"])}

    def exact(k):
        first, last = 10 * np.exp(-k * np.array([1, 2.5]))
        levels = stats.lognorm(k, scale=first).logpdf(6) + stats.lognorm(k, scale=last).logcdf(3)
        return levels + stats.poisson(first).logpmf(4)

    found = jax.value_and_grad(likelihood(observe, data))({"k": 0.4})
    assert_allclose(
        [found[0], found[1]["k"]], [exact(0.4), (exact(0.40001) - exact(0.39999)) / 2e-5], 1e-6
    )
    with pytest.raises(ValueError, match=r"for \['level'\], but the data's columns"):
        likelihood(lambda y, p: {"level": dist.Normal(y)}, data)
    with pytest.raises(ValueError, match="no `cdf`"):
        likelihood(lambda y, p: [dist.VonMises(y, 1.0), dist.Normal(y)], data)


def test_data_outside_a_support_that_moves_are_impossible():
    found = likelihood(lambda y, p: dist.Uniform(y - 1, y + 1), pj.Observations([1.5], [6]))
    assert found({"k": 0.5}) == np.log(0.5) and found({"k": 2.0}) == -np.inf
