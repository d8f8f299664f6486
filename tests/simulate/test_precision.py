"""Right answers without `jax_enable_x64`: in float64 where that can be, and else in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import probint_jax as pj
from tests.support import approx


@pytest.fixture(autouse=True)
def jax_as_it_comes():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


def warming(start):
    """A body at 300 K warms by 0.1 K, in steps that an oscillation keeps short."""
    return pj.Problem(lambda t, y, _: [y[1], -100 * y[0], 2e-4 * y[0] ** 2], start, (0, 1000))


def test_plain_numbers_are_solved_and_summarised_in_float64():
    options = {"method": pj.Tsit5(), "save_at": [0, 1000], "members": 8, "key": 0}
    ensemble, summary = (run(warming([1, 0, 300]), **options) for run in (pj.solve, pj.summarize))
    for found in ensemble.mean()[:, 2], ensemble["y[2]"][0], summary.quantile(0.5)[:, 2]:
        assert found.dtype == np.float64 and found[1] - 300 == approx(0.1, rel=1e-2)
    assert ensemble.map(lambda ts, ys: ys[1, 2] - ys[0, 2]).mean() == approx(0.1, rel=1e-2)
    assert "digit" in str(ensemble) and summary.to_xarray()["mean"].dtype == np.float64


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize("options", [{"method": pj.Tsit5()}, {"dt": 0.01}])
def test_float32_keeps_small_increments_and_its_band_includes_rounding(options):
    found = pj.solve(warming(jnp.array([1.0, 0, 300])), save_at=[1000], key=0, **options)
    heat = np.asarray(found.ys[:, 0, 2], float) - 300
    assert found.ys.dtype == np.float32 and heat.mean() == approx(0.1, rel=2e-2)
    assert np.quantile(heat, 0.025) < 0.1 + 5e-6 * np.sin(2e4) < np.quantile(heat, 0.975)


@pytest.mark.thorough
def test_a_gradient_in_float32_keeps_a_unix_clock():
    start, hours = 1.7e9, np.array([1.0, 100, 3600])

    def total(rate):
        dose = pj.Dose(start + 50, 1.0, duration=20)
        problem = pj.Problem(lambda t, y, k: -k * y, 1.0, (start, start + 3600), rate, doses=dose)
        return pj.solve(problem, method=pj.Tsit5(), noise=None, save_at=start + hours).ys.sum()

    def exact(k):
        infused = (jnp.exp(-k * (hours - 70)) - jnp.exp(-k * (hours - 50))) / (20 * k)
        return jnp.exp(-k * hours).sum() + infused[1:].sum()

    found = jax.jit(jax.value_and_grad(total))(0.01)
    assert np.array(found) == approx(np.array(jax.value_and_grad(exact)(0.01)), rel=1e-4)


@pytest.mark.thorough
def test_fit_and_rest_are_in_float64(tmp_path):
    ts = np.arange(1.0, 9)
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(lambda t, y, k: -k * (y - 3e8), 3e8 + 1, (0, 8), p["k"]),
        {"k": dist.LogNormal()},
        lambda y, p: dist.Normal(y, 0.01),
        pj.Observations(ts, 3e8 + np.exp(-0.3 * ts)),
    )
    options = {"dt": 0.25, "noise": None}
    with jax.numpy_rank_promotion("allow"):
        posterior = pj.calibrate(inverse, inference=pj.NUTS(starts=4), key=0, **options)
        assert posterior.mode["k"] == approx(0.3, rel=1e-2)
        assert pj.log_likelihood(inverse, **options)({"k": 0.3}) == approx(8 * 3.6862, rel=1e-3)
        posterior.save(tmp_path / "fit.nc")
        loaded = pj.Posterior.load(tmp_path / "fit.nc", inverse)
        assert loaded.predict([1.0]).mean()[0] - 3e8 == approx(np.exp(-0.3), rel=1e-2)
    rest = pj.steady_state(pj.Problem(lambda t, y, _: 3e8 + 1 - y, 0, (0, 1)))
    assert rest - 3e8 == approx(1, rel=1e-4)
