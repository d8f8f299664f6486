"""Profiles against closed forms and SciPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import probint_jax as pj
from tests.support import approx, decay, shared_file

TS, RISE = np.array([0.5, 1, 2, 3]), stats.chi2(1).ppf(0.95) / 2
VALUES = 2 * np.exp(-0.7 * TS) + [0.05, -0.08, 0.03, 0.02]
PRIORS = {
    "rate": dist.LogUniform(1e-3, 1e2),
    "start": dist.Uniform(0, 50),
    "leak": dist.LogUniform(1e-6, 10),
}
QUICK = {"noise": None, "dt": 0.05, "key": 0}
INVERSE = pj.InverseProblem(
    lambda p: pj.Problem(decay, p["start"], (0, 3), p["rate"]),
    PRIORS,
    lambda y, p: dist.Normal(y - p["leak"], 0.1),
    pj.Observations(TS, VALUES),
)


def lowest(name=None, value=None):
    def residuals(x):
        p = dict(zip(PRIORS, x, strict=True)) | {name: value}
        return (p["start"] * np.exp(-p["rate"] * TS) - p["leak"] - VALUES) / 0.1

    bounds = [1e-3, 0, 1e-6], [100, 50, 10]
    starts = [0.7, 2, 0.01], [0.2, 3, 1]
    return min(optimize.least_squares(residuals, x, bounds=bounds, ftol=1e-12).cost for x in starts)


@pytest.fixture(scope="module")
def fit():
    return pj.calibrate(INVERSE, inference=pj.MAP(8), **QUICK)


def test_the_ends_lie_on_the_threshold_or_are_open(fit):
    profile = fit.profile()
    ends = [(k, x) for k, own in profile.intervals.items() for x in own if np.isfinite(x)]
    np.testing.assert_allclose([lowest(*x) - lowest() for x in ends], [RISE] * 5, atol=5e-3)
    assert profile.intervals["leak"][0] == -np.inf and "open" in repr(profile)
    assert fit.summary()["bound"].dropna().to_dict() == {"leak": "lower"}
    assert [x.get_xscale() for x in profile.plot()] == ["log", "linear", "log"]


def test_a_level_and_a_name_can_be_chosen(fit):
    (end, _), rise = fit.profile("rate", 0.5).intervals["rate"], stats.chi2(1).ppf(0.5) / 2
    assert lowest("rate", end) - lowest() == approx(rise, abs=5e-3)
    with pytest.raises(ValueError, match=r"no profile of 'speed'.*rate, start"):
        fit.profile("speed")


def test_a_better_optimum_is_said_and_used(fit):
    poor = dataclasses.replace(fit, mode=fit.mode | {"rate": np.array(0.9)})
    with pytest.warns(pj.SolverWarning, match="better optimum"):
        assert poor.profile("rate").best["rate"] == approx(fit.mode["rate"], rel=1e-2)


@pytest.mark.thorough
def test_without_a_fisher_matrix_a_normal_posterior_has_its_own_quantiles():
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, p["start"], (0, 1), 0.0),
        {
            "start": dist.Normal(0, 2).expand([2]),
            "free": dist.ImproperUniform(dist.constraints.real, (), ()),
        },
        lambda y, p: dist.MultivariateNormal(y, jnp.eye(2)),
        pj.Observations([1], [[1, -3]]),
    )
    found = pj.calibrate(inverse, inference=pj.MAP(4), **QUICK).profile().intervals
    np.testing.assert_allclose(found["start[1]"], stats.norm(-2.4, 0.8**0.5).interval(0.95), 1e-3)
    assert found["free"] == (-np.inf, np.inf)


@pytest.mark.thorough
def test_boehms_intervals():
    """Each end was checked with SciPy's LSODA on the model written out by hand."""
    inverse = pj.read_petab(next(shared_file("reference/petab/benchmarks").glob("Boehm*/*.yaml")))
    fit = pj.calibrate(inverse, inference=pj.MAP(1), start=inverse.nominal, key=0)
    lows = -1.7273, -np.inf, -2.5291, -1.9028, 0.1607, 4.1124, 0.4213, 0.6745, 0.3578
    highs = -1.4028, -3.0428, -1.9229, -1.6668, np.inf, 4.2895, 0.7791, 0.9981, 0.6767
    found = np.array(list(fit.profile().intervals.values()))
    np.testing.assert_allclose(
        np.where(found > 0, np.log10(abs(found)), found).T, [lows, highs], atol=2e-3
    )
