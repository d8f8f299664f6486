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
from .member.health import MemberStats
from .member.integration import integrated
from .member.job import Batch
from .member.lockstep import stepped
from .member.loop_inputs import LoopInputs, MemberResults
from .member.output import reader
from .plan import Plan


class Shared(NamedTuple):
    """What every device gets."""

    inputs: LoopInputs
    collector: Collector


class Rows(NamedTuple):
    """One row a member: what the collector keeps, and how the run ended."""

    kept: PyTree
    stats: MemberStats


# What a collector keeps of all members together.
Total: TypeAlias = PyTree
Solved: TypeAlias = tuple[Float[Array, "*members saves size"], MemberResults]


def solved(inputs: LoopInputs, member: Batch, cell: Count | None = None) -> Solved:
    """One member's whole solve. It reports to the host's `cell`."""
    return (integrated if inputs.job.has_own_steps else stepped)(inputs, member, cell)


def solved_tile(
    inputs: LoopInputs, members: Batch, cell: Count | None = None, is_plain: bool = False
) -> Solved:
    solve = functools.partial(solved, inputs, cell=cell)
    # Under a trace the loop of own steps is a kernel already, with derivatives of its own.
    if not (is_plain or (inputs.is_traced and inputs.job.has_own_steps)):
        solve = functools.partial(compiled, solve, width=inputs.job.scheme.structure.size)
    return jax.vmap(solve)(members)


def empty_total(shared: Shared) -> Total:
    return jax.tree.map(jnp.asarray, shared.collector.empty())


def collected(shared: Shared, total: Total, members: Batch, solved: Solved) -> tuple[Total, Rows]:
    """Adds a tile's paths to the collector's total, and returns that with the tile's rows."""
    (job, queue, *_), (rows, results) = shared.inputs, solved
    is_valid = jnp.asarray(job.saves.valid)
    stats = results.stats
    real = jnp.asarray(members.real)

    def completed(rows: Array) -> Array:
        return jnp.where(is_valid[None, :, None], results.completed(queue, rows), jnp.nan)

    has_gaps = (results.saves < queue.count).any() | ~is_valid.all()
    ys = lax.cond(has_gaps, completed, lambda rows: rows, rows[:, : len(is_valid)])
    real = real if stats.stiff is None else real & ~stats.stiff
    total, kept = shared.collector.add(total, Paths(ys, stats, real, reader(job, members.rows, ys)))
    return total, Rows(kept, stats)


def run_tiles(plan: Plan, shared: Shared, batch: Batch) -> tuple[Total, Rows]:
    """Takes each tile of a batch across the whole span, and returns the total and the rows."""

    def run_tile(total: Total, members: Batch) -> tuple[Total, Rows]:
        return collected(shared, total, members, solved_tile(shared.inputs, members))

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
