"""The compiled programs with which the host takes a batch of members through a run.

They are compiled in the caller's thread, to which JAX's settings belong. The arrays that they take
and give lead with an axis of devices.
"""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import PyTree

from ..backend.cache.programs import FOR_A_CPU, Packed, compiler, remembered
from ..backend.host_kernel import HostKernel
from ..backend.kernel import lanes_for
from .member.job import Batch, Members
from .member.loop_inputs import LoopInputs
from .plan import Plan, devices_for, plan_of_calls, power_above
from .tiles import (
    Shared,
    Solved,
    collected,
    empty_total,
    on_devices,
    solved,
    solved_tile,
)
from .transfer import aligned_empty, replicated, split, split_kind

# One kernel serves all runs with up to this many save times.
ROOM_FOR_SAVES = 2**12


class BatchSolver(Protocol):
    """Takes batches through their solves. The members of a `group` wait for each other."""

    @property
    def plan(self) -> Plan: ...
    @property
    def group(self) -> int: ...

    def kinds(self) -> Solved:
        """The form of its results."""

    def __call__(
        self, batch: Batch, cell: int, table: np.ndarray | None, rows: np.ndarray
    ) -> Solved:
        """The saved states and the results of a batch, whose real members belong in these `rows`.

        It may write their states straight into those rows of a `table`, and give None for them.
        """


def solver_for(inputs: LoopInputs, members: Members, wanted: int) -> BatchSolver:
    """On one CPU device it is a kernel, if the program allows. Otherwise XLA runs it."""
    job, devices = inputs.job, devices_for(members.size)
    size, room = job.scheme.structure.size, power_above(len(job.saves.times))
    rows = tuple(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in members.rows)
    one = Batch(np.uint32(0), np.True_, rows)  # type: ignore[arg-type]
    is_alone = len(devices) == 1 and devices[0].platform == "cpu"
    if is_alone:
        # To leave lanes idle costs less than to compile again, unless each member is much work.
        lanes = lanes_for(
            1 if members.size == 1 and (size > 32 or not job.has_own_steps) else None,
            size,
            job.scheme.structure.is_single,
        )
        packed = Packed.of(inputs.with_room(max(room, ROOM_FOR_SAVES)), job.fingerprint)
        if kernel := HostKernel.of(solved, packed, one, size, lanes):
            return _KernelSolver(
                plan_of_calls(job, wanted, devices, lanes), lanes, kernel, len(job.saves.times)
            )
    plan = plan_of_calls(job, wanted, devices, None)
    stage = functools.partial(solved_tile, is_plain=is_alone)
    kinds = (
        _batch_kinds(plan, members),
        split_kind(plan, jax.ShapeDtypeStruct((len(devices),), np.int32)),
    )
    packed = Packed.of(inputs.with_room(room), job.fingerprint)
    return _XlaSolver(
        plan, plan.tile, _Program.of(stage, (solved_tile, is_alone), plan, packed, kinds)
    )


class _Program(NamedTuple):
    """`stage(shared.tree, *inputs)` on each device."""

    compiled: Compiled
    numbers: PyTree

    @classmethod
    def of(
        cls,
        stage: Callable[..., PyTree],
        name: Hashable,
        plan: Plan,
        shared: Packed,
        inputs: PyTree,
        **options: object,
    ) -> "_Program":
        shared, key = replicated(plan, shared), (name, plan)
        options["compiler_options"] = FOR_A_CPU if plan.devices[0].platform == "cpu" else None

        def build() -> Compiled:
            program = functools.partial(on_devices, stage, plan)
            return compiler(program, key, shared, lambda: inputs, inputs, plan.devices, **options)()

        return cls(remembered(build, key, shared, inputs), shared.numbers)

    def __call__(self, *inputs: PyTree) -> PyTree:
        return jax.block_until_ready(self.compiled(self.numbers, *inputs))


class _KernelSolver(NamedTuple):
    plan: Plan
    group: int
    kernel: HostKernel
    saves: int

    def kinds(self) -> Solved:
        _, _, ((shape, dtype), *others), treedef = self.kernel.compiled
        kinds = [((self.saves, *shape[1:]), dtype), *others]
        return treedef.unflatten(
            jax.ShapeDtypeStruct((1, self.plan.tile, *x), dtype) for x, dtype in kinds
        )

    def __call__(
        self, batch: Batch, cell: int, table: np.ndarray | None, rows: np.ndarray
    ) -> Solved:
        own = None
        if table is None:
            (own := aligned_empty(self.kinds()[0].shape, self.kinds()[0].dtype))[0, len(rows) :] = 0
            table, rows = own[0], np.arange(len(rows))
        results = self.kernel(jax.tree.map(lambda x: x[0], batch), cell, table, rows)
        return own, jax.tree.map(lambda x: x[None], results)  # type: ignore[return-value]


class _XlaSolver(NamedTuple):
    plan: Plan
    group: int
    program: _Program

    def kinds(self) -> Solved:
        return jax.tree.map(
            functools.partial(split_kind, self.plan), self.program.compiled.out_info
        )

    def __call__(
        self, batch: Batch, cell: int, table: np.ndarray | None, rows: np.ndarray
    ) -> Solved:
        return self.program(
            *split(self.plan, (batch, np.full(len(self.plan.devices), cell, np.int32)))
        )


class Collecting(NamedTuple):
    """The programs that make a collector's empty total, and that add a batch to a total."""

    empty: _Program | None
    add: _Program

    @classmethod
    def of(cls, shared: Shared, members: Members, solver: BatchSolver) -> "Collecting":
        plan, packed = solver.plan, Packed.of(shared, shared.inputs.job.fingerprint)
        empty = (
            None
            if shared.collector.keeps_rows
            else _Program.of(empty_total, empty_total, plan, packed, ())
        )
        total = empty and jax.tree.map(functools.partial(split_kind, plan), empty.compiled.out_info)
        inputs = total, _batch_kinds(plan, members), solver.kinds()
        return cls(
            empty,
            _Program.of(collected, collected, plan, packed, inputs, donate_argnums=1),
        )


def _batch_kinds(plan: Plan, members: Members) -> Batch:
    def kind(dtype: np.dtype, *shape: int) -> jax.ShapeDtypeStruct:
        own = jax.dtypes.canonicalize_dtype(dtype)
        return split_kind(plan, jax.ShapeDtypeStruct((len(plan.devices), plan.tile, *shape), own))

    rows = tuple(kind(x.dtype, *x.shape[1:]) for x in members.rows)
    return Batch(kind(np.dtype(np.uint32)), kind(np.dtype(bool)), rows)  # type: ignore[arg-type]
