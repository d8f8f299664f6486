"""Drives a run from the host in short calls, with a thread for each core."""

import functools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ..backend.staging import Packed
from . import stages
from .job import Batch, Members
from .plan import Plan, thread_count
from .programs import remembered
from .progress import progress_bar
from .stages import Carry, Rows, Total

# Calls that are shorter than this are given more turns. Ctrl-C is heard between calls.
_SHORT_CALL = 0.1


def drive(
    plan: Plan, shared: Packed, members: Members, progress: bool | None
) -> tuple[Total, Rows]:
    """The totals of all threads and devices along a first axis, and the rows, on the host."""
    driver = _Driver(plan, shared, members)
    starts = range(0, driver.count, plan.batch)
    threads = min(thread_count(plan.devices), len(starts))
    with (
        progress_bar(len(starts), "Solving", progress) as bar,
        ThreadPoolExecutor(threads) as pool,
    ):

        def report(done: float) -> None:
            bar.update(min(done, len(starts) - bar.n))

        # A fixed division of the work makes sums, and so results, the same on every run.
        work = functools.partial(driver.work, report=report, x64=jax.config.jax_enable_x64)
        try:
            others = [pool.submit(work, starts[i::threads]) for i in range(1, threads)]
            totals = [work(starts[::threads]), *(future.result() for future in others)]
        finally:
            driver.stop.set()
    return jax.tree.map(lambda *x: np.concatenate(x), *totals), driver.rows


class _Programs:
    """A run's stages. They are compiled in the caller's thread, to which JAX's settings belong."""

    def __init__(self, plan: Plan, shared: Packed, batch: Batch) -> None:
        def compiled(stage: Callable[..., PyTree], *local: PyTree) -> jax.stages.Compiled:
            on_cpu = plan.devices[0].platform == "cpu"
            function = jax.jit(
                functools.partial(stages.on_devices, stage, plan),
                donate_argnums=() if stage in (stages.empty_total, stages.begin_tiles) else 1,
                compiler_options={"xla_cpu_prefer_vector_width": 512} if on_cpu else None,
            )
            return function.lower(shared, *local).compile()

        self.empty = compiled(stages.empty_total)
        if plan.pieces == 1:
            self.finish = compiled(stages.run_tiles, self.empty.out_info, batch)
            return
        self.begin = compiled(stages.begin_tiles, batch)
        carry = self.begin.out_info
        self.advance = compiled(stages.advance_tiles, carry, batch, _on_each_device(plan, 0))
        self.finish = compiled(stages.end_tiles, self.empty.out_info, batch, carry)


class _Driver:
    def __init__(self, plan: Plan, shared: Packed, members: Members) -> None:
        self.plan, self.stop, self.turns = plan, threading.Event(), plan.length
        self.members = members._replace(rows=tuple(map(np.asarray, members.rows)))
        self.chosen = None if members.wanted is None else np.flatnonzero(members.wanted)
        self.count = members.size if self.chosen is None else len(self.chosen)
        self.shared, batch = self._placed(shared), self._batch(0)
        build = functools.partial(_Programs, plan, self.shared, batch)
        self.programs = remembered(build, plan, (self.shared, batch))
        self.rows: Rows = jax.tree.map(
            lambda x: _aligned_empty((self.count, *x.shape[2:]), x.dtype),
            self.programs.finish.out_info[1],
        )

    def work(self, starts: range, report: Callable[[float], None], x64: bool) -> Total:
        with jax.enable_x64(x64):
            total = self.programs.empty(self.shared)
            for start in starts:
                batch = self._batch(start)
                carry = [] if self.plan.pieces == 1 else [self._cross(batch, report)]
                if self.stop.is_set():
                    break
                total, rows = self.programs.finish(self.shared, total, batch, *carry)
                jax.block_until_ready(total)
                jax.tree.map(functools.partial(_store, start), self.rows, _on_host(rows))
                report(0 if carry else 1)
            return _on_host(total)

    def _cross(self, batch: Batch, report: Callable[[float], None]) -> Carry:
        carry, calls, done = self.programs.begin(self.shared, batch), 0, 0.0
        while done < 1 and not self.stop.is_set():
            began, before = time.perf_counter(), done
            amount = _on_each_device(self.plan, calls if self.plan.pieces else self.turns)
            carry, shares = self.programs.advance(self.shared, carry, batch, amount)
            calls, done = calls + 1, float(_on_host(shares).min())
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

    def _placed(self, shared: Packed) -> Packed:
        if len(self.plan.devices) == 1:
            return jax.device_put(shared, self.plan.devices[0])
        if jax.process_count() > 1:  # Each call then takes the host's copy for the same on all.
            return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, shared)
        return jax.device_put(shared, NamedSharding(stages.device_mesh(self.plan), PartitionSpec()))


def _on_each_device(plan: Plan, number: int) -> np.ndarray:
    return np.full(len(plan.devices), number, np.int32)


def _on_host(tree: PyTree) -> PyTree:
    if all(x.is_fully_addressable for x in jax.tree.leaves(tree)):
        return jax.tree.map(np.asarray, tree)
    return multihost_utils.process_allgather(tree, tiled=True)


def _store(start: int, target: np.ndarray, rows: np.ndarray) -> None:
    rows = rows.reshape(rows.shape[0] * rows.shape[1], *target.shape[1:])
    target[start : start + len(rows)] = rows[: len(target) - start]


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that the CPU back end adopts without a copy, which needs 64-byte alignment."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)
