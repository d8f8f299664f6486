"""Interval arithmetic on a jaxpr: bounds on a function's values over a box of inputs.

The bounds hold to rounding, wherever the function has a value. A bound that is NaN is unknown. An
operation without a rule has no bounds, and whatever is computed from it is marked as crude.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.jaxprs.interpreter import AnyJaxpr, Rules, bind, interpret
from ..backend.jaxprs.loops import Lifted, is_loop, rerun
from ..backend.jaxprs.primitives import CONVOLUTION, MOVING, PRODUCT, REDUCTIONS, SCATTER_ADD
from ..backend.jaxprs.staging import aval_of
from .operations import DOMAINS


class Interval(NamedTuple):
    """Bounds on each entry of an array. For flags, False is the lower value."""

    low: Array
    high: Array
    is_crude: bool = False

    @property
    def is_point(self) -> bool:
        """Whether the interval is known at trace time to be a single value."""
        return self.low is self.high

    @property
    def least_size(self) -> Array:
        return jnp.maximum(jnp.maximum(self.low, -self.high), 0)

    @property
    def greatest_size(self) -> Array:
        return jnp.maximum(-self.low, self.high)


def point(x: Array) -> Interval:
    """The interval that holds `x` alone."""
    return Interval(x, x)


def enclosed(jaxpr: AnyJaxpr, inputs: Sequence[Interval]) -> list[Interval]:
    """Bounds on the outputs of a jaxpr whose calls have been inlined."""
    return interpret(jaxpr, inputs, applied, point)


def applied(equation: core.JaxprEqn, inputs: list[Interval]) -> list[Interval]:
    """Bounds on the outputs of one equation."""
    if all(x.is_point for x in inputs):
        return list(map(point, bind(equation, [x.low for x in inputs])))
    moving = [atom for atom, x in zip(equation.invars, inputs, strict=True) if not x.is_point]
    found: _Bounds = None
    if is_loop(equation):
        found = _through_loop(equation, inputs)
    elif all(_is_ordered(aval_of(x).dtype) for x in (*moving, *equation.outvars)):
        found = (rule := RULES.of(equation)) and rule(equation, *inputs)
    if found is None:
        return [_unbounded(x) for x in equation.outvars]
    is_crude = any(x.is_crude for x in inputs)
    found = [found] if isinstance(found, Interval) else found
    return [x._replace(is_crude=x.is_crude or is_crude) for x in found]


def _through_loop(loop: core.JaxprEqn, inputs: list[Interval]) -> list[Interval] | None:
    crude: list[bool] = []

    def lifted(x: Interval) -> Lifted:
        crude.append(x.is_crude)
        return x.low if x.is_point else (x.low, x.high)

    def lowered(x: Lifted) -> Interval:
        return Interval(*x) if isinstance(x, tuple) else point(x)  # type: ignore[arg-type]

    def run(jaxpr: AnyJaxpr, inputs: list[Lifted], _: None) -> tuple[list[Lifted], None]:
        return list(map(lifted, enclosed(jaxpr, list(map(lowered, inputs))))), None

    found = rerun(loop, list(map(lifted, inputs)), run)
    return found and [lowered(x)._replace(is_crude=any(crude)) for x in found[0]]


def _is_ordered(dtype: np.dtype) -> bool:
    """Whether values of this dtype can be bounded: flags and real floats.

    Integers wrap around, and complex numbers have no order.
    """
    return jnp.issubdtype(dtype, np.bool_) or jnp.issubdtype(dtype, np.floating)


def _unbounded(variable: core.Var) -> Interval:
    shape, dtype = aval_of(variable).shape, aval_of(variable).dtype
    ends = (-np.inf, np.inf) if jnp.issubdtype(dtype, np.floating) else (0, 1)
    low, high = (jnp.full(shape, x, dtype if isinstance(dtype, np.dtype) else bool) for x in ends)
    return Interval(low, high, is_crude=True)


_Bounds: TypeAlias = Interval | list[Interval] | None
RULES = Rules[Callable[..., _Bounds]]()


def _hull(*values: Array) -> Interval:
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _ends(x: Interval) -> list[Array]:
    return [x.low] if x.is_point else [x.low, x.high]


def _only_where(is_bounded: Array, x: Interval) -> Interval:
    return Interval(jnp.where(is_bounded, x.low, -np.inf), jnp.where(is_bounded, x.high, np.inf))


@RULES.add("add add_any and asinh atan copy erf max min or sinh")
@RULES.add("cbrt exp exp2 expm1 logistic tanh", "accuracy")
@RULES.add({**MOVING, **REDUCTIONS, **SCATTER_ADD, "cummax cummin cumsum": "axis reverse"})
def _rising(equation: core.JaxprEqn, *inputs: Interval) -> list[Interval]:
    """Bounds an operation none of whose outputs falls when an input rises.

    Indices are integers, and so points.
    """
    lows, highs = bind(equation, [x.low for x in inputs]), bind(equation, [x.high for x in inputs])
    return list(map(Interval, lows, highs))


@RULES.add("convert_element_type", "new_dtype weak_type")
def _converted(equation: core.JaxprEqn, x: Interval) -> _Bounds:
    return None if equation.params["new_dtype"] == np.dtype(bool) else _rising(equation, x)


@RULES.add("erfc neg not")
def _falling(equation: core.JaxprEqn, x: Interval) -> Interval:
    return Interval(bind(equation, [x.high])[0], bind(equation, [x.low])[0])


@RULES.add(" ".join(DOMAINS), "accuracy")
def _monotone_in_a_domain(equation: core.JaxprEqn, x: Interval) -> Interval:
    domain = DOMAINS[equation.primitive.name]
    return _hull(*(bind(equation, [jnp.clip(end, *domain)])[0] for end in _ends(x)))


@RULES.add("sort", "dimension is_stable num_keys")
def _sorted(equation: core.JaxprEqn, *inputs: Interval) -> _Bounds:
    return None if inputs[1:] else _rising(equation, *inputs)


@RULES.add("digamma")
def _digamma(equation: core.JaxprEqn, x: Interval) -> Interval:
    return _only_where(x.low > 0, _hull(*map(lax.digamma, _ends(x))))


@RULES.add("lgamma")
def _log_gamma(_: core.JaxprEqn, x: Interval) -> Interval:
    lowest = jnp.clip(1.4616321449683623, x.low, x.high)
    return _only_where(x.low > 0, _hull(*map(lax.lgamma, (x.low, x.high, lowest))))


@RULES.add("atan2")
def _angle(_: core.JaxprEqn, y: Interval, x: Interval) -> Interval:
    corners = _hull(*(lax.atan2(a, b) for a in _ends(y) for b in _ends(x)))
    is_clear = (x.low > 0) | (y.least_size > 0)
    return Interval(
        jnp.where(is_clear, corners.low, -math.pi), jnp.where(is_clear, corners.high, math.pi)
    )


@RULES.add("abs cosh square")
def _even(equation: core.JaxprEqn, x: Interval) -> _Bounds:
    return _rising(equation, Interval(x.least_size, x.greatest_size))


@RULES.add("sub")
def _difference(_: core.JaxprEqn, a: Interval, b: Interval) -> Interval:
    return Interval(a.low - b.high, a.high - b.low)


@RULES.add("mul")
def _product(equation: core.JaxprEqn, a: Interval, b: Interval) -> _Bounds:
    if a.low is b.low and a.high is b.high and aval_of(equation.outvars[0]).dtype != bool:
        return Interval(a.least_size**2, a.greatest_size**2)
    return _hull(*(x * y for x in _ends(a) for y in _ends(b)))


@RULES.add("div")
def _quotient(_: core.JaxprEqn, a: Interval, b: Interval) -> Interval:
    corners = _hull(*(x / y for x in _ends(a) for y in _ends(b)))
    return corners if b.is_point else _only_where(b.least_size > 0, corners)


@RULES.add("integer_pow", "y")
def _integer_power(equation: core.JaxprEqn, x: Interval) -> Interval:
    exponent = equation.params["y"]
    ends = (x.low, x.high) if exponent % 2 else (x.least_size, x.greatest_size)
    found = _hull(*(end**exponent for end in ends))
    return _only_where(x.least_size > 0, found) if exponent < 0 and exponent % 2 else found


@RULES.add("pow")
def _power(_: core.JaxprEqn, base: Interval, exponent: Interval) -> Interval:
    if not exponent.is_point:
        # An odd negative power of -0 would stand for the wrong infinity.
        corners = _hull(*(abs(x) ** y for x in _ends(base) for y in _ends(exponent)))
        return _only_where(base.low >= 0, corners)
    # A negative base has a power only if the exponent is whole.
    p = exponent.low
    low, high = (jnp.where(p == jnp.round(p), x, jnp.maximum(x, 0)) for x in base[:2])
    found = _hull(low**p, high**p, jnp.clip(0, low, high) ** p)
    return _only_where((p >= 0) | (low >= 0) | (high < 0), found)


def _holds_a_phase(x: Interval, phase: float, period: float) -> Array:
    """Whether the interval may hold `phase` plus a whole number of periods."""
    return ~(jnp.floor((x.high - phase) / period) < jnp.ceil((x.low - phase) / period))


@RULES.add("cos sin", "accuracy")
def _wave(equation: core.JaxprEqn, x: Interval) -> Interval:
    crest = math.pi / 2 * (equation.primitive.name == "sin")
    ends = _hull(*(bind(equation, [end])[0] for end in _ends(x)))
    return Interval(
        jnp.where(_holds_a_phase(x, crest + math.pi, math.tau), -1, ends.low),
        jnp.where(_holds_a_phase(x, crest, math.tau), 1, ends.high),
    )


@RULES.add("tan", "accuracy")
def _tangent(_: core.JaxprEqn, x: Interval) -> Interval:
    return _only_where(~_holds_a_phase(x, math.pi / 2, math.pi), _hull(*map(jnp.tan, _ends(x))))


@RULES.add({**PRODUCT, **CONVOLUTION})
def _matrix_product(equation: core.JaxprEqn, a: Interval, b: Interval) -> _Bounds:
    if not all(jnp.issubdtype(aval_of(x).dtype, np.floating) for x in equation.invars):
        return None

    def times(x: Array, y: Array) -> Array:
        return bind(equation, [x, y])[0]

    (x, dx), (y, dy) = (
        (z.low, None) if z.is_point else ((z.low + z.high) / 2, (z.high - z.low) / 2)
        for z in (a, b)
    )
    radii = [] if dy is None else [times(abs(x), dy)]
    radii += [] if dx is None else [times(dx, abs(y) if dy is None else abs(y) + dy)]
    middle, radius = times(x, y), functools.reduce(jnp.add, radii)
    return Interval(middle - radius, middle + radius)


@RULES.add("ge gt le lt")
def _comparison(equation: core.JaxprEqn, a: Interval, b: Interval) -> Interval:
    a, b = (b, a) if equation.primitive.name[0] == "g" else (a, b)
    if equation.primitive.name[1] == "t":
        return Interval(a.high < b.low, ~jnp.greater_equal(a.low, b.high))
    return Interval(a.high <= b.low, ~jnp.greater(a.low, b.high))


@RULES.add("eq ne")
def _equality(equation: core.JaxprEqn, a: Interval, b: Interval) -> Interval:
    are_apart = jnp.less(a.high, b.low) | jnp.less(b.high, a.low)
    are_equal = jnp.equal(a.low, b.high) & jnp.equal(a.high, b.low)
    if a is b:  # It tests for NaN, where nothing is claimed. See `nan_operation_of`.
        are_equal = ~are_apart
    if equation.primitive.name == "eq":
        return Interval(are_equal, ~are_apart)
    return Interval(are_apart, ~are_equal)


@RULES.add("is_finite")
def _finiteness(_: core.JaxprEqn, x: Interval) -> Interval:
    surely = jnp.isfinite(x.low) & jnp.isfinite(x.high)
    return Interval(surely, jnp.ones_like(surely))


@RULES.add("select_n")
def _selection(equation: core.JaxprEqn, which: Interval, *cases: Interval) -> _Bounds:
    lows = [bind(equation, [x, *(case.low for case in cases)])[0] for x in _ends(which)]
    highs = [bind(equation, [x, *(case.high for case in cases)])[0] for x in _ends(which)]
    return Interval(_hull(*lows).low, _hull(*highs).high)
