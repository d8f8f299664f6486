"""How each member's run ended, and the counts of that from which warnings are made."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...backend import HostOrDevice
from ...checks import is_traced
from ...stepping.status import Status

# A step whose estimated error is this share of a component's size is not in the range where
# such estimates hold.
COARSE = 0.1
# Noise within this many roundings of the state is mostly rounded away.
FAINT = 8
_CODES = np.arange(len(Status), dtype=np.int32)[:, None]


class MemberStats(NamedTuple):
    """How each member's run ended, with one entry a member.

    Attributes:
        noise_share: The largest noise of any step, as a share of its component's largest size.
            None if that is not watched.
        stiff: Whether the other method takes the member over, or at the end of a run whether the
            stiff one has. None if the method was not left open.
        passed: On a mesh, the start of its first step with a switch inside it, or NaN.
        scales: The largest size of each component, if the job keeps those.
        step_ends: The time at the end of each step, if the job records those.
    """

    status: Int[Array, " members"]
    failed_at: Float[Array, " members"]
    steps: Int[Array, " members"]
    noise_share: Float[Array, " members"] | None
    stiff: Bool[Array, " members"] | None
    event_times: tuple[Float[Array, "members most"], ...] = ()
    event_counts: tuple[Int[Array, " members"], ...] = ()
    passed: Float[Array, " members"] | None = None
    scales: Float[Array, "members size"] | None = None
    step_ends: Float[Array, "members steps"] | None = None


class Health(NamedTuple):
    """Counts of members by how their runs ended, from which warnings are made.

    Attributes:
        statuses: Those with each `Status`.
        failure_times: The least and the greatest time of a failure.
        coarse, faint: Those whose noise was above `COARSE`, and below `FAINT`.
        switched: Those that went to the stiff method. They count in nothing else.
        passed: In place of a count, the least of their times in `MemberStats.passed`, or NaN.
    """

    statuses: HostOrDevice
    failure_times: tuple[HostOrDevice, HostOrDevice]
    coarse: HostOrDevice
    faint: HostOrDevice
    switched: HostOrDevice
    passed: HostOrDevice | float = np.nan

    @classmethod
    def of(cls, stats: MemberStats, counted: HostOrDevice | bool = True) -> "Health":
        xp = jnp if is_traced(stats, counted) else np
        status, times, _, share, stiff, *_ = jax.lax.stop_gradient(stats) if xp is jnp else stats
        stiff = xp.zeros(status.shape, bool) if stiff is None else stiff & counted
        share, stays = xp.full_like(times, np.nan) if share is None else share, ~stiff & counted
        ok, failed = stays & (status == 0), stays & (status != 0)

        def count(flags: HostOrDevice) -> HostOrDevice:
            return xp.asarray(flags.sum(dtype=np.int32))

        return cls(
            ((status[None] == _CODES) & stays[None]).sum(axis=1, dtype=np.int32),
            (xp.where(failed, times, np.inf).min(), xp.where(failed, times, -np.inf).max()),
            count(ok & (share > COARSE)),
            count(ok & (share < FAINT * np.finfo(times.dtype).eps)),
            count(stiff),
            np.nan if stats.passed is None else _least(stats.passed),
        )

    def merge(self, other: "Health") -> "Health":
        xp = jnp if is_traced(self, other) else np
        (low, high), (other_low, other_high) = self.failure_times, other.failure_times
        return Health(
            self.statuses + other.statuses,
            (xp.minimum(low, other_low), xp.maximum(high, other_high)),
            self.coarse + other.coarse,
            self.faint + other.faint,
            self.switched + other.switched,
            xp.fmin(self.passed, other.passed),
        )


class HealthCounter:
    """Counts batches of stats on the host, many at a time."""

    def __init__(self) -> None:
        self._counted: list[Health] = []
        self._waiting: list[MemberStats] = []

    def add(self, stats: MemberStats) -> None:
        self._waiting.append(jax.tree.map(np.array, stats))
        if len(self._waiting) * len(stats.status) > 2**16:
            self._counted, self._waiting = [self.health()], []

    def health(self) -> Health:
        joined = [jax.tree.map(_joined, *self._waiting)] if self._waiting else []
        return functools.reduce(Health.merge, [*self._counted, *map(Health.of, joined)])


def _least(times: HostOrDevice) -> HostOrDevice:
    """The least of the times that are not NaN, or NaN if all are."""
    return jnp.nanmin(times) if is_traced(times) else np.fmin.reduce(np.asarray(times))


def _joined(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays)
