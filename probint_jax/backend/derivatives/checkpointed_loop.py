"""An open loop as a program: its forward sweep, and the transpose of that sweep's derivative.

The number of iterations is unknown, so the backward sweep cannot store them all. It records a
segment of iterations at a time, and keeps the states at the starts of a few earlier segments, from
which it runs again. A loop of up to 8 segments runs forwards twice, one of up to 64 three times,
and so on.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..aliases import Count, Flag
from ..jaxprs.staging import Staged, is_inexact, of_some
from ..loops.open_loop import run_passes
from ..loops.recurrences import while_needed
from ..loops.tables import Entry
from ..members import any_member
from ..vector import row_of, select, with_row
from .controlled_loop import ControlledLoop, Probed
from .staged_loop import BoundLoop, Inputs, StagedLoop

# Segments are numbered in base 8, and the start of each is kept in the slot of its digits' sum.
_BITS, _DIGITS = 3, 9
_SLOTS = (2**_BITS - 1) * _DIGITS + 1
_LONGEST_SEGMENT, _SHORTEST_SEGMENT = 256, 8
_MAX_RECORDED = 2**21
# Each order doubles the probes. A higher derivative obeys the same linear equation as these.
MAX_PROBED_ORDER = 2


_Loop: TypeAlias = BoundLoop | ControlledLoop


@dataclasses.dataclass(frozen=True, eq=False)
class LoopProgram:
    """A staged loop, in a run that is differentiated once in each set of `moved` inputs."""

    loop: StagedLoop
    highest_order: int | None
    moved: tuple[tuple[int, ...], ...] = ()
    _derived: dict[tuple[int, ...], "LoopProgram"] = dataclasses.field(default_factory=dict)

    @property
    def outputs(self) -> PyTree:
        return self.loop.outputs

    @property
    def width(self) -> int:
        return max(x.size for x in jax.tree.leaves(self.outputs[0]))

    @property
    def effects(self) -> frozenset[object]:
        return self.loop.attempt.effects | self.loop.commit.effects

    def differentiated(self, moved: tuple[int, ...]) -> "LoopProgram":
        if len(self.moved) == self.highest_order:
            raise NotImplementedError(
                "Events, switches and steady doses have derivatives up to order "
                f"{self.highest_order}. Take higher ones by finite differences of those."
            )
        program = LoopProgram(self.loop, self.highest_order, (*self.moved, moved))
        return self._derived.setdefault(moved, program)

    def forward(self, flat: Sequence[Array]) -> list[Array]:
        loop = self._bound(flat)
        state, tables = run_passes(loop, loop.first, self.loop.rows)  # type: ignore[arg-type]
        return [*jax.tree.leaves(_plain(state)), *tables]

    def backward(
        self,
        flat: Sequence[Array],
        cotangents: Sequence[Array],
        wanted: Sequence[int],
        members: int,
    ) -> list[Array]:
        reversal = _Reversal(self.loop, flat, cotangents, wanted)
        return reversal.results(_swept_back(self._bound(flat), reversal, members))

    def _bound(self, flat: Sequence[Array]) -> _Loop:
        if (moved := self.moved[:MAX_PROBED_ORDER]) and self.loop.probed:
            return ControlledLoop(self.loop, flat, moved)
        return BoundLoop(self.loop, flat)


def _plain(state: PyTree) -> PyTree:
    return state.value if isinstance(state, Probed) else state


class _Sweep(NamedTuple):
    """The state of the backward sweep: its checkpoints, its recorded iterations and its cotangents.

    `segment` is the next to run forwards, and `goal` the next to run backwards.
    """

    segment: Count
    goal: Count
    starts: PyTree
    records: PyTree
    cotangents: list[Array]


def _swept_back(loop: _Loop, reverse: "_Reversal", members: int) -> list[Array]:
    numbers = members * sum(x.size for x in jax.tree.leaves(_plain(loop.first)))
    length = int(np.clip(_MAX_RECORDED // numbers, _SHORTEST_SEGMENT, _LONGEST_SEGMENT))

    def segment(sweep: _Sweep) -> _Sweep:
        start = _row(sweep.starts, _slot(sweep.segment))
        end, records, iterations = _recorded(loop, start, sweep.records, length)
        is_goal = (sweep.segment == sweep.goal) | ~any_member(loop.is_going(end))
        following = sweep.segment + 1
        if reverse.loop.restart is not None:
            # Only the last pass has any effect on the results, so the sweep begins anew with it.
            anew, is_needed = loop.restart(loop.first, end)
            restarts = is_goal & (sweep.goal == never) & any_member(is_needed)
            end = select(restarts, select(is_needed, anew, _row(sweep.starts, zero)), end)
            is_goal, following = is_goal & ~restarts, jnp.where(restarts, 0, following)
        starts = _with_row(jnp.where(is_goal, _SLOTS, _slot(following)), sweep.starts, end)
        pulled = lax.fori_loop(
            jnp.int32(0),
            jnp.where(is_goal, iterations, 0),
            lambda i, x: reverse.iterate(_row(records, iterations - 1 - i), x),
            sweep.cotangents,
        )
        onward = jnp.where(is_goal, _last_kept_before(sweep.segment), following)
        goal = jnp.where(is_goal, sweep.segment - 1, sweep.goal)
        return _Sweep(onward, goal, starts, records, pulled)

    zero, never = jnp.int32(0), jnp.int32(np.iinfo(np.int32).max)
    starts = _with_row(zero, _rows_of(loop.first, _SLOTS + 1), loop.first)
    records = _rows_of((_plain(loop.first), reverse.loop.attempt.outputs[1]), length)
    first = _Sweep(zero, never, starts, records, reverse.start)
    return lax.while_loop(lambda x: x.goal >= 0, segment, first).cotangents


def _recorded(
    loop: _Loop, state: PyTree, records: PyTree, length: int
) -> tuple[PyTree, PyTree, Count]:
    """Run one segment, and record each iteration's state and verdict."""

    def iterate(carry: tuple[PyTree, PyTree, Count]) -> tuple[PyTree, PyTree, Count]:
        state, records, iterations = carry
        trial, verdict = loop.attempt(state)
        records = _with_row(iterations, records, (_plain(state), verdict))
        return loop.commit(state, trial, verdict)[0], records, iterations + 1

    def is_going(carry: tuple[PyTree, PyTree, Count]) -> Flag:
        return any_member(loop.is_going(carry[0])) & (carry[2] < length)

    return lax.while_loop(is_going, iterate, (state, records, jnp.int32(0)))


class _Reversal:
    """Pulls cotangents back through one iteration of the loop.

    The cotangents are those of the wanted constants, and then those of the state.
    """

    def __init__(
        self,
        loop: StagedLoop,
        flat: Sequence[Array],
        cotangents: Sequence[Array],
        wanted: Sequence[int],
    ) -> None:
        self.loop, self.wanted = loop, wanted
        first = len(flat) - loop.state_size
        self.constants = list(flat[:first])
        summed = [i for i in wanted if i < first]
        carried = [i for i in range(first, len(flat)) if is_inexact(flat[i])]
        self.summed, self.moved = len(summed), summed + carried
        self.start = [*(jnp.zeros_like(flat[i]) for i in summed), *cotangents[: len(carried)]]
        self.tables = cotangents[len(carried) :]

    def iterate(self, record: PyTree, cotangents: list[Array]) -> list[Array]:
        state, verdict = record
        loop, flat = self.loop, self.constants + jax.tree.leaves(state)
        moving = [flat[i] for i in self.moved]

        def inputs_from(values: Sequence[Array]) -> Inputs:
            return of_some(loop.inputs, flat, self.moved)(*values)

        def attempt(values: list[Array]) -> PyTree:
            inputs = inputs_from(values)
            return loop.attempt(inputs.of_attempt, inputs.state)[0]

        def commit(values: list[Array], trial: PyTree) -> tuple[PyTree, Sequence[Entry]]:
            inputs = inputs_from(values)
            after, entries = loop.commit(inputs.of_commit, inputs.state, trial, verdict)
            sources = [entry.source for entry in entries]
            return (_inexact(after), list(map(_inexact, sources))), entries

        trial, pull_attempt = jax.vjp(attempt, moving)
        _, pull_commit, entries = jax.vjp(commit, moving, trial, has_aux=True)
        sums, of_sources = cotangents[: self.summed], []
        for index, entry in enumerate(entries):
            sums, of_source = self._through_rows(index, entry, flat, sums)
            of_sources.append(of_source)
        direct, of_trial = pull_commit((cotangents[self.summed :], of_sources))
        # A zero cotangent times the slopes of a failed trial would be NaN.
        (indirect,) = pull_attempt(of_trial)
        both = [a + jnp.where(verdict.is_used, b, 0) for a, b in zip(direct, indirect, strict=True)]
        return [*map(jnp.add, sums, both), *both[self.summed :]]

    def _through_rows(
        self, index: int, entry: Entry, flat: list[Array], sums: list[Array]
    ) -> tuple[list[Array], list[Array]]:
        """Pulls a table's cotangent back through the rows that one `entry` wrote.

        It returns the constants' cotangents, `sums`, with those rows' share added, and the
        cotangents of the entry's source.
        """
        table, leaves = self.loop.tables[index], jax.tree.leaves(entry.source)
        own = cast(list[int], self.loop.inputs(range(len(flat))).of_tables[index])
        wanted = [i for i in own if i in self.moved]
        # The constants of `read` and the source, as one list.
        inputs = [flat[i] for i in own] + leaves
        moved = [
            *map(own.index, wanted),
            *(len(own) + i for i, x in enumerate(leaves) if is_inexact(x)),
        ]

        def add_row(carry: tuple[Count, list[Array]]) -> tuple[Count, list[Array]]:
            row, totals = carry

            def read(x: list[Array]) -> tuple[Array, Count]:
                source = jax.tree.unflatten(jax.tree.structure(entry.source), x[len(own) :])
                return cast(Staged, table.read)(x[: len(own)], source, row)[::-1]

            values = (inputs[i] for i in moved)
            _, pull, place = jax.vjp(of_some(read, inputs, moved), *values, has_aux=True)
            return row + 1, list(map(jnp.add, totals, pull(row_of(self.tables[index], place))))

        places = list(map(self.moved.index, wanted))
        start = entry.first, [sums[i] for i in places] + list(map(jnp.zeros_like, _inexact(leaves)))
        if table.is_batched:
            totals = while_needed(lambda x: x[0] < entry.stop, add_row, start)[1]
        else:
            totals = select(entry.first < entry.stop, add_row(start)[1], start[1])
        added = dict(zip(places, totals, strict=False))
        return [added.get(i, x) for i, x in enumerate(sums)], totals[len(places) :]

    def results(self, cotangents: list[Array]) -> list[Array]:
        return [cotangents[self.moved.index(i)] for i in self.wanted]


def _inexact(tree: PyTree) -> list[Array]:
    return list(filter(is_inexact, jax.tree.leaves(tree)))


def _slot(segment: Count) -> Count:
    """The slot that holds a segment's checkpoint: the sum of its number's digits in base 8.

    No later segment overwrites a slot from which an earlier one must be run again.
    """
    digits = [(segment >> (_BITS * place)) & (2**_BITS - 1) for place in range(_DIGITS)]
    return functools.reduce(jnp.add, digits)


def _last_kept_before(segment: Count) -> Count:
    """The latest segment before this one whose checkpoint is still kept.

    That is `segment`, with its last digit that is not zero lowered by one.
    """
    unit = jnp.int32(1)
    for place in range(1, _DIGITS):
        unit = jnp.where(segment & (2 ** (_BITS * place) - 1) == 0, 2 ** (_BITS * place), unit)
    return segment - unit


def _rows_of(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: lax.empty((count, *x.shape), x.dtype), tree)


def _row(tables: PyTree, index: Count) -> PyTree:
    return jax.tree.map(lambda table: row_of(table, index), tables)


def _with_row(index: Count, tables: PyTree, row: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(with_row, index), tables, row)
