"""Which members the host puts in each batch, and where their results go."""

import operator
import threading
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Int

from .member.job import Batch, Members
from .member.loop_inputs import MemberResults
from .plan import Plan
from .tiles import Rows, Shared
from .transfer import aligned_empty

# No more of the members' inputs than this are looked at.
MAX_INPUTS = 16


class BatchOrder:
    """The `count` wanted members, in the order in which they run.

    All members of a `group` wait for its slowest, so those with steps of their own are
    grouped by their inputs.
    `rows` has room for the results of all members. It may be that of an earlier run.

    Attributes:
        states: The table of all saved states, if the collector keeps those as they are.
    """

    def __init__(
        self, plan: Plan, group: int, shared: Shared, members: Members, rows: Rows | None
    ) -> None:
        self.plan, self.shared, self.members, job = plan, shared, members, shared.inputs.job
        self._rows, self._lock, self.states = rows, threading.Lock(), None
        self.inputs = tuple(map(np.asarray, members.rows))
        self.chosen = None if members.wanted is None else np.flatnonzero(members.wanted)
        self.count = members.size if self.chosen is None else len(self.chosen)
        if job.has_own_steps and self.inputs and self.count > group:
            self.chosen = like_with_like(self.inputs, self.chosen, group)
        if shared.collector.keeps_states:
            shape = members.size, len(job.saves.times), job.scheme.structure.size
            self.states = rows.kept if rows else aligned_empty(shape, job.scheme.structure.dtype)

    @property
    def rows(self) -> Rows:
        assert self._rows is not None
        return self._rows if self.states is None else self._rows._replace(kept=self.states)

    def batch(self, start: int) -> tuple[Batch, Int[np.ndarray, " members"]]:
        """The batch from position `start`, as devices × members, and its real members' rows."""
        places = start + np.arange(self.plan.batch).reshape(len(self.plan.devices), -1)
        # Padding repeats the last member, so it fails or slows Newton down no more than that one.
        rows = np.minimum(places, self.count - 1)
        rows = rows if self.chosen is None else self.chosen[rows]
        ids, real = (rows + self.members.first).astype(np.uint32), places < self.count
        return Batch(ids, real, tuple(x[rows] for x in self.inputs)), rows[real]

    def store_states(
        self, places: np.ndarray, states: np.ndarray | None, results: MemberResults
    ) -> None:
        """Keeps these members' `states`, unless they are there already, and fills their gaps."""
        assert self.states is not None
        saves = self.states.shape[1]
        if states is not None:
            self.states[places] = states[:, :saves]
        if (has_gaps := results.saves < saves).any():
            own, places = jax.tree.map(operator.itemgetter(has_gaps), results), places[has_gaps]
            self.states[places] = own.completed(self.shared.inputs.queue, self.states[places])

    def store(self, places: np.ndarray, rows: Rows) -> None:
        """Keeps these members' `rows`, or only their stiff flags if the collector keeps none.

        A summary's memory must not grow with the members.
        """
        if not self.shared.collector.keeps_rows:
            rows = Rows(
                None, jax.tree.map(lambda _: None, rows.stats)._replace(stiff=rows.stats.stiff)
            )
        with self._lock:
            if self._rows is None:
                size = self.members.size
                self._rows = jax.tree.map(
                    lambda x: aligned_empty((size, *x.shape[1:]), x.dtype), rows
                )
        targets = self._rows if rows.kept is not None else self._rows._replace(kept=None)
        for target, own in zip(*map(jax.tree.leaves, (targets, rows)), strict=True):
            target[places] = own


def like_with_like(
    rows: Sequence[np.ndarray], chosen: Int[np.ndarray, " members"] | None, group: int
) -> Int[np.ndarray, " members"]:
    """Orders the `chosen` members, or all, so that each group holds members with like inputs.

    That is Morton's order of the inputs' ranks. `rows` are those inputs, with one row a member.
    """
    members = np.arange(len(rows[0])) if chosen is None else chosen
    columns = (
        x[members]
        for array in rows
        for x in array.reshape(len(array), array[0].size).T[:MAX_INPUTS]
    )
    inputs = [x.real for x in columns if x.dtype.kind in "biufc" and (x != x[0]).any()][:MAX_INPUTS]
    if not inputs:
        return members
    keys, bits = inputs[0], -(-len(members).bit_length() // len(inputs))
    if inputs[1:]:
        ranks = [(np.argsort(np.argsort(x)) << bits) // len(members) for x in inputs]
        keys = sum(
            (x >> bit & 1) << (bit * len(ranks) + i)
            for i, x in enumerate(ranks)
            for bit in range(bits)
        )
    members, whole = members[np.argsort(keys)], len(members) // group * group
    # Shuffled, the slow groups are spread over the threads, and the progress bar moves evenly.
    groups = members[:whole].reshape(-1, group)[
        np.random.default_rng(0).permutation(whole // group)
    ]
    return np.concatenate([groups.ravel(), members[whole:]])
