"""A loop that runs until its member is done, however many turns that takes."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .aliases import Count, Flag
from .batching import any_member
from .device import targets_cpu
from .loops import with_row

State = TypeVar("State")
Tables: TypeAlias = tuple[Array, ...]


class Entry(NamedTuple):
    """A row for a table. Each is written once. One past the last stands for no entry."""

    row: Count
    value: Array


class Verdict(Protocol):
    """All that is decided from a trial. It has no derivative."""

    @property
    def is_used(self) -> Flag:
        """Whether the trial has any effect on numbers that have a derivative."""


class OpenLoop(Protocol[State]):
    """One member's loop. A turn is `settle(state, *attempt(state))`."""

    def is_going(self, state: State) -> Flag:
        """Once this is false, a turn must change nothing: the member's neighbours go on."""

    def attempt(self, state: State) -> tuple[PyTree, Verdict]:
        """A trial, which may be NaN unless it is used, and the verdict on it."""

    def settle(self, state: State, trial: PyTree, verdict: PyTree) -> tuple[State, Sequence[Entry]]:
        """The next state, and an entry for each table.

        It must take its decisions from the verdict. Reverse mode computes the trial again, and
        rounding could otherwise turn a decision the other way.
        """


def run_turns(
    loop: OpenLoop[State], state: State, tables: Tables, most_turns: Count | None = None
) -> tuple[State, Tables]:
    """Run to the end, or for `most_turns`. It has forward derivatives only."""

    def is_going(carry: _Carry) -> Flag:
        going = any_member(carry.is_going)
        return going if most_turns is None else going & (carry.turns < most_turns)

    def turn(carry: _Carry) -> _Carry:
        state, entries = loop.settle(carry.state, *loop.attempt(carry.state))
        tables = tuple(map(_written, carry.tables, entries))
        return _Carry(state, tables, loop.is_going(state), carry.turns + 1)

    def turns(carry: _Carry) -> _Carry:
        # With two kernels, the second writes where the first has read, and nothing is copied.
        return turn(lax.optimization_barrier(turn(carry)))

    end = lax.while_loop(
        is_going,
        turn if targets_cpu() else turns,
        _Carry(state, tables, loop.is_going(state), jnp.int32(0)),
    )
    return end.state, end.tables


class _Carry(NamedTuple):
    state: PyTree
    tables: Tables
    is_going: Flag
    turns: Count


def empty_table(rows: int, like: Array | jax.ShapeDtypeStruct) -> Array:
    """With a spare row for the entries that nobody wants, unless there is only one."""
    return jnp.zeros((rows + (rows > 1), *like.shape), like.dtype)


def _written(table: Array, entry: Entry) -> Array:
    if len(table) == 1:
        return jnp.where(entry.row == 0, entry.value[None], table)

    def write(_: Count, table: Array) -> Array:
        return with_row(entry.row, table, entry.value)

    if not targets_cpu():
        return write(entry.row, table)
    # A loop of one turn or none works in place, where a `cond` would copy the table.
    is_wanted = any_member(entry.row < len(table) - 1)
    return lax.fori_loop(jnp.int32(0), is_wanted.astype(jnp.int32), write, table)
