"""What can be proved about `observe` from its jaxpr. Nothing here rests on trial values."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, PyTree

from ...algebra.sparsity import dependence_of
from ...backend.jaxprs.interpreter import AnyJaxpr, opened, recogniser
from ...backend.jaxprs.primitives import (
    ALL_ELEMENTWISE,
    CUSTOM_RULES,
    INDEXING,
    JIT,
    PRODUCT,
    RESHAPING,
    only,
)
from ...backend.jaxprs.staging import aval_of, equations_in
from ...model.state import Structure
from .endpoint import NormalForm

# The rows on which `observe` is called when the filter needs one time alone.
FEW_ROWS = 3
VARYING_SPREAD = "the spread of the data depends on the state"
_is_elementwise = recogniser(ALL_ELEMENTWISE)
_is_call = recogniser(JIT, only(CUSTOM_RULES, "custom_jvp_call"))
_is_shaping = recogniser(
    only(
        RESHAPING,
        "broadcast_in_dim concatenate reshape slice split squeeze stack transpose unstack",
    ),
    only(INDEXING, "gather"),
    PRODUCT,
    {"reduce_max reduce_min reduce_sum": "axes"},
)


def sources_of(
    function: Callable[[PyTree], Array], structure: Structure, rows: tuple[int, ...]
) -> list[list[tuple[int, int]]] | None:
    """For each of a function's values, the (time, component) pairs of the path that it reads."""

    def flat(states: Array) -> Array:
        return jnp.ravel(function(structure.unflatten(states.reshape(*rows, -1))))

    found = dependence_of(flat, jnp.zeros(math.prod(rows) * structure.size, structure.dtype))
    if found is None:
        return None
    return [[divmod(place, structure.size) for place in row] for row in found]


def filter_obstacle(
    form_at: Callable[[PyTree], NormalForm | None], structure: Structure, shape: tuple[int, ...]
) -> str | None:
    """Why a filter cannot take data of this `shape` one time after another, or None if it can."""
    times, columns = shape
    if form_at(structure.unflatten(jnp.zeros((times, structure.size), structure.dtype))) is None:
        return "the data are not normal, even after a transform"
    found = sources_of(lambda y: jnp.stack(form_at(y)), structure, (times,))  # type: ignore[arg-type]
    residuals = enumerate((found or [])[: times * columns])
    if found is None or any(time != i // columns for i, row in residuals for time, _ in row):
        return "`observe` combines the states at different times"
    return VARYING_SPREAD if any(found[times * columns :]) else None


def treats_rows_alike(trace: Callable[[int], AnyJaxpr], times: int) -> bool:
    """Whether a few rows get the very same operations as all do, with nothing tied to a position.

    `trace(rows)` gives the jaxpr for that many.
    """
    if times <= FEW_ROWS:
        return False
    try:
        few, every = opened(trace(FEW_ROWS)), opened(trace(times))
    except (TypeError, ValueError, IndexError):
        return False
    equations = [list(equations_in(x[0])) for x in (few, every)]
    if len(equations[0]) != len(equations[1]) or not _are_equal(few[1], every[1]):
        return False
    return all(_are_alike(a, b, times) for a, b in zip(*equations, strict=True))


def _are_alike(few: JaxprEqn, every: JaxprEqn, times: int) -> bool:
    name = few.primitive.name
    if few.primitive is not every.primitive or len(few.invars) != len(every.invars):
        return False
    known = ([x.val for x in e.invars if isinstance(x, Literal)] for e in (few, every))
    inner = ([c for x in e.params.values() for c in getattr(x, "consts", ())] for e in (few, every))
    inputs, outputs = _growth(few.invars, every.invars), _growth(few.outvars, every.outvars)
    if not (_are_equal(*known) and _are_equal(*inner)):
        return False
    if not (inputs or outputs) or _is_elementwise(few):
        return _is_call(few) or str(few.params) == str(every.params)
    has_source = bool(inputs) or name in ("broadcast_in_dim", "jit")
    return (_is_shaping(few) or _is_call(few)) and has_source and outputs == {(FEW_ROWS, times)}


def _growth(few: list, every: list) -> set[tuple[int, int]]:
    """The pairs of lengths of the axes that differ between two traces of the same values."""
    shapes = ((aval_of(a).shape, aval_of(b).shape) for a, b in zip(few, every, strict=False))
    return {pair for a, b in shapes for pair in zip(a, b, strict=False) if pair[0] != pair[1]}


def _are_equal(first: list[Array], second: list[Array]) -> bool:
    def is_same(a: Array, b: Array) -> bool:
        is_known = not isinstance(a, jax.core.Tracer) and not isinstance(b, jax.core.Tracer)
        return a is b or (is_known and np.array_equal(a, b, equal_nan=True))

    return len(first) == len(second) and all(map(is_same, first, second))
