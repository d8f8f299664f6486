"""Chooses the operations of a field and its events' conditions that are locked as switches."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from ..backend.jaxprs.interpreter import opened
from ..backend.jaxprs.loops import is_loop
from ..backend.jaxprs.staging import aval_of, equations_in
from .locked_loop import loop_operation
from .operations import SwitchKind, nan_operation_of, operation_of
from .variation import Varies, is_activation, is_readable_loop, union, visit


class Switch(NamedTuple):
    """One operation that can switch.

    Attributes:
        functions: The number of its switching functions.
        upstream: The numbers of the switches on whose modes its inputs depend.
        in_field: Whether the field depends on it.
    """

    equation: core.JaxprEqn
    operation: SwitchKind
    varies: Varies
    mode: jax.ShapeDtypeStruct
    functions: int
    upstream: frozenset[int]
    in_field: bool = False

    @property
    def is_of_state(self) -> bool:
        return Varies.WITH_STATE in self.varies

    @property
    def can_jump(self) -> bool:
        return not self.operation.is_kink


def switches_in(jaxpr: core.Jaxpr, inputs: Sequence[Varies], with_kinks: bool) -> list[Switch]:
    """The switches of a jaxpr that is written out, and whose outputs are the field and conditions.

    A kink counts only `with_kinks`, and if it bends the field itself. One that makes a jump, as in
    `v / abs(v)`, always counts.
    """
    seen: dict[int, list[Varies]] = {}
    visit(jaxpr, inputs, lambda equation, varies: seen.update({id(equation): varies}))
    bending, tested = _ancestors(jaxpr, seen)
    divisors = {id(x.invars[1]) for x in equations_in(jaxpr) if x.primitive.name == "div"}

    def rules(equation: core.JaxprEqn, in_loop: bool = False) -> SwitchKind | None:
        if (varies := seen.get(id(equation))) is None or not any(
            aval_of(x).size for x in equation.outvars
        ):
            return None
        if (operation := operation_of(equation)) is None or not operation.is_kink:
            return operation
        is_bend = (in_loop or id(equation) in bending) and not is_activation(
            equation, union(varies)
        )
        if equation.primitive.name == "abs" and id(equation.outvars[0]) in divisors:
            return operation._replace(is_kink=False)
        return operation if with_kinks and is_bend else None

    def of_loop(loop: core.JaxprEqn) -> SwitchKind | None:
        varying = list(map(bool, seen[id(loop)]))
        kinds = (aval_of(x) for x, varies in zip(loop.invars, varying, strict=True) if varies)
        if not all(jnp.issubdtype(x.dtype, np.floating) for x in kinds):
            return None
        bodies = (opened(x)[0] for x in core.jaxprs_in_params(loop.params))
        inner = {id(x): own for f in bodies for x in equations_in(f) if (own := rules(x, True))}
        is_read = inner and is_readable_loop(loop, seen[id(loop)])
        return loop_operation(varying, inner) if is_read else None

    found: list[Switch] = []
    upstream: dict[int, frozenset[int]] = {}
    partial = set[int]()
    for equation in jaxpr.eqns:
        own = frozenset[int]().union(*(upstream.get(id(x), ()) for x in equation.invars))
        operation = None
        if id(equation) in seen:
            operation = of_loop(equation) if is_loop(equation) else rules(equation)
            is_nan_test = equation.primitive.name == "ne"
            if operation is None and (own & partial if is_nan_test else id(equation) in tested):
                operation = nan_operation_of(equation)
                partial.update([len(found)] if operation else ())
        if operation:
            mode = _mode_of(operation, equation)
            count = 1 if is_loop(equation) else mode.size
            found.append(Switch(equation, operation, union(seen[id(equation)]), mode, count, own))
            own |= {len(found) - 1}
        upstream |= dict.fromkeys(map(id, equation.outvars), own)
    field = upstream.get(id(jaxpr.outvars[0]), frozenset())
    return [x._replace(in_field=i in field) for i, x in enumerate(found)]


def _mode_of(operation: SwitchKind, equation: core.JaxprEqn) -> jax.ShapeDtypeStruct:
    if operation.result is None:
        kind = aval_of(equation.outvars[0])
    else:
        mode = functools.partial(operation.mode, equation)
        kind = jax.eval_shape(mode, *map(aval_of, equation.invars))
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)


def _ancestors(jaxpr: core.Jaxpr, seen: dict[int, list[Varies]]) -> tuple[set[int], set[int]]:
    """The equations on which the field depends continuously, and those on which a test does."""
    bending, tested = {id(jaxpr.outvars[0])}, set[int]()
    for equation in reversed(jaxpr.eqns):
        operation, results = operation_of(equation), set(map(id, equation.outvars))
        is_step = operation is not None and operation.result is None
        is_test = is_step or (equation.primitive.name == "ne" and nan_operation_of(equation))
        if results & bending and not is_step:
            bending.update(map(id, (equation, *equation.invars)))
        if (is_test or results & tested) and id(equation) in seen:
            tested.update(map(id, (equation, *equation.invars)))
    return bending, tested
