"""Do `Laplace`'s intervals hold, in trials with censoring, two endpoints and a changing covariate?

The argument is the number of trials.
"""

import sys
import time

import numpy as np

import probint_jax as pj

from ..problems.inverse import CENSORED_TRUTH, censored_trial
from ..report import machine, print_table
from .calibration import fit, holds_truth


def main(count: str = "100") -> None:
    print(machine())
    held, warnings, seconds, shares = np.zeros(len(CENSORED_TRUTH), int), 0, [], []
    for seed in range(int(count)):
        start, inverse = time.perf_counter(), censored_trial(seed)
        posterior, has_warned = fit(inverse, seed, inference=pj.Laplace())
        held, warnings = held + holds_truth(posterior, CENSORED_TRUTH), warnings + has_warned
        seconds.append(time.perf_counter() - start)
        shares.append(inverse.data.censored.mean())
        print(f"Trial {seed + 1}: {seconds[-1]:.0f} s, {held}, {warnings} warned", file=sys.stderr)
    print_table((*CENSORED_TRUTH, "Warnings"), [(*held, warnings)])
    print(f"{np.mean(shares):.0%} of the data are censored.")
    print(f"The first took {seconds[0]:.0f} s, and the median {np.median(seconds):.0f} s.")


if __name__ == "__main__":
    main(*sys.argv[1:])
