import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import probint_jax as pj
from probint_jax.inference.samplers.diagnostics import mixing
from tests.support import approx, cases, decay

STEPS = {"on a mesh": {"dt": 0.05}, "to a tolerance": {}}
both_ways = pytest.mark.parametrize("way", cases(STEPS, ["on a mesh"]))
QUICK = {"inference": pj.Laplace(starts=4), "noise": None, "key": 0}


@both_ways
def test_an_observation_model_that_depends_on_the_row(way):
    ts = np.arange(1, 9) / 2
    errors = np.array([0.01, -0.01, 0.01, -0.01, 0.5, -0.4, 0.6, -0.5])
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, 1.0, (0, 4), 1.0),
        dict.fromkeys(["early", "late"], dist.HalfNormal(1)),
        lambda y, p: dist.Normal(y, jnp.where(jnp.arange(len(y)) < 4, p["early"], p["late"])),
        pj.Observations(ts, np.exp(-ts) + errors),
    )
    expected = stats.norm(0, np.repeat([0.01, 0.5], 4)).logpdf(errors).sum()
    found = pj.log_likelihood(inverse, **STEPS[way])({"early": 0.01, "late": 0.5})
    assert found == approx(expected, abs=1e-3)


@pytest.mark.parametrize("noise", [None, pj.LocalError()])
@both_ways
@pytest.mark.thorough
def test_a_gap_where_the_distribution_is_singular(way, noise):
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(lambda t, y, k: k * (1 - y), 0.0, (0, 2), p["k"]),
        dict.fromkeys("ks", dist.HalfNormal(1)),
        lambda y, p: dist.LogNormal(jnp.log(y), p["s"]),
        pj.Observations([0, 1, 2], [np.nan, 0.6, 0.9]),
    )

    def exact(p):
        means = jnp.log(1 - jnp.exp(-p["k"] * np.array([1, 2])))
        return dist.LogNormal(means, p["s"]).log_prob(np.array([0.6, 0.9])).sum()

    ours, point = pj.log_likelihood(inverse, noise=noise, **STEPS[way]), {"k": 1.0, "s": 0.3}
    np.testing.assert_allclose(*(jax.tree.leaves(jax.grad(x)(point)) for x in (ours, exact)), 1e-4)


def test_a_fit_in_tiny_and_huge_units():
    ts = np.arange(1.0, 11)
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(lambda t, y, b: -b * y**2, p["n"], (0, 10), p["b"]),
        {"b": dist.Normal(4e-14, 1e-14), "n": dist.Normal(2.5e13, 5e12)},
        lambda y, p: dist.Normal(y, 2e11),
        pj.Observations(ts, 2e13 / (1 + 0.6 * ts)),
    )
    posterior = pj.calibrate(inverse, dt=0.1, **QUICK)
    draws = posterior.samples["b"] * 1e14
    assert (draws.mean(), draws.std()) == approx((3.0, 0.08), abs=0.03)
    assert "3.0" in repr(posterior.summary()) and "e-14" in repr(posterior.summary())


def test_columns_meet_the_components_by_name_or_are_refused():
    def inverse(observe):
        return pj.InverseProblem(
            lambda p: pj.Problem(decay, [1.0, 2.0], (0, 1), p["k"], names=("Hare", "Lynx")),
            {"k": dist.LogNormal()},
            observe,
            pj.Observations([0, 1], [[2, 1], [4, 3]], ("lynx", "HARE")),
        )

    data = inverse(lambda y, p: dist.LogNormal(jnp.log(y), 1)).data
    assert data.names == ("HARE", "lynx") and data.values.tolist() == [[1, 2], [3, 4]]
    assert inverse(lambda y, p: dist.Normal(y[:, ::-1], 1)).data.names == ("lynx", "HARE")
    with pytest.raises(ValueError, match=r"'lynx' with the component 'Hare'.*dict"):
        inverse(lambda y, p: dist.Normal(y[:, :1], 1))
    inverse(lambda y, p: dict.fromkeys(["Hare", "Lynx"], dist.Normal(y[:, 0], 1)))


def test_observe_gets_a_dict_in_the_order_that_y0_was_written():
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(
            lambda t, y, k: {"b": -k * y["b"], "a": 0.0}, {"b": 1.0, "a": 5.0}, (0, 1), p["k"]
        ),
        {"k": dist.LogNormal()},
        lambda y, p: dist.Normal(jnp.stack(list(y.values()), 1)),
        pj.Observations([0], [[1, 5]]),
    )
    found = pj.log_likelihood(inverse, noise=None, dt=1.0)({"k": 1.0})
    np.testing.assert_allclose(found, -np.log(2 * np.pi))


@both_ways
@pytest.mark.thorough
def test_a_lag_that_moves_a_dose_out_of_the_span(way):
    ts = np.linspace(3, 25, 12)
    since = ts[:, None] - (12 * np.arange(3) + 1.5)
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(
            decay, 0.0, (0, 25), 0.2, doses=[pj.Dose(12 * i + p["lag"], 1.0) for i in range(3)]
        ),
        {"lag": dist.Uniform(0, 2.5)},
        lambda y, p: dist.Normal(y, 0.01),
        pj.Observations(ts, (np.exp(-0.2 * since) * (since >= 0)).sum(1)),
    )
    assert pj.calibrate(inverse, **STEPS[way], **QUICK).samples["lag"].mean() == approx(
        1.5, rel=0.01
    )


@both_ways
@pytest.mark.thorough
def test_the_start_of_the_span_under_a_truncated_prior_and_odd_names(way):
    ts, prior = np.array([2.0, 3, 4]), dist.TruncatedDistribution(dist.StudentT(3.0), low=0.0)
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(decay, 1.0, (p["data"], 4), p["k/V"]),
        {"data": dist.Uniform(0, 2), "k/V": prior},
        lambda y, p: dist.Normal(y, 0.002),
        pj.Observations(ts, np.exp(-0.5 * (ts - 0.7))),
    )
    posterior = pj.calibrate(inverse, **STEPS[way], **QUICK)
    assert posterior.summary()["mean"].to_numpy() == approx([0.7, 0.5], rel=0.01)
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="'k/V'"):
        posterior.to_arviz()


def test_r_hat_sees_chains_that_differ_in_a_tail_or_in_width():
    normals = np.random.default_rng(0).normal(size=(4, 1000))
    shifted, narrowed = np.exp(3 * (normals + np.c_[[0, 0, 0, -2]])), normals / np.c_[[1, 1, 1, 20]]
    assert (mixing(shifted)[1], mixing(narrowed)[1]) == approx((1.32, 1.41), abs=0.05)


UNITS = st.floats(-8, 8).map(lambda x: 10**x)
TIMES = np.array([0.3, 0.5, 1.0])
VALUES = np.array([[0.8, 0.6], [0.7, np.nan], [0.4, 0.9]])


def exchange(t, z, args):
    rate, form, inverse = args
    y = inverse @ z[:2]
    return jnp.append(form @ jnp.array([-1.0, 1.0]) * rate * y[0] * y[1], -0.1 * rate * z[2:])


def likelihood_in(way, form=np.eye(2), hour=1.0, extra=()):  # noqa: B008
    """The state is `form @ y`, with any `extra` components, and time is in units of `hour`."""
    start, inverse = np.append(form @ [1.0, 0.5], extra), np.linalg.inv(form)
    model = pj.InverseProblem(
        lambda p: pj.Problem(exchange, start, (0, hour), (p["rate"], form, inverse)),
        {"rate": dist.LogNormal()},
        lambda z, p: dist.Normal(z[:, :2] @ inverse.T, 0.01),
        pj.Observations(TIMES * hour, VALUES),
    )
    steps = {"dt": hour / 8} if STEPS[way] else {"rtol": 1e-3, "atol": 1e-6 * start}
    return pj.log_likelihood(model, method=pj.Euler(), **steps)({"rate": 1.2 / hour})


@both_ways
@settings(max_examples=3)
@given(st.permutations(range(2)), st.tuples(UNITS, UNITS), UNITS, st.lists(UNITS, max_size=1))
@pytest.mark.thorough
def test_no_order_unit_or_decoupled_component_changes_the_likelihood(
    way, order, units, hour, extra
):
    changed = likelihood_in(way, np.diag(units)[order], hour, extra)
    assert changed == approx(likelihood_in(way), rel=1e-7)
