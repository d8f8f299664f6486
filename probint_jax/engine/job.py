"""A checked run, as the engine receives it."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..backend import HostOrDevice, eps_of
from ..backend.cache.fingerprint import Fingerprint
from ..methods import Rosenbrock
from ..model.members import fill_rows
from ..model.state import as_arrays
from ..stepping.control import Control, FixedSteps
from ..stepping.course import Course
from ..stepping.mesh import Mesh
from ..stepping.saves import Saves
from ..stepping.scheme import Scheme
from ..stepping.stops import Stops, with_stops
from .draws import Draws, draw_counts


class Job(NamedTuple):
    """What all members share. Where they differ, `start` and `args` point into `Members.rows`.

    Attributes:
        fingerprint: That of the user's functions in `scheme` and `args`.
        mesh: It holds the stops too, if they suit one mesh.
        control: Who picks the steps of members that walk. None for members in lockstep.
        most_columns: For those, derivatives in up to this many numbers are taken in forward mode.
        switches_method: Whether members that prove stiff start again. If not, they fail, flagged.
        keeps_scales: Whether the `Endings` have the sizes that set the floors in place of `atol`.
        is_order_limited: Whether it is part of a root, whose derivatives end at `HIGHEST_ORDER`.
    """

    fingerprint: Fingerprint
    scheme: Scheme
    start: PyTree
    args: PyTree
    stops: Stops
    mesh: Mesh
    saves: Saves
    draws: Draws
    control: Control | FixedSteps | None = None
    most_columns: int = 0
    switches_method: bool = True
    keeps_scales: bool = False
    is_order_limited: bool = False

    @property
    def walks(self) -> bool:
        """Whether each member goes its own way through time, and not in lockstep."""
        return self.control is not None

    @property
    def is_dense(self) -> bool:
        """Whether saves are read from the method's interpolant. On a mesh they never are."""
        is_able = self.scheme.tolerance is not None and self.scheme.method.has_dense_output
        return is_able and (self.saves.offsets is not None or self.searches_paths)

    @property
    def searches_paths(self) -> bool:
        """Whether each step's path is searched for switches, events and pulses."""
        scheme = self.scheme
        return scheme.tolerance is not None and (scheme.finds_switches or bool(scheme.events))

    def switched(self) -> "Job":
        """The job for the members that have proved stiff."""
        return self._replace(scheme=dataclasses.replace(self._settled(), method=Rosenbrock()))

    def on_trial(self, is_last_resort: bool) -> "Job":
        """The job with the stiff method, which hands back members that may not need it.

        If it `is_last_resort`, it keeps them all.
        """
        assert isinstance(self.control, Control)
        control = self.control._replace(is_last_resort=np.bool_(is_last_resort))
        return self._replace(
            scheme=dataclasses.replace(self.scheme, method=Rosenbrock()), control=control
        )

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
    """Members, or one: their numbers, whether each is more than padding, and their rows."""

    ids: HostOrDevice
    real: HostOrDevice
    rows: tuple[HostOrDevice, ...]


def start_of(job: Job, rows: Sequence[HostOrDevice] = ()) -> Float[Array, " size"]:
    """The initial state of the member with these rows."""
    return job.scheme.structure.flatten(as_arrays(fill_rows(job.start, rows)))


def memory_of(job: Job, member: Batch) -> PyTree:
    """What the noise of this one member remembers at the start."""
    count = draw_counts(job.scheme).run
    return job.scheme.vectors(job.draws.run(jnp.asarray(member.ids), count)) if count else ()


def course_of(job: Job, rows: Sequence[HostOrDevice] = ()) -> Course:
    """The mesh and doses of the member with these rows, with its own stops put on the mesh."""
    mesh, stops, dtype = job.mesh, fill_rows(job.stops, rows), job.scheme.structure.dtype
    has_steps = job.scheme.tolerance is None
    if not job.stops.suit_one_mesh:
        base = jnp.asarray(mesh.times)
        stops = jax.tree.map(lambda x: jnp.asarray(x, dtype), stops)
        mesh = with_stops(base, stops, eps_of(base), dtype, has_steps).rounded(dtype, mesh.valid)
    return Course.of(mesh, stops, has_steps)
