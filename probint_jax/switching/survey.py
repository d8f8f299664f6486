"""Decides, once for a field, whether its steps need to be searched."""

import enum

import jax.extend.core as core

from ..backend.jaxprs.interpreter import opened
from ..backend.jaxprs.staging import aval_of, equations_in
from .inlining import CALLBACKS, has_switch_inside
from .operations import operation_of
from .pulses import may_pulse
from .variation import Varies, is_activation, is_readable_loop, union, visit

# Switches of the state are many if they have more entries than this, in all.
MANY_ENTRIES = 32


class Roughness(enum.Flag):
    """What a field may hold that a step could pass over.

    Attributes:
        UNREAD: Code that cannot be read, such as a callback. It is sampled.
        UNBOUNDED: A jump whose switching function has no bounds. It is sampled too.
    """

    NONE = 0
    JUMPS = enum.auto()
    MANY_JUMPS = enum.auto()
    KINKS = enum.auto()
    PULSES = enum.auto()
    UNREAD = enum.auto()
    UNBOUNDED = enum.auto()
    SEARCHED = JUMPS | KINKS | PULSES | UNREAD


def roughness_of(field: core.Jaxpr) -> Roughness:
    """The `Roughness` of a field's jaxpr, whose last two inputs are the time and the state."""
    found, guarded, entries = Roughness.NONE, set[int](), 0
    divisors = {id(x.invars[1]) for x in equations_in(field) if x.primitive.name == "div"}

    def note(equation: core.JaxprEqn, inputs: list[Varies]) -> None:
        nonlocal found, entries
        operation, varies = operation_of(equation), union(inputs)
        is_sign = equation.primitive.name == "abs" and id(equation.outvars[0]) in divisors
        is_sign |= equation.params.get("name") == "signbit"
        if is_sign or (operation and not operation.is_kink):
            found |= Roughness.JUMPS
            found |= Roughness.UNBOUNDED if Varies.UNBOUNDED in varies else found
            entries += aval_of(equation.outvars[0]).size * (Varies.WITH_STATE in varies)
        elif operation:
            found |= Roughness.NONE if is_activation(equation, varies) else Roughness.KINKS
        elif may_pulse(equation, inputs):
            found |= Roughness.PULSES
        elif equation.primitive.name == "cond":  # A callback in a branch is a check for errors.
            branches = (opened(x)[0] for x in equation.params["branches"])
            guarded.update(id(x) for jaxpr in branches for x in equations_in(jaxpr))
        elif equation.primitive.name in CALLBACKS and id(equation) not in guarded:
            found |= Roughness.UNREAD
        elif equation.primitive.name in ("scan", "while") and has_switch_inside(equation):
            is_read = is_readable_loop(equation, inputs)
            found |= Roughness.UNREAD if Varies.WITH_TIME in varies and not is_read else found

    fixed = [Varies.NOT] * (len(field.invars) - 2)
    visit(field, [*fixed, Varies.WITH_TIME, Varies.WITH_STATE], note)
    return found | Roughness.MANY_JUMPS if entries > MANY_ENTRIES else found
