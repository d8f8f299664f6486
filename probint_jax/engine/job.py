"""A checked run, as the engine receives it."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from ..backend import HostOrDevice
from ..methods import Rosenbrock
from ..model.problem import map_per_member
from ..model.state import as_arrays
from ..stepping.control import Control
from ..stepping.course import Course
from ..stepping.mesh import Mesh
from ..stepping.saves import Saves
from ..stepping.scheme import Scheme
from .draws import Draws


class Job(NamedTuple):
    """What all members share. Where they differ, `start` and `args` point into `Members.rows`.

    Attributes:
        control: None if the mesh holds all steps. Otherwise it holds only the stops.
    """

    scheme: Scheme
    start: PyTree
    args: PyTree
    doses: tuple[PyTree, ...]
    mesh: Mesh
    saves: Saves
    draws: Draws
    control: Control | None = None

    @property
    def walks(self) -> bool:
        """Whether each member goes its own way through time, and not in lockstep."""
        return self.control is not None

    def switched(self) -> "Job":
        """The job for the members that have proved stiff."""
        return self._replace(scheme=dataclasses.replace(self._settled(), method=Rosenbrock()))

    def unswitched(self) -> "Job":
        return self._replace(scheme=self._settled())

    def _settled(self) -> Scheme:
        assert self.scheme.tolerance is not None
        tolerance = dataclasses.replace(self.scheme.tolerance, detects_stiffness=False)
        return dataclasses.replace(self.scheme, tolerance=tolerance)


class Members(NamedTuple):
    """The members numbered from `first`, or the `wanted` ones. `rows` have one row for each."""

    size: int
    first: int = 0
    rows: tuple[HostOrDevice, ...] = ()
    wanted: HostOrDevice | None = None

    def split(self, most: int) -> Iterator["Members"]:
        for start in range(0, self.size, most):
            rows = tuple(x[start : start + most] for x in self.rows)
            yield Members(min(most, self.size - start), self.first + start, rows)


class Batch(NamedTuple):
    """The members of some tiles: their numbers, whether each is more than padding, their rows."""

    ids: HostOrDevice
    real: HostOrDevice
    rows: tuple[HostOrDevice, ...]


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


def course_of(job: Job) -> Course:
    return Course.of(job.mesh, job.doses, job.scheme.structure)
