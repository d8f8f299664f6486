"""From what the time loop saved to the states at the user's times."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend import each_member
from ..backend.vector import Vector
from ..stepping.status import Status
from .collectors import Paths
from .draws import draw_counts
from .guard import finite_members, guarded
from .job import fill_rows
from .loop import Carry, Tile


def paths_of(tile: Tile, carry: Carry, save_slots: Array | None, real: Array) -> Paths:
    mesh, saves = tile.job.mesh, tile.job.saves
    times, count = jnp.asarray(mesh.times), len(saves.times)
    slots = jnp.arange(count) if save_slots is None else save_slots
    points = jnp.arange(count) if saves.points is None else saves.points
    states, variates = jax.tree.map(
        lambda x: x[:count] if save_slots is None else x[save_slots], carry.saved
    )
    if saves.offsets is not None:
        between = functools.partial(_between_points, tile)
        states = lax.map(lambda x: between(*x), (states, variates, points, saves.offsets, slots))
    ys = jnp.stack(states.parts, axis=1) if tile.job.scheme.in_lanes else states.parts[0]

    # Times count along the run from here on, and infinity stands for never.
    sign = jnp.where(times[-1] < times[0], -1, 1).astype(times.dtype)
    stopped = carry.reached < len(times)
    failed_at = jnp.where(stopped, sign * times[carry.reached], jnp.inf)
    dead = points[:, None] >= carry.reached[None, :]
    if saves.offsets is not None:
        elapsed = (sign * saves.times)[:, None]
        broken = ~jnp.isfinite(ys).all(axis=1) & saves.valid[:, None] & ~dead
        failed_between = jnp.where(broken, elapsed, jnp.inf).min(axis=0)
        failed_at = jnp.minimum(failed_at, failed_between)
        dead |= elapsed >= failed_between[None, :]

    status = jnp.where(carry.rootless, Status.NO_ROOT, Status.NOT_FINITE)
    status = jnp.where(failed_at == jnp.inf, Status.OK, status)
    status = jnp.where(mesh.valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    failed_at = jnp.where(status == Status.OK, jnp.nan, sign * failed_at)
    failed_at = jnp.where(mesh.valid, failed_at, times[0])
    ys = jnp.where((dead | ~(saves.valid & mesh.valid)[:, None])[:, None, :], jnp.nan, ys)
    read = functools.partial(_read, tile, ys)
    return Paths(ys, status, failed_at, real, _noise_share(tile, carry), read)


def _between_points(tile: Tile, y: Vector, z: Any, point: Array, offset: Array, slot: Array) -> Any:
    """The paper's continuous solution: part of the method's step, plus the noise process."""
    job, count = tile.job, draw_counts(tile.job.scheme).bridge
    step = jax.tree.map(lambda x: jnp.asarray(x)[point] if jnp.ndim(x) else x, job.mesh.steps)
    bridge = None
    if count:
        normals = job.draws.bridge(tile.ids, count, jnp.asarray(job.mesh.counters)[point], slot)
        bridge = normals.astype(y.dtype).reshape(-1, job.scheme.structure.size, len(tile.ids))

    def part_step(y: Vector, z: Any, bridge: Any, rows: tuple[Array, ...]) -> tuple[Vector, None]:
        return job.scheme.advance(fill_rows(job.args, rows), step, y, z, offset, bridge).y, None

    moved, _ = guarded(part_step, (y, z, bridge, tile.rows))
    # A time on the mesh needs no value of the field, so it cannot fail for want of one.
    usable = finite_members(moved) | (offset != 0)
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(usable, a.shape), a, b), moved, y)


def _read(tile: Tile, ys: Array, function: Callable[..., Array]) -> Array:
    job = tile.job

    def at_time(t: Array, y: Float[Array, "size tile"]) -> Array:
        def of_member(y: Array, rows: tuple[Array, ...]) -> tuple[Array, None]:
            return function(t, job.scheme.structure.unflatten(y), fill_rows(job.args, rows)), None

        alive = finite_members(y)
        return jnp.where(alive[None, :], guarded(of_member, (y, tile.rows), alive)[0], jnp.nan)

    return jax.vmap(at_time)(jnp.asarray(job.saves.times), ys)


def _noise_share(tile: Tile, carry: Carry) -> Array:
    if carry.peaks is None:
        return jnp.full(len(tile.ids), jnp.nan, carry.y.dtype)

    def share(size: Vector, noise: Vector) -> Array:
        return size.map(lambda s, n: jnp.where(s > 0, n / jnp.where(s > 0, s, 1), 0), noise).max()

    return each_member(share)(*carry.peaks)
