"""The equations for the stages Z of an implicit step: Z = y + A · rate(Z)."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
from jaxtyping import Array

from ..backend.vector import Vector, weighted_sum
from .linear import Matrix, Stages, Weights, linearised


@dataclass(frozen=True)
class Equations:
    """`rates[j]` is the step times the field at stage j's time."""

    rates: tuple[Callable[[Vector], Vector], ...]
    weights: Weights
    start: Vector
    krylov: bool

    def residual(self, stages: Stages, values: Stages | None = None) -> Stages:
        values = values or tuple(f(z) for f, z in zip(self.rates, stages, strict=True))
        pairs = zip(stages, self.weights, strict=True)
        return tuple(z - self.start - weighted_sum(row, values) for z, row in pairs)

    def linearise(self, stages: Stages, tolerant: bool = True) -> tuple[Stages, Matrix]:
        values, maps = zip(*map(jax.linearize, self.rates, stages), strict=True)
        matrix = linearised(maps, self.weights, stages[-1], krylov=self.krylov, tolerant=tolerant)
        return self.residual(stages, values), matrix

    def shortened(self, share: Array) -> "Equations":
        rates = tuple(lambda z, f=f: f(z) * share for f in self.rates)
        return Equations(rates, self.weights, self.start, self.krylov)


def joined(stages: Stages) -> Vector:
    return Vector(tuple(part for stage in stages for part in stage.parts))


def minus(left: Stages, right: Stages) -> Stages:
    return tuple(a - b for a, b in zip(left, right, strict=True))
