"""The engine's entry point."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..algebra.rate import NoJacobianError
from ..backend.staging import Packed, is_tracing
from ..stepping.saves import Queue
from .collectors import Collector, Health
from .host import drive
from .job import Batch, Job, Members
from .plan import Plan, make_plan
from .schedule import build_schedule
from .stages import Rows, Shared, Total, merged, on_devices, run_tiles

# A run that may switch methods keeps a flag a member, so a summary takes this many at a time.
MOST_FLAGGED = 2**22


class Run(NamedTuple):
    """What a run gives.

    Attributes:
        total, rows: What the collector kept of all members, and of each.
        switched: Whether each member went to the stiff method. None if none could, or no rows
            are kept.
    """

    health: Health
    total: PyTree
    rows: PyTree
    switched: Array | None


def run(
    job: Job,
    collector: Collector,
    members: Members,
    progress: bool | None = False,
    watch: bool = False,
) -> Run:
    """Take `members` through `job`.

    Under a trace the run is one program. Otherwise the host hands it out in short calls, which
    lets it use every core, show progress and stop on Ctrl-C. Only then is the size of the noise
    watched, unless `watch` asks for it.
    """
    engine = _Engine(collector, progress, watch, is_tracing() or jax.config.jax_disable_jit)
    is_flagged = job.scheme.detects_stiffness and not (engine.is_traced or collector.keeps_rows)
    parts = members.split(MOST_FLAGGED) if is_flagged else [members]
    totals = []
    for part in parts:
        found, rows = engine.with_switch(job, part)
        totals += found
    total = engine.merged(totals)
    rows = rows if collector.keeps_rows else Rows(None, None)
    kept, switched = rows if engine.is_traced else jax.device_put(rows, may_alias=True)
    return Run(total.health, total.kept, kept, switched)


class _Engine(NamedTuple):
    collector: Collector
    progress: bool | None
    watch: bool
    is_traced: bool

    def with_switch(self, job: Job, members: Members) -> tuple[list[Total], Rows]:
        """Members that prove stiff start again, so each has the path of one method throughout."""
        total, rows = self.once(job, members)
        if rows.deferred is None or not (self.is_traced or rows.deferred.any()):
            return [total], rows
        again = members._replace(wanted=rows.deferred)
        try:
            more, others = self.once(job.switched(), again)
        except NoJacobianError:
            more, others = self.once(job.unswitched(), again)
            total = total._replace(health=total.health._replace(switched=0 * total.health.switched))
            return [total, more], Rows(self._replaced(rows, others), rows.deferred & False)
        return [total, more], Rows(self._replaced(rows, others), rows.deferred)

    def once(self, job: Job, members: Members) -> tuple[Total, Rows]:
        plan = make_plan(job, members.size, self.is_traced, self.watch)
        if job.walks:
            shared = Shared(job, self.collector, Queue.of(job.mesh, job.saves))
        else:
            segments = plan.segments * plan.pieces
            shared = Shared(job, self.collector, build_schedule(job, segments, plan.length))
        if not self.is_traced:
            return drive(plan, Packed.of(shared), members, self.progress)
        own = np.uint32(members.first), members.wanted, members.rows
        return _as_one_program(plan, members.size, Packed.of(shared), *own)

    def merged(self, totals: list[Total]) -> Total:
        xp = jnp if self.is_traced else np
        joined = jax.tree.map(lambda *x: xp.concatenate(x), *totals)
        if self.is_traced or jax.tree.leaves(joined.kept):
            return _merged(Packed.of(self.collector), joined)
        return Total(joined.health.summed(), joined.kept)

    def _replaced(self, rows: Rows, others: Rows) -> PyTree:
        """The host runs the deferred members alone. Under a trace the others idle beside them."""
        flags = rows.deferred
        assert flags is not None

        def replace(old: Array, new: Array) -> Array:
            if self.is_traced:
                return jnp.where(flags.reshape(-1, *[1] * (old.ndim - 1)), new, old)
            if len(new) < len(old):
                old[flags] = new
            return old if len(new) < len(old) else new

        return jax.tree.map(replace, rows.kept, others.kept)


@jax.jit
def _merged(collector: Packed, totals: Total) -> Total:
    return merged(collector.tree, totals)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _as_one_program(
    plan: Plan, size: int, shared: Packed, first: Array, wanted: Array | None, rows: tuple
) -> tuple[Total, Rows]:
    shape = len(plan.devices), plan.tiles, plan.tile

    def tiled(x: Array) -> Array:
        padding = jnp.broadcast_to(x[-1], (plan.batch - size, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(*shape, *x.shape[1:])

    places = jnp.arange(plan.batch, dtype=jnp.uint32).reshape(shape)
    real = places < size if wanted is None else (places < size) & tiled(wanted)
    batch = Batch(first + jnp.minimum(places, size - 1), real, tuple(map(tiled, rows)))
    totals, kept = on_devices(run_tiles, plan, shared, None, batch)
    return totals, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:size], kept)
