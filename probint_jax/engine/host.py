"""Drives a run from the host in short calls, with a thread for each core."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PyTree

from ..backend import HostOrDevice
from ..backend.programs import Packed, remembered
from . import stages
from .health import Health, HealthCounter
from .job import Batch, Members
from .plan import Plan, thread_count
from .progress import progress_bar, wants_progress
from .stages import Carry, Rows, Total
from .transfer import aligned_empty, on_host, replicated, split, split_kind

# Calls that are shorter than this are given more turns. Ctrl-C is heard between calls.
_SHORT_CALL = 0.1


def drive(
    plan: Plan, shared: Packed, members: Members, progress: bool | None
) -> tuple[Health, list[Total], Rows]:
    """Each total leads with an axis of devices. All three are on the host."""
    driver = _Driver(plan, shared, members)
    starts = range(0, driver.count, plan.batch)
    threads = min(thread_count(plan.devices), len(starts))
    with contextlib.ExitStack() as stack:
        # A fixed division of the work makes sums, and so results, the same on every run.
        report = _reporter(stack, len(starts), progress)
        work = functools.partial(driver.work, report=report, x64=jax.config.jax_enable_x64)
        pool = stack.enter_context(ThreadPoolExecutor(threads)) if threads > 1 else None
        stack.callback(driver.stop.set)
        others = [pool.submit(work, starts[i::threads]) for i in range(1, threads)] if pool else []
        shares = [work(starts[::threads]), *(future.result() for future in others)]
    healths, totals = zip(*shares, strict=True)
    return functools.reduce(Health.merge, healths), list(totals), driver.rows


def _reporter(
    stack: contextlib.ExitStack, total: int, progress: bool | None
) -> Callable[[float], object]:
    if not wants_progress(progress):
        return lambda _: None
    bar = stack.enter_context(progress_bar(total, "Solving", progress))
    return lambda done: bar.update(min(done, total - bar.n))


class _Programs:
    """A run's stages. They are compiled in the caller's thread, to which JAX's settings belong."""

    def __init__(self, plan: Plan, shared: Packed, batch: Batch) -> None:
        def traced(stage: Callable[..., PyTree], *local: PyTree) -> jax.stages.Traced:
            on_cpu = plan.devices[0].platform == "cpu"
            return jax.jit(
                functools.partial(stages.on_devices, stage, plan),
                donate_argnums=1 if stage in (stages.run_tiles, stages.end_tile) else (),
                compiler_options={"xla_cpu_prefer_vector_width": 512} if on_cpu else None,
            ).trace(shared, *local)

        empty, self.carry = traced(stages.empty_total), None
        has_total = bool(jax.tree.leaves(empty.out_info))
        self.empty = empty.lower().compile() if has_total else lambda _: None
        if plan.pieces == 1:
            self.finish = traced(stages.run_tiles, empty.out_info, batch).lower().compile()
            self.rows = self.finish.out_info[1]
            return
        self.carry = jax.tree.map(
            functools.partial(split_kind, plan), traced(stages.blank_tile, batch).out_info
        )
        amount = _on_each_device(plan, 0)
        self.advance = traced(stages.advance_tile, self.carry, batch, amount).lower().compile()
        self.finish = traced(stages.end_tile, empty.out_info, batch, self.carry).lower().compile()
        self.rows = self.finish.out_info[1]


class _Driver:
    def __init__(self, plan: Plan, shared: Packed, members: Members) -> None:
        self.plan, self.stop, self.turns = plan, threading.Event(), plan.length
        self.members = members._replace(rows=tuple(map(np.asarray, members.rows)))
        self.chosen = None if members.wanted is None else np.flatnonzero(members.wanted)
        self.count = members.size if self.chosen is None else len(self.chosen)
        self.shared, batch = replicated(plan, shared), self._batch(0)
        build = functools.partial(_Programs, plan, self.shared, batch)
        self.programs = remembered(build, plan, self.shared, batch)
        self.blank = split(
            plan, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.programs.carry)
        )
        self.keeps_rows = shared.tree.collector.keeps_rows
        self.rows: Rows = jax.tree.map(
            lambda x: aligned_empty((self.count, *x.shape[2:]), x.dtype),
            self._kept(self.programs.rows),
        )

    def work(
        self, starts: range, report: Callable[[float], object], x64: bool
    ) -> tuple[Health, Total]:
        with jax.enable_x64(x64):
            total, counter = self.programs.empty(self.shared), HealthCounter()
            for start in starts:
                batch = split(self.plan, self._batch(start))
                carry = [] if self.plan.pieces == 1 else [self._cross(batch, report)]
                if self.stop.is_set():
                    raise InterruptedError
                total, rows = self.programs.finish(self.shared, total, batch, *carry)
                rows = jax.tree.map(functools.partial(_leading, self.count - start), on_host(rows))
                jax.tree.map(functools.partial(_store, start), self.rows, self._kept(rows))
                counter.add(rows.endings)
                report(0 if carry else 1)
            return counter.health(), on_host(total)

    def _kept(self, rows: Rows) -> Rows:
        """A summary's memory must not grow with the members."""
        if self.keeps_rows:
            return rows
        return Rows(
            None, jax.tree.map(lambda _: None, rows.endings)._replace(stiff=rows.endings.stiff)
        )

    def _cross(self, batch: Batch, report: Callable[[float], object]) -> Carry:
        carry, calls, done = self.blank, 0, 0.0
        while done < 1 and not self.stop.is_set():
            began, before = time.perf_counter(), done
            amount = _on_each_device(self.plan, calls if self.plan.pieces else self.turns)
            carry, shares = self.programs.advance(self.shared, carry, batch, amount)
            calls, done = calls + 1, float(on_host(shares).min())
            report(done - before)
            # Several processes must all make the same calls, so they cannot go by the clock.
            if done < 1 and time.perf_counter() - began < _SHORT_CALL and jax.process_count() == 1:
                self.turns = min(2 * self.turns, 2**30)
        return carry

    def _batch(self, start: int) -> Batch:
        plan = self.plan
        places = np.arange(start, start + plan.batch).reshape(-1, plan.tiles, plan.tile)
        # Padding repeats the last member, so it fails or slows Newton down no more than that one.
        positions = np.minimum(places, self.count - 1)
        positions = positions if self.chosen is None else self.chosen[positions]
        ids = (positions + self.members.first).astype(np.uint32)
        return Batch(ids, places < self.count, tuple(x[positions] for x in self.members.rows))


def _on_each_device(plan: Plan, number: int) -> HostOrDevice:
    return split(plan, np.full(len(plan.devices), number, np.int32))


def _leading(count: int, rows: np.ndarray) -> np.ndarray:
    """The first `count` rows of all devices together."""
    return rows.reshape(rows.shape[0] * rows.shape[1], *rows.shape[2:])[:count]


def _store(start: int, target: np.ndarray, rows: np.ndarray) -> None:
    target[start : start + len(rows)] = rows
