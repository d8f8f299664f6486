"""The engine's entry point."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend import HostOrDevice
from ..backend.cache.programs import Packed, jit_while_used
from ..backend.jaxprs.staging import is_tracing
from .collectors import Collector
from .fallback import Pass, with_fallback
from .host import drive
from .member.health import Health, MemberStats
from .member.job import Batch, Job, Members
from .member.loop_inputs import LoopInputs
from .plan import Plan, plan_of_program
from .tiles import Rows, Shared, Total, on_devices, run_tiles

# A run that may switch methods keeps a flag a member, so a summary takes this many at a time.
MAX_FLAGGED = 2**22


class Run(NamedTuple):
    """The results of a run.

    `total` is what the collector kept of all members, and `rows` what it kept of each.
    """

    health: Health
    total: PyTree
    rows: PyTree
    stats: MemberStats


def run(
    job: Job,
    collector: Collector,
    members: Members,
    progress: bool | None = False,
    records_noise: bool = False,
    notes_switches: bool = False,
) -> Run:
    """Take `members` through `job`.

    Under a trace the run is one program. Otherwise the host hands it out to threads, which
    lets it use every core, show progress and stop on Ctrl-C. Only then is the size of the noise
    recorded, and a switch inside a fixed step noted, unless the last two arguments ask for it.
    """
    is_traced = is_tracing() or jax.config.jax_disable_jit

    def once(job: Job, members: Members, kept: Rows | None) -> Pass:
        shared = Shared(LoopInputs.of(job, is_traced, records_noise, notes_switches), collector)
        if not is_traced:
            return Pass(*drive(shared, members, progress, kept))
        own = np.uint32(members.first), members.wanted, members.rows
        plan, packed = plan_of_program(job, members), Packed.of(shared, job.fingerprint)
        part = _as_one_program(plan, members.size, packed, *own)
        if kept is None or members.wanted is None:  # The members that are not wanted have idled.
            return part
        rows = jax.tree.map(functools.partial(_replaced, members.wanted), kept, part.rows)
        return part._replace(rows=rows)

    is_flagged = job.scheme.detects_stiffness and not (is_traced or collector.keeps_rows)
    parts = members.split(MAX_FLAGGED) if is_flagged else [members]
    results = [with_fallback(once, job, part, is_traced) for part in parts]
    health = functools.reduce(Health.merge, (x.health for x in results))
    totals = [total for x in results for total in x.totals]
    total = (
        _merged(Packed.of(collector, job.fingerprint), totals) if jax.tree.leaves(totals) else None
    )
    rows = results[0].rows._replace(kept=collector.finished(results[0].rows.kept))
    return Run(health, total, *(rows if is_traced else jax.device_put(rows, may_alias=True)))


def _replaced(flags: HostOrDevice, old: Array, new: Array) -> Array:
    return jnp.where(flags.reshape(-1, *[1] * (old.ndim - 1)), new, old)


def _merged(collector: Packed, totals: list[Total]) -> Total:
    """Merges the collector's `totals`, each of which leads with an axis of devices, into one."""
    count = len(jax.tree.leaves(totals)[0])
    parts = [jax.tree.map(operator.itemgetter(i), x) for x in totals for i in range(count)]
    return functools.reduce(
        functools.partial(_merged_pair, collector), parts[1:], jax.device_put(parts[0])
    )


@jit_while_used
def _merged_pair(collector: Packed, first: Total, second: Total) -> Total:
    return collector.tree.merge(first, second)


@functools.partial(jit_while_used, static=2)
def _as_one_program(
    plan: Plan, size: int, shared: Packed, first: Array, wanted: Array | None, rows: tuple
) -> Pass:
    shape = len(plan.devices), plan.tiles, plan.tile

    def tiled(x: Array) -> Array:
        padding = jnp.broadcast_to(x[-1], (plan.batch - size, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(*shape, *x.shape[1:])

    places = jnp.arange(plan.batch, dtype=jnp.uint32).reshape(shape)
    real = places < size if wanted is None else (places < size) & tiled(wanted)
    batch = Batch(first + jnp.minimum(places, size - 1), real, tuple(map(tiled, rows)))
    totals, kept = on_devices(functools.partial(run_tiles, plan), plan, shared, batch)
    kept = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:size], kept)
    return Pass(Health.of(kept.stats, True if wanted is None else wanted), [totals], kept)
