"""Whether a fixed step is fine enough for the posterior, judged by halving it.

Without noise, the solver's error shifts the posterior. With noise, the posterior can settle where
the step is so coarse that the noise explains any data, although the exact model fits badly.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from ...checks import warn
from ..likelihoods.direction import has_one_direction
from ..likelihoods.errors import Direction
from ..likelihoods.model import Model
from .batching import for_each_point
from .density import Density
from .target import Target

DRAWS = 32
# In the posterior's standard deviations.
LARGEST_SHIFT = 1.0
# In the log-likelihood, besides one for each parameter.
LARGEST_LOSS = 5.0


def resolution_check(target: Target) -> Callable[[Callable[[], np.ndarray]], None]:
    """A function that warns if the step is too coarse for some draws. It compiles meanwhile."""
    model = target.density.model
    is_latent, noise = model.error.name == "latent", model.solver.noise
    has_direction = has_one_direction(noise)
    if not model.solver.has_fixed_steps or (is_latent and not has_direction):
        return lambda _: None
    if is_latent:  # The normals of one mesh mean nothing on another.
        model = dataclasses.replace(model, error=Direction())
    finer = _likelihoods(target, dataclasses.replace(model, solver=model.solver.halved()))
    own = _likelihoods(target, model) if is_latent else None

    def check(draws: Callable[[], np.ndarray]) -> None:
        xs = draws()
        before = own(xs) if own else target.evaluate_whole(xs).log_likelihood
        is_usable = np.isfinite(before)
        changes = np.nan_to_num(finer(xs)[is_usable] - before[is_usable], neginf=-1e30)
        if len(changes) > 1:
            _report(changes, noise is not None, len(target.whole.centres))

    return check


def _likelihoods(target: Target, model: Model) -> Callable[[np.ndarray], np.ndarray]:
    density = dataclasses.replace(target.whole, model=model)
    width = max(DRAWS // (model.groups or 1), 1)
    return for_each_point(_likelihood, density, target.origin, width=width, is_light=True)


def _likelihood(density: Density, x: Array) -> Array:
    return density.model.log_likelihood(density.unpacked(x).parameters, None)


def _report(changes: np.ndarray, has_noise: bool, parameters: int) -> None:
    low, middle, high = np.quantile(changes, [0.16, 0.5, 0.84])
    # A change that is linear in the draws shifts the posterior by its own standard deviation.
    if not has_noise and (high - low) / 2 > LARGEST_SHIFT:
        effect = f"would move it by about {(high - low) / 2:.2g} standard deviations"
    elif middle < -LARGEST_LOSS - parameters:
        effect = f"lowers the log-likelihood there by {-middle:.3g}"
    else:
        return
    warn(
        f"The step is too coarse for this posterior to be trusted: halving it {effect}. Use a "
        "smaller step, or leave `dt` and `mesh` out to solve to a tolerance."
    )


def spaced(positions: np.ndarray, count: int) -> np.ndarray:
    """`count` positions, spread evenly through all chains."""
    flat = positions.reshape(-1, positions.shape[-1])
    return flat[np.arange(count) * len(flat) // count]
