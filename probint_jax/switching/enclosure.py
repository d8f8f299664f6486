"""Bounds on functions of the time and the state, and on their slopes, along a polynomial path.

Whatever is linear in the time and the state is itself a polynomial along the path, and is found
exactly. So `y[0] - y[1]` has tight bounds even where both move together. Interval arithmetic takes
over from there.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend import Scalar, Vector, select, tangent_only
from ..backend.jaxprs.interpreter import bind, inputs_read, interpret, pruned
from ..backend.jaxprs.loops import is_loop, rerun
from ..backend.jaxprs.staging import aval_of
from .affine import split_affine
from .inlining import FOR_SLOPES, inlined
from .intervals import RULES, Interval, enclosed, point

# For each of some equal parts of a path, its coefficients for rising powers of the share.
Polynomials = Sequence[Sequence[Array]]


class Bounds(NamedTuple):
    """Bounds on each entry of some functions, and on their slopes in the share of the path.

    Attributes:
        is_crude: Which entries are computed by an operation that has no rule for intervals.
    """

    values: Interval
    slopes: Interval
    is_crude: np.ndarray | Array

    def lowered(self, levels: Array | float) -> "Bounds":
        """The bounds of the functions less some `levels`."""
        return self._replace(values=Interval(self.values.low - levels, self.values.high - levels))


class Enclosure:
    """Bounds a function and its slope over windows of a piecewise polynomial path.

    `function(t, y)` gives a list of vectors. The path takes the time `length` from `start`.
    """

    def __init__(
        self,
        function: Callable[[Scalar, Vector], Sequence[Vector]],
        start: Scalar,
        length: Scalar,
        path: Polynomials,
    ) -> None:
        jaxpr, self._constants = inlined(FOR_SLOPES, function, start, path[0][0])
        linear, self._rest = split_affine(jaxpr, len(self._constants))
        state = id(linear.invars[-1])
        reads_state = [state in inputs_read(pruned(linear, [x])) for x in linear.outvars]
        zero = jnp.zeros_like(start)

        # Those that are linear in the time alone are lines. Each kind is bounded as one vector.
        kinds = list(map(aval_of, linear.outvars))
        self._groups = [
            (is_curved, own, [kinds[i] for i in own])
            for is_curved in (False, True)
            if (own := [i for i, x in enumerate(reads_state) if x == is_curved])
        ]

        def grouped(t: Scalar, y: Vector) -> list[Vector]:
            found = interpret(linear, [*self._constants, t, y], bind)
            return [jnp.concatenate([jnp.ravel(found[i]) for i in x[1]]) for x in self._groups]

        def along(terms: Sequence[Vector]) -> list[Sequence[Array]]:
            first, change = jax.linearize(grouped, start, terms[0])
            times = jnp.stack([length, *[zero] * (len(terms) - 2)])
            rest = jax.vmap(change)(times, jnp.stack(terms[1:]))
            return [
                [x, *jnp.unstack(others if is_curved else others[:1])]
                for x, others, (is_curved, *_) in zip(first, rest, self._groups, strict=True)
            ]

        self._parts = list(map(along, path))

    @property
    def pieces(self) -> int:
        return len(self._parts)

    def between(self, low: Scalar, high: Scalar) -> Bounds:
        """The bounds from one share of the path to another, which must lie in the same piece."""
        own = self._parts[0]
        for index, part in enumerate(self._parts[1:], 1):
            own = select(low >= index / len(self._parts), part, own)
        boxes = [_polynomial_bounds(x, low, high - low) for x in own]
        values, slopes = (self._ungrouped([x[i] for x in boxes]) for i in (0, 1))
        jaxpr, constants = self._with_slopes
        found = enclosed(jaxpr, [*map(point, constants), *values, *slopes])
        values, slopes = found[: len(found) // 2], found[len(found) // 2 :]
        is_crude = [np.full(x.low.shape, x.is_crude) for x in values]
        return Bounds(_joined(values), _joined(slopes), np.concatenate(is_crude))

    def _ungrouped(self, boxes: Sequence[Interval]) -> list[Interval]:
        found = {}
        for box, (_, places, kinds) in zip(boxes, self._groups, strict=True):
            lows, highs = (lax.split(x, [kind.size for kind in kinds]) for x in box[:2])
            for place, kind, *ends in zip(places, kinds, lows, highs, strict=True):
                low, high = (x.reshape(kind.shape).astype(kind.dtype) for x in ends)
                found[place] = Interval(low, high)
        return [found[place] for place in sorted(found)]

    @functools.cached_property
    def _with_slopes(self) -> tuple[core.Jaxpr, list[Array]]:
        def rest(*linear: Array) -> list[Array]:
            return interpret(self._rest, [*self._constants, *linear], _with_plain_slope)

        example = tuple(map(aval_of, self._rest.invars[len(self._constants) :]))
        return inlined(FOR_SLOPES, functools.partial(jax.jvp, rest), example, example)


def _joined(intervals: Sequence[Interval]) -> Interval:
    lows, highs, _ = zip(*intervals, strict=True)
    return Interval(jnp.concatenate(lows), jnp.concatenate(highs))


def _polynomial_bounds(
    terms: Sequence[Float[Array, "..."]], start: Scalar, width: Scalar
) -> tuple[Interval, Interval]:
    """Bounds on a polynomial and its slope over a window, by Horner's rule about its `start`."""
    terms = list(terms)
    for done, index in itertools.combinations(range(len(terms)), 2):
        index = len(terms) - 1 - (index - done)
        terms[index] = terms[index] + terms[index + 1] * start.astype(terms[0].dtype)

    def horner(terms: Sequence[Array]) -> Interval:
        low = high = terms[-1]
        for term in reversed(terms[:-1]):
            low = term + jnp.minimum(low, 0) * width.astype(term.dtype)
            high = term + jnp.maximum(high, 0) * width.astype(term.dtype)
        return Interval(low, high)

    return horner(terms), horner([x * power for power, x in enumerate(terms) if power])


def _with_plain_slope(equation: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    """Applies an equation in a form whose derivative suits interval arithmetic.

    JAX's slope of a maximum tests for equality, which intervals can seldom decide.
    """
    name, kind = equation.primitive.name, aval_of(equation.outvars[0])
    if name in ("max", "min") and not equation.params and jnp.issubdtype(kind.dtype, np.floating):
        a, b = (jnp.broadcast_to(x, kind.shape).astype(kind.dtype) for x in inputs)
        return [_maximum(a, b) if name == "max" else -_maximum(-a, -b)]
    if is_loop(equation):
        return rerun(equation, inputs, lambda f, x, _: (interpret(f, x, _with_plain_slope), _))[0]  # type: ignore
    if RULES.of(equation) or not any(map(_is_real, inputs)):
        return bind(equation, inputs)
    # It may have no derivative. Its values will have no bounds, and so neither will this slope.
    change = sum(jnp.sum(tangent_only(x)) for x in inputs if _is_real(x))
    outputs = bind(equation, lax.stop_gradient(inputs))
    return [x + x * jnp.asarray(change, x.dtype) if _is_real(x) else x for x in outputs]


def _is_real(x: Array) -> bool:
    return bool(jnp.issubdtype(jax.typeof(x).dtype, np.floating))


@jax.custom_jvp
def _maximum(a: Array, b: Array) -> Array:
    return lax.max(a, b)


@_maximum.defjvp
def _maximum_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return lax.max(*primals), lax.select(lax.ge(*primals), *tangents)
