"""One censored trial with two endpoints and a covariate, and all that is asked of its fit."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp

import probint_jax as pj
from probint_jax.plot.inference import _bin_edges
from tests.support import approx

SUBJECTS, TS = 12, np.array([1.0, 4, 8, 16, 24])
RANDOM = np.random.default_rng(1)
TIMES = TS + RANDOM.uniform(0, 0.5, (SUBJECTS, 1))
# The clearance halves after each subject's third sample.
EXPOSURE = np.minimum(TIMES, (TIMES + TIMES[:, 2:3]) / 2)
LOGS = np.log(20) - 0.2 * np.exp(0.3 * RANDOM.normal(size=(SUBJECTS, 1))) * EXPOSURE
LEVELS = np.exp(LOGS + 0.15 * RANDOM.normal(size=LOGS.shape))
EFFECTS = np.exp(LOGS) + RANDOM.normal(size=LOGS.shape)
LIMIT = 1.5


def table():
    rows = pd.DataFrame({"ID": np.repeat(np.arange(SUBJECTS), 5), "TIME": TIMES.ravel()})
    rows = rows.assign(EVID=0, KIDNEY=np.tile([1, 1, 1, 0.5, 0.5], SUBJECTS))
    levels = rows.assign(
        DVID="cp", DV=LEVELS.clip(LIMIT).ravel(), CENS=(LEVELS < LIMIT).ravel() * 1
    )
    return pd.concat([levels, rows.assign(DVID="pd", DV=EFFECTS.ravel(), CENS=0)])


@pytest.fixture(scope="module")
def fit():
    data = pj.read_observations(table(), group="ID", covariates="KIDNEY")

    def problem(p):
        args = pj.PerMember(p["k"] * jnp.exp(p["omega"] * p["z"])), data.covariates["KIDNEY"]
        return pj.Problem(lambda t, y, x: -x[0] * x[1](t) * y, 20.0, (0, 25), args, names=["drug"])

    priors = {"k": dist.LogUniform(0.01, 2), "omega": dist.LogUniform(0.01, 2)}
    inverse = pj.InverseProblem(
        problem,
        priors | {"z": dist.Normal().expand([SUBJECTS])},
        lambda y, p: {"cp": dist.LogNormal(jnp.log(y), 0.15), "pd": dist.Normal(y, 1.0)},
        data,
    )
    return pj.calibrate(
        inverse, inference=pj.Laplace(starts=4), noise=None, method=pj.Tsit5(), key=0
    )


def marginal(k, omega):
    """The log-likelihood with the effects integrated out on a grid."""
    zs = np.linspace(-6, 6, 601)[:, None, None]
    logs = np.log(20) - k * np.exp(omega * zs) * EXPOSURE
    own = stats.norm(logs, 0.15)
    terms = np.where(LEVELS < LIMIT, own.logcdf(np.log(LIMIT)), own.logpdf(np.log(LEVELS)))
    return logsumexp(
        (terms + stats.norm(np.exp(logs)).logpdf(EFFECTS)).sum(-1) - zs[..., 0] ** 2 / 2, 0
    ).sum()


def test_the_profile_is_that_of_the_marginal_by_quadrature(fit):
    def highest(omega):
        return -optimize.minimize_scalar(lambda k: -marginal(k, omega), bounds=(0.1, 0.4)).fun

    profile = fit.profile("omega")
    drops = [highest(profile.best["omega"]) - highest(x) for x in profile.intervals["omega"]]
    assert drops == approx([1.92, 1.92], abs=0.03) and (LEVELS < LIMIT).mean() > 0.15


def test_residuals_and_shrinkage(fit):
    found, p = fit.residuals().query("column == 'cp'"), fit.mode
    own = 20 * np.exp(-p["k"] * np.exp(p["omega"] * p["z"])[:, None] * EXPOSURE)
    np.testing.assert_allclose(found["individual"], own.ravel(), 1e-4)
    np.testing.assert_allclose(found["population"], 20 * np.exp(-p["k"] * EXPOSURE).ravel(), 1e-4)
    right = np.where(LEVELS < LIMIT, np.nan, np.log(LEVELS / own) / 0.15)
    np.testing.assert_allclose(found["weighted_residual"], right.ravel(), atol=1e-3)
    shrinkage = fit.summary()["shrinkage"]
    assert np.isnan(shrinkage["k"]) and shrinkage["z[3]"] == approx(1 - p["z"].std(ddof=1))


def test_predictions_at_each_subjects_own_times_keep_their_names(fit):
    found = fit.predict(TIMES, members=40, of=lambda t, y, x: {"cleared": x[1](t) * y})
    assert found.names[:2] == ("cleared[0]", "cleared[1]")
    kidney = np.array([1, 1, 1, 0.5, 0.5])
    np.testing.assert_allclose(
        np.log(found.mean()["cleared"].T / kidney)[:, :3], LOGS[:, :3], atol=0.2
    )
    one = fit.predict(TIMES, members=40, group=3)
    np.testing.assert_allclose(
        [one.ts, one["drug"].mean(0) * kidney], [TIMES[3], found["cleared[3]"].mean(0)]
    )


def test_the_predictive_check_s_bins_follow_the_planned_times():
    planned = np.array([0.5, 1, 2, 4, 8, 12, 24])
    ts = planned * np.random.default_rng(0).uniform(0.97, 1.03, (12, 7))
    np.testing.assert_array_equal(_bin_edges(ts.ravel(), 7), ts.min(0))
    assert _bin_edges(ts.ravel(), 4)[-1] == ts[:, -1].min()
    assert _bin_edges(np.ones(3), 4).tolist() == [1]


def test_the_predictive_check_has_new_subjects_and_each_endpoint_its_axes(fit):
    levels, effects = fit.plot_vpc()
    assert (levels.get_ylabel(), effects.get_ylabel()) == ("cp", "pd")
    band = levels.collections[1].get_paths()[0].vertices
    middle = band[band[:, 0] == band[np.argmin(abs(band[:, 0] - 8.2)), 0], 1]
    assert (
        middle.min() < np.median(LEVELS[:, 2]) < middle.max() and middle.max() > 1.5 * middle.min()
    )
    assert len(fit.plot_fit()) == 2 * SUBJECTS


@pytest.mark.thorough
def test_a_file_keeps_the_notes_and_knows_the_censoring(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pj.Posterior.load(tmp_path / "fit.nc").summary(), fit.summary())
    inverse = fit._fit.inverse
    data = pj.Observations(inverse.data.ts, inverse.data.values, ["cp", "pd"], inverse.data.groups)
    with pytest.raises(ValueError, match="not those that were fitted"):
        pj.Posterior.load(
            tmp_path / "fit.nc",
            pj.InverseProblem(inverse.problem, inverse.priors, inverse.observe, data),
        )
