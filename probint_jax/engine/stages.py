"""The programs that run on each device: whole tiles, or tiles in three stages."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from ..backend import Count, Scalar
from ..backend.staging import Packed
from ..stepping.saves import Queue
from .collectors import Collector, Health, Paths
from .job import Batch, Job
from .lockstep import LockstepTile
from .plan import Plan
from .schedule import Schedule
from .walking import WalkingTile


class Shared(NamedTuple):
    """What every device gets. Members in lockstep follow a schedule, and the others a queue."""

    job: Job
    collector: Collector
    order: Schedule | Queue


class Total(NamedTuple):
    health: Health
    kept: PyTree


class Rows(NamedTuple):
    """One row a member: what the collector keeps, and whether a stiff method must take over."""

    kept: PyTree
    deferred: Array | None


# What a kind of tile carries from one stage to the next.
Carry: TypeAlias = PyTree


def empty_total(plan: Plan, shared: Shared) -> Total:
    total = Total(Health.empty(shared.job.scheme.structure.dtype), shared.collector.empty())
    return jax.tree.map(jnp.asarray, total)


def run_tiles(plan: Plan, shared: Shared, total: Total | None, batch: Batch) -> tuple[Total, Rows]:
    def run_tile(total: Total, members: Batch) -> tuple[Total, Rows]:
        tile = _tile(plan, shared, members)
        carry: Carry = tile.cross()
        return _collected(shared, total, tile.paths(carry))

    if plan.checkpoint_tiles:
        run_tile = jax.checkpoint(run_tile, prevent_cse=False)
    return _reduced(plan, run_tile, empty_total(plan, shared) if total is None else total, batch)


def begin_tiles(plan: Plan, shared: Shared, batch: Batch) -> Carry:
    return _mapped(plan, lambda members: _tile(plan, shared, members).begin(), batch)


def advance_tiles(
    plan: Plan, shared: Shared, carry: Carry, batch: Batch, amount: Count
) -> tuple[Carry, Scalar]:
    """Also the share of their work that is done. Each kind of tile has its own `amount`."""

    def advance(one: tuple[Carry, Batch]) -> tuple[Carry, Scalar]:
        return _tile(plan, shared, one[1]).advance(one[0], amount)

    carry, done = _mapped(plan, advance, (carry, batch))
    return carry, done.min()


def end_tiles(
    plan: Plan, shared: Shared, total: Total, batch: Batch, carry: Carry
) -> tuple[Total, Rows]:
    def end(total: Total, one: tuple[Carry, Batch]) -> tuple[Total, Rows]:
        return _collected(shared, total, _tile(plan, shared, one[1]).paths(one[0]))

    return _reduced(plan, end, total, (carry, batch))


def _tile(plan: Plan, shared: Shared, members: Batch) -> LockstepTile | WalkingTile:
    members = members._replace(rows=tuple(jnp.moveaxis(x, 0, -1) for x in members.rows))
    if isinstance(shared.order, Queue):
        return WalkingTile(shared.job, shared.order, members)
    return LockstepTile(shared.job, plan, shared.order, members)


def _collected(shared: Shared, total: Total, paths: Paths) -> tuple[Total, Rows]:
    kept, rows = shared.collector.add(total.kept, paths)
    return Total(total.health.merge(Health.of(paths)), kept), Rows(rows, paths.deferred)


def _mapped(plan: Plan, function: Callable[[PyTree], PyTree], tiles: PyTree) -> PyTree:
    if plan.tiles > 1:
        return lax.map(function, tiles)
    return jax.tree.map(lambda x: x[None], function(_first(tiles)))


def _reduced(
    plan: Plan, function: Callable[[Total, PyTree], tuple[Total, Rows]], total: Total, tiles: PyTree
) -> tuple[Total, Rows]:
    if plan.tiles == 1:
        return function(total, _first(tiles))
    total, rows = lax.scan(function, total, tiles)
    return total, jax.tree.map(lambda x: lax.collapse(x, 0, 2), rows)


def _first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[0], tree)


def on_devices(stage: Callable[..., PyTree], plan: Plan, shared: Packed, *local: PyTree) -> PyTree:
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
