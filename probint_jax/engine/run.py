"""The engine's entry point."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..algebra.traced_field import NoJacobianError
from ..backend import HostOrDevice
from ..backend.cache.programs import Packed, jit_while_used
from ..backend.jaxprs.staging import is_tracing
from .collectors import Collector
from .health import Endings, Health
from .host import drive
from .job import Batch, Job, Members
from .pilot import expects_stiffness, refuted
from .plan import Plan, plan_of_program
from .route import Route
from .tiles import Rows, Shared, Total, on_devices, run_tiles

# A run that may switch methods keeps a flag a member, so a summary takes this many at a time.
MOST_FLAGGED = 2**22


class Run(NamedTuple):
    """The results of a run.

    `total` is what the collector kept of all members, and `rows` what it kept of each.
    """

    health: Health
    total: PyTree
    rows: PyTree
    endings: Endings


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
    engine = _Engine(collector, progress, records_noise, is_tracing() or jax.config.jax_disable_jit)
    if engine.is_traced and job.scheme.tolerance is None and not notes_switches:
        job = job._replace(scheme=dataclasses.replace(job.scheme, finds_switches=False))
    is_flagged = job.scheme.detects_stiffness and not (engine.is_traced or collector.keeps_rows)
    parts = members.split(MOST_FLAGGED) if is_flagged else [members]
    results = [engine.with_switch(job, part) for part in parts]
    health = functools.reduce(Health.merge, (x.health for x in results))
    totals = [total for x in results for total in x.totals]
    total = (
        _merged(Packed.of(collector, job.fingerprint), totals) if jax.tree.leaves(totals) else None
    )
    rows = results[0].rows._replace(kept=collector.finished(results[0].rows.kept))
    return Run(health, total, *(rows if engine.is_traced else jax.device_put(rows, may_alias=True)))


class _Part(NamedTuple):
    health: Health
    totals: list[Total]
    rows: Rows


class _Engine(NamedTuple):
    collector: Collector
    progress: bool | None
    records_noise: bool
    is_traced: bool

    def with_switch(self, job: Job, members: Members) -> _Part:
        """Runs the members, each with the explicit or the stiff method as it proves to need.

        Members that prove stiff start again, so each has the path of one method throughout.
        """
        if not (job.scheme.detects_stiffness and job.switches_method):
            return self.once(job, members)
        if self.is_traced or not expects_stiffness(job, members):
            return self._explicit_first(job, members)
        try:
            first = self.once(job.on_trial(is_last_resort=False), members)
        except NoJacobianError:
            return self._explicit_first(job, members)
        unsure = np.array(first.rows.endings.stiff)
        if not unsure.any():
            return _joined([first], ~unsure)
        if unsure.mean() > 0.25:
            refuted(job)
        rest = self._explicit_first(job, members._replace(wanted=unsure), first.rows)
        return _joined([first, rest], np.asarray(rest.rows.endings.stiff) | ~unsure)

    def _explicit_first(self, job: Job, members: Members, kept: Rows | None = None) -> _Part:
        first = self.once(job, members, kept)
        flags = first.rows.endings.stiff.copy()  # type: ignore[union-attr]
        if not (self.is_traced or flags.any()):
            return first
        wanted, rows = members._replace(wanted=flags), _with_stiff(first.rows, None)
        try:
            if self.is_traced:
                return _joined([first, self.once(job.switched(), wanted, rows)], flags)
            second = self.once(job.on_trial(is_last_resort=True), wanted, first.rows)
            return _joined([first, second], flags)
        except NoJacobianError:
            return _joined([first, self.once(job.unswitched(), wanted, rows)], flags & False)

    def once(self, job: Job, members: Members, kept: Rows | None = None) -> _Part:
        """Runs the wanted members once, with the job's own method.

        Members that are not wanted keep their rows of `kept`. Under a trace they idle.
        """
        shared = Shared(Route.of(job, self.is_traced, self.records_noise), self.collector)
        if not self.is_traced:
            return _Part(*drive(shared, members, self.progress, kept))
        plan = plan_of_program(job, members)
        own = np.uint32(members.first), members.wanted, members.rows
        part = _as_one_program(plan, members.size, Packed.of(shared, job.fingerprint), *own)
        if kept is None or members.wanted is None:
            return part
        rows = jax.tree.map(functools.partial(_replaced, members.wanted), kept, part.rows)
        return part._replace(rows=rows)


def _joined(passes: list[_Part], stiff: HostOrDevice) -> _Part:
    """Combines passes with different methods into one result, with these `stiff` flags.

    Each pass has written its members into the rows of the one before.
    """
    health = functools.reduce(Health.merge, (x.health for x in passes))
    totals = [total for x in passes for total in x.totals]
    switched: Array = stiff.sum(dtype=np.int32)  # type: ignore[assignment]
    return _Part(health._replace(switched=switched), totals, _with_stiff(passes[-1].rows, stiff))


def _replaced(flags: HostOrDevice, old: Array, new: Array) -> Array:
    return jnp.where(flags.reshape(-1, *[1] * (old.ndim - 1)), new, old)


def _with_stiff(rows: Rows, stiff: HostOrDevice | None) -> Rows:
    return rows._replace(endings=rows.endings._replace(stiff=stiff))  # type: ignore[arg-type]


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
) -> _Part:
    shape = len(plan.devices), plan.tiles, plan.tile

    def tiled(x: Array) -> Array:
        padding = jnp.broadcast_to(x[-1], (plan.batch - size, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(*shape, *x.shape[1:])

    places = jnp.arange(plan.batch, dtype=jnp.uint32).reshape(shape)
    real = places < size if wanted is None else (places < size) & tiled(wanted)
    batch = Batch(first + jnp.minimum(places, size - 1), real, tuple(map(tiled, rows)))
    totals, kept = on_devices(functools.partial(run_tiles, plan), plan, shared, batch)
    kept = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:size], kept)
    return _Part(Health.of(kept.endings, True if wanted is None else wanted), [totals], kept)
