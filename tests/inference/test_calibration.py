import json
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import optax
import pytest

import probint_jax as pj
from benchmarks.problems import inverse as inverse_problems
from benchmarks.problems.truth import true_solution
from benchmarks.studies import calibration
from probint_jax.inference.samplers.diagnostics import report_mixing
from tests.support import approx, decay, shared_file, square


def assert_recovers(posterior, truth, widest):
    table, values = posterior.summary(), np.array(list(truth.values()))
    assert (abs(table["mean"] - values) < 3 * table["sd"]).all(), table
    assert (table["sd"] < widest * values).all(), table


@pytest.mark.thorough
def test_lynx_and_hare_match_the_reference_posterior():
    data = pj.read_observations(shared_file("reference/lynx_hare.csv"), time="t")
    reference = json.loads(shared_file("reference/lynx_hare_posterior.json").read_text())
    posterior = pj.calibrate(inverse_problems.lynx_hare(data), dt=0.25, key=0)
    mean, sd, r_hat = inverse_problems.against_reference(posterior, reference)
    assert posterior.marginalize == "filter" and posterior.samples["start"].shape == (4, 1000, 2)
    assert mean < 0.15 and sd < 0.15 and r_hat < 1.01


@pytest.mark.thorough
def test_solver_noise_mends_the_intervals_that_euler_gets_wrong():
    classical, noisy = (
        sum(calibration.holds_truth(calibration.fit_neuron(k, noise, 0.1)[0]) for k in range(3))
        for noise in calibration.LIKELIHOODS.values()
    )
    assert classical[0] == classical[2] == 0 and noisy.min() == 3


@pytest.mark.thorough
def test_a_posterior_that_the_step_cannot_resolve_is_reported():
    """With rate × step near 2.3, RK4 decays as slowly as the true absorption does."""

    def absorption(t, y, p):
        return [-p["in"] * y[0], p["in"] * y[0] - 0.05 * y[1]]

    # Theophylline in the first subject of Boeckmann, Sheiner and Beal (1994), measured by Upton.
    ts, levels = [0.25, 0.57, 1.12, 2.02, 3.82, 7.03], [2.84, 6.57, 10.5, 9.66, 8.58, 7.47]
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(absorption, [10.4, 0], (0, 8), p),
        {"in": dist.LogNormal(0, 1)},
        lambda y, p: dist.Normal(y[:, 1:], 0.2),
        pj.Observations(ts, levels),
    )
    with pytest.warns(pj.SolverWarning, match="too coarse for this posterior"):
        posterior = pj.calibrate(inverse, dt=0.25, inference=pj.Laplace(), key=0)
    assert posterior.samples["in"].mean() > 6
    with pytest.warns(pj.SolverWarning, match="too coarse for the error estimate"):
        posterior.predict(ts, key=1)


TIMES = np.array([0.25, 0.5, 0.75, 1])
GROWTH = pj.InverseProblem(
    lambda p: pj.Problem(square, 1.0, (0, 1), p["theta"], names="size"),
    {"theta": dist.Normal(0.5, 3)},
    lambda y, p: dist.Normal(y, 0.05),
    pj.Observations(TIMES, 1 / (1 - TIMES / 2), "size"),
)


def test_chains_find_the_rate_although_much_of_the_prior_blows_up():
    chains = pj.calibrate(GROWTH, noise=None, dt=0.01, key=0).samples["theta"]
    np.testing.assert_allclose(chains.mean(axis=1), [0.5] * 4, atol=0.005)


@pytest.fixture(scope="module")
def posteriors():
    """Euler's error here is about that of the data, and much of the prior blows up."""
    options = {"method": pj.Euler(), "dt": 0.02, "key": 0}
    return {
        "filter": pj.calibrate(GROWTH, **options),
        "latent": pj.calibrate(GROWTH, marginalize="latent", **options),
        "Laplace": pj.calibrate(GROWTH, inference=pj.Laplace(), **options),
        "Variational": pj.calibrate(GROWTH, inference=pj.Variational(steps=300), **options),
    }


class TestOnANonlinearProblem:
    """One test, so that the posteriors are computed once however the suite is split."""

    @pytest.mark.thorough
    def test_everything(self, posteriors):
        self.all_ways_agree(posteriors)
        self.predictions_carry_both_uncertainties(posteriors)
        self.arviz_and_plots_accept_it(posteriors["filter"])

    def all_ways_agree(self, posteriors):
        draws = {name: x.samples["theta"] for name, x in posteriors.items()}
        np.testing.assert_allclose(draws["filter"].mean(axis=1), 0.5, atol=0.02)
        for name, values in draws.items():
            assert values.mean() == approx(draws["latent"].mean(), abs=0.15 * values.std()), name
            assert values.std() == approx(draws["latent"].std(), rel=0.1), name
        assert [x.marginalize for x in posteriors.values()] == [
            "filter",
            "latent",
            "filter",
            "filter",
        ]

    def predictions_carry_both_uncertainties(self, posteriors):
        for name in "filter", "latent":
            ensemble = posteriors[name].predict([0.33, 1, 1.4], key=1)
            low, high = ensemble.quantile([0.025, 0.975])
            assert ensemble.ys.shape == (500, 3) and ensemble.names == ("size",)
            assert (low < 1 / (1 - ensemble.ts / 2)).all() and (
                high > 1 / (1 - ensemble.ts / 2)
            ).all()
            assert 0.035 < ensemble.std()[1] < 0.065 < ensemble.std()[2]

    def arviz_and_plots_accept_it(self, posterior):
        with warnings.catch_warnings(action="ignore"):  # ArviZ announces its own changes.
            import arviz

            held = posterior.to_arviz()
            table = arviz.summary(held, round_to="none")
            arviz.plot_trace(held)
        assert float(table["mean"].iloc[0]) == approx(posterior.samples["theta"].mean(), abs=1e-3)
        assert posterior.plot(truth={"theta": 0.5}).get_xlabel() == "theta"
        np.testing.assert_array_equal(
            posterior.plot_fit().lines[-1].get_ydata(), GROWTH.data.values[:, 0]
        )
        assert repr(posterior).startswith(
            "Posterior(NUTS, 4 × 1000 draws, marginalize='filter': theta = 0.5"
        )
        plt.close("all")


@pytest.mark.thorough
def test_robertsons_rates_through_implicit_euler():
    truth, ts = {"slow": 0.04, "fast": 3e7, "back": 1e4}, np.geomspace(1e-4, 40, 14)
    exact = true_solution(pj.problems.robertson(), is_stiff=True)(ts)
    inverse = pj.InverseProblem(
        lambda p: pj.problems.robertson(args=[p[name] for name in truth]),
        {name: dist.LogNormal(np.log(3 * value), 1.5) for name, value in truth.items()},
        lambda y, p: dist.LogNormal(jnp.log(y), 0.03),
        pj.Observations(ts, np.random.default_rng(0).lognormal(np.log(exact), 0.03)),
    )
    mesh = np.union1d(np.linspace(0, 1e-4, 20), np.geomspace(1e-4, 40, 13 * 16 + 1)[1:])
    options = {"method": pj.ImplicitEuler(), "mesh": mesh, "inference": pj.Laplace(starts=4)}
    assert_recovers(pj.calibrate(inverse, key=0, **options), truth, widest=0.1)


@pytest.mark.thorough
def test_an_epidemic_from_daily_counts_of_new_cases():
    options = {"method": pj.Heun(), "dt": 1, "inference": pj.Variational(steps=300), "key": 0}
    for way in "filter", "latent":
        posterior = pj.calibrate(inverse_problems.epidemic(0), marginalize=way, **options)
        assert_recovers(posterior, inverse_problems.EPIDEMIC_TRUTH, widest=0.1)


@pytest.mark.thorough
def test_a_network_in_the_field_is_trained_through_a_noisy_ensemble():
    def loss(network, key):
        problem = pj.Problem(lambda t, y, network: network(y), [1.0], (0, 2), network)
        ensemble = pj.solve(
            problem, method=pj.Euler(), noise=pj.Gaussian(0.1), dt=0.1, members=8, key=key
        )
        return jnp.mean((ensemble.ys[..., 0] - jnp.exp(-ensemble.ts)) ** 2)

    @eqx.filter_jit
    def improve(network, state, key):
        value, gradient = eqx.filter_value_and_grad(loss)(network, key)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, change), state, value

    network, optimiser = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0)), optax.adam(0.03)
    state, losses = optimiser.init(eqx.filter(network, eqx.is_array)), []
    for key in jax.random.split(jax.random.key(1), 300):
        network, state, value = improve(network, state, key)
        losses.append(value)
    assert losses[-1] < 5e-4 < losses[0] / 100
    assert network(jnp.array([0.5]))[0] == approx(-0.5, abs=0.07)


def fit_decay(rate, priors):
    data = pj.Observations([1, 2], np.exp([-1, -2]))
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, 1.0, (0, 2), rate(p)),
        priors,
        lambda y, p: dist.Normal(y, 0.01),
        data,
    )
    return pj.calibrate(
        inverse, method=pj.Heun(), noise=None, dt=0.1, inference=pj.Laplace(), key=0
    )


@pytest.mark.thorough
def test_two_modes_are_both_drawn_and_a_model_that_never_runs_is_refused():
    draws = fit_decay(lambda p: p["a"] ** 2, {"a": dist.Normal()}).samples["a"]
    assert (draws > 0).mean() == approx(0.5, abs=0.05)
    with pytest.raises(ValueError, match="not finite at any"):
        fit_decay(lambda p: p["a"] * np.nan, {"a": dist.Normal()})


def test_poor_chains_get_a_warning_with_a_remedy():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    calm = np.zeros(draws.shape, bool)
    report_mixing({"x": draws}, calm)
    for values, diverging, message in (
        (draws + np.arange(4)[:, None], calm, "R-hat.*raise `warmup`"),
        (np.repeat(draws[:, :25], 20, axis=1), calm, "effective sample size.*raise `draws`"),
        (draws, draws > 3, "diverged.*target_accept"),
        (0 * draws, calm, "never moved"),
    ):
        with pytest.warns(pj.SolverWarning, match=message):
            report_mixing({"x": values}, diverging)
