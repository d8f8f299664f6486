"""From a user's arguments to a job for the engine."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.bits import key_words
from ..checks import MAX_MEMBERS, instance, whole_number
from ..engine import CounterDraws, Draws, Job, Members, split_rows
from ..methods import Method
from ..model.problem import Problem, member_count, structure_of
from ..noise import Randomisation
from ..stepping.mesh import build_mesh
from ..stepping.saves import locate_saves
from ..stepping.scheme import Scheme
from .arguments import hashable, traceable_args

DEFAULT_MEMBERS = 100


def _scheme_of(problem: Problem, method: Method, noise: Randomisation | None) -> Scheme:
    instance(problem, Problem, "problem", "`Problem(field, y0, span)`")
    instance(method, Method, "method", "`RK4()`")
    if noise is not None:
        instance(noise, Randomisation, "noise", "`LocalError()`, or None")
    return Scheme(
        hashable(problem.field), method, noise, structure_of(problem.y0), problem.positive
    )


def prepare(
    problem: Problem,
    method: Method,
    noise: Randomisation | None,
    *,
    dt: Any = None,
    mesh: Any = None,
    members: Any = None,
    key: Any = None,
    save_at: Any = None,
    first_member: Any = 0,
) -> tuple[Job, Members]:
    """Check everything once."""
    scheme = _scheme_of(problem, method, noise)
    size, first = _checked_members(problem, noise, members, first_member)
    draws = _draws(noise, key)
    built = build_mesh(problem, dt, mesh, scheme.structure.dtype)
    doses = [scheme.structure.conform(dose.amount, "A dose") for dose in problem.doses]
    start, doses = jax.tree.map(lambda x: _floating(x, scheme.structure.dtype), (problem.y0, doses))
    args = traceable_args(problem.args, scheme.field, scheme.structure)
    (start, args), rows = split_rows((start, args))
    job = Job(scheme, start, args, tuple(doses), built, locate_saves(built, save_at), draws)
    return job, Members(size, first, rows)


def _floating(leaf: Any, dtype: np.dtype) -> Any:
    dtype = np.promote_types(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
    return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)


def _checked_members(problem: Problem, noise: Any, members: Any, first: Any) -> tuple[int, int]:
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


def _draws(noise: Any, key: Any) -> Draws:
    if noise is None:
        return CounterDraws(key_words(0))
    if key is None:
        raise ValueError(
            "A run with noise needs a `key`, such as `key=0`. "
            "For the deterministic method pass `noise=None`."
        )
    return CounterDraws(key_words(key))
