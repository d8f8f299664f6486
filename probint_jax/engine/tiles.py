"""The programs that run on each device: a tile's solves, and what is kept of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, PyTree

from ..backend import Count, compiled
from ..backend.cache.programs import Packed
from .collectors import Collector, Paths
from .health import Endings
from .job import Batch
from .lockstep import stepped
from .output import reader
from .plan import Plan
from .route import Arrivals, Route
from .walking import walked


class Shared(NamedTuple):
    """What every device gets."""

    route: Route
    collector: Collector


class Rows(NamedTuple):
    """One row a member: what the collector keeps, and how the run ended."""

    kept: PyTree
    endings: Endings


# What a collector keeps of all members together.
Total: TypeAlias = PyTree
Solved: TypeAlias = tuple[Float[Array, "*members saves size"], Arrivals]


def solved(route: Route, member: Batch, cell: Count | None = None) -> Solved:
    """One member's whole solve. It reports to the host's `cell`."""
    return (walked if route.job.walks else stepped)(route, member, cell)


def solved_tile(
    route: Route, members: Batch, cell: Count | None = None, is_plain: bool = False
) -> Solved:
    solve = functools.partial(solved, route, cell=cell)
    # Under a trace a walk's loop is a kernel already, with derivatives of its own.
    if not (is_plain or (route.is_traced and route.job.walks)):
        solve = functools.partial(compiled, solve, width=route.job.scheme.structure.size)
    return jax.vmap(solve)(members)


def empty_total(shared: Shared) -> Total:
    return jax.tree.map(jnp.asarray, shared.collector.empty())


def collected(shared: Shared, total: Total, members: Batch, results: Solved) -> tuple[Total, Rows]:
    """Adds a tile's paths to the collector's total, and returns that with the tile's rows."""
    (job, queue, *_), (rows, arrivals) = shared.route, results
    is_valid, endings, real = (
        jnp.asarray(job.saves.valid),
        arrivals.endings,
        jnp.asarray(members.real),
    )

    def completed(rows: Array) -> Array:
        return jnp.where(is_valid[None, :, None], arrivals.completed(queue, rows), jnp.nan)

    has_gaps = (arrivals.saves < queue.count).any() | ~is_valid.all()
    ys = lax.cond(has_gaps, completed, lambda rows: rows, rows[:, : len(is_valid)])
    real = real if endings.stiff is None else real & ~endings.stiff
    total, kept = shared.collector.add(
        total, Paths(ys, endings, real, reader(job, members.rows, ys))
    )
    return total, Rows(kept, endings)


def run_tiles(plan: Plan, shared: Shared, batch: Batch) -> tuple[Total, Rows]:
    """Takes each tile of a batch across the whole span, and returns the total and the rows."""

    def run_tile(total: Total, members: Batch) -> tuple[Total, Rows]:
        return collected(shared, total, members, solved_tile(shared.route, members))

    if plan.tiles == 1:
        return run_tile(empty_total(shared), _first(batch))
    step = jax.checkpoint(run_tile, prevent_cse=False) if plan.recomputes else run_tile
    total, rows = lax.scan(step, empty_total(shared), batch)
    return total, jax.tree.map(lambda x: lax.collapse(x, 0, 2), rows)


def _first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[0], tree)


def on_devices(
    program: Callable[..., PyTree], plan: Plan, shared: Packed, *local: PyTree
) -> PyTree:
    """Run `program` on each device. The `local` inputs and the results lead with a device axis."""

    def on_one(shared: Packed, local: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x[None], program(shared.tree, *_first(local)))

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
