"""The programs that run on each device: whole tiles, or one tile in three stages."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from ..backend.staging import Packed
from .collectors import Collector, Health
from .job import Job
from .loop import Carry, Tile
from .output import paths_of
from .plan import Plan
from .schedule import Point, Schedule


class Shared(NamedTuple):
    """What every device gets. The members are numbered from `first`, and there are `size`."""

    job: Job
    collector: Collector
    schedule: Schedule
    first: Array
    size: Array


class Batch(NamedTuple):
    """Tiles: the position of each one's first member in the run, and its members' own rows."""

    offsets: Array
    rows: tuple[Array, ...]


class Total(NamedTuple):
    health: Health
    kept: PyTree


def empty_total(shared: Shared) -> Total:
    return Total(Health.empty(shared.job.scheme.structure.dtype), shared.collector.empty())


def run_tiles(
    plan: Plan, shared: Shared, total: Total | None, batch: Batch
) -> tuple[Total, PyTree]:
    def run_tile(total: Total, one: Batch) -> tuple[Total, PyTree]:
        tile = _tile(plan, shared, one)
        return _kept(shared, tile, one, total, tile.advance(tile.begin(), shared.schedule.points))

    total = empty_total(shared) if total is None else total
    if plan.tiles == 1:
        return run_tile(total, _first(batch))
    if plan.checkpoint_tiles:
        run_tile = jax.checkpoint(run_tile, prevent_cse=False)
    total, rows = lax.scan(run_tile, total, batch)
    return total, jax.tree.map(lambda x: lax.collapse(x, 0, 2), rows)


def begin_tile(plan: Plan, shared: Shared, batch: Batch) -> Carry:
    return _tile(plan, shared, _first(batch)).begin()


def advance_tile(plan: Plan, shared: Shared, carry: Carry, batch: Batch, piece: Array) -> Carry:
    segments: Point = jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, piece * plan.segments, plan.segments),
        shared.schedule.points,
    )
    return _tile(plan, shared, _first(batch)).advance(carry, segments)


def end_tile(plan: Plan, shared: Shared, total: Total, batch: Batch, carry: Carry) -> Any:
    one = _first(batch)
    return _kept(shared, _tile(plan, shared, one), one, total, carry)


def _tile(plan: Plan, shared: Shared, one: Batch) -> Tile:
    # Padding repeats the last member, so it fails or slows Newton down no more than that one.
    ids = shared.first + jnp.minimum(_positions(plan, one), shared.size - 1)
    rows = tuple(jnp.moveaxis(x, 0, -1) for x in one.rows)
    return Tile(shared.job, plan, shared.schedule.dose_rows, ids, rows)


def _positions(plan: Plan, one: Batch) -> Array:
    return one.offsets + jnp.arange(plan.tile, dtype=jnp.uint32)


def _kept(shared: Shared, tile: Tile, one: Batch, total: Total, carry: Carry) -> Any:
    real = _positions(tile.plan, one) < shared.size
    paths = paths_of(tile, carry, shared.schedule.save_slots, real)
    kept, rows = shared.collector.add(total.kept, paths)
    return Total(total.health.merge(Health.of(paths)), kept), rows


def _first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[0], tree)


def on_devices(stage: Callable[..., Any], plan: Plan, shared: Packed, *local: PyTree) -> PyTree:
    """Run `stage` on each device. The `local` inputs and the results lead with a device axis."""

    def on_one(shared: Packed, local: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x[None], stage(plan, shared.tree, *_first(local)))

    if len(plan.devices) == 1:
        return on_one(shared, local)
    split = PartitionSpec("members")
    return jax.shard_map(
        on_one,
        mesh=device_mesh(plan),
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(shared, local)


def device_mesh(plan: Plan) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(plan.devices), ("members",))


def merged(collector: Collector, totals: Total) -> Total:
    """One total from those along a leading axis."""

    def merge(first: Total, second: Total) -> Total:
        return Total(first.health.merge(second.health), collector.merge(first.kept, second.kept))

    count = len(totals.health.coarse)
    parts = [jax.tree.map(lambda x, i=i: x[i], totals) for i in range(count)]
    return functools.reduce(merge, parts)
