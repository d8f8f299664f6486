"""A problem's events, as functions of one member's flat state and of time along the run."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..backend import Scalar, Vector, only_where
from ..methods.dense_output import hermite
from ..model.events import Event
from ..model.system import call_user
from .bracketing import Flags, Values
from .scheme import Scheme

# The shares of a step at which its interpolant is read, besides each condition's own extremes.
_SHARES = np.arange(1, 8) / 8
# An extreme this much nearer to zero than both ends is worth a probe.
_NEAR_MISS = 0.1


class PathPoint(NamedTuple):
    """A point of a path, with the path's slope there."""

    t: Scalar
    y: Vector
    slope: Vector


@dataclass(frozen=True)
class Conditions:
    scheme: Scheme
    args: PyTree
    problem_time: Callable[[Scalar], Scalar]

    @property
    def events(self) -> tuple[Event, ...]:
        return self.scheme.events

    @functools.cached_property
    def directions(self) -> np.ndarray:
        return np.array([event.direction for event in self.events])

    def values(self, t: Scalar, y: Vector) -> Values:
        return self.scheme.conditions(self.args, self.problem_time(t), y)

    def rates(self, at: PathPoint) -> Values:
        return jax.jvp(self.values, at[:2], (jnp.ones_like(at.t), at.slope))[1]

    def reset(self, firing: Flags, t: Scalar, y: Vector) -> Vector:
        """The state after the one event that is `firing`, if any is."""
        after = y
        for event, is_firing in zip(self.events, jnp.unstack(firing), strict=True):
            if event.reset is not None:
                reset = functools.partial(self._reset, event)
                after = jnp.where(is_firing, only_where(is_firing, reset, t, y), after)
        return self.scheme.clamped(after)

    def _reset(self, event: Event, t: Scalar, y: Vector) -> Vector:
        structure, reset = self.scheme.structure, event.reset
        assert reset is not None
        t = self.problem_time(t)
        state = call_user(reset, "reset", t=t, y=structure.unflatten(y), args=self.args)
        return structure.flatten(structure.conform(state, "The value of `reset(t, y, args)`"))

    def suspect(
        self,
        start: PathPoint,
        end: PathPoint,
        levels: Values,
        ends: tuple[Values, Values],
        sides: Values,
    ) -> Scalar:
        """The first share of the step at which a cubic interpolant suggests an event, or else 1.

        `ends` are the conditions at the two ends, less their `levels`.
        """
        length = end.t - start.t
        changes = self.rates(start) * length, self.rates(end) * length
        # A crossing in the other direction matters only if the condition comes back.
        matters = (sides != self.directions.astype(sides.dtype)) | (sides * ends[1] > 0)
        first = jnp.ones_like(length)
        for share in _extremes(*ends, *changes):
            nearest = _NEAR_MISS * jnp.minimum(abs(ends[0]), abs(ends[1]))
            is_near = sides * _cubic(share, *ends, *changes) < nearest
            first = jnp.minimum(first, jnp.where(is_near & matters & (sides != 0), share, 1).min())

        def shows(share: Scalar) -> Array:
            y = _cubic(share, start.y, end.y, start.slope * length, end.slope * length)
            return (
                (sides * (self.values(start.t + share * length, y) - levels) < 0) & matters
            ).any()

        shares = jnp.asarray(_SHARES, first.dtype)
        return lax.stop_gradient(
            jnp.minimum(first, jnp.where(jax.vmap(shows)(shares), shares, 1).min())
        )


def _cubic(share: Array, first: Array, last: Array, leaving: Array, arriving: Array) -> Array:
    """The cubic Hermite interpolant at a `share` of the step, from its end values and slopes."""
    return hermite(first, last - first, leaving, arriving).at(share)


def _extremes(first: Array, last: Array, leaving: Array, arriving: Array) -> list[Array]:
    """The two shares at which `_cubic` turns, each of which is 1 unless it lies inside."""
    a = 3 * (leaving + arriving - 2 * (last - first))
    half_b = (arriving - leaving - a) / 2
    far = -half_b - jnp.where(half_b < 0, -1, 1) * jnp.sqrt(half_b**2 - a * leaving)
    return [jnp.where((x > 1e-3) & (x < 1), x, 1) for x in (far / a, leaving / far)]
