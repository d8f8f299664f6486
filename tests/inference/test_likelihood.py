import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import probint_jax as pj
from tests.support import approx, decay, square

RATE = {"rate": dist.LogNormal(0, 1)}


def decaying(observe, ts=(1, 2, 3), values=(0.4, np.nan, 0.05), priors=RATE):
    data = pj.Observations(ts, values)
    return pj.InverseProblem(
        lambda p: pj.Problem(decay, 1.0, (0, 3), p["rate"]), priors, observe, data
    )


def normal(y, p):
    return dist.Normal(y, 0.1)


@pytest.mark.parametrize("noise", [None, pj.LocalError()])
def test_a_missing_value_is_as_if_its_row_were_deleted(noise):
    function = pj.log_likelihood(decaying(normal), noise=noise, dt=0.01)
    value, slope = jax.value_and_grad(function)({"rate": 1.0})
    assert (value, slope["rate"]) == approx((2.715704, -1.184830), abs=1e-6)


@pytest.mark.parametrize("noise", [None, pj.LocalError()])
def test_a_failed_solve_is_impossible_and_has_zero_gradient(noise):
    ts = np.array([0.25, 0.5, 0.75, 1])
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(square, 1.0, (0, 1), p["rate"]),
        RATE,
        lambda y, p: dist.Normal(y, 0.05),
        pj.Observations(ts, 1 / (1 - ts / 2)),
    )
    function = pj.log_likelihood(inverse, noise=noise, dt=0.01)
    assert jax.value_and_grad(function)({"rate": 10.0}) == (-np.inf, {"rate": 0})


@pytest.mark.parametrize("noise", [None, pj.LocalError()])
@pytest.mark.thorough
def test_gradients_in_a_doses_time_and_amount(noise):
    ts, values = np.array([0.3, 1.0, 2.0]), np.array([0.1, 1.2, 0.5])
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, 0.0, (0, 2), doses=pj.Dose(p["time"], p["amount"])),
        {"time": dist.Uniform(), "amount": dist.LogNormal()},
        normal,
        pj.Observations(ts, values),
    )

    def exact(p):
        level = jnp.where(ts < p["time"], 0, p["amount"] * jnp.exp(p["time"] - ts))
        return normal(level, p).log_prob(values).sum()

    ours, point = pj.log_likelihood(inverse, noise=noise, dt=0.02), {"time": 0.57, "amount": 2.0}
    found, expected = (jax.tree.leaves(jax.grad(x)(point)) for x in (ours, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


TURN = np.array([[-0.3, 1.0], [-1.0, -0.1]])
TIMES = np.array([0, 0.25, 0.25, 0.3, 0.45, 0.5, 1.0])
WEIGHTS = np.linspace(1, 2, len(TIMES))[:, None]


def linear(observe, values):
    def problem(p):
        doses = pj.Dose(p["time"], [1.0, 0.0])
        return pj.Problem(lambda t, y, a: a * TURN @ y, [1.0, 0.5], (0, 1), p["rate"], doses=doses)

    return pj.InverseProblem(
        problem, RATE | {"time": dist.Uniform()}, observe, pj.Observations(TIMES, values)
    )


@pytest.mark.parametrize(
    "method,noise,weights",
    [
        (pj.Euler(), pj.Gaussian(1.0), 1.0),
        (pj.ImplicitEuler(), pj.Correlated(2.0, correlation=0.6), WEIGHTS),
    ],
    ids=["explicit", "implicit, with covariates"],
)
@pytest.mark.thorough
def test_the_filter_is_exact_on_a_linear_problem(method, noise, weights):
    """The latent likelihood is then quadratic in the normals, so its integral is known."""
    values = np.random.default_rng(0).normal(size=(len(TIMES), 2))
    values[2, 0] = values[4] = np.nan
    inverse = linear(lambda y, p: dist.Normal(weights * y, 0.3), values)
    p = {"rate": 1.3, "time": 0.6}
    options = {"method": method, "noise": noise, "dt": 0.25}
    filtered, latent = (
        pj.log_likelihood(inverse, marginalize=x, **options) for x in ("auto", "latent")
    )
    given = jax.jit(jax.value_and_grad(lambda z: latent(p | {"solver_noise": z})))
    value, slope = given(np.zeros(latent.latent_size))
    precision = np.array([unit + slope - given(unit)[1] for unit in np.eye(latent.latent_size)])
    exact = (
        value + slope @ np.linalg.solve(precision, slope) / 2 - np.linalg.slogdet(precision)[1] / 2
    )
    assert filtered.marginalize == "filter" and abs(exact - value) > 0.1
    assert filtered(p) == approx(exact, abs=1e-8)


def test_the_filter_matches_a_covariance_worked_out_by_hand():
    steps, values = np.array([2, 4, 6]), np.array([0.4, 0.2, 0.05])
    effects = np.tril(0.6 ** (np.subtract.outer(np.arange(6.0), np.arange(6.0))))[steps - 1]
    exact = stats.multivariate_normal(0.6**steps, 0.5**3 * effects @ effects.T + 0.01 * np.eye(3))
    options = {"method": pj.Euler(), "noise": pj.Gaussian(1.0), "dt": 0.5}
    function = pj.log_likelihood(decaying(normal, values=values), **options)
    assert function({"rate": 0.8}) == approx(exact.logpdf(values), abs=1e-10)


MEANS, COUNTS = np.exp(-np.arange(1.0, 4)), np.array([40, np.nan, 3])
MODELS = {
    "log-normal": (
        lambda y, p: dist.LogNormal(jnp.log(y), 2),
        stats.lognorm(2, scale=MEANS).logpdf,
        "filter",
    ),
    "Student": (lambda y, p: dist.StudentT(4, y, 9), stats.t(4, MEANS, 9).logpdf, "latent"),
    "Poisson": (lambda y, p: dist.Poisson(99 * y), stats.poisson(99 * MEANS).logpmf, "filter"),
    "negative binomial": (
        lambda y, p: dist.NegativeBinomial2(99 * y, 5),
        stats.nbinom(5, 5 / (5 + 99 * MEANS)).logpmf,
        "filter",
    ),
    "differences": (
        lambda y, p: dist.Normal(jnp.diff(y, prepend=1), 9),
        stats.norm(np.diff(MEANS, prepend=1), 9).logpdf,
        "latent",
    ),
    "proportional": (
        lambda y, p: dist.Normal(y, 99 * y),
        stats.norm(MEANS, 99 * MEANS).logpdf,
        "filter",
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.first_case_is_quick
def test_each_observation_model_gets_a_valid_method_and_scipys_density(name):
    observe, density, expected = MODELS[name]
    inverse = decaying(observe, values=COUNTS)
    function = pj.log_likelihood(inverse, dt=0.01)
    latent = {"solver_noise": np.ones(function.latent_size)}
    assert function.marginalize == expected
    assert function({"rate": 1} | latent) == approx(np.nansum(density(COUNTS)), abs=1e-6)
    if expected == "latent":
        with pytest.raises(ValueError, match="solver_noise"):
            function({"rate": 1})
        with pytest.raises(ValueError, match="filter does not apply"):
            pj.log_likelihood(inverse, noise=pj.Gaussian(1.0), dt=0.01, marginalize="filter")


@pytest.mark.parametrize(
    "options,message",
    [
        ({"observe": lambda y, p: y}, "must return a NumPyro distribution"),
        ({"observe": lambda y, p: dist.Normal(jnp.diff(y), 1)}, r"shape \(2,\).*3 times"),
        ({"observe": lambda y, p: dist.Normal(y, p["sd"])}, "asks for 'sd'"),
        ({"observe": lambda y, p: dist.Poisson(y)}, "0.4 at t = 1.*Poisson"),
        ({"observe": lambda y, p: dist.LogNormal(y, 1), "values": (1, 0, 1)}, "0 at t = 2"),
        ({"ts": (1, 2, 4)}, "Widen the span"),
        ({"priors": {"rate": 1.0}}, "continuous NumPyro"),
    ],
)
def test_a_bad_inverse_problem_is_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        decaying(**{"observe": normal, **options})


class TestInOtherSamplers:
    @pytest.fixture(scope="class")
    @staticmethod
    def case():
        """A likelihood, and its posterior's mean and sd under a N(1, 0.2²) prior by quadrature."""
        function = pj.log_likelihood(decaying(normal), method=pj.Euler(), dt=0.25)
        grid = np.linspace(0, 2, 201)
        weights = np.exp(jax.vmap(function)({"rate": grid})) * stats.norm(1, 0.2).pdf(grid)
        mean = np.average(grid, weights=weights)
        return function, (mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)

    @pytest.mark.thorough
    def test_numpyro(self, case):
        def model():
            numpyro.factor("data", case[0]({"rate": numpyro.sample("rate", dist.Normal(1, 0.2))}))

        kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_mean)
        sampler = numpyro.infer.MCMC(kernel, num_warmup=200, num_samples=2000, progress_bar=False)
        sampler.run(jax.random.key(0))
        draws = sampler.get_samples()["rate"]
        assert (draws.mean(), draws.std()) == approx(case[1], abs=0.015)

    @pytest.mark.thorough
    def test_blackjax(self, case):
        kernel = blackjax.hmc(
            lambda p: case[0](p) - (p["rate"] - 1) ** 2 / 0.08, 0.06, jnp.ones(1), 4
        )

        def turn(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position["rate"]

        keys = jax.random.split(jax.random.key(0), 2000)
        draws = jax.jit(lambda: jax.lax.scan(turn, kernel.init({"rate": 1.0}), keys)[1])()
        assert (draws.mean(), draws.std()) == approx(case[1], abs=0.015)
