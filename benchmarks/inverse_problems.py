"""The calibration problems that the studies and the tests share."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import probint_jax as pj

from .truth import true_solution

NEURON_TRUTH = {"a": 0.2, "b": 0.2, "c": 3.0}


def _neuron(p: Any) -> pj.Problem:
    return pj.problems.fitzhugh_nagumo(span=(0, 40), args=(p["a"], p["b"], p["c"]))


def _neuron_measured(y: Any, p: Any) -> dist.Distribution:
    return dist.Normal(y, 0.001**0.5)


@functools.cache
def _neuron_truth() -> Any:
    return true_solution(_neuron(NEURON_TRUTH))


def neuron(seed: int) -> pj.InverseProblem:
    """FitzHugh–Nagumo, with both components seen at t = 1…40 with variance 0.001."""
    ts = np.arange(1.0, 41)
    truth = _neuron_truth()(ts)
    data = pj.Observations(ts, np.random.default_rng(seed).normal(truth, 0.001**0.5), ("V", "R"))
    priors = {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1), "c": dist.LogNormal(1, 0.5)}
    return pj.InverseProblem(_neuron, priors, _neuron_measured, data)


def predation(t: Any, y: Any, p: Any) -> Any:
    hare, lynx = y
    return jnp.array(
        [(p["alpha"] - p["beta"] * lynx) * hare, (p["delta"] * hare - p["gamma"]) * lynx]
    )


def lynx_hare(data: pj.Observations) -> pj.InverseProblem:
    """The model and priors of the Stan case study, as posteriordb has them."""
    rate, coupling = (
        dist.TruncatedNormal(1.0, 0.5, low=0.0),
        dist.TruncatedNormal(0.05, 0.05, low=0.0),
    )
    priors = {
        "alpha": rate,
        "beta": coupling,
        "gamma": rate,
        "delta": coupling,
        "start": dist.LogNormal(np.log(10), 1).expand([2]),
        "sigma": dist.LogNormal(-1, 1).expand([2]),
    }
    return pj.InverseProblem(_pelts, priors, _pelts_counted, data)


def _pelts(p: Any) -> pj.Problem:
    return pj.Problem(predation, p["start"], (0, 20), p, names=("hare", "lynx"))


def _pelts_counted(y: Any, p: Any) -> dist.Distribution:
    return dist.LogNormal(jnp.log(y), p["sigma"])


def pelt_counts() -> pj.Observations:
    """The Hudson's Bay Company's pelts of 1900 to 1920 in thousands, as `pints` ships them."""
    from pints.toy import LotkaVolterraModel  # The tests run without it.

    model = LotkaVolterraModel()
    return pj.Observations(model.suggested_times(), model.suggested_values(), ("hare", "lynx"))


def against_reference(posterior: pj.Posterior, reference: dict[str, Any]) -> tuple[float, ...]:
    """The worst gap in a mean, in reference sds; the worst relative gap in an sd; and R-hat."""
    names = "alpha", "beta", "gamma", "delta", "hare0", "lynx0", "sigma_hare", "sigma_lynx"
    mean, sd = np.array([[reference[name][key] for name in names] for key in ("mean", "sd")])
    table = posterior.summary()
    return max(abs(table["mean"] - mean) / sd), max(abs(table["sd"] / sd - 1)), max(table["r_hat"])
