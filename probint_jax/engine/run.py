"""The engine's entry point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend.staging import Packed, is_tracing
from .collectors import Collector, Health
from .host import drive
from .job import Job, Members
from .plan import Plan, make_plan
from .schedule import build_schedule
from .stages import Batch, Shared, Total, merged, on_devices, run_tiles


def run(
    job: Job,
    collector: Collector,
    members: Members,
    progress: bool | None = False,
    watch: bool = False,
) -> tuple[Health, PyTree, PyTree]:
    """The run's health, `collector`'s total, and `collector`'s rows with one for each member.

    Under a trace the run is one program. Otherwise the host hands it out in short calls, which
    lets it use every core, show progress and stop on Ctrl-C. Only then is the size of the noise
    tallied, unless `watch` asks for it.
    """
    traced = is_tracing() or jax.config.jax_disable_jit
    plan = make_plan(job, members.size, traced, watch)
    schedule = build_schedule(job, plan.segments * plan.pieces, plan.length)
    first, size = np.uint32(members.first), np.uint32(members.size)
    shared = Packed.of(Shared(job, collector, schedule, first, size))  # type: ignore[arg-type]
    if traced:
        total, rows = _as_one_program(plan, members.size, shared, members.rows)
    else:
        total, rows = drive(plan, shared, members, progress)
    return total.health, total.kept, rows


@functools.partial(jax.jit, static_argnums=(0, 1))
def _as_one_program(plan: Plan, size: int, shared: Packed, rows: tuple) -> tuple[Total, Any]:
    shape = len(plan.devices), plan.tiles

    def tiled(x: Any) -> Any:
        padding = jnp.broadcast_to(x[-1], (plan.batch - size, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(*shape, plan.tile, *x.shape[1:])

    offsets = jnp.arange(shape[0] * shape[1], dtype=jnp.uint32).reshape(shape) * plan.tile
    batch = Batch(offsets, tuple(map(tiled, rows)))
    totals, kept = on_devices(run_tiles, plan, shared, None, batch)
    kept = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:size], kept)
    return merged(shared.tree.collector, totals), kept
