import math

import jax
import numpy as np
import pytest
from scipy import stats

import probint_jax as pj
from tests.support import Coin, approx, central_difference, decay, still


def kicks(noise, dt=0.1, steps=2, members=20_000, **options):
    """With no field, a path is the sum of its noise."""
    problem = pj.Problem(still, [0.0, 0.0], (0, steps * dt))
    options = {"method": pj.Euler(), "dt": dt, "members": members, "key": 0, **options}
    return np.asarray(pj.solve(problem, noise=noise, **options).ys)


LAWS = {
    pj.Gaussian: stats.norm(),
    pj.Uniform: stats.uniform(-(3**0.5), 2 * 3**0.5),
    pj.StudentT: stats.t(5, scale=0.6**0.5),
    pj.Biased: stats.norm(1),
    pj.Correlated: stats.norm(),
    Coin: None,
}


@pytest.mark.parametrize("kind", LAWS)
def test_law_variance_and_exponent(kind):
    for dt, p in (0.1, 1.0), (0.001, 1.0), (0.01, 2.5):
        z = kicks(kind([2.0, 0.5], p), dt)[:, 1] / (np.array([2, 0.5]) * dt ** (p + 0.5))
        np.testing.assert_allclose(z.var(0), 1, rtol=0.05)
    if LAWS[kind]:
        assert stats.kstest(z.ravel(), LAWS[kind].cdf).pvalue > 0.01


def test_components_members_and_steps_share_nothing():
    ys = kicks(pj.Gaussian(1, p=1), steps=10)
    np.testing.assert_allclose(ys[:, -1].var(0), 0.01, rtol=0.04)
    steps = np.diff(ys, axis=1).reshape(-1, 40)  # two neighbouring members in each row
    assert abs(np.corrcoef(steps.T) - np.eye(40)).max() < 0.045
    assert (
        abs(np.corrcoef(ys[:, -1, 0], kicks(pj.Gaussian(1, p=1), steps=10, key=1)[:, -1, 0])[0, 1])
        < 0.03
    )


@pytest.mark.parametrize("correlation", [-0.5, 0.8, 1.0])
def test_correlation_of_consecutive_steps(correlation):
    steps = np.diff(kicks(pj.Correlated([1.0, 1.0], 1.0, correlation))[..., 0])
    assert np.corrcoef(steps.T)[0, 1] == approx(correlation, abs=0.02)


def test_a_scale_function_sees_the_time_and_state_at_the_start_of_the_step():
    problem = pj.Problem(still, 3.0, (2, 3), 5.0)
    noise = pj.Gaussian(lambda t, y, args: t * y * args, p=1)
    ensemble = pj.solve(problem, noise=noise, dt=1.0, members=20_000, key=0)
    assert ensemble.std()[-1] == approx(30, rel=0.02)


def test_gaussian_paths_are_integrated_brownian_motion():
    ts = np.array([0.1, 0.35, 0.8, 1.0])
    ys = kicks(pj.Gaussian(1.0, 2), 1.0, 1, 40_000, save_at=ts)[..., 0]
    early, late = np.minimum.outer(ts, ts), np.maximum.outer(ts, ts)
    np.testing.assert_allclose(np.cov(ys.T), early**2 * (3 * late - early) / 2, rtol=0.06)


def test_what_each_noise_declares():
    def declared(noise):
        return noise.exponent(2), noise.R, noise.centred, noise.independent, noise.bounded

    assert declared(pj.Gaussian(1)) == (2, math.inf, True, True, False)
    assert declared(pj.Gaussian(decay)) == (2.5, math.inf, True, False, False)
    assert declared(pj.Uniform(1, p=3)) == (3, math.inf, True, True, True)
    assert declared(pj.StudentT(1, df=5)) == (2, 4, True, True, False)
    assert declared(pj.Biased(1)) == (2.5, math.inf, False, True, False)
    assert declared(pj.Correlated(1)) == (2.5, math.inf, True, False, False)
    assert declared(pj.LocalError()) == (2.5, math.inf, False, False, False)


def test_gradients_in_the_parameters_of_each_noise():
    def loss(x):
        scale, p, df, mean, correlation = x
        noises = (
            pj.StudentT(scale, p, df),
            pj.Biased(scale, p, mean),
            pj.Correlated(scale, p, correlation),
            pj.RandomStep(scale, p),
        )
        options = {"method": pj.Euler(), "dt": 0.25, "members": 3, "key": 0, "save_at": [0.6]}
        return sum(
            pj.solve(pj.Problem(decay, 1.0, (0, 1)), noise=x, **options).ys.sum() for x in noises
        )

    x, both = np.array([0.5, 1.2, 4.0, 0.7, 0.4]), jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(both(x)[1], central_difference(lambda x: both(x)[0], x), rtol=1e-5)


@pytest.mark.parametrize(
    "make,message",
    [
        (lambda: pj.Gaussian(1, p=0.5), "at least 1"),
        (lambda: pj.Uniform(-1), "at least 0"),
        (lambda: pj.StudentT(1, df=2), "above 2"),
        (lambda: pj.Correlated(1, correlation=1.1), "-1 to 1"),
        (lambda: pj.RandomStep([1.0, 2.0]), "must be one number"),
        (lambda: kicks(pj.Gaussian([1.0, 2.0, 3.0])), "form of y0"),
    ],
)
def test_bad_noise_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


class TestRandomStep:
    @pytest.mark.parametrize("scale,dt", [(1.0, 0.1), (1.0, 0.001), (3.0, 0.25)])
    def test_the_steps_mean_and_variance(self, scale, dt):
        problem = pj.Problem(decay, 1.0, (0, dt))
        options = {"method": pj.Euler(), "dt": dt, "members": 40_000, "key": 0}
        lengths = 1 - pj.solve(problem, noise=pj.RandomStep(scale, 1), **options).ys[:, -1]
        assert lengths.min() >= 0
        assert (lengths.mean(), lengths.var()) == approx((dt, scale**2 * dt**3), rel=0.04)

    @pytest.mark.thorough
    def test_every_kepler_path_keeps_its_angular_momentum(self):
        options = {"method": pj.ImplicitMidpoint(), "noise": pj.RandomStep(1.0), "key": 0}
        x, y, vx, vy = np.moveaxis(pj.solve(pj.problems.kepler(), dt=0.05, **options).ys, -1, 0)
        assert x[:, -1].std() > 1e-3
        np.testing.assert_allclose(x * vy - y * vx, 0.75**0.5, rtol=1e-8)


def test_a_random_step_s_scale_may_be_a_function():
    problem, noises = pj.Problem(decay, 1.0, (0, 1), 1.0), (0.3, lambda t, y, rate: 0.3 * rate)
    fixed, computed = (pj.solve(problem, noise=pj.RandomStep(x, 2), dt=0.1, key=0) for x in noises)
    assert fixed.std()[-1] > 1e-4 and computed.ys == approx(fixed.ys, rel=1e-12)
