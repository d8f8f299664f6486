"""Whether the step resolves the solution at the parameters that the posterior favours.

Where it does not, the solver's noise is large enough to explain any data, and the posterior can
settle there although the exact model fits badly.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...checks import warn
from ...engine import Members, PathCollector, run
from ...engine.health import COARSE
from ...noise import LocalError
from .target import Target, compiled

DRAWS = 40


def resolution_check(target: Target, dtype: np.dtype) -> Callable[[np.ndarray], None]:
    """A function that warns if the step is too coarse for the draws. It compiles meanwhile."""
    if (
        not isinstance(target.model.noise, LocalError)
        or (target.model.dt or target.model.mesh) is None
    ):
        return lambda _: None
    count = compiled(_count_coarse, target, np.zeros((DRAWS, target.size), dtype), is_light=True)

    def check(positions: np.ndarray) -> None:
        # A single draw may lie far out in a tail.
        if (coarse := int(count(spaced(positions, DRAWS)))) > 1:
            warn(
                f"The step is too coarse for this posterior to be trusted: at {coarse} of {DRAWS} "
                f"draws, one step's error is over {COARSE:.0%} of a component's size. Use a "
                "smaller step, or priors that rule out parameters which it cannot resolve."
            )

    return check


def spaced(positions: np.ndarray, count: int) -> np.ndarray:
    """`count` positions, spread evenly through all chains."""
    flat = positions.reshape(-1, positions.shape[-1])
    return flat[np.arange(count) * len(flat) // count]


def _count_coarse(target: Target, positions: Array) -> Array:
    def is_coarse(position: Array) -> Array:
        job = target.model.job(target.unpacked(position)[0])
        # At a scale of zero the error is still estimated, along the deterministic path.
        job = job._replace(scheme=eqx.tree_at(lambda x: x.noise, job.scheme, LocalError(0.0)))
        health = run(job, PathCollector(job.scheme.structure), Members(1), watch=True).health
        return jnp.asarray(health.coarse)

    return jax.lax.map(is_coarse, positions).sum()
