"""The potential with its gradient and the data's Fisher matrix, from forward sensitivities."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..likelihoods.choices import SPARE_COLUMNS
from ..likelihoods.information import Effort, gauss_newton, informed
from .density import Density
from .pointwise import for_each_point

# The solves that one tile should hold. All wait for the slowest, and random points differ much.
FEW_LANES = 16
# For a small model, a call costs more than its solves. So it takes up to this many tiles in turn,
# as far as this many solves allow.
MOST_TILES, MOST_LANES = 8, 512
# The work of a call and of the step that follows it, besides that of the solves.
CALL_WORK = 20_000


class Expansions(NamedTuple):
    """The potential, its gradient and the Fisher matrix at some points, with one row a point.

    The potential is infinite wherever any of a point's numbers is not finite.
    """

    potentials: np.ndarray
    log_likelihoods: np.ndarray
    gradients: np.ndarray
    information: np.ndarray
    work: np.ndarray
    is_stiff: np.ndarray


class Expander:
    """Evaluates the potential, its gradient and the Fisher matrix at many points.

    It compiles in the background. It takes `width` points in the time of one, and `depth` times as
    many in one call.
    """

    def __init__(self, density: Density) -> None:
        model, size, dtype = density.model, density.size, jnp.result_type(float)
        density = density.with_solver(most_columns=size + SPARE_COLUMNS)
        self.may_give_up = not model.solver.switches_method
        self.lanes = size * (model.groups or 1)
        self.width = max(FEW_LANES // self.lanes, 1)
        # Which points share a call depends on the cores. Which share a tile must not.
        self.depth = int(np.clip(MOST_LANES // self.lanes, 1, MOST_TILES)) if self.width == 1 else 1
        example = np.zeros(size, dtype), np.zeros((), dtype), *map(np.asarray, Effort())
        self._program = for_each_point(
            _expansion, density, *example, width=self.width, depth=self.depth
        )

    def __call__(self, xs: np.ndarray, volume: float, effort: Effort) -> Expansions:
        *found, cost = self._program(xs, *(np.full(len(xs), x) for x in (volume, *effort)))
        potentials, likelihoods, gradients, information = (x.astype(float) for x in found)
        is_finite = np.isfinite(potentials + gradients.sum(1) + information.sum((1, 2)))
        potentials = np.where(is_finite, potentials, np.inf)
        work = CALL_WORK + self.lanes * cost.work.astype(float)
        return Expansions(potentials, likelihoods, gradients, information, work, cost.is_stiff)


def _expansion(density: Density, x: Array, volume: Array, *effort: Array) -> tuple:
    def differentiated(x: Array) -> tuple:
        parameters, _, log_prior, log_volume = density.unpacked(x)
        by_group, measurement, cost = informed(density.model, parameters, Effort(*effort))
        likelihood = by_group.sum()
        potential = -(likelihood + log_prior + volume * log_volume)
        return potential, measurement, (potential, likelihood, cost)

    gradient, information, (potential, likelihood, cost) = gauss_newton(density.model, differentiated, x, is_exact=False)
    return potential, likelihood, gradient, information, cost
