"""`Laplace` finds each group's effects and integrates them out."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import probint_jax as pj
from probint_jax.inference.effects.structure import find_effects
from probint_jax.inference.likelihoods.choices import model_of
from probint_jax.simulate import Steps
from tests.support import approx, decay, shared_file

GROUPS, TIMES = 8, np.array([1.0, 4.0])
NORMALS = dist.Normal().expand([GROUPS])
EACH = np.arange(GROUPS)[:, None] + 1


def study(prior=NORMALS, *, start=None, rate=None, level=None, field=None, logs=None, **options):
    """`start`, `rate`, `level` and `field` are the ways in which the effects `b` may enter."""
    logs = np.zeros((GROUPS, 2)) if logs is None else logs

    def problem(p):
        y0 = pj.PerMember(start(p)) if start else 1.0
        own = {k: x(p) for k, x in options.items()}
        return pj.Problem(field(p) if field else decay, y0, (0, 4), rate(p) if rate else 0.2, **own)

    def observe(y, p):
        return dist.LogNormal(jnp.log(y) + (level(y, p) if level else 0), p["x"])

    ts, groups = np.tile(TIMES, (len(logs), 1)), range(len(logs))
    data = pj.Observations(ts, np.exp(logs - 0.2 * TIMES), groups=groups)
    return pj.InverseProblem(problem, {"x": dist.HalfNormal(1), "b": prior}, observe, data)


def effects_of(inverse, marginalize="auto", noise=None, dt=None):
    return find_effects(
        model_of(inverse, None, noise, Steps(dt=dt), marginalize), inverse.priors, True
    )


def correlated(p):
    return jnp.exp(p["b"] @ (p["x"] * jnp.ones((2, 2))))[:, 0]


FOUND = {
    "in the start": (lambda: study(start=lambda p: jnp.exp(p["x"] * p["b"])), EACH),
    "in the arguments": (lambda: study(rate=lambda p: pj.PerMember(p["b"] ** 2)), EACH),
    "in the measurement": (lambda: study(level=lambda y, p: p["b"][:, None]), EACH),
    "in a lag": (
        lambda: study(doses=lambda p: pj.Dose(0, 1, lag=pj.PerMember(jnp.exp(p["b"])))),
        EACH,
    ),
    "in another order": (lambda: study(start=lambda p: jnp.exp(p["b"])[::-1]), EACH[::-1]),
    "along the last axis": (
        lambda: study(dist.Normal().expand([2, 8]).to_event(), start=lambda p: p["b"].prod(0)),
        EACH + np.array([0, 8]),
    ),
    "correlated": (
        lambda: study(dist.MultivariateNormal(0, np.eye(2)).expand([8]), start=correlated),
        2 * EACH - np.array([1, 0]),
    ),
    "beside a shared entry": (
        lambda: study(dist.Normal().expand([9]), start=lambda p: p["b"][:8] * p["b"][8]),
        EACH,
    ),
}
DECLINED = {
    "centred on their mean": lambda: study(start=lambda p: jnp.exp(p["b"] - p["b"].mean())),
    "a joint prior": lambda: study(dist.GaussianRandomWalk(1.0, 8), start=lambda p: p["b"]),
    "in a closure": lambda: study(
        rate=lambda p: pj.PerMember(np.arange(8)), field=lambda p: lambda t, y, i: -p["b"][i] * y
    ),
    "groups that see each other": lambda: study(
        start=lambda p: jnp.exp(p["b"]), level=lambda y, p: y[::-1]
    ),
    "those of clusters": lambda: study(
        start=lambda p: jnp.exp(jnp.repeat(p["b"], 2)), logs=np.zeros((16, 2))
    ),
}


@pytest.mark.parametrize("name", FOUND)
def test_effects_are_found_wherever_they_enter(name):
    make, places = FOUND[name]
    np.testing.assert_array_equal(effects_of(make()).places, places)


@pytest.mark.parametrize("name", DECLINED)
def test_effects_that_are_not_one_groups_own_are_reported(name):
    with pytest.warns(UserWarning, match="cannot integrate 'b' out.*more than one group"):
        assert effects_of(DECLINED[name]()) is None


def test_latent_noise_is_reported_and_a_shared_vector_is_not():
    with pytest.warns(UserWarning, match="latent"):
        effects_of(FOUND["in the start"][0](), "latent", pj.LocalError(), 0.5)
    assert effects_of(study(dist.Normal().expand([3]), rate=lambda p: p["b"].sum())) is None


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize(
    "options", [{"method": pj.Tsit5()}, {"dt": 0.25}], ids=["fisher", "hessian"]
)
def test_a_linear_mixed_model_has_its_exact_posterior(options):
    random, grid = np.random.default_rng(1), np.linspace(0.05, 0.4, 351)
    logs = 0.3 * random.normal(size=(60, 1)) + 0.15 * random.normal(size=(60, 2))
    inverse = study(dist.Normal().expand([60]), start=lambda p: jnp.exp(0.3 * p["b"]), logs=logs)
    fit = pj.calibrate(inverse, inference=pj.Laplace(starts=4), key=0, **options)
    heights = [
        stats.multivariate_normal(cov=0.09 + x**2 * np.eye(2)).logpdf(logs).sum() for x in grid
    ]
    heights = heights + stats.halfnorm.logpdf(grid)
    weights = np.exp(heights - heights.max())
    assert fit.mode["x"] == approx(grid[np.argmax(weights * grid)], abs=1e-3)
    top = np.max(heights + np.log(grid)) - (logs - 0.2 * TIMES).sum()
    assert fit.optima["log_density"][0] == approx(top, abs=0.01)
    assert fit.samples["x"].std() == approx(np.cov(grid, aweights=weights, ddof=0) ** 0.5, rel=0.05)
    variance = 1 / (1 + 2 * 0.09 / fit.mode["x"] ** 2)
    means = variance * 0.3 * logs.sum(1) / fit.mode["x"] ** 2
    np.testing.assert_allclose(fit.mode["b"], means, atol=1e-3)
    np.testing.assert_allclose(fit.samples["b"][0].mean(0), means, atol=0.04)
    np.testing.assert_allclose(fit.samples["b"][0].var(0), variance, rtol=0.15)


@pytest.mark.thorough
def test_phenobarbital_gives_nonmems_estimates():
    path = shared_file("reference/pheno.dta")
    data = pj.read_observations(path, group="ID", covariates=["WGT", "APGR"])
    doses, (weight, apgar) = pj.read_doses(path, 1.0, group="ID"), data.covariates.values()

    def clearance_and_volume(p):
        typical = p["theta"] * jnp.stack([weight, weight * (1 + p["low"] * (apgar < 5))], axis=1)
        return (typical * jnp.exp(p["omega"] * p["eta"])).T

    def problem(p):
        rates = pj.PerMember(jnp.divide(*clearance_and_volume(p)))
        return pj.Problem(decay, 0.0, (0, 400), rates, doses=doses)

    def observe(y, p):
        level = y / clearance_and_volume(p)[1][:, None]
        return dist.Normal(level, p["sigma"] * level)

    priors = {"theta": dist.LogNormal(np.array([-5, 0.0]), 2), "low": dist.Uniform(-0.99, 2)}
    priors |= {"omega": dist.HalfNormal().expand([2]), "sigma": dist.HalfNormal()}
    priors |= {"eta": dist.Normal().expand([59, 2])}
    inverse = pj.InverseProblem(problem, priors, observe, data)
    fit = pj.calibrate(inverse, inference=pj.Laplace(), key=0).samples
    draws = np.column_stack(
        [fit["theta"][0], fit["low"][0], fit["omega"][0] ** 2, fit["sigma"][0] ** 2]
    )
    errors = np.array([0.00021, 0.027, 0.084, 0.0134, 0.0075, 0.0023])
    assert (abs(draws.mean(0) - [0.004696, 0.9843, 0.159, 0.0294, 0.0279, 0.01324]) < errors).all()
    np.testing.assert_allclose(draws.std(0), errors, rtol=0.45)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "inference", [pj.Laplace(), pj.NUTS(draws=300, warmup=200)], ids=["Laplace", "NUTS"]
)
def test_each_group_finds_its_own_best_of_many_modes(inference):
    frequencies, ts = np.array([0.8, 2.7, 4.1]), np.linspace(0.5, 12, 24)
    values = 2 * np.cos(frequencies[:, None] * ts) + 0.1 * np.random.default_rng(0).normal(
        size=(3, 24)
    )

    def problem(p):
        start, own = jnp.array([p["size"], 0]), pj.PerMember(p["w"])
        return pj.Problem(lambda t, y, w: w * jnp.array([y[1], -y[0]]), start, (0, 12), own)

    priors = {"size": dist.LogNormal(), "w": dist.Uniform(0.1, 5).expand([3])}
    data = pj.Observations(np.tile(ts, (3, 1)), values, groups=range(3))
    inverse = pj.InverseProblem(problem, priors, lambda y, p: dist.Normal(y[..., 0], 0.1), data)
    draws = pj.calibrate(inverse, inference=inference, key=0).samples
    np.testing.assert_allclose(draws["w"].mean((0, 1)), frequencies, atol=0.01)
    assert draws["size"].mean() == approx(2, abs=0.05)


@pytest.mark.thorough
def test_a_family_with_no_fisher_matrix_gives_the_marginal_by_its_hessian():
    """A mixture of two equal normals is that normal, whose marginal has a closed form."""
    ys = np.random.default_rng(0).normal(size=(GROUPS, 2)) + np.arange(GROUPS)[:, None] / 2

    def observe(y, p):
        return dist.MixtureSameFamily(
            dist.Categorical(jnp.array([0.3, 0.7])), dist.Normal(jnp.stack([y, y], -1), p["x"])
        )

    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, pj.PerMember(p["b"]), (0, 4), 0.0),
        {"x": dist.HalfNormal(1), "b": NORMALS},
        observe,
        pj.Observations(np.tile(TIMES, (GROUPS, 1)), ys, groups=range(GROUPS)),
    )
    fit = pj.calibrate(inverse, inference=pj.Laplace(100, starts=2), noise=None, key=0)
    grid = np.linspace(0.3, 2, 1701)
    heights = [stats.multivariate_normal(cov=1 + x**2 * np.eye(2)).logpdf(ys).sum() for x in grid]
    peak = grid[np.argmax(heights + stats.halfnorm.logpdf(grid) + np.log(grid))]
    assert fit.mode["x"] == approx(peak, abs=fit.samples["x"].std() / 30)
