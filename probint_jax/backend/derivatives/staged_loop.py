"""An open loop as a function of its inputs."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
from jaxtyping import Array, PyTree, PyTreeDef

from ..aliases import Flag
from ..jaxprs.staging import Staged
from ..loops.open_loop import DifferentiableLoop, State
from ..loops.tables import Table


class Inputs(NamedTuple):
    """The arrays that each of the loop's functions closes over, and the first state."""

    of_test: list[Array]
    of_attempt: list[Array]
    of_commit: list[Array]
    of_tables: list[list[Array]]
    of_restart: list[Array]
    of_overrule: list[Array]
    state: PyTree


@dataclass(frozen=True, eq=False)
class StagedLoop:
    """An open loop, traced once. Its functions take the arrays that they closed over.

    Attributes:
        places: For each leaf of its `Inputs`, the number of that input. Several may be one array.
        probed: The leaves of the state whose derivatives bear on the steps.
    """

    is_going: Staged
    attempt: Staged
    commit: Staged
    restart: Staged | None
    overrule: Staged | None
    tables: tuple[Table, ...]
    treedef: PyTreeDef
    places: tuple[int, ...]
    probed: tuple[int, ...]

    @classmethod
    def of(cls, loop: DifferentiableLoop[State], state: State) -> tuple["StagedLoop", list[Array]]:
        """Traces `loop`, and returns it with its flat inputs: closed-over arrays, then `state`."""
        is_going, of_test = Staged.of(loop.is_going, state)
        attempt, of_attempt = Staged.of(loop.attempt, state)
        trial, verdict = attempt.outputs
        commit, of_commit = Staged.of(loop.commit, state, trial, verdict)
        tables, of_tables = [], []
        for table, entry in zip(loop.tables, commit.outputs[1], strict=True):
            read, of_read = Staged.of(table.read, entry.source, entry.first)
            tables.append(table._replace(read=read))
            of_tables.append(of_read)
        restart, of_restart = (
            Staged.of(loop.restart, state, state) if loop.may_restart else (None, [])
        )
        numbered = jax.tree.unflatten(jax.tree.structure(state), range(len(jax.tree.leaves(state))))
        probed = tuple(jax.tree.leaves(loop.probed(numbered)))
        overrule, of_overrule = (
            Staged.of(loop.overrule, state, trial, verdict, state, trial) if probed else (None, [])
        )
        inputs = Inputs(of_test, of_attempt, of_commit, of_tables, of_restart, of_overrule, state)
        leaves, treedef = jax.tree.flatten(inputs)
        shared = {id(x): x for x in jax.tree.leaves(inputs[:-1])}
        flat = [*shared.values(), *jax.tree.leaves(state)]
        numbers = {k: i for i, k in enumerate(shared)}
        places = [numbers[id(x)] for x in leaves[: len(leaves) + len(shared) - len(flat)]]
        places += range(len(shared), len(flat))
        functions = is_going, attempt, commit, restart, overrule, tuple(tables)
        return cls(*functions, treedef, tuple(places), probed), flat

    def inputs(self, flat: Sequence[PyTree]) -> Inputs:
        return self.treedef.unflatten(flat[i] for i in self.places)

    @property
    def rows(self) -> list[jax.ShapeDtypeStruct]:
        """The form of a row of each table."""
        return [cast(Staged, table.read).outputs[1] for table in self.tables]

    @property
    def outputs(self) -> tuple[PyTree, tuple[jax.ShapeDtypeStruct, ...]]:
        """The form of the last state, and of the tables."""
        pairs = zip(self.tables, self.rows, strict=True)
        tables = (jax.ShapeDtypeStruct((table.length, *x.shape), x.dtype) for table, x in pairs)
        return self.commit.outputs[0], tuple(tables)

    @functools.cached_property
    def state_size(self) -> int:
        """The number of leaves in the state."""
        return len(jax.tree.leaves(self.outputs[0]))


class BoundLoop:
    """A staged loop with its arrays put back, and its `first` state."""

    def __init__(self, loop: StagedLoop, flat: Sequence[Array]) -> None:
        self._loop, self._inputs = loop, (inputs := loop.inputs(flat))
        self.first, self.may_restart = inputs.state, loop.restart is not None
        self.is_going = functools.partial(loop.is_going, inputs.of_test)
        self.attempt = functools.partial(loop.attempt, inputs.of_attempt)
        self.commit = functools.partial(loop.commit, inputs.of_commit)
        self.tables = [
            table._replace(read=functools.partial(table.read, constants))
            for table, constants in zip(loop.tables, inputs.of_tables, strict=True)
        ]

    def restart(self, first: State, last: State) -> tuple[State, Flag]:
        return cast(Staged, self._loop.restart)(self._inputs.of_restart, first, last)

    def overrule(self, *arguments: PyTree) -> PyTree:
        constants = jax.lax.stop_gradient(self._inputs.of_overrule)
        return cast(Staged, self._loop.overrule)(constants, *arguments)
