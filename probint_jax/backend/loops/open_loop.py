"""A loop that runs until its member is done, however many turns that takes."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..aliases import Count, Flag
from ..batching.members import any_member
from ..xla.device import targets_cpu
from .tables import Entry, Table, filled

State = TypeVar("State")
Tables: TypeAlias = tuple[Array, ...]


class Verdict(Protocol):
    """All that is decided from a trial. It has no derivative."""

    @property
    def is_used(self) -> Flag:
        """Whether the trial has any effect on numbers that have a derivative."""


class OpenLoop(Protocol[State]):
    """One member's loop. A turn is `settle(state, *attempt(state))`."""

    @property
    def tables(self) -> Sequence[Table]:
        """The tables that the loop fills."""

    def is_going(self, state: State) -> Flag:
        """Whether the member needs another turn.

        Once this is false, a turn must change nothing: the member's neighbours go on.
        """

    def attempt(self, state: State) -> tuple[PyTree, Verdict]:
        """A trial, which may be NaN unless it is used, and the verdict on it."""

    def settle(self, state: State, trial: PyTree, verdict: PyTree) -> tuple[State, Sequence[Entry]]:
        """The next state, and an entry for each table.

        It must take its decisions from the verdict. Reverse mode computes the trial again, and
        rounding could otherwise turn a decision the other way.
        """


class DifferentiableLoop(OpenLoop[State], Protocol[State]):
    """An open loop that may start again, and that has a say in the error of its derivatives."""

    @property
    def may_restart(self) -> bool: ...

    def restart(self, first: State, last: State) -> tuple[State, Flag]:
        """The state from which to run again after `last`, or else `last`, and whether to run.

        Whatever has a derivative in the new state must be that of `first`.
        """

    def probed(self, state: State) -> PyTree:
        """The parts of `state` whose derivatives bear on the steps. There may be none."""

    def overrule(
        self, state: State, trial: PyTree, verdict: PyTree, of_state: State, of_trial: PyTree
    ) -> Verdict:
        """The verdict on a trial, given the tangents of the `probed` state and of the trial."""


def run_turns(
    loop: OpenLoop[State], state: State, tables: Tables, most_turns: Count | int | None = None
) -> tuple[State, Tables, Count]:
    """Runs a loop to its end or for `most_turns`, and returns the state, tables and turn count.

    It has forward derivatives only.
    """

    def is_going(carry: _Carry) -> Flag:
        going = any_member(carry.is_going)
        return going if most_turns is None else going & (carry.turns < most_turns)

    def turn(carry: _Carry) -> _Carry:
        state, entries = loop.settle(carry.state, *loop.attempt(carry.state))
        tables = tuple(map(filled, loop.tables, carry.tables, entries))
        return _Carry(state, tables, loop.is_going(state), carry.turns + 1)

    def turns(carry: _Carry) -> _Carry:
        # With two kernels, the second writes where the first has read, and nothing is copied. A
        # turn that writes several rows is more than one kernel already.
        return turn(lax.optimization_barrier(turn(carry)))

    end = lax.while_loop(
        is_going,
        turn if targets_cpu() or any(table.is_batched for table in loop.tables) else turns,
        _Carry(state, tables, loop.is_going(state), jnp.int32(0)),
    )
    return end.state, end.tables, end.turns


class _Carry(NamedTuple):
    state: PyTree
    tables: Tables
    is_going: Flag
    turns: Count
