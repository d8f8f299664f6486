"""Drives a run from the host in short calls, with a thread for each core."""

import contextlib
import functools
import threading
from collections.abc import Callable

from ..backend.xla.settings import thread_pool
from .calls import Calls, MeshCalls, PoolCalls
from .health import Health, HealthCounter
from .job import Members
from .plan import Plan, thread_count
from .progress import compiling, progress_bar, wants_progress
from .roster import Roster
from .stages import Rows, Shared, Total
from .transfer import on_host


def drive(
    plan: Plan, shared: Shared, members: Members, progress: bool | None, kept: Rows | None = None
) -> tuple[Health, list[Total], Rows]:
    """Runs the members in batches, and returns their health, each thread's total, and their rows.

    Each total leads with an axis of devices. All three results are on the host.

    The rows are those of all members, of which only the wanted ones are written. An earlier run's
    may be given, as `kept`, to be written into.
    """
    roster, stop = Roster(plan, shared, members, kept), threading.Event()
    with compiling(progress):
        calls = (PoolCalls if plan.room else MeshCalls)(plan, shared, roster.batch(0))
    starts = range(0, roster.count, plan.batch)
    threads = min(thread_count(plan.devices), len(starts))
    with contextlib.ExitStack() as stack:
        report = _reporter(stack, len(starts), progress)

        def go_on(done: float) -> None:
            report(done)
            if stop.is_set():
                raise InterruptedError

        # A fixed division of the work makes sums, and so results, the same on every run.
        work = functools.partial(_work, calls, roster, go_on)
        pool = stack.enter_context(thread_pool(threads)) if threads > 1 else None
        stack.callback(stop.set)
        others = [pool.submit(work, starts[i::threads]) for i in range(1, threads)] if pool else []
        shares = [work(starts[::threads]), *(future.result() for future in others)]
    healths, totals = zip(*shares, strict=True)
    assert roster.rows is not None
    return functools.reduce(Health.merge, healths), list(totals), roster.rows


def _work(
    calls: Calls, roster: Roster, report: Callable[[float], object], starts: range
) -> tuple[Health, Total]:
    # Each batch takes over the memory of the one before it.
    total, carry, counter = calls.empty(), calls.scratch.taken(), HealthCounter()
    for start in starts:
        total, carry, rows = calls.cross(total, carry, roster.batch(start), report)
        for endings in roster.store(start, rows):
            counter.add(endings)
        del rows  # A view would keep the next call from using the memory.
    calls.scratch.give_back(carry)
    return counter.health(), on_host(total)


def _reporter(
    stack: contextlib.ExitStack, total: int, progress: bool | None
) -> Callable[[float], object]:
    if not wants_progress(progress):
        return lambda _: None
    bar = stack.enter_context(progress_bar(total, "Solving", progress))
    return lambda done: bar.update(min(done, total - bar.n))
