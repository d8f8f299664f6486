"""A loop that runs until its member is done, however many iterations that takes."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..aliases import Flag
from ..members import any_member
from .tables import Entry, Table, filled

State = TypeVar("State")
Tables: TypeAlias = tuple[Array, ...]


class LoopVerdict(Protocol):
    """All that is decided from a trial. It has no derivative."""

    @property
    def is_used(self) -> Flag:
        """Whether the trial has any effect on numbers that have a derivative."""


class OpenLoop(Protocol[State]):
    """One member's loop. An iteration is `commit(state, *attempt(state))`."""

    @property
    def tables(self) -> Sequence[Table]:
        """The tables that the loop fills."""

    def is_going(self, state: State) -> Flag:
        """Whether the member needs another iteration.

        Once this is false, an iteration must change nothing: the member's neighbours go on.
        """

    def attempt(self, state: State) -> tuple[PyTree, LoopVerdict]:
        """A trial, which may be NaN unless it is used, and the verdict on it."""

    def commit(self, state: State, trial: PyTree, verdict: PyTree) -> tuple[State, Sequence[Entry]]:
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
    ) -> LoopVerdict:
        """The verdict on a trial, given the tangents of the `probed` state and of the trial."""


def run_iterations(
    loop: OpenLoop[State],
    state: State,
    tables: Tables,
    goes_on: Callable[[Flag, State, Array], Flag] = lambda is_going, state, iterations: is_going,
) -> tuple[State, Tables]:
    """Runs a loop while it `goes_on`, given whether any member is going and the iterations so far.

    It has forward derivatives only.
    """

    def iterate(carry: tuple[State, Tables, Array]) -> tuple[State, Tables, Array]:
        state, entries = loop.commit(carry[0], *loop.attempt(carry[0]))
        return state, tuple(map(filled, loop.tables, carry[1], entries)), carry[2] + 1

    def test(carry: tuple[State, Tables, Array]) -> Flag:
        return goes_on(any_member(loop.is_going(carry[0])), carry[0], carry[2])

    return lax.while_loop(test, iterate, (state, tables, jnp.int32(0)))[:2]


def run_passes(
    loop: DifferentiableLoop[State],
    first: State,
    rows: Sequence[Array | jax.ShapeDtypeStruct],
    *goes_on: Callable[[Flag, State, Array], Flag],
) -> tuple[State, Tables]:
    """`run_iterations`, as often as the loop starts again. The tables have such `rows`."""
    pairs = zip(loop.tables, rows, strict=False)
    blank = tuple(jnp.zeros((table.length, *x.shape), x.dtype) for table, x in pairs)
    if not loop.may_restart:
        return run_iterations(loop, first, blank, *goes_on)

    def one_pass(carry: tuple[State, Tables, Flag]) -> tuple[State, Tables, Flag]:
        state, tables = run_iterations(loop, *carry[:2], *goes_on)
        state, again = loop.restart(first, state)
        return state, tables, again

    return lax.while_loop(
        lambda x: any_member(x[2]), one_pass, (first, blank, loop.is_going(first))
    )[:2]
