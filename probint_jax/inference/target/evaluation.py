"""The potential at many points, with as many of its derivatives as are wanted."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..likelihoods.choices import SPARE_COLUMNS
from ..likelihoods.information import EXACT, Accuracy, gauss_newton, informed
from .batching import SIDE_BY_SIDE, for_each_point
from .density import Density

# The solves that one tile should hold. All wait for the slowest, and random points differ much.
FEW_LANES = 16
# For a small model, a call costs more than its solves. So it takes up to this many tiles in turn,
# as far as this many solves allow.
MAX_TILES, MAX_LANES = 8, 512
# The work of a call and of the step that follows it, and a guess at that of an uncounted solve.
CALL_WORK, SOLVE_WORK = 20_000, 3000


class ProvedStiffError(Exception):
    """The explicit method has given up on too many points."""


class Evaluation(NamedTuple):
    """Minus the log density at `x`, for one point or with a leading axis of points.

    Attributes:
        potential: It is infinite wherever any of a point's numbers is not finite.
        gradient, information: The latter is Fisher's matrix. They are empty if they are not found.
        work: About what it took to find, in tenths of a microsecond.
        is_stiff: Whether the explicit method has given up there.
    """

    x: np.ndarray
    potential: np.ndarray
    log_likelihood: np.ndarray
    gradient: np.ndarray = np.zeros(0)
    information: np.ndarray = np.zeros((0, 0))
    work: np.ndarray = np.zeros(())
    is_stiff: np.ndarray = np.zeros((), bool)

    def rows(self) -> list["Evaluation"]:
        return list(map(Evaluation, *self))


class Evaluator(Protocol):
    """Evaluates many points. With a `volume` of 0 the density is that of the parameters themselves.

    It takes `width` points in the time of one, and `depth` times as many in one call. Each takes
    about `lanes` solves.
    """

    width: int
    depth: int
    lanes: int

    def __call__(
        self, xs: np.ndarray, volume: float = 1.0, accuracy: Accuracy = EXACT
    ) -> Evaluation: ...


class Compiled:
    """An `Evaluator` from a function of one point. It compiles in the background."""

    def __init__(
        self,
        function: Callable[..., Evaluation],
        density: Density,
        lanes: int,
        width: int,
        depth: int = 1,
    ) -> None:
        self.lanes, self.width, self.depth, dtype = lanes, width, depth, jnp.result_type(float)
        example = np.zeros(density.size, dtype), np.zeros((), dtype), *map(np.asarray, EXACT)
        self._program = for_each_point(function, density, *example, width=width, depth=depth)

    def __call__(
        self, xs: np.ndarray, volume: float = 1.0, accuracy: Accuracy = EXACT
    ) -> Evaluation:
        found = self._program(xs, *(np.full(len(xs), x) for x in (volume, *accuracy)))
        potential, likelihood, gradient, information, work = (x.astype(float) for x in found[1:-1])
        is_finite = np.isfinite(potential + gradient.sum(1) + information.sum((1, 2)))
        potential = np.where(is_finite, potential, np.inf)
        work = self.lanes * work + CALL_WORK * bool(information.size)
        return Evaluation(xs, potential, likelihood, gradient, information, work, found.is_stiff)


def values(density: Density) -> Evaluator:
    groups = density.model.groups or 1
    return Compiled(_value, density, groups, max(SIDE_BY_SIDE // groups, 1))


def gradients(density: Density) -> Evaluator:
    count = len(density.centres)
    lanes = (density.model.groups or 1) * (count if count <= density.model.most_forward else 4)
    return Compiled(_with_gradient, density, lanes, int(np.clip(2 * SIDE_BY_SIDE // lanes, 1, 16)))


def fisher_matrices(density: Density) -> Evaluator:
    """The Gauss–Newton model, from forward sensitivities. Only this one heeds an `Accuracy`."""
    lanes = density.size * (density.model.groups or 1)
    width = max(FEW_LANES // lanes, 1)
    # Which points share a call depends on the cores. Which share a tile must not.
    depth = int(np.clip(MAX_LANES // lanes, 1, MAX_TILES)) if width == 1 else 1
    density = density.with_solver(most_columns=density.size + SPARE_COLUMNS)
    return Compiled(_with_information, density, lanes, width, depth)


def _value(density: Density, x: Array, volume: Array, *_: Array) -> Evaluation:
    return Evaluation(x, *density.potential(x, volume), work=np.array(SOLVE_WORK))  # type: ignore[arg-type]


def _with_gradient(density: Density, x: Array, volume: Array, *_: Array) -> Evaluation:
    found, gradient = density.value_and_gradient(x, volume)
    return Evaluation(x, *found, gradient, work=np.array(SOLVE_WORK))  # type: ignore[arg-type]


def _with_information(density: Density, x: Array, volume: Array, *accuracy: Array) -> Evaluation:
    def potential(x: Array) -> tuple:
        parameters, _, log_prior, log_volume = density.unpacked(x)
        by_group, measurement, cost = informed(
            density.model, parameters, Accuracy(*accuracy), only_steers=True
        )
        value = -(by_group.sum() + log_prior + volume * log_volume)
        return value, measurement, (value, by_group.sum(), cost)

    *derivatives, (value, likelihood, cost) = gauss_newton(
        density.model, potential, x, is_exact=False
    )
    return Evaluation(x, value, likelihood, *derivatives, *cost)  # type: ignore[arg-type]
