"""Whether chains can be trusted."""

from collections.abc import Mapping

import numpy as np

from ...checks import optional_module, warn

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
    """The effective sample size and R-hat of ranks. They are NaN if the draws are all the same."""
    arviz, half = optional_module("arviz", "calibration"), draws.shape[1] // 2
    if not np.ptp(draws) > 0:
        return np.nan, np.nan
    # ArviZ compares chains, so a lone one stands as its two halves.
    chains = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half)
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(arviz.ess(draws, method="bulk")), float(arviz.rhat(chains, method="rank"))


def report_mixing(samples: Mapping[str, np.ndarray], diverging: np.ndarray) -> None:
    """Warns of a high R-hat, a small effective sample size, or divergent transitions."""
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
