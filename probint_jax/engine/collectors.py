"""What is kept of a tile's paths. `solve`, `summarize` and `convergence` differ only in this."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..model.state import Structure
from ..stepping.status import Status

# A step whose estimated error is this share of a component's size is not in the range where
# such estimates hold.
COARSE = 0.1
# Noise within this many roundings of the state is mostly rounded away.
FAINT = 8


class Paths(NamedTuple):
    """The saved states of one tile, which are NaN from a member's failure on.

    Attributes:
        real: False for the copies that pad the last tile, and for deferred members.
        deferred: Whether a stiff method will run the member again. None if none can.
        noise_share: The largest noise of any step, as a share of its component's largest size.
        read: Applies a function `(t, state, args) -> vector` to every saved state.
    """

    ys: Float[Array, "saves size tile"]
    status: Int[Array, " tile"]
    failed_at: Float[Array, " tile"]
    steps: Int[Array, " tile"]
    real: Bool[Array, " tile"]
    deferred: Bool[Array, " tile"] | None
    noise_share: Float[Array, " tile"]
    read: Callable[[Callable[..., Array]], Float[Array, "saves values tile"]]


class Collector(eqx.Module):
    """Reduces tiles to a running total, and to values with one row a member. Either may be None."""

    keeps_rows: ClassVar[bool] = True

    def empty(self) -> PyTree:
        return None

    def merge(self, first: PyTree, second: PyTree) -> PyTree:
        return None

    @abc.abstractmethod
    def add(self, total: PyTree, paths: Paths) -> tuple[PyTree, PyTree]:
        """The new total, and the tile's rows."""


class Outcomes(NamedTuple):
    """One row a member: its saved values in the user's form, and how its run ended."""

    ys: PyTree
    status: Int[Array, " members"]
    failed_at: Float[Array, " members"]
    steps: Int[Array, " members"]


class PathCollector(Collector):
    """Keeps every member's saved states, or `of` them, which gives vectors of this `structure`."""

    structure: Structure = eqx.field(static=True)
    of: Callable[..., Array] | None = None

    def add(self, total: None, paths: Paths) -> tuple[None, Outcomes]:
        values = paths.ys if self.of is None else paths.read(self.of)
        ys = self.structure.unflatten(jnp.moveaxis(values, -1, 0))
        return None, Outcomes(ys, paths.status, paths.failed_at, paths.steps)


class Health(NamedTuple):
    """The health of a run, for its warnings.

    Attributes:
        statuses: The number of members with each `Status`.
        failure_times: The least and the greatest time of a failure.
        coarse, faint: The members whose noise was above `COARSE`, and below `FAINT`.
        switched: The members that went to the stiff method.
    """

    statuses: Int[Array, " statuses"]
    failure_times: tuple[Array, Array]
    coarse: Array
    faint: Array
    switched: Array

    @classmethod
    def empty(cls, dtype: Any) -> "Health":
        zero, never = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, dtype)
        return cls(jnp.zeros(len(Status), jnp.int32), (never, -never), zero, zero, zero)

    @classmethod
    def of(cls, paths: Paths) -> "Health":
        def count(flags: Array) -> Array:
            return (flags & paths.real).sum(dtype=jnp.int32)

        ok, times = paths.status == Status.OK, jax.lax.stop_gradient(paths.failed_at)
        failed, deferred = ~ok & paths.real, False if paths.deferred is None else paths.deferred
        rounding = FAINT * jnp.finfo(times.dtype).eps
        return cls(
            jnp.stack([count(paths.status == code) for code in Status]),
            (jnp.where(failed, times, jnp.inf).min(), jnp.where(failed, times, -jnp.inf).max()),
            count(ok & (paths.noise_share > COARSE)),
            count(ok & (paths.noise_share < rounding)),
            jnp.sum(deferred, dtype=jnp.int32),
        )

    def merge(self, other: "Health") -> "Health":
        (low, high), (other_low, other_high) = self.failure_times, other.failure_times
        return Health(
            self.statuses + other.statuses,
            (jnp.minimum(low, other_low), jnp.maximum(high, other_high)),
            self.coarse + other.coarse,
            self.faint + other.faint,
            self.switched + other.switched,
        )

    def summed(self) -> "Health":
        """One from those along a leading axis."""
        statuses, (low, high), *counts = self
        return Health(statuses.sum(0), (low.min(), high.max()), *(x.sum(0) for x in counts))
