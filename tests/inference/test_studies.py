"""Groups, several modes, counts, and no step to choose."""

import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import probint_jax as pj
from benchmarks.problems import inverse as inverse_problems
from tests.support import approx, cases, central_difference, decay, shared_file

TIMES = np.array([[0.5, 1.0, 2.5], [0.7, 3.0, np.nan]])
STARTS, DOSE_TIMES = np.array([1.0, 2.0]), np.array([2.0, 1.0])


def exact(rate):
    since = TIMES - DOSE_TIMES[:, None]
    return STARTS[:, None] * np.exp(-rate * TIMES) + (since >= 0) * np.exp(-rate * since)


def subjects(rate=lambda p: p["rate"]):
    dose = pj.Dose(pj.PerMember(DOSE_TIMES), 1.0)
    return pj.InverseProblem(
        lambda p: pj.Problem(decay, pj.PerMember(STARTS), (0, 3), rate(p), doses=dose),
        {"rate": dist.LogNormal()},
        lambda y, p: dist.Normal(y, 0.02),
        pj.Observations(TIMES, exact(0.7), groups=["a", "b"]),
    )


WAYS = {
    "to a tolerance": {"method": pj.Tsit5()},
    "classical": {"noise": None},
    "on a mesh": {"dt": 0.05},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.thorough
def test_groups_have_their_own_times_starts_and_doses(way):
    def expected(rate):
        return np.nansum(stats.norm(exact(rate), 0.02).logpdf(exact(0.7)))

    value, slope = jax.value_and_grad(pj.log_likelihood(subjects(), **WAYS[way]))({"rate": 0.75})
    assert value == approx(expected(0.75), abs=1e-3)
    assert slope["rate"] == approx(
        central_difference(lambda x: expected(x[0]), [0.75])[0], rel=1e-4
    )


@pytest.mark.thorough
def test_each_group_has_its_own_solver_noise():
    """Euler's method plus its estimated error is the Taylor method of order 2."""
    ts, values = np.array([[1.0, 2.0], [0.5, np.nan]]), np.array([[0.4, 0.1], [1.3, np.nan]])
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, pj.PerMember(STARTS), (0, 2), p["rate"]),
        {"rate": dist.LogNormal()},
        lambda y, p: dist.Normal(y, 0.02),
        pj.Observations(ts, values, groups=[1, 2]),
    )

    def expected(rate):
        factors = 1 - rate / 2, 1 - rate / 2 + rate**2 / 8
        plain, corrected = (STARTS[:, None] * x ** (2 * ts) for x in factors)
        rows = zip(plain, corrected - plain, values, (2, 1), strict=True)
        return sum(
            stats.multivariate_normal(y[:n], 4e-4 * np.eye(n) + np.outer(e[:n], e[:n])).logpdf(
                x[:n]
            )
            for y, e, x, n in rows
        )

    ours = jax.value_and_grad(pj.log_likelihood(inverse, method=pj.Euler(), dt=0.5))({"rate": 0.9})
    slope = central_difference(lambda x: expected(x[0]), [0.9])[0]
    assert (ours[0], ours[1]["rate"]) == approx((expected(0.9), slope), rel=1e-6)


def test_rows_that_do_not_match_the_groups_are_explained():
    with pytest.raises(ValueError, match="different lengths"):
        subjects(lambda p: pj.PerMember(jnp.full(3, p["rate"])))
    with pytest.raises(ValueError, match="steps are not known"):
        pj.log_likelihood(subjects(), marginalize="latent")


def test_counts_agree_with_quadrature_along_the_error():
    ts, counts = np.array([1.0, 2.0]), np.array([380, 140])
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, 1000.0, (0, 2), p["rate"]),
        {"rate": dist.LogNormal()},
        lambda y, p: dist.Poisson(y),
        pj.Observations(ts, counts),
    )
    plain, corrected = (1000 * x ** (4 * ts) for x in (0.75, 0.75 + 1 / 32))
    z = np.linspace(-2, 4, 6001)
    terms = stats.poisson(plain + z[:, None] * (corrected - plain)).logpmf(counts).sum(1)
    expected = special.logsumexp(terms + stats.norm.logpdf(z)) + np.log(1e-3)
    ours = pj.log_likelihood(inverse, method=pj.Euler(), dt=0.25)
    assert ours.marginalize == "filter" and ours({"rate": 1.0}) == approx(expected, abs=0.01)


@pytest.mark.thorough
def test_a_grouped_fit_predicts_plots_and_goes_to_arviz():
    posterior = pj.calibrate(subjects(), method=pj.Tsit5(), inference=pj.Laplace(starts=4), key=0)
    assert posterior.mode["rate"] == approx(0.7, abs=1e-3)
    both, one = (posterior.predict([0.5, 4], key=0, group=x) for x in (None, "b"))
    np.testing.assert_allclose(both.ys[..., 1], one.ys)
    assert both.mean()[0, 0] == approx(exact(0.7)[0, 0], rel=1e-3)
    assert [x.get_title() for x in posterior.plot_fit()] == ["a", "b"]
    assert len(posterior.plot_optima().lines[0].get_xdata()) == len(posterior.optima) == 4
    plt.close("all")
    with warnings.catch_warnings(action="ignore"):
        import arviz

        held = posterior.to_arviz()
        assert arviz.loo(held, reff=1.0) is not None
        assert held.observed_data["data"].shape == (5,)
    pointwise = np.asarray(held.log_likelihood["data"])[0]
    expected = stats.norm(exact(posterior.samples["rate"][0, 0]), 0.02).logpdf(exact(0.7))
    np.testing.assert_allclose(pointwise[0], expected.ravel()[:5], atol=1e-3)
    assert float(held.predictions["data"][0, :, 0, 0, 0].std()) == approx(0.02, rel=0.15)


@pytest.mark.thorough
def test_theophylline_matches_a_published_fit():
    """The sixth notebook checks the same with NUTS."""
    inverse = inverse_problems.theophylline(shared_file("reference/theoph.csv"))
    posterior = pj.calibrate(inverse, inference=pj.Laplace(starts=4), key=0)
    typical = np.exp(posterior.samples["typical"]).mean((0, 1))
    np.testing.assert_allclose(typical, [1.594, 2.751, 31.81], rtol=0.06)


@pytest.mark.parametrize("key", cases(range(3), []))
def test_the_search_finds_one_frequency_among_many(key):
    posterior = pj.calibrate(inverse_problems.oscillator(), inference=pj.Laplace(), key=key)
    assert posterior.mode["w"] == approx(2.7, abs=0.005)


def squared(prior):
    """Its rate is a², so the likelihood has modes at ±1."""
    data = pj.Observations([1, 2], np.exp([-1, -2]))
    return pj.InverseProblem(
        lambda p: pj.Problem(decay, 1.0, (0, 2), p["a"] ** 2),
        {"a": prior},
        lambda y, p: dist.Normal(y, 0.01),
        data,
    )


def test_smc_weighs_two_modes_and_finds_the_evidence():
    grid, ts = np.linspace(-2, 2, 40_001), np.array([1, 2])
    likelihood = stats.norm(np.exp(-np.outer(grid**2, ts)), 0.01).pdf(np.exp(-ts)).prod(1)
    weights = likelihood * stats.norm(0.4, 1).pdf(grid) * 1e-4
    posterior = pj.calibrate(
        squared(dist.Normal(0.4, 1)), noise=None, dt=0.1, inference=pj.SMC(), key=0
    )
    share = weights[grid > 0].sum() / weights.sum()
    assert (posterior.samples["a"] > 0).mean() == approx(share, abs=0.05)
    assert posterior.log_evidence == approx(np.log(weights.sum()), abs=0.2)


@pytest.mark.thorough
def test_a_start_of_ones_own_and_a_warning_that_few_agree():
    """No draw from this prior is near the better mode."""
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, 1.0, (0, 1), 2 - jnp.exp(-1e6 * (p["a"] - 9) ** 2)),
        {"a": dist.LogUniform(1e-30, 10)},
        lambda y, p: dist.Normal(y, 0.01),
        pj.Observations([1], [np.exp(-1)]),
    )
    options = {"noise": None, "dt": 0.05, "inference": pj.MAP(starts=8), "key": 0}
    with pytest.warns(pj.SolverWarning, match="Only 1 of 9 starts"):
        posterior = pj.calibrate(inverse, start={"a": 9.0005}, **options)
    assert posterior.mode["a"] == approx(9, abs=1e-4) and posterior.samples["a"].shape == (1, 1)
    assert posterior.log_likelihood == approx(stats.norm(0, 0.01).logpdf(0), abs=1e-3)
    with pytest.raises(ValueError, match="prior rules out"):
        pj.calibrate(inverse, start={"a": 11}, **options)


def test_halving_a_coarse_step_gets_a_warning_without_noise():
    with pytest.warns(pj.SolverWarning, match="halving it would move it"):
        options = {"method": pj.Euler(), "noise": None, "dt": 0.5, "inference": pj.MAP(starts=4)}
        pj.calibrate(squared(dist.Uniform(0.5, 1.2)), key=0, **options)


@pytest.mark.thorough
def test_a_threshold_is_recovered():
    """A leaky neuron, whose voltage is 1.5 (1 - exp(-t / 10)) since its last spike."""

    def neuron(p):
        spike = pj.Event(lambda t, v, top: v - top, reset=lambda t, v, top: 0.0, direction=1)
        return pj.Problem(lambda t, v, top: (1.5 - v) / 10, 0.0, (0, 30), p["top"], events=[spike])

    ts = np.linspace(1, 30, 24)
    voltages = np.random.default_rng(0).normal(1.5 * -np.expm1(-(ts % (10 * np.log(3))) / 10), 0.02)
    priors, data = {"top": dist.Uniform(0.5, 1.4)}, pj.Observations(ts, voltages)
    inverse = pj.InverseProblem(neuron, priors, lambda v, p: dist.Normal(v, 0.02), data)
    draws = pj.calibrate(inverse, inference=pj.Laplace(starts=8), key=0).samples["top"]
    assert abs(draws.mean() - 1) < 3 * draws.std() < 0.01


@pytest.mark.thorough
def test_counts_under_a_coarse_step_give_intervals_that_hold():
    """On the expected counts themselves, any shift of the posterior is bias."""
    study, truth = inverse_problems.epidemic(0), inverse_problems.EPIDEMIC_TRUTH
    data = pj.Observations(study.data.ts, np.round(inverse_problems.expected_cases()))
    inverse = pj.InverseProblem(study.problem, study.priors, study.observe, data)
    options = {"method": pj.Euler(), "dt": 1.0, "inference": pj.Laplace(starts=4), "key": 0}
    for name, draws in pj.calibrate(inverse, **options).samples.items():
        assert abs(draws.mean() - truth[name]) < draws.std()


@pytest.mark.thorough
def test_the_error_is_followed_through_events_and_own_doses_on_a_mesh():
    """With a fine step the likelihood is the classical one, and with a coarse one it is wider."""

    def problem(p):
        refill = pj.Event(lambda t, y, _: y - 0.5, reset=lambda t, y, _: 1.0, direction=-1)
        doses = [pj.Dose(pj.PerMember(DOSE_TIMES), 1.0)]
        return pj.Problem(
            decay, pj.PerMember(STARTS), (0, 3), p["rate"], doses=doses, events=refill
        )

    data = pj.Observations(TIMES, np.where(np.isnan(TIMES), np.nan, 1.0), groups=[1, 2])
    inverse = pj.InverseProblem(
        problem, {"rate": dist.LogNormal()}, lambda y, p: dist.Normal(y), data
    )
    noisy, plain = (
        jax.value_and_grad(pj.log_likelihood(inverse, noise=x, dt=0.02))({"rate": 0.9})
        for x in (pj.LocalError(), None)
    )
    assert (noisy[0], noisy[1]["rate"]) == approx((plain[0], plain[1]["rate"]), rel=1e-6)

    times = np.nan_to_num(TIMES)
    paths = pj.solve(problem({"rate": 0.9}), noise=None, dt=0.02, save_at=times.ravel()).ys
    values = np.where(np.isnan(TIMES), np.nan, [paths[0, :3], paths[1, 3:]])
    precise = pj.Observations(TIMES, values, groups=[1, 2])
    inverse = pj.InverseProblem(problem, inverse.priors, lambda y, p: dist.Normal(y, 1e-4), precise)
    noisy, plain = (
        jax.jit(pj.log_likelihood(inverse, noise=x, method=pj.Euler(), dt=0.01))({"rate": 0.9})
        for x in (pj.LocalError(), None)
    )
    assert plain < -1000 and noisy > plain / 100


@pytest.mark.thorough
def test_derivatives_through_each_groups_jacobian_hold_to_second_order():
    """Three inputs of a subject's solve move, and so its own Jacobian is the shortest way."""
    inverse, point = inverse_problems.simulated_subjects(9), inverse_problems.typical_subjects(9)
    likelihood = pj.log_likelihood(inverse, method=pj.Tsit5(), noise=None, rtol=1e-10, atol=1e-12)
    value = jax.jit(lambda x: likelihood(point | {"typical": x}))
    gradient, x = jax.jit(jax.grad(value)), point["typical"]
    assert "keeps_values=True" in str(gradient.trace(x).jaxpr)
    np.testing.assert_allclose(gradient(x), central_difference(value, x, 1e-4), rtol=1e-5)
    row = jax.jit(jax.grad(lambda x: gradient(x)[0]))(x)
    np.testing.assert_allclose(row, central_difference(gradient, x, 1e-4)[0], rtol=1e-4)
