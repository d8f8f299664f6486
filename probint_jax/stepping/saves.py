"""Where the times that a user asks for lie on the mesh, and how they are read from a step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend import Count, Flag, HostOrDevice, Scalar, Times, Vector
from ..checks import array_module, is_traced
from ..noise import Interpolant
from .mesh import SAME_TIME, Mesh, as_times, remainders_of, resolution, rounding_of


class Saves(NamedTuple):
    """The save times, in the user's order.

    Attributes:
        points: The last mesh point at or before each time. None means the whole mesh.
        offsets: How far past that point each time lies. None means that all are on the mesh,
            which spares compiling the partial steps, or the interpolant.
        valid: False for a traced time outside the span.
        rounding: The relative rounding error of the times as they were given.
        remainders: As for a `Mesh`.
    """

    times: Float[Array, " saves"]
    points: Int[Array, " saves"] | None
    offsets: Float[Array, " saves"] | None
    valid: Bool[Array, " saves"]
    rounding: float = 0.0
    remainders: HostOrDevice | None = None


class Queue(NamedTuple):
    """The save times in the order in which a member reaches them, and the first once more.

    Attributes:
        times: On a member's own clock.
        order: For each place in the queue, the number of its save in the user's order.
        places: The inverse of that.
        count: How many there are. The arrays may be padded.
        rounding, slack: The relative and the absolute error within which a save is at a point.
    """

    times: Float[Array, " queue"]
    order: Int[Array, " saves"]
    places: Int[Array, " saves"]
    rounding: Scalar
    slack: Scalar
    count: Count | int  # type: ignore[assignment]

    @classmethod
    def of(cls, mesh: Mesh, saves: Saves) -> "Queue":
        xp = array_module(mesh.times, saves)
        times = mesh.elapsed(xp.where(saves.valid, saves.times, mesh.times[0]), saves.remainders)
        order = xp.argsort(times, stable=True).astype(np.int32)
        eps = xp.maximum(saves.rounding, resolution(times.dtype))
        rounding = xp.asarray(2 * eps + SAME_TIME * 1e-3, times.dtype)
        slack = xp.asarray(2 * saves.rounding * xp.abs(mesh.origin), times.dtype)
        places = xp.argsort(order).astype(np.int32)
        return cls(xp.append(times[order], times[:1]), order, places, rounding, slack, len(order))  # type: ignore[arg-type]

    def padded(self, length: int) -> "Queue":
        """The queue padded to `length` saves, so that its shapes do not depend on the count."""
        times, order, places = (np.pad(x, (0, length - len(self.order)), "edge") for x in self[:3])
        return Queue(times, order, places, self.rounding, self.slack, np.int32(self.count))  # type: ignore[arg-type]


class Reading(NamedTuple):
    """The dense output of an iteration, from which its saves are read.

    `path` begins at the time `start`, and each unit of time `covers` a share of it.

    Attributes:
        is_single: Whether the iteration was for one save, at the path's end. Such a path may have
            no length, and its end then still has the derivatives in the save's time.
        has_failed: Whether that iteration has failed, so that the save is the state at its start.
    """

    path: Interpolant
    start: Scalar
    covers: Scalar
    is_single: Flag
    has_failed: Flag

    @classmethod
    def of(
        cls, path: Interpolant, start: Scalar, length: Scalar, is_single: Flag, has_failed: Flag
    ) -> "Reading":
        covers = jnp.where(length > 0, 1 / jnp.where(length > 0, length, 1), 0)
        return cls(path, start, covers, is_single, has_failed)

    def at(self, time: Scalar) -> Vector:
        share = jnp.where(self.is_single, 1, clipped((time - self.start) * self.covers, 1))
        return jnp.where(self.has_failed, self.path.start, self.path.at(share))


def clipped(x: Scalar, most: Scalar | float) -> Scalar:
    """`x` clipped to between 0 and `most`, with its derivative kept.

    Only rounding can put it outside that range.
    """
    return x + lax.stop_gradient(jnp.clip(x, 0, most) - x)


def locate_saves(mesh: Mesh, save_at: Times | None, has_steps: bool = True) -> Saves:
    """Check `save_at`, and find the step of each time. A mesh of stops alone has no steps."""
    dtype = mesh.times.dtype
    if save_at is None:
        valid = np.ones(len(mesh.times), bool)
        eps = resolution(dtype if mesh.remainders is None else np.dtype(float))
        return Saves(mesh.times, None, None, valid, eps, mesh.remainders)  # type: ignore[arg-type]
    wanted = as_times(save_at, "save_at").reshape(-1)
    if not wanted.size:
        raise ValueError("`save_at` is empty. Give at least one time, or None for the whole mesh.")
    xp = jnp if is_traced(wanted, mesh) else np
    wanted, times = xp.asarray(wanted), xp.asarray(mesh.times)
    if xp is np and mesh.remainders is not None:
        times = times.astype(float) + mesh.remainders
    wanted = wanted.astype(times.dtype)
    sign, sizes = mesh.sign, abs(xp.asarray(mesh.steps.size))

    below = xp.searchsorted(sign * times, sign * wanted, side="right") - 1
    size = sizes[xp.clip(below, 0, max(len(times) - 2, 0))]
    # A save on a dose includes it, so a time just short of a point belongs to that point.
    eps = resolution(times.dtype, save_at)
    rounding = 2 * rounding_of(wanted, mesh.origin, eps, dtype)
    slack = xp.where(below < len(times) - 1, xp.minimum(rounding, size / 4), rounding)
    slack += SAME_TIME * (size if has_steps else xp.minimum(size, abs(wanted - mesh.origin)) * 1e-3)
    points = xp.searchsorted(sign * times, sign * wanted + slack, side="right") - 1
    valid = (points >= 0) & xp.isfinite(wanted) & (sign * (wanted - times[-1]) <= slack)
    if xp is np and not valid.all():
        raise ValueError(
            f"`save_at` holds {wanted[np.argmin(valid)]:g}, which is not in the span from "
            f"{times[0]:g} to {times[-1]:g}. Widen the span, or leave that time out."
        )
    points = xp.maximum(points, 0).astype(np.int32)
    offsets = xp.where(valid, wanted - times[points], 0)
    on_mesh = abs(offsets) <= slack
    if xp is np:
        offsets = None if on_mesh.all() else (offsets * ~on_mesh).astype(dtype)
        return Saves(
            wanted.astype(dtype), points, offsets, valid, eps, remainders_of(wanted, dtype)
        )
    # Zero in value, while the derivative in the save time passes.
    offsets -= lax.stop_gradient(offsets * on_mesh.astype(dtype))
    return Saves(wanted, points, offsets, valid, eps)
