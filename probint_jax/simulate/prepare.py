"""From a user's arguments to a job for the engine."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend import HostOrDevice, Times
from ..backend.normals import Key
from ..checks import MAX_MEMBERS, instance, whole_number
from ..engine import CounterDraws, Draws, Job, Members
from ..methods import DOP853, RK4, Method, Rosenbrock, Tsit5
from ..model.members import split_rows
from ..model.problem import LockedOnMesh, Problem, member_count, structure_of
from ..model.regimen import flattened, regimen_of
from ..noise import Randomisation
from ..stepping.mesh import resolution
from ..stepping.scheme import Scheme
from ..stepping.stops import Stops, check_doses, jumps_of
from ..switching.survey import Roughness
from .periodic import Subject, periodic_states
from .steps import Steps, check_noise_suits, checked_tolerance, history_rows, mesh_and_saves
from .validation.arguments import traceable_args
from .validation.index import with_checked_index

DEFAULT_MEMBERS = 100


def scheme_of(
    problem: Problem, method: Method | None, noise: Randomisation | None, steps: Steps
) -> Scheme:
    """The checked `Scheme` for these arguments, with the default method if none is given."""
    instance(problem, Problem, "problem", "`Problem(field, y0, span)`")
    if method is not None:
        instance(method, Method, "method", "`RK4()`")
    if noise is not None:
        instance(noise, Randomisation, "noise", "`LocalError()`, or None")
    structure, tolerance = structure_of(problem.y0), None
    if not steps.are_fixed:
        check_noise_suits(noise)
        tolerance = checked_tolerance(steps.rtol, steps.atol, structure)
        tolerance = dataclasses.replace(tolerance, detects_stiffness=method is None)
    # At the tolerances that float32 allows, an order of 8 does not repay its sixteen stages.
    adaptive = Tsit5() if structure.is_single else DOP853()
    if method is None and problem.mass is not None:
        method = Rosenbrock()
        tolerance = tolerance and dataclasses.replace(tolerance, detects_stiffness=False)
    return Scheme(
        problem.field,
        method or (RK4() if steps.are_fixed else adaptive),
        noise,
        structure,
        problem.positive,
        tolerance,
        problem.events,
        Roughness.SEARCHED if problem.find_switches else Roughness.NONE,
        isinstance(problem.field, LockedOnMesh),
        mass=problem.mass,
        delays=tuple(x if callable(x) else None for x in problem.delays),
        history=problem.history,
    )


def prepare(
    problem: Problem,
    method: Method | None,
    noise: Randomisation | None,
    steps: Steps,
    *,
    members: int | None = None,
    key: Key | None = None,
    save_at: Times | None = None,
    first_member: int = 0,
) -> tuple[Job, Members]:
    """Checks a user's arguments, once, and builds the engine's job and members from them."""
    scheme = scheme_of(problem, method, noise, steps)
    size, first = _checked_members(problem, noise, members, first_member)
    draws = _draws(noise, key)
    start = jax.tree.map(lambda x: _floating(x, scheme.structure.dtype), problem.y0)
    args, traits = traceable_args(problem.args, scheme)
    scheme = dataclasses.replace(scheme, roughness=traits.roughness)
    scheme = with_checked_index(problem, scheme, args, traits.fingerprint)
    jumps, regimen = jumps_of(problem, traits.knots), regimen_of(problem, scheme.structure)
    eps = resolution(scheme.structure.dtype, *problem.span, steps.mesh)
    check_doses(problem, eps, scheme.structure.is_single)
    if regimen.cycles is not None:
        subject = Subject(scheme, start, args, jumps)
        steady = periodic_states(subject, regimen.cycles, traits.fingerprint)
        regimen = regimen.with_steady(steady, flattened(problem.y0, scheme.structure))
    stops = Stops.of(problem, regimen, jumps)
    mesh, saves, control = mesh_and_saves(problem.span, scheme, stops, steps, save_at)
    if scheme.delays:
        scheme = dataclasses.replace(scheme, history_rows=history_rows(scheme, stops, mesh, steps))
    (start, args, stops), rows = split_rows((start, args, stops))
    job = Job(traits.fingerprint, scheme, start, args, stops, mesh, saves, draws, control)
    return job, Members(size, first, rows)


def _floating(leaf: PyTree, dtype: np.dtype) -> HostOrDevice:
    dtype = np.promote_types(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
    return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)


def _checked_members(
    problem: Problem, noise: Randomisation | None, members: int | None, first: int
) -> tuple[int, int]:
    rows = member_count(problem)
    default = rows or (1 if noise is None else DEFAULT_MEMBERS)
    size = default if members is None else whole_number(members, "members", 1)
    if rows not in (None, size):
        raise ValueError(
            f"`members` is {size}, but the `PerMember` arrays have {rows} rows. "
            "Leave `members` out, or give one row a member."
        )
    first = whole_number(first, "first_member", 0)
    if first + size > MAX_MEMBERS:
        raise ValueError(
            f"One key serves at most {MAX_MEMBERS:,} members, but this run reaches "
            f"{first + size:,}. Use `summarize` with several keys, one for each part."
        )
    return size, first


def _draws(noise: Randomisation | None, key: Key | None) -> Draws:
    if noise is None:
        return CounterDraws.of(0)
    if key is None:
        raise ValueError(
            "A run with noise needs a `key`, such as `key=0`. "
            "For the deterministic method pass `noise=None`."
        )
    return CounterDraws.of(key)
