"""Notices a smooth pulse or edge that is too narrow for a step's stages to see.

Such a feature comes from an exponential, a sigmoid, a quotient or a high power. It lies inside a
step if the bounds on that operation's input come much nearer to its active range than its two ends
do.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import Flag, Scalar, Vector
from ..backend.jaxprs.interpreter import AnyJaxpr, Rules, bind, interpret, opened, pruned
from ..backend.jaxprs.loops import Lifted, is_loop, rerun
from ..backend.jaxprs.staging import aval_of, equations_in, stage
from .affine import split_affine
from .inlining import FOR_SLOPES, inlined
from .intervals import Interval, applied, enclosed, point
from .variation import Varies, is_activation, union, visit

# A feature is hidden if it rises above both ends of a step by this many factors of e.
HIDDEN = 2.0
# Beyond this argument an exponential is nothing, or overflows.
_FAR = 700.0
# A power up to this one is too broad to hide anything.
_BROAD = 4

# It takes the equation, and the course of each input.
_RULES = Rules[Callable[..., Array]]()


class _Course(NamedTuple):
    """A value at the two ends of a step, and its bounds in between."""

    first: Array
    last: Array
    bounds: Interval


def may_pulse(equation: core.JaxprEqn, inputs: Sequence[Varies]) -> bool:
    """Whether an equation could make a pulse, if its `inputs` vary so.

    A quotient or a power of the state does only where that passes a smooth extreme. Any other has
    a pole, whose tails the control of the error sees from afar.
    """
    name = equation.primitive.name
    if not (
        _RULES.of(equation) and jnp.issubdtype(aval_of(equation.outvars[0]).dtype, np.floating)
    ):
        return False
    varies = inputs[1] if name == "div" else union(inputs)
    if not varies or (name == "integer_pow" and 0 <= equation.params["y"] <= _BROAD):
        return False
    if Varies.WITH_STATE not in varies:
        return True
    is_power = name in ("div", "integer_pow", "rsqrt") or (name == "pow" and not inputs[1])
    return Varies.PEAKED in varies if is_power else not is_activation(equation, varies)


def hides_pulse(
    field: Callable[[Scalar, Vector], Vector],
    times: tuple[Scalar, Scalar],
    states: tuple[Vector, Vector],
    bulge: Vector,
) -> Flag:
    """Whether a step passes over a narrow pulse or edge of a smooth field.

    The step's path stays within `bulge` of the line between its two `states`.
    """
    jaxpr, constants = inlined(FOR_SLOPES, field, times[0], states[0])
    makers: set[int] = set()
    varies = [*[Varies.NOT] * len(constants), Varies.WITH_TIME, Varies.WITH_STATE]
    visit(jaxpr, varies, lambda x, inputs: makers.update([id(x)] * may_pulse(x, inputs)))
    wanted = [x for x in jaxpr.eqns if id(x) in makers or _holds(x, makers)]
    outputs = [own for x in wanted for own in x.outvars]
    linear, rest = split_affine(pruned(jaxpr, outputs), len(constants))
    ends = (interpret(linear, [*constants, *x], bind) for x in zip(times, states, strict=True))
    box = Interval(states[0] - bulge, states[0] + bulge)
    around = enclosed(linear, [*map(point, constants), point(times[0]), box])
    courses = [
        _Course(a, b, Interval(x.low + jnp.minimum(b - a, 0), x.high + jnp.maximum(b - a, 0)))
        for a, b, x in zip(*ends, around, strict=True)
    ]
    inputs = [*map(_fixed, constants), *courses]
    # Staging drops the makers' own results, which nothing reads.
    test, closed, _ = stage(lambda: _followed(makers, rest, inputs, jnp.array(False))[1])
    return jnp.asarray(interpret(pruned(test, test.outvars), closed, bind)[0])


def _holds(equation: core.JaxprEqn, makers: set[int]) -> bool:
    bodies = (opened(x)[0] for x in core.jaxprs_in_params(equation.params))
    return is_loop(equation) and any(id(x) in makers for f in bodies for x in equations_in(f))


def _fixed(x: Array) -> _Course:
    return _Course(x, x, point(x))


def _followed(
    makers: set[int], jaxpr: AnyJaxpr, inputs: Sequence[_Course], is_hidden: Flag
) -> tuple[list[_Course], Flag]:
    """The courses of a jaxpr's outputs, and whether any of the `makers` in it hides a pulse."""

    def lifted(x: _Course) -> Lifted:
        return x.first if x.bounds.is_point else (x.first, x.last, *x.bounds[:2])

    def lowered(x: Lifted) -> _Course:
        return _Course(x[0], x[1], Interval(*x[2:])) if isinstance(x, tuple) else _fixed(x)  # type: ignore[arg-type]

    def run(body: AnyJaxpr, inputs: list[Lifted], is_hidden: Flag) -> tuple[list[Lifted], Flag]:
        outputs, is_hidden = _followed(makers, body, list(map(lowered, inputs)), is_hidden)
        return list(map(lifted, outputs)), is_hidden

    def apply(equation: core.JaxprEqn, inputs: list[_Course]) -> list[_Course]:
        nonlocal is_hidden
        if all(x.bounds.is_point for x in inputs):
            return list(map(_fixed, bind(equation, [x.first for x in inputs])))
        if not any(x.bounds.is_crude for x in inputs):
            if id(equation) in makers and (rule := _RULES.of(equation)):
                is_hidden |= rule(equation, *inputs[equation.primitive.name == "div" :]).any()
            elif _holds(equation, makers) and (
                found := rerun(equation, list(map(lifted, inputs)), run, is_hidden)
            ):
                is_hidden = found[1]
                return list(map(lowered, found[0]))
        firsts, lasts, bounds = map(list, zip(*inputs, strict=True))
        ends = map(functools.partial(bind, equation), (firsts, lasts))
        return list(map(_Course, *ends, applied(equation, bounds)))

    return interpret(jaxpr, inputs, apply, _fixed), is_hidden


@_RULES.add("atan erf erfc logistic tanh", "accuracy")
def _passes_centre(_: core.JaxprEqn | None, argument: _Course) -> Array:
    first, last, bounds = argument
    nearest = bounds.least_size
    return (jnp.minimum(abs(first), abs(last)) > HIDDEN + 2 * nearest) & (nearest < _FAR)


@_RULES.add("exp exp2 expm1", "accuracy")
def _exponential_peaks(_: core.JaxprEqn | None, argument: _Course) -> Array:
    first, last, bounds = argument
    # The bounds on a large argument are loose in proportion.
    is_higher = bounds.high > HIDDEN + 1.1 * jnp.maximum(jnp.maximum(first, last), 0)
    # One that starts near 1 and dies at once makes a pulse if another factor starts at zero.
    dies = (abs(bounds.high) < 2 * HIDDEN) & (bounds.low < -20 * HIDDEN)
    return _passes_centre(None, argument) | dies | (is_higher & (bounds.high < _FAR))


def _power_peaks(base: _Course, exponent: Array | int) -> Array:
    """Whether a power of `base` may peak inside the step, far above its values at the ends.

    A pole at which the base changes sign is the field's own affair, and may be removable.
    """
    first, last, bounds = base
    ratio = jnp.exp(HIDDEN / jnp.abs(exponent)).astype(jnp.result_type(first))
    rises = bounds.greatest_size > ratio * jnp.maximum(abs(first), abs(last))
    dips = (bounds.least_size * ratio < jnp.minimum(abs(first), abs(last))) & (first * last >= 0)
    return jnp.where(exponent < 0, dips, rises & (exponent > _BROAD))


@_RULES.add("div rsqrt")
def _reciprocal_peaks(_: core.JaxprEqn, denominator: _Course) -> Array:
    return _power_peaks(denominator, -1)


@_RULES.add("integer_pow", "y")
def _integer_power_peaks(equation: core.JaxprEqn, base: _Course) -> Array:
    return _power_peaks(base, equation.params["y"])


@_RULES.add("pow")
def _general_power_peaks(_: core.JaxprEqn, base: _Course, exponent: _Course) -> Array:
    if exponent[2].is_point:
        return _power_peaks(base, exponent[0])
    first, last, *ends = (jnp.log(base[0]) * x for x in (*exponent[:2], *exponent[2][:2]))
    bounds = Interval(jnp.minimum(*ends), jnp.maximum(*ends))
    return _exponential_peaks(None, _Course(first, last, bounds))
