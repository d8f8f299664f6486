"""A checked run, as the engine receives it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..model.problem import map_per_member
from ..model.state import as_arrays
from ..stepping.mesh import Mesh
from ..stepping.saves import Saves
from ..stepping.scheme import Scheme
from .draws import Draws


class Job(NamedTuple):
    """What all members share. Where they differ, `start` and `args` point into `Members.rows`."""

    scheme: Scheme
    start: PyTree
    args: PyTree
    doses: tuple[PyTree, ...]
    mesh: Mesh
    saves: Saves
    draws: Draws


class Members(NamedTuple):
    """Which members to run. Each array in `rows` has one row for each of them."""

    size: int
    first: int = 0
    rows: tuple[Any, ...] = ()


class _Row(eqx.Module):
    index: int = eqx.field(static=True)


def split_rows(tree: PyTree) -> tuple[PyTree, tuple[Any, ...]]:
    """`tree` with a pointer in place of each `PerMember` array, and those arrays."""
    rows: list[Any] = []

    def point(array: Any) -> _Row:
        rows.append(array)
        return _Row(len(rows) - 1)

    return map_per_member(point, tree), tuple(rows)


def fill_rows(tree: PyTree, rows: Sequence[Any]) -> PyTree:
    """The inverse of `split_rows`, for one member."""
    return jax.tree.map(
        lambda node: rows[node.index] if isinstance(node, _Row) else node,
        tree,
        is_leaf=lambda node: isinstance(node, _Row),
    )


def start_of(job: Job, rows: Sequence[Any] = ()) -> Float[Array, " size"]:
    """The initial state of the member with these rows."""
    return job.scheme.structure.flatten(as_arrays(fill_rows(job.start, rows)))


def dose_table(job: Job, rows: Any, count: int) -> Float[Array, "count size"]:
    """A table in which each dose's amount is added to its entry of `rows`."""
    structure = job.scheme.structure
    table = jnp.zeros((count, structure.size), structure.dtype)
    amounts = [structure.flatten(amount) for amount in job.doses]
    return table.at[rows].add(jnp.stack(amounts)) if amounts else table
