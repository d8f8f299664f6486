"""Where the times that a user asks for lie on the mesh."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend import Count, Flag, Scalar, row_of
from ..checks import is_traced
from .mesh import SAME_TIME, Mesh, as_times, resolution


class Saves(NamedTuple):
    """The save times, in the user's order.

    Attributes:
        points: The last mesh point at or before each time. None means the whole mesh.
        offsets: How far past that point each time lies. None means that all are on the mesh,
            which spares compiling the partial steps.
        valid: False for a traced time outside the span.
    """

    times: Float[Array, " saves"]
    points: Int[Array, " saves"] | None
    offsets: Float[Array, " saves"] | None
    valid: Bool[Array, " saves"]


class Queue(NamedTuple):
    """The saves in the order in which a member reaches them, and one more that it never does.

    Attributes:
        times: Multiplied by the span's sign.
        places: For each save in the user's order, its place in the queue.
    """

    times: Float[Array, " queue"]
    points: Int[Array, " queue"]
    places: Int[Array, " saves"]

    @classmethod
    def of(cls, mesh: Mesh, saves: Saves) -> "Queue":
        xp = jnp if is_traced(mesh, saves) else np
        points = np.arange(len(mesh.times)) if saves.points is None else saves.points
        offsets = 0 if saves.offsets is None else saves.offsets
        near = xp.asarray(mesh.times)[points] + offsets
        times = mesh.sign * xp.where(offsets == 0, near, saves.times)
        order = xp.lexsort((times, xp.asarray(points)))
        queue = xp.append(times[order], times[:1]), xp.append(xp.asarray(points)[order], -1)
        return cls(queue[0], queue[1].astype(np.int32), xp.argsort(order).astype(np.int32))

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.places)

    def is_due(self, index: Count, point: Count, t: Scalar) -> Flag:
        """Whether a member at `point` and time `t` has reached the save at `index`."""
        return (row_of(self.points, index) == point) & (row_of(self.times, index) <= t)

    def is_inside(self, index: Count, point: Count, end: Scalar) -> Flag:
        return (row_of(self.points, index) == point) & (row_of(self.times, index) < end)


def locate_saves(mesh: Mesh, save_at: Any, has_steps: bool = True) -> Saves:
    """Check `save_at`, and find the step of each time. A mesh of stops alone has no steps."""
    dtype = mesh.times.dtype
    if save_at is None:
        return Saves(mesh.times, None, None, np.ones(len(mesh.times), bool))  # type: ignore[arg-type]
    wanted = as_times(save_at, "save_at").reshape(-1)
    if not wanted.size:
        raise ValueError("`save_at` is empty. Give at least one time, or None for the whole mesh.")
    xp = jnp if is_traced(wanted, mesh) else np
    wanted, times = xp.asarray(wanted).astype(dtype), xp.asarray(mesh.times)
    sign, sizes = mesh.sign, abs(xp.asarray(mesh.steps.size))

    below = xp.searchsorted(sign * times, sign * wanted, side="right") - 1
    size = sizes[xp.clip(below, 0, max(len(times) - 2, 0))]
    # A save on a dose includes it, so a time just short of a point belongs to that point.
    rounding = 2 * resolution(dtype, save_at) * abs(wanted)
    slack = xp.where(below < len(times) - 1, xp.minimum(rounding, size / 4), rounding)
    slack += SAME_TIME * (size if has_steps else xp.minimum(size, abs(wanted)) * 1e-3)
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
        is_plain = has_steps and on_mesh.all()
        return Saves(wanted, points, None if is_plain else offsets * ~on_mesh, valid)
    # Zero in value, while the derivative in the save time passes.
    return Saves(
        wanted, points, offsets - lax.stop_gradient(offsets * on_mesh.astype(dtype)), valid
    )
