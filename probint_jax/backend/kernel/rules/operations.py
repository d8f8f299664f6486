"""The rules for elementwise operations, fixed moves, reductions and matrix products."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from ...jaxprs.moves import MOVES
from ...jaxprs.primitives import PRODUCT, RESHAPING
from ..arrays import Array, Shape, is_constant, is_varying, objects, size_of
from ..blocks import RULES, Operation
from ..emitter import Emitter
from ..ir import UnsupportedError, Value
from ..native import has_wide_vectors
from ..scalars import COMPLEX, REAL, folded

_PARAMETERS = {
    "bitcast_convert_type": "new_dtype",
    "conj": "input_dtype",
    "convert_element_type": "new_dtype weak_type",
    "integer_pow": "y",
    "reduce_precision": "exponent_bits mantissa_bits",
    "round": "rounding_method",
}
_COMBINERS = {f"reduce_{x}": x for x in ("and", "max", "min", "or")}
_COMBINERS |= {"reduce_prod": "mul", "reduce_sum": "add"}
# So many sums are carried through a loop at once, since each addition must wait for the last. A CPU
# with wide vectors has the registers for twice as many.
ACCUMULATORS = 4
# From this many multiplications for each lane on, a library's matrix product is the faster.
MAX_PRODUCT = 2**15


@RULES.add({name: _PARAMETERS.get(name, "accuracy") for name in REAL | COMPLEX})
def _elementwise(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    name, (kind,) = operation.name, operation.kinds
    if not kind.size:
        return [np.zeros(kind.shape, kind.dtype)]
    own = {x: operation.parameters[x] for x in _PARAMETERS.get(name, "").split()}
    if name == "convert_element_type" and operation.equation.invars[0].aval.dtype == kind.dtype:  # type: ignore[attr-defined]
        return xs
    if isinstance(operation.parameters.get("accuracy"), lax.Tolerance):
        raise UnsupportedError("a function with a tolerance of its own")
    if name == "bitcast_convert_type" and xs[0].shape != kind.shape:
        raise UnsupportedError("a bitcast to another width")
    if all(is_constant(x) and x.dtype.kind != "c" for x in xs) and kind.dtype.kind != "c":  # type: ignore[union-attr]
        # One entry stands for all of an array that only repeats it.
        found = folded(name, *(x if any(x.strides) else x.flat[:1] for x in xs), **own)  # type: ignore[union-attr]
        if found is not None:
            found = np.asarray(found, kind.dtype)
            return [np.broadcast_to(found.reshape(()) if found.size == 1 else found, kind.shape)]
    apply = functools.partial(emitter.code.apply, name, **own)
    return [emitter.elementwise(apply, xs, kind.shape, kind.dtype)]


@RULES.add({**RESHAPING, "tile": "reps"})
def _move(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    name, parameters, kind = operation.name, operation.parameters, operation.kinds[0]
    keeps_order = name in ("broadcast_in_dim", "squeeze") or (
        name == "reshape" and parameters["dimensions"] is None
    )
    if keeps_order and size_of(xs[0]) == kind.size:
        return [emitter.reshaped(xs[0], kind.shape)]
    return emitter.moved(functools.partial(MOVES[name], **parameters), xs)


@RULES.add("iota", "dtype shape dimension")
def _iota(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    (kind,), axis = operation.kinds, operation.parameters["dimension"]
    line = np.arange(kind.shape[axis]).astype(kind.dtype)
    return [np.broadcast_to(line.reshape(-1, *[1] * (kind.ndim - axis - 1)), kind.shape)]


@RULES.add("empty empty2", "dtype shape memory_space")
def _empty(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    (kind,) = operation.kinds
    emitter.undefined.append(found := np.broadcast_to(np.zeros((), kind.dtype), kind.shape))
    return [found]


def offsets(shape: Shape, axes: Sequence[int], lengths: Shape | None = None) -> np.ndarray:
    """The flat positions, in an array of this `shape`, of a box from its first entry on.

    The box has the `axes` in this order, with the array's lengths or with these.
    """
    found = np.zeros((), np.int64)
    for axis in axes:
        found = np.add.outer(
            found, np.arange((lengths or shape)[axis]) * math.prod(shape[axis + 1 :])
        )
    return found


class _Factor(NamedTuple):
    """An operand of a contraction: term k of result i reads it at `outer[i] + inner[k]`."""

    array: Array
    outer: np.ndarray
    inner: np.ndarray


@RULES.add(" ".join(_COMBINERS), "axes")
def _reduction(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    (x,), axes = xs, operation.parameters["axes"]
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    factor = _Factor(x, offsets(x.shape, kept).ravel(), offsets(x.shape, axes).ravel())
    return [_contracted(emitter, operation, [factor], _COMBINERS[operation.name])]


@RULES.add(PRODUCT)
def _product(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    (summed, paired) = operation.parameters["dimension_numbers"]
    (kind,) = operation.kinds
    factors = []
    if not isinstance(operation.parameters["precision"], tuple | type(None)):
        raise UnsupportedError("a matrix product with an algorithm of its own")
    for side, x in enumerate(xs):
        free = [i for i in range(len(x.shape)) if i not in (*summed[side], *paired[side])]
        outer = np.add.outer(offsets(x.shape, paired[side]).ravel(), offsets(x.shape, free).ravel())
        factors.append(
            _Factor(x, np.expand_dims(outer, 2 - side), offsets(x.shape, summed[side]).ravel())
        )
    if kind.size * len(factors[0].inner) > MAX_PRODUCT * emitter.code.lanes:
        raise UnsupportedError("a large matrix product")
    outers = np.broadcast_arrays(*(x.outer for x in factors))
    factors = [x._replace(outer=outer.ravel()) for x, outer in zip(factors, outers, strict=True)]
    return [_contracted(emitter, operation, factors, "add")]


def _contracted(
    emitter: Emitter, operation: Operation, factors: list[_Factor], combiner: str
) -> Array:
    """For each result, the products of the factors' entries, combined over all terms."""
    code, (kind,), terms = emitter.code, operation.kinds, len(factors[0].inner)
    combine = functools.partial(code.apply, combiner)

    def term(*xs: Value) -> Value:
        multiply = functools.partial(code.apply, "mul")
        return functools.reduce(multiply, (code.convert(x, kind.dtype) for x in xs))

    if not terms or not kind.size:
        return np.full(kind.shape, _identity(combiner, kind.dtype), kind.dtype)
    if terms == 1:
        picked = (
            emitter.moved(lambda x, f=f: [x.ravel()[f.outer].reshape(kind.shape)], [f.array])
            for f in factors
        )  # type: ignore[misc]
        return emitter.elementwise(term, [x for (x,) in picked], kind.shape, kind.dtype)
    if kind.size * terms <= emitter.limit:
        columns = (
            emitter.entries(x.array).ravel()[np.add.outer(x.outer, x.inner)] for x in factors
        )
        rows = (list(map(term, *row)) for row in zip(*columns, strict=True))
        return objects((_in_chains(combine, row) for row in rows), kind.shape)

    wide = any(is_varying(x.array) for x in factors)
    accumulators = ACCUMULATORS * (1 + (code.module.is_for_cpu and has_wide_vectors()))
    cursors = [emitter.cursor(x.array) for x in factors]
    inners = [emitter.lookup(x.inner) for x in factors]
    outers = [emitter.lookup(x.outer) for x in factors]
    found = emitter.empty(kind.shape, kind.dtype, wide)

    def results(first: Value, count: int) -> None:
        """Computes `count` neighbouring results, in chains that fill the accumulators."""
        rows = [
            [x.at(outer(first + i)) for x, outer in zip(cursors, outers, strict=True)]
            for i in range(count)
        ]
        chains = min(accumulators // count, terms)

        def products(k: Value, number: int) -> list[Value]:
            places = [[inner(k + j) for inner in inners] for j in range(number)]
            return [
                term(*(x.load(i) for x, i in zip(row, own, strict=True)))
                for own in places
                for row in rows
            ]

        def more(i: Value, *totals: Value) -> list[Value]:
            return list(map(combine, totals, products((i + 1) * chains, chains)))

        totals = code.repeat(
            terms // chains - 1, more, products(np.int64(0), chains), [wide] * count * chains
        )
        totals += products(np.int64(terms - terms % chains), terms % chains)
        for i in range(count):
            emitter.cursor(found).store(first + i, functools.reduce(combine, totals[i::count]))

    whole, rest = divmod(kind.size, accumulators)
    code.repeat(whole, lambda i: results(i * accumulators, accumulators))
    if rest:
        results(np.int64(kind.size - rest), rest)
    return found


def _in_chains(combine: Callable[[Value, Value], Value], xs: list[Value]) -> Value:
    chains = 1 + len(xs) // 6 if len(xs) < 6 * ACCUMULATORS else ACCUMULATORS
    return functools.reduce(
        combine, [functools.reduce(combine, xs[i::chains]) for i in range(chains)]
    )


def _identity(combiner: str, dtype: np.dtype) -> float:
    if combiner not in ("and", "max", "min") or dtype.kind == "b":
        return combiner in ("and", "min", "mul")
    if dtype.kind == "f":
        return -np.inf if combiner == "max" else np.inf
    return {"and": ~dtype.type(0), "max": np.iinfo(dtype).min, "min": np.iinfo(dtype).max}[combiner]
