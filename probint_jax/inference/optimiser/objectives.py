"""What a search minimises, each with the kind of descent that suits it."""

import abc
import math
from collections.abc import Sequence

import numpy as np

from ..likelihoods.information import Accuracy
from ..target.evaluation import Evaluation
from ..target.target import Target
from . import quasi_newton, trust_region
from .box import Box
from .trust_region import Descent


class Objective(abc.ABC):
    """A function for the search to minimise, in coordinates z of its own.

    Attributes:
        width: The points that one call takes side by side.
        depth: How many times as many it can take in turn.
        stage: The evaluations after which a run's progress can be judged.
        limits: The lowest and the highest z.
    """

    width: int
    depth: int = 1
    stage: int
    limits: tuple[np.ndarray, np.ndarray]

    @abc.abstractmethod
    def at(self, zs: Sequence[np.ndarray]) -> list[Evaluation]: ...

    @abc.abstractmethod
    def descent(self, start: np.ndarray, enough: float = 0.0) -> Descent:
        """A descent, which may end within `enough` of its lowest."""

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
        self, target: Target, volume: float, accuracy: Accuracy, factor: np.ndarray | None = None
    ) -> None:
        self.target, self.volume, self.accuracy, self.factor = target, volume, accuracy, factor
        self.width, far = target.evaluate.width, np.full(target.density.size, np.inf)
        self.limits = -far, far

    def at(self, zs: Sequence[np.ndarray]) -> list[Evaluation]:
        return self.target.evaluate(np.array(zs), self.volume, self.accuracy).rows()

    def descent(self, start: np.ndarray, enough: float = 0.0) -> Descent:
        return quasi_newton.descent(
            start, 100 * float(np.finfo(self.target.dtype).eps), self.factor, enough
        )


class BoundedPotential(Objective):
    """The potential within the priors' true bounds, minimised by a trust region.

    With a `volume` of 1, it is that of the density of z.
    """

    stage = 16

    def __init__(self, target: Target, volume: float, accuracy: Accuracy) -> None:
        self.evaluate, self.volume, self.accuracy = target.evaluate, volume, accuracy
        self.box = Box.of(target.density, target.dtype)
        self.width, self.depth = self.evaluate.width, self.evaluate.depth
        self.limits, self._precisions = self.box.limits(), np.diag(self.box.prior_precisions())

    def at(self, zs: Sequence[np.ndarray]) -> list[Evaluation]:
        found = self.evaluate(np.array([self.box.x(z) for z in zs]), self.volume, self.accuracy)
        return list(map(self._in_box, zs, found.rows()))

    @np.errstate(all="ignore")
    def _in_box(self, z: np.ndarray, found: Evaluation) -> Evaluation:
        slopes, bends = self.box.stretch(z)
        gradient = (found.gradient + self.volume * bends) / slopes
        matrix = found.information / slopes / slopes[:, None] + self._precisions
        # Beyond this, the squares that a step takes would overflow.
        is_usable = abs(matrix).max() < 1e100 and abs(gradient).max() < 1e100
        potential = found.potential + self.volume * np.log(slopes).sum() if is_usable else math.inf
        return found._replace(x=z, potential=potential, gradient=gradient, information=matrix)  # type: ignore[arg-type]

    def descent(self, start: np.ndarray, enough: float = 0.0) -> Descent:
        return trust_region.descent(start, *self.limits, enough)

    def z(self, x: np.ndarray) -> np.ndarray:
        return self.box.z(x)

    def x(self, z: np.ndarray) -> np.ndarray:
        return self.box.x(z)


def objective_of(target: Target, volume: float, accuracy: Accuracy) -> Objective:
    return (BoundedPotential if target.has_information else Potential)(target, volume, accuracy)
