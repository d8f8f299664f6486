"""From a user's arguments to a job for the engine."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..bits import key_words
from ..checks import MAX_MEMBERS, instance, whole_number
from ..engine import CounterDraws, Draws, Job, Members, split_rows
from ..mesh import build_mesh
from ..methods import Method
from ..noise import Randomisation
from ..problem import Problem, member_count, structure_of
from ..saves import locate_saves
from ..scheme import Scheme
from ..state import NUMBERS

DEFAULT_MEMBERS = 100


def _scheme_of(problem: Problem, method: Method, noise: Randomisation | None) -> Scheme:
    instance(problem, Problem, "problem", "`Problem(field, y0, span)`")
    instance(method, Method, "method", "`RK4()`")
    if noise is not None:
        instance(noise, Randomisation, "noise", "`LocalError()`, or None")
    return Scheme(
        _hashable(problem.field), method, noise, structure_of(problem.y0), problem.positive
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
    (start, args), rows = split_rows((start, _traceable_args(problem.args)))
    job = Job(scheme, start, args, tuple(doses), built, locate_saves(built, save_at), draws)
    return job, Members(size, first, rows)


def _traceable_args(args: PyTree) -> PyTree:
    """`args` with its integers as arrays, so that a new value needs no new compilation."""

    def convert(leaf: Any) -> Any:
        if type(leaf) is int:
            # Python's integers never overflow, so a large one is safer as a float.
            small = abs(leaf) ** 3 <= jnp.iinfo(jnp.result_type(int)).max
            return jnp.asarray(leaf) if small else float(leaf)
        for inner in jax.tree.leaves(leaf):
            _check_immutable(inner)
        return jax.tree.map(_hashable, leaf)

    return jax.tree.map(convert, args, is_leaf=lambda node: isinstance(node, eqx.Module))


def _check_immutable(leaf: Any) -> None:
    """A compiled run would not notice a change inside an object that JAX cannot see into."""
    if isinstance(leaf, NUMBERS):
        opaque = np.result_type(leaf).kind in "OSUmM" if isinstance(leaf, np.ndarray) else False
    else:
        by_identity = type(leaf).__hash__ is object.__hash__ and hasattr(leaf, "__dict__")
        opaque = not callable(leaf) and (by_identity or not isinstance(leaf, Hashable))
    if opaque:
        raise TypeError(
            f"`args` holds a {type(leaf).__name__}, whose numbers JAX cannot see. Use numeric "
            "arrays, in a tuple, dict, NamedTuple or Equinox module."
        )


class _ByIdentity:
    """Lets a callable without a hash, such as a plain dataclass, be part of a compiled run."""

    def __init__(self, function: Any) -> None:
        self.__wrapped__ = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)


def _hashable(leaf: Any) -> Any:
    # Each wrapper is new, so an object that may have changed is always compiled again.
    return _ByIdentity(leaf) if callable(leaf) and not isinstance(leaf, Hashable) else leaf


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
