"""A step's interpolant, in the form that all methods share.

With s the share of the step, it is the polynomial

    F₀ + s (F₁ + (1 - s) (F₂ + s (F₃ + (1 - s) (F₄ + ...))))

F₀ is the step's start and F₁ its increment. The other terms vanish at both ends, and so does their
rounding error, which a sum of plain powers would pile up at s = 1.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from numpy.polynomial import Polynomial

from ..backend import Scalar, Vector, weighted_sum


class DenseOutput(NamedTuple):
    """A step's interpolant, as its terms: the start F₀, the increment F₁, and the higher ones."""

    start: Vector
    increment: Vector
    higher: Sequence[Vector]

    def at(self, share: Scalar | float) -> Vector:
        """The interpolant's value at a `share` of its step."""
        terms = [self.start, self.increment, *self.higher]
        value = terms.pop()
        for index in reversed(range(len(terms))):
            value = terms[index] + value * (1 - share if index % 2 else share)
        return value

    def best(self) -> "DenseOutput":
        return self

    def polynomials(self) -> list[list[Vector]]:
        return [self.in_powers()]

    def bulge(self) -> Vector:
        weights = [0.25 ** (1 + index // 2) for index in range(len(self.higher))]
        return weighted_sum([0, *weights], [self.start, *map(abs, self.higher)])

    def in_powers(self, offset: float = 0, scale: float = 1) -> list[Vector]:
        """The coefficients of `at(offset + scale * s)`, for rising powers of s."""
        terms = [self.start, self.increment, *self.higher]
        rising, falling = Polynomial([offset, scale]), Polynomial([1 - offset, -scale])
        basis = [Polynomial([1.0])]
        for index in range(len(terms) - 1):
            basis.append(basis[-1] * (falling if index % 2 else rising))
        weights = itertools.zip_longest(*(x.coef.tolist() for x in basis), fillvalue=0)
        return [weighted_sum(row, terms) for row in weights]


def hermite(
    y: Vector, increment: Vector, leaving: Vector, arriving: Vector, higher: Sequence[Vector] = ()
) -> DenseOutput:
    """The cubic Hermite interpolant of a step, followed by any `higher` terms.

    `leaving` and `arriving` are the slopes at its ends, each times the step size.
    """
    bend = leaving - increment
    return DenseOutput(y, increment, [bend, increment - arriving - bend, *higher])
