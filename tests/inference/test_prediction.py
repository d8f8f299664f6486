"""Each datum's density given the others, and predictions for another problem."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import probint_jax as pj
from probint_jax.inference.likelihoods.choices import model_of
from probint_jax.simulate import Steps
from tests.support import approx, decay

TIMES, VALUES = np.array([0.5, 1.0, 1.5, 2.0]), np.array([0.62, 0.35, np.nan, 0.15])


def decaying(values=VALUES, spread=lambda y: 0.02):
    return pj.InverseProblem(
        lambda p: pj.Problem(decay, 1.0, (0, 2), p["rate"]),
        {"rate": dist.LogNormal()},
        lambda y, p: dist.Normal(y, spread(y)),
        pj.Observations(TIMES, values),
    )


WAYS = {
    "a whole covariance": (pj.Gaussian(0.3), lambda y: 0.02, 1e-9),
    "one direction": (pj.LocalError(), lambda y: 0.02 + 1e-9 * y, 1e-6),
    "no noise": (None, lambda y: 0.02, 1e-9),
}


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize("way", WAYS)
def test_a_pointwise_term_is_what_leaving_the_datum_out_loses(way):
    noise, spread, tolerance = WAYS[way]
    p = {"rate": jnp.array(1.0)}

    def model(values):
        return model_of(decaying(values, spread), pj.Euler(), noise, Steps(dt=0.25), "auto")

    whole = model(VALUES).log_likelihood(p, None)
    without = (model(np.where(t == TIMES, np.nan, VALUES)).log_likelihood(p, None) for t in TIMES)
    expected = [whole - x for x in without]
    np.testing.assert_allclose(
        (own := model(VALUES)).error.left_out(own, p, None)[:, 0], expected, atol=tolerance
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options", [{"method": pj.Tsit5()}, {"dt": 0.05}], ids=["tolerance", "mesh"]
)
def test_another_regimen_and_new_subjects_are_predicted(options):
    fit = pj.calibrate(decaying(), inference=pj.Laplace(starts=2), key=0, **options)
    rates, sizes = fit.samples["rate"][0], np.array([1.0, 2.0, 5.0])

    def regimen(p):
        doses = pj.Dose(0, pj.PerMember(sizes), every=2.0, steady=True)
        return pj.Problem(decay, 0.0, (0, 6), p["rate"], doses=doses)

    levels = fit.predict([5.0], key=1, problem=regimen).ys[:, 0]
    expected = (np.exp(-rates) / -np.expm1(-2 * rates))[::8, None] * sizes
    np.testing.assert_allclose(levels, expected, rtol=1e-4)
    assert stats.variation(levels[:, 0]) == approx(stats.variation(expected[:, 0]), rel=1e-2)
    with pytest.raises(TypeError, match="function of the parameters"):
        fit.predict([5.0], key=1, problem=regimen({"rate": 1.0}))
