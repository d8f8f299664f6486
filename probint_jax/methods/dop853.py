"""Dormand and Prince's explicit method of order 8, with its error estimate and its interpolant."""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ..backend import Flag, Scalar, Vector
from ..model.system import System
from .base import Flow
from .dense_output import hermite
from .explicit import Explicit, Stage, increment, is_near_instability
from .tableau import Tableau

# An accurate step is far shorter than these multiples of the fastest time scale, for a mode that
# decays and for one that turns. The method is stable up to about 6.
_DECAYING, _TURNING = 2.5, 5.0
# The interpolant's error is at most about this share of its last term. Near the limit of stability
# it is up to hundreds of times the error at the step's end, which is all that the estimate sees.
_LAST_TERM = 5e-4


class _Coefficients(NamedTuple):
    """The coefficients of DOP853, of its error estimates and of its dense output.

    The weights run over the twelve stages, the slope at the step's end, and the extra stages.

    Attributes:
        fifth, third: The differences from methods of those orders.
        extra: The three stages after those, for the interpolant.
        higher: The interpolant's terms past the cubic.
    """

    tableau: Tableau
    fifth: Sequence[float]
    third: Sequence[float]
    extra: Sequence[Stage]
    higher: Sequence[Sequence[float]]


@functools.cache
def _coefficients() -> _Coefficients:
    from scipy.integrate import DOP853 as source  # It is slow to import.

    tableau = Tableau(source.A, source.B, source.C)
    extra = list(zip(source.C_EXTRA.tolist(), source.A_EXTRA.tolist(), strict=True))
    return _Coefficients(tableau, source.E5.tolist(), source.E3.tolist(), extra, source.D.tolist())


class DOP853(Explicit):
    """The twelve-stage method of order 8, as in Hairer, Nørsett and Wanner's code of that name.

    To a tolerance it takes four more stages, for an interpolant of order 7 whose error counts too.
    """

    estimate_power: ClassVar[int | None] = 8
    has_dense_output: ClassVar[bool] = True

    @property
    def tableau(self) -> Tableau:
        return _coefficients().tableau

    def step(self, system: System, t: Scalar, y: Vector, dt: Scalar) -> Flow:
        if system.is_plain:
            return super().step(system, t, y, dt)
        tableau, fifth, third, extra, higher = _coefficients()
        k = self.slopes(system, t, y, dt, [(1, tableau.b), *extra])
        change, *terms = [increment(dt, x, k) for x in (tableau.b, *higher)]
        (last, arriving), end = k[11:13], y + change
        errors = [increment(dt, fifth, k), increment(dt, third, k), terms[-1]]
        if system.detects_stiffness:
            # The last stage lies at the end's time, so the two differ by the state alone.
            errors += [change - increment(dt, tableau.a[-1], k[:11]), (arriving - last) * dt]
        dense = hermite(y, change, k[0] * dt, arriving * dt, terms)
        return Flow(end, errors=errors, dense=dense, change=change)

    def error_sizes(self, errors: Sequence[Vector], weights: Vector) -> Vector:
        """Its two estimates, of orders 5 and 3, combine into one that scales as the true error."""
        fifth, third, last_term = errors[:3]
        ratio = (abs(third) * weights).max() / (abs(fifth) * weights).max()
        share = jnp.where(ratio < 1e15, 1 / jnp.sqrt(1 + 0.01 * ratio**2), 1)
        return jnp.maximum(abs(fifth) * share, abs(last_term) * _LAST_TERM)

    def looks_stiff(self, errors: Sequence[Vector], weights: Vector) -> Flag | bool:
        return len(errors) > 3 and is_near_instability(errors[3:], weights, _DECAYING, _TURNING)
