"""Dormand and Prince's explicit method of order 8, with its error estimate."""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ..backend import Flag, Scalar, Vector, weighted_sum
from ..model.system import System
from .base import Flow
from .explicit import Explicit, moved
from .tableau import Tableau

# An accurate step is far shorter than these multiples of the fastest time scale, for a mode that
# decays and for one that turns. The method is stable up to about 6.
_DECAYING, _TURNING = 2.5, 5.0


class _Coefficients(NamedTuple):
    """The tableau, and the weights of its differences from methods of orders 5 and 3."""

    tableau: Tableau
    fifth: Sequence[float]
    third: Sequence[float]


@functools.cache
def _coefficients() -> _Coefficients:
    from scipy.integrate import DOP853 as source  # It is slow to import.

    tableau = Tableau(source.A, source.B, source.C)
    return _Coefficients(tableau, source.E5.tolist(), source.E3.tolist())


class DOP853(Explicit):
    """The twelve-stage method of order 8, as in Hairer, Nørsett and Wanner's code of that name."""

    estimate_power: ClassVar[int | None] = 8

    @property
    def tableau(self) -> Tableau:
        return _coefficients().tableau

    def step(self, system: System, t: Scalar, y: Vector, dt: Scalar) -> Flow:
        tableau, fifth, third = _coefficients()
        slopes, tolerance = self.slopes(system, t, y, dt), system.tolerance
        end = moved(y, dt, tableau.b, slopes)
        if tolerance is None:
            return Flow(end)
        weights = tolerance.weights(y, end)
        fine, coarse = ((abs(weighted_sum(x, slopes)) * weights).max() for x in (fifth, third))
        blend = jnp.sqrt(fine**2 + 0.01 * coarse**2)
        excess = abs(dt) * fine * jnp.where(blend > 0, fine / blend, 1)
        if not tolerance.detects_stiffness:
            return Flow(end, excess=excess)
        # The last stage lies at the end's time, so the two differ by the state alone.
        apart = (end - moved(y, dt, tableau.a[-1], slopes[:-1])) * weights
        pull = (system.rate(t + dt, end) - slopes[-1]) * weights * dt
        return Flow(end, excess=excess, looks_stiff=_is_near_instability(apart, pull))


def _is_near_instability(apart: Vector, pull: Vector) -> Flag:
    """`pull` is about dt times the Jacobian times `apart`."""
    square = (apart * apart).sum()
    decays = (apart * pull).sum() < -_DECAYING * square
    return decays | ((pull * pull).sum() > _TURNING**2 * square)
