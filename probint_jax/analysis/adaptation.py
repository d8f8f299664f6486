"""Chooses a mesh from the steps that the solver takes to a tolerance."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from ..checks import MAX_STEPS, require_concrete, whole_number
from ..engine import Job, Members, MemberStats, PathCollector, run
from ..methods import RK4, Method
from ..model.precision import in_own_precision
from ..model.problem import Problem
from ..simulate import Steps, prepare
from ..stepping.status import Status

# No step is longer than this share of the span, so a quiet start does not hide what follows.
LONGEST = 1 / 20
# The room for each member's steps in the first run.
FIRST_ROOM = 1024


@in_own_precision
def adapt_mesh(
    problem: Problem,
    *,
    method: Method = RK4(),
    rtol: float = 1e-6,
    atol: PyTree = None,
    max_steps: int = 100_000,
) -> np.ndarray:
    """Step times for `mesh=`, on which each step's estimated error is within the tolerances.

    The mesh includes the jumps and doses, and serves every `PerMember` row. As with any adaptive
    solver, the error at the end of the span can be many times that of one step.

    Args:
        problem: The initial value problem.
        method: The method that will run on the mesh.
        rtol, atol: A step's error in each component is at most `atol + rtol * abs(y)`. `atol` may
            be one number a component. By default it follows each component's own sizes.
        max_steps: The most steps that the mesh may have.

    Raises:
        RuntimeError: The solution blows up, or the mesh needs more than `max_steps` steps.
    """
    require_concrete("adapt_mesh")
    limit = min(whole_number(max_steps, "max_steps", 1), MAX_STEPS)
    start, end = map(float, getattr(problem, "span", (0, 0)))
    steps = Steps(None, None, rtol, atol, abs(end - start) * LONGEST or None, limit)
    job, members = prepare(problem, method, None, steps, save_at=[end])
    stats = _recorded(job, members, FIRST_ROOM)
    _check(stats, method, limit)
    if (most := int(stats.steps.max())) > FIRST_ROOM:
        stats = _recorded(job, members, most)
    assert stats.step_ends is not None
    sign, ends = np.sign(end - start) or 1, zip(stats.step_ends, stats.steps, strict=True)
    # A member that an event has stopped takes no step after that.
    mesh = _merged([np.unique(sign * np.r_[start, x[: max(n - 1, 0)], end]) for x, n in ends])
    if len(mesh) - 1 > limit:
        raise RuntimeError(
            f"A mesh for all members needs {len(mesh) - 1:,} steps, and the limit is {limit:,}. "
            "Loosen the tolerances, or raise `max_steps`."
        )
    return sign * mesh


def _recorded(job: Job, members: Members, room: int) -> MemberStats:
    found = run(job._replace(recorded_steps=room), PathCollector(job.scheme.structure), members)
    return jax.tree.map(np.asarray, found.stats)


def _merged(meshes: Sequence[np.ndarray]) -> np.ndarray:
    """A rising mesh that is everywhere as fine as each of some, with the points that all share."""
    shared, times = functools.reduce(np.intersect1d, meshes), np.unique(np.concatenate(meshes))
    lengths = (np.diff(x)[np.searchsorted(x, times[:-1], "right") - 1] for x in meshes)
    shortest = functools.reduce(np.minimum, lengths)
    # How many of the finest member's steps lie before each time.
    counts = np.r_[0, np.cumsum(np.diff(times) / shortest)]
    edges = counts[np.searchsorted(times, shared)]
    parts = np.ceil(np.diff(edges) - 1e-6).astype(int)
    inner = [
        np.linspace(edges[i], edges[i + 1], parts[i] + 1)[1:-1] for i in np.flatnonzero(parts > 1)
    ]
    return np.union1d(shared, np.interp(np.concatenate([[], *inner]), counts, times))


def _check(stats: MemberStats, method: Method, limit: int) -> None:
    if not (failed := np.flatnonzero(stats.status)).size:
        return
    status = Status(int(stats.status[failed[0]]))
    member = f" in member {failed[0]}" * (len(stats.status) > 1)
    where = f"at t = {stats.failed_at[failed[0]]:.9g}{member}"
    if status == Status.OUT_OF_STEPS:
        remedy = "" if method.is_implicit else "use `Radau5()` if the problem is stiff, "
        raise RuntimeError(
            f"`adapt_mesh` passed its limit of {limit:,} steps, and stopped {where}. Loosen the "
            f"tolerances, {remedy}or raise `max_steps`."
        )
    causes = {Status.NO_ROOT: "Newton finds no root", Status.CHATTER: "the switches chatter"}
    raise RuntimeError(
        f"`adapt_mesh` stopped {where}: {causes.get(status, 'no step meets the tolerances')}, "
        "however short the step. The solution blows up there, or the field is not finite or has a "
        "jump. Shorten the span, declare the jump in `jumps`, or raise `atol`."
    )
