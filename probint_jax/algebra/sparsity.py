"""Which components each entry of a field depends on, read from the jaxpr of its derivative.

An entry that happens to be zero at some state proves nothing, so no trial value is ever used. Only
constants that are compiled into the field count as zeros. An operation that is not understood
makes all of its outputs depend on all of its inputs, which costs speed and nothing else.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.jaxprs.interpreter import Rules, bind, body_of, interpret, recogniser
from ..backend.jaxprs.moves import MOVES
from ..backend.jaxprs.primitives import (
    ALL_ELEMENTWISE,
    CALLS,
    COND,
    CONVOLUTION,
    CUSTOM_RULES,
    INDEXING,
    PRODUCT,
    RESHAPING,
    SCATTER_ADD,
    only,
)
from ..backend.jaxprs.staging import aval_of, stage

# For each row of the Jacobian, the columns in which it can be other than zero.
Pattern: TypeAlias = tuple[frozenset[int], ...]

# Past these sizes the search would take longer than a sparse matrix could save.
LARGEST_STATE = 200_000
LARGEST_ARRAY = 2**21
LARGEST_PROBED = 2**24
MAX_TRACKED = 256

_NOTHING: frozenset[int] = frozenset()
_EVERYTHING = frozenset({-1})
_is_call = recogniser(CALLS, only(CUSTOM_RULES, "custom_jvp_call"))
# A rule gives the sources of an operation's outputs, or None if it does not understand it.
_RULES = Rules[Callable[..., list[np.ndarray] | None]]()


class _Value(NamedTuple):
    """An array in the jaxpr.

    Attributes:
        sources: For each entry, the set of columns that it depends on. None if all are empty.
        constant: Computes the array, if it is made of constants alone.
    """

    sources: np.ndarray | None = None
    constant: Callable[[], Array] | None = None


def pattern_of(function: Callable[[Array], Array], x: Array) -> Pattern | None:
    """The pattern of the Jacobian of `function`, or None if it is dense or cannot be found."""
    return _last_inputs_in(lambda x, change: jax.jvp(function, (x,), (change,))[1], x, x)


def dependence_of(function: Callable[[Array], Array], x: Array) -> Pattern | None:
    """The entries of `x` on which each value of `function` depends, or None if dense or unknown.

    Unlike the Jacobian's pattern, this counts dependence through comparisons.
    """
    return _last_inputs_in(lambda _, x: function(x), x, x)


def _last_inputs_in(
    function: Callable[[Array, Array], Array], first: Array, x: Array
) -> Pattern | None:
    if len(x) > LARGEST_STATE:
        return None
    jaxpr, constants, _ = stage(function, first, x)
    columns = _sets([frozenset({column}) for column in range(len(x))])
    inputs = [*map(_closed_over, constants), _Value(), _Value(columns)]
    (image,) = interpret(jaxpr, inputs, _outputs, _closed_over)
    rows = _sources(image, aval_of(jaxpr.outvars[0]).shape)
    if sum(len(x) if row is _EVERYTHING else len(row) for row in rows) > LARGEST_ARRAY:
        return None
    everything = frozenset(range(len(x)))
    return tuple(everything if row is _EVERYTHING else row for row in rows)


def _closed_over(constant: Array) -> _Value:
    return _Value() if isinstance(constant, jax.core.Tracer) else _Value(constant=lambda: constant)


def _outputs(equation: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    if _is_call(equation):
        return interpret(body_of(equation), inputs, _outputs, _closed_over)

    def run(*arrays: Array) -> list[Array]:
        return bind(equation, arrays)

    shapes = [aval_of(x).shape for x in equation.outvars]
    if all(x.sources is None for x in inputs):
        return _constants(run, inputs, len(shapes), is_pure=not equation.effects)
    with jax.core.eval_context():
        is_small = all(math.prod(shape) <= LARGEST_ARRAY for shape in shapes)
        found = _through(equation, inputs) if is_small else None
    if found is None:
        every = functools.reduce(
            _union, (x for value in inputs for x in _distinct(value)), _NOTHING
        )
        found = [np.broadcast_to(_sets([every])[0, ...], shape) for shape in shapes]
    return list(map(_Value, found))


def _constants(
    run: Callable[..., list[Array]], inputs: list[_Value], count: int, is_pure: bool
) -> list[_Value]:
    known = [x.constant for x in inputs if x.constant]
    if len(known) < len(inputs) or not is_pure:
        return [_Value()] * count
    outputs = functools.cache(lambda: run(*(compute() for compute in known)))
    return [_Value(constant=lambda i=i: outputs()[i]) for i in range(count)]  # type: ignore[misc]


def _through(equation: core.JaxprEqn, inputs: list[_Value]) -> list[np.ndarray] | None:
    rule, kinds = _RULES.of(equation), list(map(aval_of, equation.invars))
    if rule is None or any(kind.size > LARGEST_ARRAY for kind in kinds):
        return None
    return rule(
        equation, inputs, [_sources(x, k.shape) for x, k in zip(inputs, kinds, strict=True)]
    )


def _has_known_indices(equation: core.JaxprEqn, inputs: list[_Value]) -> bool:
    pairs = zip(map(aval_of, equation.invars), inputs, strict=True)
    return all(x.constant for kind, x in pairs if jnp.issubdtype(kind.dtype, np.integer))


@_RULES.add("reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum", "axes")
def _reduced(
    equation: core.JaxprEqn, _: list[_Value], sources: list[np.ndarray]
) -> list[np.ndarray]:
    total = sources[0]
    for axis in sorted(equation.params["axes"], reverse=True):
        total = np.asarray(_unions.reduce(total, axis, initial=_NOTHING), object)
    return [total]


@_RULES.add(COND)
def _branched(
    equation: core.JaxprEqn, inputs: list[_Value], sources: list[np.ndarray]
) -> list[np.ndarray]:
    sides = [interpret(x, inputs[1:], _outputs, _closed_over) for x in equation.params["branches"]]
    return [
        np.asarray(
            functools.reduce(_unions, [sources[0], *(_sources(x, k.shape) for x in xs)]), "O"
        )
        for k, *xs in zip(map(aval_of, equation.outvars), *sides, strict=True)
    ]


@_RULES.add(RESHAPING)
def _moved(equation: core.JaxprEqn, _: list[_Value], sources: list[np.ndarray]) -> list[np.ndarray]:
    return MOVES[equation.primitive.name](*sources, **equation.params)


def _is_plain_rearrangement(equation: core.JaxprEqn) -> bool:
    """Whether each entry of the output is a copy of one definite entry, numbered exactly."""
    kind = aval_of(equation.outvars[0])
    is_definite = equation.primitive.name != "scatter" or equation.params["unique_indices"]
    return is_definite and jnp.issubdtype(kind.dtype, np.floating) and kind.dtype.itemsize >= 4


@_RULES.add("bitcast_convert_type", "new_dtype")
def _reinterpreted(
    equation: core.JaxprEqn, _: list[_Value], sources: list[np.ndarray]
) -> list[np.ndarray] | None:
    return sources if sources[0].shape == aval_of(equation.outvars[0]).shape else None


@_RULES.add({"polynomial": "unroll", "igamma igammac regularized_incomplete_beta": ""})
@_RULES.add("cos exp exp2 expm1 log log1p logistic rsqrt sin sqrt tanh", "accuracy")
@_RULES.add(ALL_ELEMENTWISE)
def _elementwise(
    equation: core.JaxprEqn, inputs: list[_Value], sources: list[np.ndarray]
) -> list[np.ndarray]:
    shape = aval_of(equation.outvars[0]).shape
    moving = [array for array, x in zip(sources, inputs, strict=True) if x.sources is not None]
    found = np.broadcast_to(np.array(functools.reduce(_unions, moving), "O"), shape)
    for x, atom in zip(inputs, equation.invars, strict=True):
        if equation.primitive.name == "mul" and x.constant and aval_of(atom).shape:
            found = np.where(np.asarray(x.constant()) == 0, _sets([_NOTHING])[0, ...], found)
    return [found]


@_RULES.add({**INDEXING, "tile": "reps"})
def _rearranged(
    equation: core.JaxprEqn, inputs: list[_Value], sources: list[np.ndarray]
) -> list[np.ndarray] | None:
    """The sources of an indexing operation's outputs, if its indices are known.

    It numbers the entries from 1, and sees where the operation puts each number.
    """
    if not (_has_known_indices(equation, inputs) and _is_plain_rearrangement(equation)):
        return None
    # What fills in for an index out of bounds must not pass for an entry's number.
    if equation.params.get("fill_value") is not None:
        equation = equation.replace(params={**equation.params, "fill_value": 0})
    table, arrays, kinds = [_NOTHING], [], map(aval_of, equation.invars)
    for x, array, kind in zip(inputs, sources, kinds, strict=True):
        if x.constant and jnp.issubdtype(kind.dtype, np.integer):
            arrays.append(x.constant())
        else:
            arrays.append(jnp.asarray(_numbered(kind.shape, len(table)), kind.dtype))
            table.extend(array.flat)
    return [_sets(table)[np.nan_to_num(x).astype(int), ...] for x in bind(equation, arrays)]


@_RULES.add(SCATTER_ADD)
def _scattered(
    equation: core.JaxprEqn, inputs: list[_Value], sources: list[np.ndarray]
) -> list[np.ndarray] | None:
    """The sources of an indexed addition's output, if its indices are known.

    The transpose of that addition fetches, for each term, the number of its place.
    """
    base, _, terms = (jnp.zeros(kind.shape, kind.dtype) for kind in map(aval_of, equation.invars))
    if not (inputs[1].constant and jnp.issubdtype(base.dtype, np.floating)):
        return None
    indices, numbers = inputs[1].constant(), jnp.asarray(_numbered(base.shape, 1), base.dtype)
    (places,) = jax.vjp(lambda terms: bind(equation, [base, indices, terms])[0], terms)[1](numbers)
    found = _sets([_NOTHING, *sources[0].flat])
    _unions.at(found, np.asarray(places).astype(int).ravel(), sources[2].ravel())
    return [found[1:].reshape(base.shape)]


@_RULES.add({**PRODUCT, **CONVOLUTION, "cumsum": "axis reverse"})
def _summed(
    equation: core.JaxprEqn,
    inputs: list[_Value],
    sources: list[np.ndarray],
) -> list[np.ndarray] | None:
    """The sources of a product, a convolution or a running sum, by probing with unit vectors.

    With 1 for each coefficient that may be other than zero, no term of a sum can cancel.
    """
    moving, *others = (i for i, x in enumerate(inputs) if x.sources is not None)
    kinds, result = list(map(aval_of, equation.invars)), aval_of(equation.outvars[0])
    if others:
        return _multiplied(equation, sources) if equation.primitive.name in PRODUCT else None
    if not _has_known_indices(equation, inputs):
        return None
    if kinds[moving].size * max(result.size, kinds[moving].size) > LARGEST_PROBED:
        return None
    arrays = [
        jnp.asarray(
            np.asarray(x.constant()) != 0 if x.constant else np.ones(kind.shape), kind.dtype
        )
        for x, kind in zip(inputs, kinds, strict=True)
    ]

    def image(unit: Array) -> Array:
        unit = unit.reshape(kinds[moving].shape)
        return bind(equation, [*arrays[:moving], unit, *arrays[moving + 1 :]])[0]

    units = jnp.eye(kinds[moving].size, dtype=kinds[moving].dtype)
    touches = np.asarray(jax.vmap(image)(units)).reshape(len(units), -1).T != 0
    terms = sources[moving].ravel()
    found = [functools.reduce(_union, terms[row], _NOTHING) for row in touches]
    return [_sets(found).reshape(result.shape)]


def _multiplied(equation: core.JaxprEqn, sources: list[np.ndarray]) -> list[np.ndarray]:
    """The sources of a matrix product whose two factors both vary.

    Each entry depends on the whole of its row and of its column.
    """
    sums, batches = equation.params["dimension_numbers"]
    sides = []
    for array, summed, batch in zip(sources, sums, batches, strict=True):
        free = [i for i in range(array.ndim) if i not in (*summed, *batch)]
        sizes = [math.prod(array.shape[i] for i in axes) for axes in (batch, free, summed)]
        ordered = array.transpose(*batch, *free, *summed).reshape(sizes)
        sides.append(_unions.reduce(ordered, 2, initial=_NOTHING))
    found = _unions(sides[0][:, :, None], sides[1][:, None])
    return [found.reshape(aval_of(equation.outvars[0]).shape)]


def _numbered(shape: tuple[int, ...], first: int) -> np.ndarray:
    return first + np.arange(math.prod(shape)).reshape(shape)


def _sets(entries: Sequence[frozenset[int]]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries))


def _sources(value: _Value, shape: tuple[int, ...]) -> np.ndarray:
    empty = np.broadcast_to(_sets([_NOTHING])[0, ...], shape)
    return empty if value.sources is None else value.sources


def _distinct(value: _Value) -> set[frozenset[int]]:
    if value.sources is None:
        return set()
    return {_EVERYTHING} if value.sources.size > LARGEST_ARRAY else set(value.sources.flat)


def _union(first: frozenset[int], second: frozenset[int]) -> frozenset[int]:
    if first is _EVERYTHING or second is _EVERYTHING:
        return _EVERYTHING
    both = first | second if first and second else first or second
    return _EVERYTHING if len(both) > MAX_TRACKED else both


_unions: np.ufunc = np.frompyfunc(_union, 2, 1)  # type: ignore[assignment]
