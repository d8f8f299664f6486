"""The loop over a jaxpr, and the tables of rules by which its operations are read."""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.extend.core as core
from jax.typing import ArrayLike
from jaxtyping import Array

from .primitives import Family

Value = TypeVar("Value")
Rule = TypeVar("Rule")
Atom: TypeAlias = core.Var | core.Literal
# With the arrays that it has closed over, or without any.
AnyJaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr
# The parameters that say where a value lies, and nothing about what it is.
_NEUTRAL = frozenset({"sharding", "out_sharding"})


class Rules(Generic[Rule]):
    """A rule for each of some primitives, with the parameters that the rule understands."""

    def __init__(self) -> None:
        self._rules: dict[str, tuple[Rule, frozenset[str]]] = {}

    def add(self, primitives: str | Family, parameters: str = "") -> Callable[[Rule], Rule]:
        """A decorator that registers a rule for `primitives`, with the `parameters` it knows.

        Both lists of names are separated by spaces.
        """
        family = {primitives: parameters} if isinstance(primitives, str) else primitives

        def added(rule: Rule) -> Rule:
            for names, known in family.items():
                self._rules |= dict.fromkeys(names.split(), (rule, _NEUTRAL.union(known.split())))
            return rule

        return added

    def of(self, equation: core.JaxprEqn) -> Rule | None:
        """The rule for an equation, or None if it has none or sets a parameter unknown to it."""
        rule, known = self._rules.get(equation.primitive.name, (None, frozenset()))
        return rule if all(x is None or k in known for k, x in equation.params.items()) else None

    @property
    def primitives(self) -> list[str]:
        return sorted(self._rules)


def recogniser(*families: Family) -> Callable[[core.JaxprEqn], bool]:
    """Tells whether an equation is of one of these families, with no parameter that is unknown."""
    table = Rules[bool]()
    for family in families:
        table.add(family)(True)
    return lambda equation: bool(table.of(equation))


def opened(jaxpr: AnyJaxpr) -> tuple[core.Jaxpr, list[Array]]:
    """The jaxpr itself, and the arrays that it has closed over. Older JAX has a class for both."""
    inner = jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr
    return inner, list(getattr(jaxpr, "consts", ()))


def body_of(call: core.JaxprEqn) -> AnyJaxpr:
    return call.params["jaxpr" if "jaxpr" in call.params else "call_jaxpr"]


def interpret(
    jaxpr: AnyJaxpr,
    inputs: Sequence[Value],
    apply: Callable[[core.JaxprEqn, list[Value]], Sequence[Value]],
    constant: Callable[[Array], Value] = lambda x: x,  # type: ignore[assignment, return-value]
    literal: Callable[[core.Literal], Value] | None = None,
) -> list[Value]:
    """Evaluates a jaxpr on values of any type, and returns its outputs.

    `apply` gives each equation's outputs, and `constant` wraps each known array.
    """
    jaxpr, arrays = opened(jaxpr)
    given = [*map(constant, arrays), *inputs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(x: Atom) -> Value:
        if not isinstance(x, core.Literal):
            return values[x]
        return literal(x) if literal else constant(x.val)

    for equation in jaxpr.eqns:
        outputs = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def bind(equation: core.JaxprEqn, inputs: Sequence[ArrayLike]) -> list[Array]:
    """JAX's own result for an equation, on other inputs."""
    inner = next(iter(core.jaxprs_in_params(equation.params)), None)
    if inner is None:
        outputs = equation.primitive.bind(*inputs, **equation.params)
        return list(outputs) if equation.primitive.multiple_results else [outputs]
    # How an inner function is passed to `bind` differs between JAX's versions.
    variables = [core.Var(x.aval) for x in equation.invars]
    alone = inner.replace(
        constvars=[],
        invars=variables,
        eqns=[equation.replace(invars=[*variables])],
        outvars=equation.outvars,
    )
    return jax.core.eval_jaxpr(alone, (), *inputs)


def pruned(jaxpr: core.Jaxpr, outputs: Iterable[Atom], keeps_effects: bool = False) -> core.Jaxpr:
    """The jaxpr for other `outputs`, with only the equations that those need."""
    outputs = list(outputs)
    needed, kept = set(map(id, outputs)), []
    for equation in reversed(jaxpr.eqns):
        if (keeps_effects and equation.effects) or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return jaxpr.replace(eqns=kept[::-1], outvars=outputs)


def inputs_read(jaxpr: core.Jaxpr) -> set[int]:
    """The `id` of each variable that an equation reads, or that is an output."""
    return {*map(id, jaxpr.outvars), *(id(x) for equation in jaxpr.eqns for x in equation.invars)}
