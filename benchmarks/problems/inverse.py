"""The calibration problems that the studies and the tests share."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from scipy.integrate import solve_ivp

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
    rate = dist.TruncatedNormal(1.0, 0.5, low=0.0)
    coupling = dist.TruncatedNormal(0.05, 0.05, low=0.0)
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


def _absorption(t: Any, y: Any, p: Any) -> Any:
    (gut, level), (absorption, clearance, volume) = y, p
    return [-absorption * gut, (absorption * gut - clearance * level) / volume]


def absorption_study(data: pj.Observations, doses: np.ndarray) -> pj.InverseProblem:
    """One compartment, with log-normal effects on each subject's ka, CL and V."""

    def problem(p: Any) -> pj.Problem:
        own = jnp.exp(p["typical"] + p["spread"] * p["effects"])
        return pj.Problem(
            _absorption, pj.PerMember(doses[:, None] * [1, 0]), (0, 25), pj.PerMember(own)
        )

    priors = {
        "typical": dist.Normal(np.log([1, 3, 30]), 1),
        "spread": dist.HalfNormal(0.5).expand([3]),
        "effects": dist.Normal().expand([len(doses), 3]),
        "sd": dist.HalfNormal(1),
    }
    return pj.InverseProblem(problem, priors, lambda y, p: dist.Normal(y[..., 1], p["sd"]), data)


TRIAL_TRUTH = {"clearance": 2.0, "volume": 20.0, "spread[0]": 0.3, "spread[1]": 0.2, "error": 0.15}


def sparse_trial(seed: int, subjects: int = 60) -> pj.InverseProblem:
    """Three boluses and four samples a subject, with an effect on clearance and one on volume."""
    random, (*typical, first, second, error) = np.random.default_rng(seed), TRIAL_TRUTH.values()
    own = typical * np.exp([first, second] * random.normal(size=(subjects, 2)))
    ts, rates = np.array([1.0, 10.0, 26.0, 44.0]), own[:, :1] / own[:, 1:]
    amounts = sum(100 * (ts >= t) * np.exp(-rates * (ts - t)) for t in (0, 12, 24))
    levels = amounts / own[:, 1:] * (1 + error * random.normal(size=amounts.shape))

    def individuals(p: dict[str, Array]) -> Array:
        return jnp.stack([p["clearance"], p["volume"]]) * jnp.exp(p["spread"] * p["effects"])

    def problem(p: dict[str, Array]) -> pj.Problem:
        doses, own = pj.Dose(0, 100, every=12, count=3), pj.PerMember(individuals(p))
        return pj.Problem(lambda t, y, x: -x[0] / x[1] * y, 0.0, (0, 44), own, doses=doses)

    def observe(y: Array, p: dict[str, Array]) -> dist.Distribution:
        level = y / individuals(p)[:, 1:]
        return dist.Normal(level, p["error"] * level)

    priors = {
        "clearance": dist.LogNormal(0, 2),
        "volume": dist.LogNormal(2, 2),
        "spread": dist.HalfNormal(1).expand([2]),
        "error": dist.HalfNormal(1),
        "effects": dist.Normal().expand([subjects, 2]),
    }
    data = pj.Observations(np.tile(ts, (subjects, 1)), levels, groups=range(subjects))
    return pj.InverseProblem(problem, priors, observe, data)


CENSORED_TRUTH = {
    **{"absorption": 1.0, "clearance": 2.0, "volume": 20.0, "potency": 1.5, "turnover": 0.1},
    **{"spread[0]": 0.3, "spread[1]": 0.2, "spread[2]": 0.3, "error": 0.15, "noise": 5.0},
}


def _turnover(t: Any, y: Any, args: Any) -> Any:
    (clearance, volume, potency), p, kidney = args
    level, flow = y[2] / volume, p["absorption"] * y[:2]
    response = p["turnover"] * (100 * potency / (potency + level) - y[3])
    return [-flow[0], flow[0] - flow[1], flow[1] - clearance * kidney(t) * level, response]


def censored_trial(seed: int, subjects: int = 30) -> pj.InverseProblem:
    """Two doses, with a level and a response at eight times, read from NONMEM's kind of table.

    Each subject's kidneys change at the second dose. A fifth of all the data are below the limit.
    """
    random, design, truth = np.random.default_rng(seed), np.random.default_rng(0), CENSORED_TRUTH
    ts, rows = np.array([1, 3, 8, 23, 27, 36, 48, 72.0]), []
    typical, spread = np.array([*truth.values()])[[[1, 2, 3], [5, 6, 7]]]
    for subject in range(subjects):
        own = typical * np.exp(spread * random.normal(size=3))
        y = np.array([0, 0, 0, 100.0])
        paths = []
        kidneys = design.uniform(0.8, 1.2) * np.array([1, design.uniform(0.5, 1.5)])
        for (start, end), kidney in zip([(0, 24), (24, 72)], kidneys, strict=True):
            args = ((own, truth, lambda _, x=kidney: x),)
            path = solve_ivp(
                _turnover,
                (start, end),
                y + 100 * np.eye(4)[0],
                args=args,
                rtol=1e-9,
                atol=1e-12,
                dense_output=True,
            ).sol
            y, paths = path(end), [*paths, *path(ts[(ts > start) & (ts <= end)]).T]
            rows.append((subject, start, 100, 1, 0, 0, kidney))
        for t, y in zip(ts, paths, strict=True):
            level = y[2] / own[1] * np.exp(truth["error"] * random.normal())
            kidney, response = kidneys[int(t > 24)], y[3] + truth["noise"] * random.normal()
            rows += [
                (subject, t, 0, 1, max(level, 1.25), int(level < 1.25), kidney),
                (subject, t, 0, 2, response, 0, kidney),
            ]
    table = pd.DataFrame(
        rows, columns=["ID", "TIME", "AMT", "DVID", "DV", "CENS", "KIDNEY"]
    ).sort_values(["ID", "TIME"], kind="stable")
    data = pj.read_observations(table, group="ID", covariates="KIDNEY", carry="last")
    doses = pj.read_doses(table, [1, 0, 0, 0], group="ID")

    def individuals(p: dict[str, Array]) -> Array:
        return jnp.stack([p["clearance"], p["volume"], p["potency"]]) * jnp.exp(
            p["spread"] * p["effects"]
        )

    def problem(p: dict[str, Array]) -> pj.Problem:
        shared = {name: p[name] for name in ("absorption", "turnover")}
        args = pj.PerMember(individuals(p)), shared, data.covariates["KIDNEY"]
        return pj.Problem(_turnover, [0, 0, 0, 100.0], (0, 72), args, doses=doses)

    def observe(y: Array, p: dict[str, Array]) -> list[dist.Distribution]:
        level = y[..., 2] / individuals(p)[:, 1:2]
        return [dist.LogNormal(jnp.log(level), p["error"]), dist.Normal(y[..., 3], p["noise"])]

    centres = {"absorption": 0, "clearance": 0, "volume": 2, "potency": 0, "turnover": -2}
    priors = {name: dist.LogNormal(x, 1.5) for name, x in centres.items()} | {
        "spread": dist.HalfNormal(1).expand([3]),
        "error": dist.HalfNormal(1),
        "noise": dist.HalfNormal(20),
        "effects": dist.Normal().expand([subjects, 3]),
    }
    return pj.InverseProblem(problem, priors, observe, data)


def typical_subjects(count: int) -> dict[str, Any]:
    """Parameters of `absorption_study` near Theoph's best fit."""
    point = {"typical": np.log([1.6, 2.75, 32]), "spread": np.array([0.6, 0.27, 0.14]), "sd": 0.7}
    return point | {"effects": np.random.default_rng(1).normal(size=(count, 3))}


def theophylline(path: Any) -> pj.InverseProblem:
    data, given = (
        pj.read_observations(path, time="Time", columns=x, group="Subject")
        for x in ("conc", ["Dose", "Wt"])
    )
    return absorption_study(data, given.values[:, 0].prod(axis=1))


def simulated_subjects(count: int) -> pj.InverseProblem:
    """Each is seen at 11 times of its own, after a dose of 320 mg."""
    random = np.random.default_rng(0)
    ts = np.geomspace(0.25, 23, 11) * random.uniform(0.95, 1.05, (count, 11))
    ka, clearance, volume = np.c_[[1.6, 2.75, 32]][..., None] * random.lognormal(
        0, [[[0.6]], [[0.27]], [[0.14]]], (3, count, 1)
    )
    rate = clearance / volume
    levels = 320 / volume * ka / (ka - rate) * (np.exp(-rate * ts) - np.exp(-ka * ts))
    data = pj.Observations(ts, random.normal(levels, 0.7), "conc", range(count))
    return absorption_study(data, np.full(count, 320.0))


@functools.cache
def oscillator() -> pj.InverseProblem:
    """y″ = −w² y for w = 2.7, seen at 60 random times. Its posterior has hundreds of modes."""
    random = np.random.default_rng(0)
    ts = random.uniform(0, 100, 60)
    return pj.InverseProblem(
        lambda p: pj.Problem(lambda t, y, w: [y[1], -w * w * y[0]], [1.0, 0.0], (0, 100), p["w"]),
        {"w": dist.LogNormal(0, 1), "sd": dist.HalfNormal(1)},
        lambda y, p: dist.Normal(y[:, 0], p["sd"]),
        pj.Observations(ts, random.normal(np.cos(2.7 * ts), 0.1)),
    )


EPIDEMIC_TRUTH = {"infection": 0.6, "recovery": 0.2}


def _epidemic(p: Any) -> pj.Problem:
    return pj.problems.sir(args=(p["infection"], p["recovery"]), span=(0, 30))


def _new_cases(y: Any, p: Any) -> dist.Distribution:
    return dist.Poisson(-5000 * jnp.diff(y[:, 0], prepend=0.99))


@functools.cache
def expected_cases() -> np.ndarray:
    return _new_cases(true_solution(_epidemic(EPIDEMIC_TRUTH))(np.arange(1.0, 31)), None).rate


def epidemic(seed: int) -> pj.InverseProblem:
    """An SIR model in a population of 5,000, with each day's new cases counted."""
    days, means = np.arange(1.0, 31), expected_cases()
    data = pj.Observations(days, np.random.default_rng(seed).poisson(means))
    priors = dict.fromkeys(EPIDEMIC_TRUTH, dist.LogNormal(-1, 0.7))
    return pj.InverseProblem(_epidemic, priors, _new_cases, data)
