"""What a search minimises, each with the kind of descent that suits it."""

import abc
import math
from collections.abc import Sequence

import numpy as np

from ..likelihoods.information import EXACT, Effort
from . import quasi_newton, trust_region
from .box import Box
from .landscape import Landscape
from .trust_region import Descent, Quadratic

# A guess at the work of a solve whose steps are not counted.
SOLVE_WORK = 3000


class Objective(abc.ABC):
    """A function for the search to minimise, in coordinates z of its own.

    Attributes:
        width: The points that one call takes side by side.
        depth: How many times as many it can take in turn.
        stage: The evaluations after which a run's progress can be judged.
    """

    width: int
    depth: int = 1
    stage: int

    @abc.abstractmethod
    def at(self, zs: Sequence[np.ndarray]) -> list[Quadratic]: ...

    @abc.abstractmethod
    def descent(self, start: np.ndarray) -> Descent: ...

    def z(self, x: np.ndarray) -> np.ndarray:
        """The objective's coordinates for the density's vector `x`."""
        return x

    def x(self, z: np.ndarray) -> np.ndarray:
        return z


class Potential(Objective):
    """The density's potential in its own coordinates, minimised by L-BFGS.

    `factor` is as for `quasi_newton.descent`.
    """

    stage = 160

    def __init__(
        self,
        landscape: Landscape,
        volume: float,
        factor: np.ndarray | None = None,
        effort: Effort = EXACT,
    ) -> None:
        self.landscape, self.volume, self.factor = landscape, volume, factor
        self.effort, self.width = effort, landscape.width

    def at(self, zs: Sequence[np.ndarray]) -> list[Quadratic]:
        if self.landscape.expander is not None:
            found = self.landscape.expander(np.array(zs), self.volume, self.effort)
            return list(map(Quadratic, zs, *found))
        values, likelihoods, gradients = self.landscape.slopes(np.array(zs), self.volume)
        return [
            Quadratic(*x, work=SOLVE_WORK * self.landscape.lanes)
            for x in zip(zs, values, likelihoods, gradients, strict=True)
        ]

    def descent(self, start: np.ndarray) -> Descent:
        resolution = 100 * float(np.finfo(self.landscape.dtype).eps)
        return quasi_newton.descent(start, resolution, self.factor)


class BoundedPotential(Objective):
    """The potential within the priors' true bounds, minimised by a trust region.

    With a `volume` of 1, it is that of the density of z.
    """

    stage = 16

    def __init__(self, landscape: Landscape, volume: float, effort: Effort) -> None:
        assert landscape.expander is not None
        self.expand, self.volume, self.effort = landscape.expander, volume, effort
        self.box = Box.of(landscape.density, landscape.dtype)
        self.width, self.depth = self.expand.width, self.expand.depth
        self._limits, self._precisions = self.box.limits(), np.diag(self.box.prior_precisions())

    def at(self, zs: Sequence[np.ndarray]) -> list[Quadratic]:
        found = self.expand(np.array([self.box.x(z) for z in zs]), self.volume, self.effort)
        quadratics = []
        for z, value, likelihood, gradient, matrix, work, is_stiff in zip(zs, *found, strict=True):
            slopes, bends = self.box.stretch(z)
            with np.errstate(all="ignore"):
                value += self.volume * np.log(slopes).sum()
                gradient = (gradient + self.volume * bends) / slopes
                matrix = matrix / slopes / slopes[:, None] + self._precisions
            # Beyond this, the squares that a step takes would overflow.
            value = value if abs(matrix).max() < 1e100 and abs(gradient).max() < 1e100 else math.inf
            quadratics.append(Quadratic(z, value, likelihood, gradient, matrix, work, is_stiff))
        return quadratics

    def descent(self, start: np.ndarray) -> Descent:
        return trust_region.descent(start, *self._limits)

    def z(self, x: np.ndarray) -> np.ndarray:
        return self.box.z(x)

    def x(self, z: np.ndarray) -> np.ndarray:
        return self.box.x(z)
