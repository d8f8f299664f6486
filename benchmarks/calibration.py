"""Do the posteriors hold the truth?

Given the paths of posteriordb's lynx–hare counts and reference posterior, it compares with that.
"""

import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import probint_jax as pj

from .inverse_problems import NEURON_TRUTH, against_reference, lynx_hare, neuron
from .report import machine, print_table

DATA_SETS = 100
LIKELIHOODS = {"classical": None, "LocalError": pj.LocalError()}


def fit_neuron(seed: int, noise: Any, dt: float) -> tuple[pj.Posterior, bool]:
    """Euler's Laplace posterior, and whether it came with a warning."""
    options = {"method": pj.Euler(), "inference": pj.Laplace(starts=8), "progress": False}
    with warnings.catch_warnings(record=True, action="always") as caught:
        return pj.calibrate(neuron(seed), noise=noise, dt=dt, key=seed, **options), bool(caught)


def holds_truth(posterior: pj.Posterior) -> np.ndarray:
    table, truth = posterior.summary(), list(NEURON_TRUTH.values())
    return np.asarray((table["2.5%"] <= truth) & (table["97.5%"] >= truth))


def coverage_rows() -> Iterator[tuple[Any, ...]]:
    for name, noise in LIKELIHOODS.items():
        fits = [fit_neuron(seed, noise, 0.1) for seed in range(DATA_SETS)]
        held = np.sum([holds_truth(fit) & (not warned) for fit, warned in fits], axis=0)
        yield name, *held, sum(warned for _, warned in fits)


def shrinking_rows() -> Iterator[tuple[Any, ...]]:
    for dt in 0.1, 0.02, 0.004, 0.0008:
        plain, noisy = (fit_neuron(0, noise, dt)[0].summary() for noise in LIKELIHOODS.values())
        gap, widening = abs(plain["mean"] - noisy["mean"]) / noisy["sd"], noisy["sd"] / plain["sd"]
        yield dt, f"{gap.max():.2f}", f"{widening.max():.2f}"
        jax.clear_caches()


def reference_rows(counts: str, reference_file: str) -> Iterator[tuple[Any, ...]]:
    inverse = lynx_hare(pj.read_observations(counts, time="t", columns=["hare", "lynx"]))
    reference = json.loads(Path(reference_file).read_text())
    for seed in range(3):
        posterior = pj.calibrate(inverse, dt=0.25, key=seed, progress=False)
        yield seed, *(f"{x:.3f}" for x in against_reference(posterior, reference))


def main() -> None:
    print(machine())
    print(
        f"\nOf {DATA_SETS} data sets, the 95% intervals that hold the truth. A warning is a miss."
    )
    print_table(("Likelihood", *NEURON_TRUTH, "Warnings"), coverage_rows())
    print_table(("Step", "Largest gap in a mean, in sds", "Largest ratio of sds"), shrinking_rows())
    if sys.argv[1:]:
        header = "Seed", "Worst mean, in sds", "Worst sd, relative", "Worst R-hat"
        print_table(header, reference_rows(*sys.argv[1:]))


if __name__ == "__main__":
    main()
