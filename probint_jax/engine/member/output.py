"""From what the time loop saved to the states at the user's times."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...backend import Flag, HostOrDevice, Vector, guarded_step, is_finite
from ...model.members import fill_rows
from ...stepping.breakpoints import Breakpoints
from ...stepping.status import Status
from .draws import draw_counts
from .health import MemberStats
from .job import Batch, Job, breakpoints_of
from .loop_inputs import LoopInputs, MemberResults


class Saved(NamedTuple):
    """What a member in lockstep holds at the end of its mesh.

    Attributes:
        states, variates: By slot, the state at a point and the random variable of its step.
        reached: The number of mesh points at which its state was finite.
    """

    states: Vector
    variates: Vector | None
    reached: Array
    rootless: Array
    noise_share: Array | None
    passed: Array | None


def guarded(
    inputs: LoopInputs, step: Callable[..., PyTree], *arguments: PyTree, wanted: Flag | bool = True
) -> PyTree:
    """`guarded_step`, which keeps a failed member out of the derivatives, if there can be any."""
    return guarded_step(step, *arguments, wanted=wanted) if inputs.is_traced else step(*arguments)


def results_of(
    inputs: LoopInputs, member: Batch, saved: Saved
) -> tuple[Float[Array, "saves size"], MemberResults]:
    """The states at the save times of a member in lockstep, and how it ended."""
    assert inputs.schedule is not None
    job = inputs.job
    mesh = inputs.job.mesh
    saves = inputs.job.saves
    save_slots = inputs.schedule.save_slots
    times, count = jnp.asarray(mesh.times), len(saves.times)
    slots = jnp.arange(count) if save_slots is None else save_slots
    points = jnp.arange(count) if saves.points is None else saves.points
    states, variates = jax.tree.map(lambda x: x if save_slots is None else x[save_slots], saved[:2])
    if saves.offsets is not None:
        between = functools.partial(_between_points, inputs, breakpoints_of(job), member)
        states = lax.map(lambda x: between(*x), (states, variates, points, saves.offsets, slots))

    # Times count along the run from here on, and infinity stands for never.
    sign, stopped = mesh.sign, saved.reached < len(times)
    failed_at = jnp.where(stopped, sign * times[saved.reached], jnp.inf)
    dead = jnp.where(saves.valid, points, 0) >= saved.reached
    if saves.offsets is not None:
        elapsed = sign * saves.times
        broken = ~jnp.isfinite(states).all(axis=1) & saves.valid & ~dead
        failed_between = jnp.where(broken, elapsed, jnp.inf).min()
        failed_at = jnp.minimum(failed_at, failed_between)
        dead |= (elapsed >= failed_between) & saves.valid

    status = jnp.where(saved.rootless, Status.NO_ROOT, Status.NOT_FINITE)
    status = jnp.where(failed_at == jnp.inf, Status.OK, status)
    status = jnp.where(mesh.valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    failed_at = jnp.where(status == Status.OK, jnp.nan, sign * failed_at)
    failed_at = jnp.where(mesh.valid, failed_at, times[0])
    steps = jnp.asarray(mesh.counters)[jnp.maximum(saved.reached - 1, 0)]
    stats = MemberStats(status, failed_at, steps, saved.noise_share, None, passed=saved.passed)
    return states, MemberResults(stats, (~dead & mesh.valid).sum(dtype=jnp.int32), None)


def _between_points(
    inputs: LoopInputs,
    breakpoints: Breakpoints,
    member: Batch,
    y: Vector,
    z: Vector | None,
    point: Array,
    offset: Array,
    slot: Array,
) -> Vector:
    """The state at an `offset` past a mesh point, by the paper's continuous solution.

    That is part of the method's step, plus the noise process.
    """
    job, step, bridge = inputs.job, breakpoints.whole_step(point), None
    if count := draw_counts(job.scheme).bridge:
        counter = jnp.asarray(job.mesh.counters)[point]
        normals = job.draws.bridge(jnp.asarray(member.ids), count, counter, slot)
        bridge = normals.astype(y.dtype).reshape(-1, len(y))

    def part_step(y: Vector, z: Vector | None, bridge: Array | None) -> tuple[Vector, None]:
        return job.scheme.advance(
            fill_rows(job.args, member.rows), step, y, z, offset, bridge
        ).y, None

    moved, _ = guarded(inputs, part_step, y, z, bridge)
    # A time on the mesh needs no value of the field, so it cannot fail for want of one.
    return jnp.where(is_finite(moved) | (offset != 0), moved, y)


def reader(
    job: Job, rows: Sequence[HostOrDevice], ys: Float[Array, "members saves size"]
) -> Callable[..., Array]:
    """A function that applies any `(t, state, args) -> vector` to every saved state in `ys`."""

    def read(function: Callable[..., Array]) -> Array:
        def value(t: Array, y: Vector, rows: Sequence[Array]) -> tuple[Array, None]:
            found = function(t, job.scheme.structure.unflatten(y), fill_rows(job.args, rows))
            return jnp.where(is_finite(y), found, jnp.nan), None

        of_path = jax.vmap(functools.partial(guarded_step, value), (0, 0, None))
        return jax.vmap(of_path, (None, 0, 0))(jnp.asarray(job.saves.times), ys, rows)[0]

    return read
