"""Whether chains can be trusted."""

from collections.abc import Mapping

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from ...checks import warn

# The thresholds of Vehtari et al. (2021).
HIGHEST_R_HAT = 1.01
FEWEST_A_CHAIN = 100


def scalar_draws(samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Chains × draws for each entry of each parameter."""
    return {
        f"{name}{list(index) or ''}": np.asarray(draws[(..., *index)], float)
        for name, draws in samples.items()
        for index in np.ndindex(draws.shape[2:])
    }


def mixing(draws: np.ndarray) -> tuple[float, float]:
    """The effective sample size and split R-hat. They are NaN if the draws are all the same."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(effective_sample_size(draws)), float(split_gelman_rubin(draws))


def report_mixing(samples: Mapping[str, np.ndarray], diverging: np.ndarray) -> None:
    table = {name: mixing(x) for name, x in scalar_draws(samples).items() if np.ptp(x) > 0}
    faults = [] if table else ["The chains never moved: take a smaller step, or use float64."]
    if table and (r_hat := table[name := max(table, key=lambda k: table[k][1])][1]) > HIGHEST_R_HAT:
        faults.append(
            f"R-hat is {r_hat:.3f} for {name}, so the chains disagree: raise `warmup` and `draws`."
        )
    fewest = FEWEST_A_CHAIN * len(diverging)
    if table and (size := table[name := min(table, key=lambda k: table[k][0])][0]) < fewest:
        faults.append(f"The effective sample size of {name} is only {size:.0f}: raise `draws`.")
    if diverging.any():
        faults.append(
            f"{diverging.sum()} of {diverging.size} transitions diverged, which can bias the "
            "result: raise `target_accept`, take a smaller step, or narrow the priors."
        )
    if faults:
        warn(" ".join(faults))
