"""Do 95% profile intervals hold, where the data hardly set one parameter?

A substrate is used up by an enzyme that is never near saturation, so the data set `top / half`,
and each of those two only from below. The argument is the number of data sets.
"""

import sys

import numpy as np
import numpyro.distributions as dist
from scipy.special import lambertw

import probint_jax as pj

from ..report import machine, print_table
from .calibration import fit

TRUTH, TIMES, SD = {"start": 1.0, "top": 4.0, "half": 4.0}, np.linspace(0.2, 4, 12), 0.02


def used_up(t: float, y: float, p: dict) -> float:
    return -p["top"] * y / (p["half"] + y)


def experiment(seed: int) -> pj.InverseProblem:
    start, top, half = TRUTH.values()
    exact = half * lambertw(start / half * np.exp((start - top * TIMES) / half)).real
    return pj.InverseProblem(
        lambda p: pj.Problem(used_up, p["start"], (0, 4), p),
        dict.fromkeys(TRUTH, dist.LogUniform(0.01, 1000)),
        lambda y, p: dist.Normal(y, SD),
        pj.Observations(TIMES, np.random.default_rng(seed).normal(exact, SD)),
    )


def main(count: str = "100") -> None:
    print(machine())
    held, opened = np.zeros((2, len(TRUTH)), int)
    for seed in range(int(count)):
        intervals = fit(experiment(seed), seed, inference=pj.MAP())[0].profile().intervals
        held += [intervals[name][0] <= x <= intervals[name][1] for name, x in TRUTH.items()]
        opened += [np.isinf(intervals[name]).any() for name in TRUTH]
    print_table(("Intervals", *TRUTH), [("That hold the truth", *held), ("Left open", *opened)])


if __name__ == "__main__":
    main(*sys.argv[1:])
