import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import probint_jax as pj
from probint_jax.inference.samplers.metric import rescaling, stages
from tests.support import approx


def normal_draws(factor, draws):
    """Positions and the potential's gradients, for four chains of `factor @ standard normal`."""
    noise = np.random.default_rng(0).normal(size=(4, draws, len(factor)))
    return noise @ factor.T, noise @ np.linalg.inv(factor)


def test_gradients_give_a_normal_covariance_far_closer_than_the_draws_alone():
    factor = np.array([[3, 0, 0], [2.5, 1, 0], [-1, 0.5, 0.4]])
    positions, gradients = normal_draws(factor, 200)
    change, whiten = rescaling(positions, gradients), np.linalg.inv(factor)
    error, sampling_error = (
        abs(whiten @ x @ whiten.T - np.eye(3)).max()
        for x in (change @ change.T, np.cov(positions.reshape(-1, 3).T))
    )
    assert error < 0.02 < sampling_error / 2


def test_few_draws_for_many_unknowns_give_the_widths_alone():
    widths = np.geomspace(0.5, 2, 100)
    np.testing.assert_allclose(rescaling(*normal_draws(np.diag(widths), 20)), np.diag(widths), 0.05)


@pytest.mark.parametrize("size", [2, 100])
def test_chains_that_stand_still_apart_leave_the_metric_alone(size):
    positions, gradients = (np.repeat(x, 20, 1) for x in normal_draws(10 * np.eye(size), 1))
    np.testing.assert_allclose(rescaling(positions, gradients), np.eye(size), atol=1e-12)


@pytest.mark.parametrize("warmup", [0, 1, 20, 27, 99, 500, 2001])
def test_the_metric_is_fixed_well_before_the_first_kept_draw(warmup):
    *windows, last = stages(warmup, 7, stride=20)
    assert 20 * sum(windows) <= max(warmup - 50, np.ceil(0.75 * warmup))
    assert bool(windows) == (warmup > 20) and min([*windows, last]) > 0
    assert 0 <= 20 * (sum(windows) + last) - (warmup + 7) < 20


def test_a_plateau_that_the_curvature_misjudges_is_sampled_as_quadrature_says():
    """The data say only that the decay is fast, so the posterior is the prior above an edge."""
    ts, sd = np.array([0.5, 1.0]), 0.1
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(lambda t, y, p: -p["rate"] / (1 + p["rate"]) * y, 1.0, (0, 1), p),
        {"rate": dist.LogUniform(1e-2, 1e4)},
        lambda y, p: dist.Normal(y, sd),
        pj.Observations(ts, np.exp(-ts)),
    )
    sampler = pj.NUTS(warmup=310, draws=1005)
    posterior = pj.calibrate(inverse, dt=0.25, noise=None, inference=sampler, key=0)

    grid = np.linspace(np.log(1e-2), np.log(1e4), 4001)
    paths = np.exp(-np.outer(1 / (1 + np.exp(-grid)), ts))
    weights = integrate.cumulative_trapezoid(
        stats.norm.pdf(paths, np.exp(-ts), sd).prod(1), grid, initial=0
    )
    levels, draws = [0.05, 0.25, 0.5, 0.75, 0.95], np.log(posterior.samples["rate"])
    assert draws.shape == (4, 1005)
    assert np.interp(np.quantile(draws, levels), grid, weights / weights[-1]) == approx(
        levels, abs=0.04
    )
