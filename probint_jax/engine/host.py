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

from ..backend import HostOrDevice
from ..backend.staging import Packed
from . import stages
from .health import Health
from .job import Batch, Members
from .plan import Plan, thread_count
from .programs import remembered
from .progress import progress_bar
from .stages import Carry, Rows, Total

# Calls that are shorter than this are given more turns. Ctrl-C is heard between calls.
_SHORT_CALL = 0.1


def drive(
    plan: Plan, shared: Packed, members: Members, progress: bool | None
) -> tuple[Health, list[Total], Rows]:
    """Each total leads with an axis of devices. All three are on the host."""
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
            shares = [work(starts[::threads]), *(future.result() for future in others)]
        finally:
            driver.stop.set()
    healths, totals = zip(*shares, strict=True)
    return functools.reduce(Health.merge, healths), list(totals), driver.rows


class _Programs:
    """A run's stages. They are compiled in the caller's thread, to which JAX's settings belong."""

    def __init__(self, plan: Plan, shared: Packed, batch: Batch) -> None:
        def traced(stage: Callable[..., PyTree], *local: PyTree) -> jax.stages.Traced:
            on_cpu = plan.devices[0].platform == "cpu"
            return jax.jit(
                functools.partial(stages.on_devices, stage, plan),
                donate_argnums=() if stage in (stages.empty_total, stages.blank_tile) else 1,
                compiler_options={"xla_cpu_prefer_vector_width": 512} if on_cpu else None,
            ).trace(shared, *local)

        empty = traced(stages.empty_total)
        has_total = bool(jax.tree.leaves(empty.out_info))
        self.empty = empty.lower().compile() if has_total else lambda _: None
        if plan.pieces == 1:
            self.finish = traced(stages.run_tiles, empty.out_info, batch).lower().compile()
            return
        self.carry = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_split(plan)),
            traced(stages.blank_tile, batch).out_info,
        )
        amount = _on_each_device(plan, 0)
        self.advance = traced(stages.advance_tile, self.carry, batch, amount).lower().compile()
        self.finish = traced(stages.end_tile, empty.out_info, batch, self.carry).lower().compile()


class _Driver:
    def __init__(self, plan: Plan, shared: Packed, members: Members) -> None:
        self.plan, self.stop, self.turns = plan, threading.Event(), plan.length
        self.members = members._replace(rows=tuple(map(np.asarray, members.rows)))
        self.chosen = None if members.wanted is None else np.flatnonzero(members.wanted)
        self.count = members.size if self.chosen is None else len(self.chosen)
        self.shared, batch = self._placed(shared), self._batch(0)
        build = functools.partial(_Programs, plan, self.shared, batch)
        self.programs = remembered(build, plan, (self.shared, batch))
        self.keeps_rows = shared.tree.collector.keeps_rows
        self.rows: Rows = jax.tree.map(
            lambda x: _aligned_empty((self.count, *x.shape[2:]), x.dtype),
            self._kept(self.programs.finish.out_info[1]),
        )

    def work(
        self, starts: range, report: Callable[[float], None], x64: bool
    ) -> tuple[Health, Total]:
        with jax.enable_x64(x64):
            healths: list[Health] = []
            total = self.programs.empty(self.shared)
            for start in starts:
                batch = self._batch(start)
                carry = [] if self.plan.pieces == 1 else [self._cross(batch, report)]
                if self.stop.is_set():
                    raise InterruptedError
                total, rows = self.programs.finish(self.shared, total, batch, *carry)
                rows = jax.tree.map(
                    lambda x: x.reshape(self.plan.batch, *x.shape[2:]), _on_host(rows)
                )
                jax.tree.map(functools.partial(_store, start), self.rows, self._kept(rows))
                healths = [
                    functools.reduce(
                        Health.merge, healths, Health.of(rows.endings, batch.real.ravel())
                    )
                ]
                report(0 if carry else 1)
            return healths[0], _on_host(total)

    def _kept(self, rows: Rows) -> Rows:
        """A summary's memory must not grow with the members."""
        if self.keeps_rows:
            return rows
        return Rows(
            None, jax.tree.map(lambda _: None, rows.endings)._replace(stiff=rows.endings.stiff)
        )

    def _cross(self, batch: Batch, report: Callable[[float], None]) -> Carry:
        carry = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.programs.carry)
        calls, done = 0, 0.0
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
        device, *others = self.plan.devices
        if not others and device.platform == "cpu":  # A call copies a small array far sooner.
            return jax.tree.map(lambda x: x if _is_small(x) else jax.device_put(x, device), shared)
        if not others:
            return jax.device_put(shared, device)
        if jax.process_count() > 1:  # Each call then takes the host's copy for the same on all.
            return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, shared)
        return jax.device_put(shared, NamedSharding(stages.device_mesh(self.plan), PartitionSpec()))


def _is_small(leaf: HostOrDevice | float) -> bool:
    return not isinstance(leaf, jax.Array) and getattr(leaf, "size", 1) <= 2**12


def _split(plan: Plan) -> NamedSharding | None:
    if len(plan.devices) == 1:
        return None
    return NamedSharding(stages.device_mesh(plan), PartitionSpec("members"))


def _on_each_device(plan: Plan, number: int) -> np.ndarray:
    return np.full(len(plan.devices), number, np.int32)


def _on_host(tree: PyTree) -> PyTree:
    if all(x.is_fully_addressable for x in jax.tree.leaves(tree)):
        return jax.tree.map(np.asarray, tree)
    return multihost_utils.process_allgather(tree, tiled=True)


def _store(start: int, target: np.ndarray, rows: np.ndarray) -> None:
    target[start : start + len(rows)] = rows[: len(target) - start]


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that the CPU back end adopts without a copy, which needs 64-byte alignment."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)
