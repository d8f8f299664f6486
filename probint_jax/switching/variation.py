"""How each value of a field varies with the time and the state, while its switches are locked."""

import enum
import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import jax.extend.core as core
import numpy as np

from ..backend.jaxprs.interpreter import AnyJaxpr, body_of, interpret, recogniser
from ..backend.jaxprs.loops import carry_of, is_loop
from ..backend.jaxprs.primitives import CALLS, COND, CUSTOM_RULES
from ..backend.jaxprs.staging import aval_of
from .inlining import FOR_SLOPES, MIN_LAYER
from .intervals import RULES
from .operations import is_search, operation_of


class Varies(enum.Flag):
    """What a value changes with, and what it has been through.

    Attributes:
        MIXED: A matrix product.
        FOLDED: An operation that is not monotone, such as a square.
        PEAKED: One whose extreme need not be zero, so that its reciprocal can be a smooth pulse.
        UNBOUNDED: One that has no rule for intervals.
    """

    NOT = 0
    WITH_TIME = enum.auto()
    WITH_STATE = enum.auto()
    MIXED = enum.auto()
    FOLDED = enum.auto()
    PEAKED = enum.auto()
    UNBOUNDED = enum.auto()


Visitor = Callable[[core.JaxprEqn, list[Varies]], None]
_is_call, _is_cond = recogniser(CALLS, CUSTOM_RULES), recogniser(COND)


def union(parts: Iterable[Varies]) -> Varies:
    return functools.reduce(operator.or_, parts, Varies.NOT)


def is_activation(equation: core.JaxprEqn, varies: Varies) -> bool:
    """Whether an equation acts on a layer of a network. Its many kinks and edges are all slight."""
    is_layer = Varies.MIXED | Varies.WITH_STATE in varies and Varies.FOLDED not in varies
    return is_layer and aval_of(equation.outvars[0]).size >= MIN_LAYER


def visit(
    jaxpr: AnyJaxpr, inputs: Sequence[Varies], visitor: Visitor, locks: bool = True
) -> list[Varies]:
    """Shows the `visitor` each equation with varying inputs, at any depth, and how those vary.

    It returns how the outputs vary. An equation in a loop may be shown more than once. Unless it
    `locks` them, the modes of switches vary too.
    """

    def apply(equation: core.JaxprEqn, inputs: list[Varies]) -> list[Varies]:
        if not any(inputs):
            return [Varies.NOT] * len(equation.outvars)
        visitor(equation, inputs)
        if _is_call(equation) and not is_search(equation):
            return visit(body_of(equation), inputs, visitor, locks)
        if _is_cond(equation):
            sides = [visit(x, inputs[1:], visitor, locks) for x in equation.params["branches"]]
            return list(map(union, zip(*sides, strict=True)))
        if is_loop(equation):
            return _through_loop(equation, inputs, visitor, locks)[0]
        if locks and (operation := operation_of(equation)) and operation.result is None:
            return [Varies.NOT]
        return [_result(equation, inputs)] * len(equation.outvars)

    return interpret(jaxpr, inputs, apply, lambda _: Varies.NOT)


def is_readable_loop(equation: core.JaxprEqn, inputs: list[Varies]) -> bool:
    """Whether it is a loop that ends by a count or a schedule, and not on converging."""
    if not is_loop(equation):
        return False
    test = _through_loop(equation, inputs, lambda *_: None, locks=False)[1]
    return not test & (Varies.WITH_STATE | Varies.FOLDED)


def _through_loop(
    loop: core.JaxprEqn, inputs: list[Varies], visitor: Visitor, locks: bool
) -> tuple[list[Varies], Varies]:
    """How a loop's outputs vary, and how its test does."""
    carried, parameters, inputs = carry_of(loop), loop.params, list(inputs)
    split, body = parameters.get("cond_nconsts", 0), parameters.get("body_jaxpr")
    while True:
        outputs = visit(body or parameters["jaxpr"], inputs[split:], visitor, locks)
        wider = list(map(operator.or_, inputs[carried], outputs))
        if wider == inputs[carried]:
            break
        inputs[carried] = wider
    test = (
        []
        if body is None
        else visit(parameters["cond_jaxpr"], inputs[:split] + wider, visitor, locks)
    )
    return wider + outputs[len(wider) :], union(test)


def _result(equation: core.JaxprEqn, inputs: list[Varies]) -> Varies:
    name, varies, are_all_varying = equation.primitive.name, union(inputs), all(inputs)
    if not (RULES.of(equation) or FOR_SLOPES.of(equation) or operation_of(equation)):
        varies |= Varies.UNBOUNDED
    if name in ("dot_general", "conv_general_dilated") and not are_all_varying:
        return varies & ~(Varies.FOLDED | Varies.PEAKED) | Varies.MIXED
    if name in ("cos", "cosh", "sin"):
        return varies | Varies.FOLDED | Varies.PEAKED
    if name in ("add", "sub") and Varies.FOLDED in varies and not are_all_varying:
        is_zero = any(isinstance(x, core.Literal) and not np.any(x.val) for x in equation.invars)
        return varies if is_zero else varies | Varies.PEAKED
    is_fold = name in ("abs", "pow", "square") or equation.params.get("y", 1) % 2 == 0
    is_fold |= name in ("dot_general", "max", "min", "mul") and are_all_varying
    return varies | Varies.FOLDED if is_fold else varies
