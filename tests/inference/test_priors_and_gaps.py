"""Priors in other wrappings, and posteriors of data with gaps."""

import dataclasses
import warnings

import numpy as np
import numpyro.distributions as dist
import pytest

import probint_jax as pj

OPTIONS = {"method": pj.Euler(), "dt": 1.0, "noise": None, "key": 0}


def drift(prior, ts, values):
    return pj.InverseProblem(
        lambda p: pj.Problem(lambda t, y, a: a, np.zeros(prior.shape()), (0, 5), p["a"]),
        {"a": prior},
        lambda y, p: dist.Normal(y, 2.0),
        pj.Observations(ts, values),
    )


def test_a_vector_of_log_uniforms_leaves_the_best_point_alone():
    inverse = drift(dist.LogUniform(0.1, 10).expand([2]).to_event(1), [1], [[5, 5]])
    best = pj.calibrate(inverse, inference=pj.MAP(4), **OPTIONS)
    np.testing.assert_allclose(best.mode["a"], 5, rtol=1e-4)


def test_gaps_in_arviz_and_other_priors_on_loading(tmp_path):
    inverse = drift(dist.Normal(0, 1), [1, 2, 3, 4, 5], [1, 2, None, 4, 5])
    posterior = pj.calibrate(inverse, inference=pj.Laplace(starts=2), **OPTIONS)
    with warnings.catch_warnings(action="ignore"):  # ArviZ announces its own changes.
        import arviz

        held = posterior.to_arviz()
        assert held.observed_data["time"].values.tolist() == [1, 2, 4, 5]
        assert held.predictions["data"].shape[-2:] == (5, 1)
        if not arviz.__version__.startswith("0."):
            assert np.isfinite(arviz.loo_pit(held)["data"]).sum() == 4
    posterior.save(tmp_path / "p.nc")
    assert pj.Posterior.load(tmp_path / "p.nc", inverse).mode == posterior.mode
    for other in dist.Normal(0, 1.05), dist.Laplace(0, 1):
        with pytest.raises(ValueError, match="priors of `inverse` are not those"):
            pj.Posterior.load(tmp_path / "p.nc", dataclasses.replace(inverse, priors={"a": other}))
