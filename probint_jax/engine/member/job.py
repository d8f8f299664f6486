"""A checked run, as the engine receives it."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...backend import HostOrDevice, eps_of
from ...backend.cache.fingerprint import Fingerprint
from ...model.members import fill_rows
from ...model.state import as_arrays
from ...stepping.breakpoints import Breakpoints
from ...stepping.control import AdaptiveSteps, Controller, Lockstep
from ...stepping.mesh import Mesh
from ...stepping.saves import Saves
from ...stepping.scheme import Scheme
from ...stepping.stops import Stops, with_stops
from .draws import Draws, draw_counts


class Job(NamedTuple):
    """What all members share. Where they differ, `start` and `args` point into `Members.rows`.

    Attributes:
        fingerprint: That of the user's functions in `scheme` and `args`.
        mesh: It holds the stops too, if they suit one mesh.
        most_columns: Of members with steps of their own, derivatives in up to this many numbers are
            taken in forward mode.
        falls_back: Whether members that prove stiff start again. If not, they fail, flagged.
        recorded_steps: For how many steps the `MemberStats` have the time at the end.
        keeps_scales: Whether the `MemberStats` have the sizes that set the floors in place of
            `atol`.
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
    controller: Controller | Lockstep
    most_columns: int = 0
    falls_back: bool = True
    recorded_steps: int = 0
    keeps_scales: bool = False
    is_order_limited: bool = False

    @property
    def has_own_steps(self) -> bool:
        """Whether each member goes its own way through time, and not in lockstep."""
        return not isinstance(self.controller, Lockstep)

    @property
    def is_dense(self) -> bool:
        """Whether saves are read from the method's interpolant. On a mesh only delays need one."""
        if self.scheme.delays:
            return True
        is_able = self.scheme.tolerance is not None and self.scheme.method.has_dense_output
        return is_able and (self.saves.offsets is not None or self.scheme.searches_paths)

    def with_scheme(self, **changes: Any) -> "Job":
        return self._replace(scheme=dataclasses.replace(self.scheme, **changes))

    def shortened(self, ratio: Array) -> "Job":
        """The job with tolerances that ask for steps of `ratio` times the length.

        A `ratio` above 1 leaves the bounds on the steps as they are.
        """
        tolerance, bounds = self.scheme.tolerance, self.controller
        assert tolerance is not None and isinstance(bounds, AdaptiveSteps)
        ratio = ratio.astype(self.scheme.structure.dtype)
        factor, least = ratio**self.scheme.error_power, 4 * np.finfo(ratio.dtype).eps
        rtol = jnp.maximum(tolerance.rtol * factor, jnp.minimum(tolerance.rtol, least))
        atol = None if tolerance.atol is None else tolerance.atol * factor
        ratio = jnp.minimum(ratio, 1)
        max_steps = jnp.minimum(bounds.max_steps / ratio, 2**30).astype(np.int32)
        bounds = bounds._replace(longest=bounds.longest * ratio, max_steps=max_steps)
        tolerance = dataclasses.replace(tolerance, rtol=rtol, atol=atol)
        return self.with_scheme(tolerance=tolerance)._replace(controller=bounds)

    def with_effort(self, max_steps: Array | np.int32, only_steers: bool) -> "Job":
        """The job with at most `max_steps` steps, and with `Tolerance.only_steers` set."""
        tolerance, bounds = self.scheme.tolerance, self.controller
        assert tolerance is not None and isinstance(bounds, AdaptiveSteps)
        job = self.with_scheme(tolerance=dataclasses.replace(tolerance, only_steers=only_steers))
        limit = jnp.minimum(bounds.max_steps, max_steps)
        return job._replace(controller=bounds._replace(max_steps=limit))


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


def breakpoints_of(job: Job, rows: Sequence[HostOrDevice] = ()) -> Breakpoints:
    """The mesh and doses of the member with these rows, with its own stops put on the mesh."""
    mesh, stops, dtype = job.mesh, fill_rows(job.stops, rows), job.scheme.structure.dtype
    has_steps = job.scheme.tolerance is None
    if not job.stops.suit_one_mesh:
        base = jnp.asarray(mesh.times)
        stops = jax.tree.map(lambda x: jnp.asarray(x, dtype), stops)
        mesh = with_stops(base, stops, eps_of(base), dtype, has_steps).rounded(dtype, mesh.valid)
    return Breakpoints.of(mesh, stops, has_steps)
