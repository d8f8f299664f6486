"""Drives a run from the host in short calls, with a thread for each core."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ..backend.staging import Packed
from . import stages
from .job import Members
from .plan import Plan, thread_count
from .progress import progress_bar
from .stages import Batch, Total


def drive(plan: Plan, shared: Packed, members: Members, progress: bool | None) -> tuple[Total, Any]:
    starts = range(0, members.size, plan.batch)
    threads = min(thread_count(plan.devices), len(starts))
    driver = _Driver(plan, shared, members)
    with (
        progress_bar(len(starts) * plan.pieces, "Solving", progress) as bar,
        ThreadPoolExecutor(threads) as pool,
    ):
        # A fixed division of the work makes sums, and so results, the same on every run.
        work = functools.partial(driver.work, report=bar.update, x64=jax.config.jax_enable_x64)
        try:
            others = [pool.submit(work, starts[i::threads]) for i in range(1, threads)]
            totals = [work(starts[::threads]), *(future.result() for future in others)]
        finally:
            driver.stop.set()
    totals = jax.tree.map(lambda *x: np.concatenate(x), *totals)
    return _merged(Packed.of(shared.tree.collector), totals), jax.device_put(
        driver.kept, may_alias=True
    )


@jax.jit
def _merged(collector: Packed, totals: Total) -> Total:
    return stages.merged(collector.tree, totals)


class _Driver:
    """One run. It compiles in the caller's thread, since JAX's settings belong to a thread."""

    def __init__(self, plan: Plan, shared: Packed, members: Members) -> None:
        self.plan, self.stop = plan, threading.Event()
        self.members = members._replace(rows=tuple(map(np.asarray, members.rows)))
        self.shared = self._placed(shared)
        self.empty = self._compile(_empty_total)
        total, batch = self.empty.out_info, self._batch(0)
        if plan.pieces == 1:
            self.finish = self._compile(stages.run_tiles, total, batch)
        else:
            self.begin = self._compile(stages.begin_tile, batch)
            carry = self.begin.out_info
            self.advance = self._compile(stages.advance_tile, carry, batch, self._piece(0))
            self.finish = self._compile(stages.end_tile, total, batch, carry)
        self.kept = jax.tree.map(
            lambda x: _aligned_empty((members.size, *x.shape[2:]), x.dtype), self.finish.out_info[1]
        )

    def work(self, starts: range, report: Callable[[], Any], x64: bool) -> Total:
        with jax.enable_x64(x64):
            total = self.empty(self.shared)
            for start in starts:
                batch = self._batch(start)
                carry = [self._cross_mesh(batch, report)] if self.plan.pieces > 1 else []
                if self.stop.is_set():
                    break
                total, rows = jax.block_until_ready(self.finish(self.shared, total, batch, *carry))
                jax.tree.map(functools.partial(_store, start), self.kept, self._on_host(rows))
                if self.plan.pieces == 1:
                    report()
            return self._on_host(total)

    def _cross_mesh(self, batch: Batch, report: Callable[[], Any]) -> PyTree:
        carry = self.begin(self.shared, batch)
        for piece in range(self.plan.pieces):
            if self.stop.is_set():
                break
            carry = self.advance(self.shared, carry, batch, self._piece(piece))
            jax.block_until_ready(carry)
            report()
        return carry

    def _batch(self, start: int) -> Batch:
        plan, last = self.plan, self.members.size - 1
        positions = np.arange(start, start + plan.batch).reshape(-1, plan.tiles, plan.tile)
        rows = tuple(x[np.minimum(positions, last)] for x in self.members.rows)
        return Batch(positions[..., 0].astype(np.uint32), rows)  # type: ignore[arg-type]

    def _piece(self, index: int) -> np.ndarray:
        return np.full(len(self.plan.devices), index, np.int32)

    def _placed(self, shared: Packed) -> Packed:
        if len(self.plan.devices) == 1:
            return jax.device_put(shared, self.plan.devices[0])
        if jax.process_count() > 1:  # Each call then takes the host's copy for the same on all.
            return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, shared)
        return jax.device_put(shared, NamedSharding(stages.device_mesh(self.plan), PartitionSpec()))

    def _on_host(self, tree: PyTree) -> PyTree:
        if all(x.is_fully_addressable for x in jax.tree.leaves(tree)):
            return jax.tree.map(np.asarray, tree)
        return multihost_utils.process_allgather(tree, tiled=True)

    def _compile(self, stage: Callable[..., Any], *local: PyTree) -> Any:
        return _jitted(stage, self.plan).lower(self.shared, *local).compile()


@functools.lru_cache(maxsize=256)
def _jitted(stage: Callable[..., Any], plan: Plan) -> Any:
    on_cpu = plan.devices[0].platform == "cpu"
    return jax.jit(
        functools.partial(stages.on_devices, stage, plan),
        donate_argnums=() if stage in (_empty_total, stages.begin_tile) else 1,
        compiler_options={"xla_cpu_prefer_vector_width": 512} if on_cpu else None,
    )


def _empty_total(plan: Plan, shared: stages.Shared) -> Total:
    return jax.tree.map(jnp.asarray, stages.empty_total(shared))


def _store(start: int, target: np.ndarray, rows: np.ndarray) -> None:
    rows = rows.reshape(rows.shape[0] * rows.shape[1], *target.shape[1:])
    target[start : start + len(rows)] = rows[: len(target) - start]


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that the CPU back end adopts without a copy, which needs 64-byte alignment."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)
