"""The programs that run on each device: whole tiles, or one tile in stages."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from ..backend import Count
from ..backend.programs import Packed
from ..stepping.saves import Queue
from .blocks import BlockTile
from .collectors import Collector, Paths
from .health import Endings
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


class Rows(NamedTuple):
    """One row a member: what the collector keeps, and how the run ended."""

    kept: PyTree
    endings: Endings


# What a collector keeps of all members together.
Total: TypeAlias = PyTree
# What a kind of tile carries from one stage to the next.
Carry: TypeAlias = PyTree


def empty_total(plan: Plan, shared: Shared) -> Total:
    return jax.tree.map(jnp.asarray, shared.collector.empty())


def run_tiles(plan: Plan, shared: Shared, total: Total | None, batch: Batch) -> tuple[Total, Rows]:
    def run_tile(total: Total, members: Batch) -> tuple[Total, Rows]:
        tile = _tile(plan, shared, members)
        carry: Carry = tile.cross()
        return _collected(shared, total, tile.paths(carry))

    if plan.checkpoint_tiles:
        run_tile = jax.checkpoint(run_tile, prevent_cse=False)
    total = empty_total(plan, shared) if total is None else total
    if plan.tiles == 1:
        return run_tile(total, _first(batch))
    total, rows = lax.scan(run_tile, total, batch)
    return total, jax.tree.map(lambda x: lax.collapse(x, 0, 2), rows)


def blank_tile(plan: Plan, shared: Shared, batch: Batch) -> Carry:
    """Zeros, which `advance_tile` takes for a tile that has not begun."""
    return _tile(plan, shared, _first(batch)).blank()


def advance_tile(
    plan: Plan, shared: Shared, carry: Carry, batch: Batch, amount: Count
) -> tuple[Carry, Array]:
    """Also the shares of the work that are done. Each kind of tile has its own `amount`."""
    return _tile(plan, shared, _first(batch)).advance(carry, amount)


def end_tile(
    plan: Plan, shared: Shared, total: Total, batch: Batch, carry: Carry
) -> tuple[Total, Rows]:
    return _collected(shared, total, _tile(plan, shared, _first(batch)).paths(carry))


def _tile(plan: Plan, shared: Shared, members: Batch) -> LockstepTile | WalkingTile:
    members = members._replace(rows=tuple(jnp.moveaxis(x, 0, -1) for x in members.rows))
    if isinstance(shared.order, Queue):
        return WalkingTile(shared.job, shared.order, members)
    return (LockstepTile if plan.block is None else BlockTile)(
        shared.job, plan, shared.order, members
    )


def _collected(shared: Shared, total: Total, paths: Paths) -> tuple[Total, Rows]:
    total, rows = shared.collector.add(total, paths)
    return total, Rows(rows, paths.endings)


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
