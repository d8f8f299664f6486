"""Drives a run from the host, with a thread for each core."""

import contextlib
import functools
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import PyTree

from ..backend.kernel.signals import CELLS, MEMBER, SHARE, STOP, reserved_cell
from .batch_order import BatchOrder
from .member.health import Health, HealthCounter
from .member.job import Members
from .plan import thread_count
from .progress import compiling
from .solvers import BatchSolver, Collecting, solver_for
from .tiles import Rows, Shared, Total
from .transfer import on_host
from .workers import Workers


def drive(
    shared: Shared, members: Members, progress: bool | None, kept: Rows | None = None
) -> tuple[Health, list[Total], Rows]:
    """Runs the members in batches, and returns their health, each thread's total, and their rows.

    Each total leads with an axis of devices. All three results are on the host.

    The rows are those of all members, of which only the wanted ones are written. An earlier run's
    may be given, as `kept`, to be written into.
    """
    count = members.size if members.wanted is None else int(np.count_nonzero(members.wanted))
    with compiling(progress):
        solver = solver_for(shared.inputs, members, count)
        collecting = (
            None if shared.collector.keeps_states else Collecting.of(shared, members, solver)
        )
    order = BatchOrder(solver.plan, solver.group, shared, members, kept)
    starts = range(0, count, solver.plan.batch)
    threads = min(thread_count(solver.plan.devices), len(starts))
    with contextlib.ExitStack() as stack:
        workers = [
            _Worker(solver, collecting, order, stack.enter_context(reserved_cell()))
            for _ in range(threads)
        ]
        pool = stack.enter_context(Workers(count, "Solving", progress, threads))
        for worker in workers:
            stack.callback(worker.stop)
        # A fixed division of the work makes sums, and so results, the same on every run.
        futures = pool.start(lambda i: workers[i].work(starts[i::threads]), range(threads))
        results = pool.results(futures, lambda: sum(x.progress() for x in workers))
    healths, totals = zip(*results, strict=True)
    return functools.reduce(Health.merge, healths), list(totals), order.rows


@dataclass
class _Worker:
    """One thread's share of a run. Its solves report to a `cell`."""

    solver: BatchSolver
    collecting: Collecting | None
    order: BatchOrder
    cell: int
    done: int = field(default=0, init=False)
    is_stopped: bool = field(default=False, init=False)

    def stop(self) -> None:
        self.is_stopped, CELLS[self.cell, STOP] = True, self.cell > 0

    def progress(self) -> float:
        """How many members' worth of work it has done."""
        share = np.clip(np.nan_to_num(CELLS[self.cell, SHARE]), 0, 1)
        return (
            self.done + CELLS[self.cell, MEMBER] + min(self.solver.group, self.order.count) * share
        )

    def work(self, starts: range) -> tuple[Health, Total]:
        order, counter = self.order, HealthCounter()
        total = self.collecting and self.collecting.empty and self.collecting.empty()
        for start in starts:
            if self.is_stopped:
                raise InterruptedError
            batch, places = order.batch(start)
            solved = self.solver(batch, self.cell, order.states, places)
            if self.collecting is None:
                states, results = _listed(solved, len(places))
                order.store_states(places, states, results)
                rows = Rows(None, results.stats)
            else:
                total, rows = self.collecting.add(total, batch, solved)
                rows = _listed(rows, len(places))
            order.store(places, rows)
            counter.add(rows.stats)
            CELLS[self.cell, [MEMBER, SHARE]] = 0
            self.done += len(places)
        return counter.health(), on_host(total)


def _listed(tree: PyTree, count: int) -> PyTree:
    """The first `count` members of all devices, on the host."""
    return jax.tree.map(
        lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:])[:count], on_host(tree)
    )
