"""Draws that are checked against the true density, and modes with their right weights."""

import types

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import probint_jax as pj
from probint_jax.inference.samplers import approximations
from probint_jax.inference.samplers.importance import along_axes, corrected
from probint_jax.inference.target.evaluation import Evaluation
from probint_jax.inference.target.mixture import Mixture
from probint_jax.inference.target.target import Frame
from tests.support import approx, decay

UNIT = Frame(np.zeros(2), np.eye(2))


def target_of(potential):
    def evaluate(xs):
        steps = 1e-6 * np.eye(2)[..., None]
        with np.errstate(invalid="ignore"):
            gradient = (
                np.transpose([potential(xs.T + x) - potential(xs.T - x) for x in steps]) / 2e-6
            )
        return Evaluation(xs, potential(xs.T), 0, gradient, is_stiff=np.zeros(len(xs), bool))

    return types.SimpleNamespace(evaluate=evaluate)


def drawn(potential, frame=UNIT):
    return corrected(
        target_of(potential), Mixture.of([frame], [0]), 4000, 1, np.random.default_rng(0)
    )


def test_a_banana_is_drawn_from_a_normal_at_its_mode():
    xs = drawn(lambda x: (x[0] ** 2 + (x[1] - x[0] ** 2) ** 2) / 2)
    assert xs[:, 1].mean() == approx(1, abs=0.15) and xs[:, 0].std() == approx(1, abs=0.07)
    assert stats.kstest(xs[:, 1] - xs[:, 0] ** 2, "norm").statistic < 0.04


def test_no_draw_lies_past_a_cliff_and_right_draws_are_all_kept():
    xs = drawn(lambda x: np.where(x[0] > 0.2, np.inf, (x**2).sum(0) / 2))
    assert xs[:, 0].max() < 0.2 and xs[:, 0].mean() == approx(
        stats.truncnorm(-9, 0.2).mean(), abs=0.04
    )
    assert len(np.unique(drawn(lambda x: (x**2).sum(0) / 2), axis=0)) == 4000


def test_what_cannot_be_corrected_is_given_up():
    assert drawn(lambda x: 1e4 * np.sin(40 * x[0]) ** 2 + (x**2).sum(0) / 2) is None


def test_a_costly_density_is_followed_along_its_axes():
    def potential(x):
        return (np.where(x[0] > 0, x[0] / 2, x[0]) ** 2 + x[1] ** 2) / 2

    xs = along_axes(target_of(potential), UNIT, 20_000, np.random.default_rng(0))[:, 0]
    assert (xs > 0).mean() == approx(2 / 3, abs=0.02) and xs.mean() == approx(
        np.sqrt(2 / np.pi), abs=0.05
    )
    skewed = target_of(lambda x: np.exp(2 * x[0]) / 2 - x[0] + x[1] ** 2 / 2)
    found = along_axes(skewed, UNIT, 20_000, np.random.default_rng(0))[:, 0]
    right = np.log(stats.chi2(1).ppf([0.025, 0.5, 0.975])) / 2
    np.testing.assert_allclose(np.quantile(found, [0.025, 0.5, 0.975]), right, 0.1, 0.03)
    tilted = target_of(lambda x: (x**2).sum(0) / 2 + 0.5 * x[0] * x[1])
    found = np.cov(along_axes(tilted, UNIT, 20_000, np.random.default_rng(0)).T)
    np.testing.assert_allclose(found, np.linalg.inv([[1, 0.5], [0.5, 1]]), atol=0.04)
    assert along_axes(target_of(lambda x: x[0] ** 2), UNIT, 4, np.random.default_rng(0)) is None


def test_a_mixture_has_scipys_density():
    factor, xs = np.array([[2.0, 0], [1, 1]]), np.array([[0.3, -1], [4, 2]])
    mixture = Mixture.of([Frame(np.ones(2), factor)], [0])
    for df, peer in (
        (np.inf, stats.multivariate_normal),
        (5, lambda *x: stats.multivariate_t(*x, 5)),
    ):
        right = peer(np.ones(2), factor @ factor.T).logpdf(xs)
        np.testing.assert_allclose(mixture._replace(df=df).log_density(xs), right)


class TestTwoModes:
    """The rate is a² on one side and (a / 3)² on the other, so that mode is three times as wide."""

    @staticmethod
    def rate(a):
        return jnp.where(a > 0, a, a / 3) ** 2

    def fitted(self, inference):
        inverse = pj.InverseProblem(
            lambda p: pj.Problem(decay, 1.0, (0, 1), self.rate(p["a"])),
            {"a": dist.Normal(0, 2)},
            lambda y, p: dist.Normal(y, 0.02),
            pj.Observations([1], [np.exp(-1)]),
        )
        return pj.calibrate(inverse, inference=inference, noise=None, dt=0.01, key=0)

    def share(self):
        grid = np.linspace(-9, 9, 100_001)
        density = stats.norm(np.exp(-self.rate(grid)), 0.02).pdf(np.exp(-1)) * stats.norm(0, 2).pdf(
            grid
        )
        return density[grid > 0].sum() / density.sum()

    @pytest.mark.parametrize("inference", [pj.NUTS(), pj.Laplace()], ids=repr)
    def test_each_has_its_weight(self, inference):
        assert (self.fitted(inference).samples["a"] > 0).mean() == approx(self.share(), abs=0.03)

    def test_an_exact_sampler_takes_over_from_a_poor_approximation(self, monkeypatch):
        monkeypatch.setattr(approximations, "corrected", lambda *_: None)
        with pytest.warns(pj.SolverWarning, match="come from `NUTS`"):
            draws = self.fitted(pj.Laplace()).samples["a"]
        assert draws.shape == (1, 4000) and (draws > 0).mean() == approx(self.share(), abs=0.03)

    def test_the_best_point_alone_warns_of_the_other(self):
        with pytest.warns(pj.SolverWarning, match="second mode"):
            assert self.fitted(pj.MAP()).mode["a"] == approx(1, abs=0.01)
