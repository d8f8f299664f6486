"""An SBML model's events, as events of a `Problem`."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from ...backend import Scalar, Vector
from ...checks import is_traced
from ...model.events import Trigger, next_to_fire
from ...model.mass import Mass
from ..expressions.graph import TIME, Definitions, Expression
from .equations import Equations, amount_of
from .queues import SbmlEvent

# The most events that may set each other off at the first time. After more, the state is NaN.
MAX_AT_START = 256
Values = dict[str, ArrayLike]


class _WithQueues(Values):
    def __init__(self, values: Values, places: dict[str, int], y: Array) -> None:
        super().__init__(values)
        self._places, self._y = places, y

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._places

    def __missing__(self, name: str) -> Array:
        return self._y[self._places[name]]


class Events:
    """A model's SBML events as the `events` of a `Problem`, whose state has these `states`."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        # A problem needs a state, even if the model has none.
        self.states = [*equations.rates, *equations.queues] or ["nothing"]
        self._places = {name: place for place, name in enumerate(self.states)}
        self.events = tuple(
            Trigger(
                functools.partial(self._margin, x, _margin_of(equations, x.test)),
                functools.partial(self._reset, x),
                x.is_persistent,
                None if x.priority is None else functools.partial(self._value, x.priority),
                x.repeats,
                x.overflows,
            )
            for x in equations.triggers
        )

    def values(self, t: ArrayLike, y: Array, constants: Values) -> Values:
        """The symbols' values. Of the queues, an entry is taken only when it is read."""
        count = len(self.states) - len(self.equations.queues)
        own = dict(zip(self.states[:count], y[:count], strict=True))
        return _WithQueues({**constants, **own, TIME: t}, self._places, y)

    def evaluate(self, wanted: Sequence[Expression], values: Values) -> list:
        return self.equations.graph.evaluate(jnp, wanted, self.equations.rules, values)

    def started(self, values: Values, were_true: Sequence[ArrayLike] | None = None) -> Values:
        """The `values` after the events that fire at the first time, and those that they set off.

        If the run goes on from another, `were_true` are the triggers at the end of that one.
        """
        triggers, values = self.equations.triggers, {**dict.fromkeys(self.states, 0.0), **values}
        if not triggers or (were_true is None and not any(x.fires_at_start for x in triggers)):
            return values
        were_true = self.before_start(values) if were_true is None else were_true
        return values | _by_member(self._cascade, self.states, values, list(were_true))

    def consistent(self, values: Values, definitions: Definitions) -> Values:
        """The `values`, with the symbols of the algebraic rules solved for."""
        graph, names = self.equations.graph, self.equations.solved
        residuals = [self.equations.rates[x] for x in names]

        def root(values: Values) -> Vector:
            def residual(z: Vector) -> Vector:
                known = values | dict(zip(names, z, strict=True))
                return jnp.stack(graph.evaluate(jnp, residuals, definitions, known))

            guess = graph.evaluate(jnp, list(map(graph.symbol, names)), definitions, values)
            mass = Mass(np.ones(len(names)), np.arange(len(names)), None)
            return mass.consistent(residual, jnp.stack(guess).astype(float))

        return values | _by_member(root, names, {**values}) if names else values

    def tests(self, values: Values) -> list[Array]:
        tests = self.evaluate([x.test for x in self.equations.triggers], values)
        return [jnp.asarray(x) != 0 for x in tests]

    def before_start(self, values: Values) -> list[Array]:
        """What the triggers count as having been, for a run that follows no other."""
        pairs = zip(self.tests(values), self.equations.triggers, strict=True)
        return [x & (not trigger.fires_at_start) for x, trigger in pairs]

    def _cascade(self, values: Values, were_true: list[Array]) -> Vector:
        """One member's first state, after each pending event has had its turn."""
        triggers, t = self.equations.triggers, jnp.asarray(values[TIME], float)
        is_persistent = np.array([x.is_persistent for x in triggers])
        repeats = np.array([x.repeats for x in triggers])

        def review(y: Vector, were_true: Array, pending: Array, then: Array) -> tuple[Array, ...]:
            are_true = jnp.stack(self.tests(self.values(t, y, values)))
            is_new = are_true & (repeats | ~were_true) & ~pending
            then = jnp.where(is_new[:, None], y[None], then)
            return y, are_true, (pending & (is_persistent | are_true)) | is_new, then

        def fire(y: Vector, were_true: Array, pending: Array, then: Array) -> tuple[Array, ...]:
            resets = [functools.partial(self._reset, x, t, y, values) for x in triggers]
            priorities = jnp.stack([x.priority_at(t, y, values) for x in self.events])
            first = next_to_fire(pending, priorities, pending.sum()).argmax()
            y = lax.switch(first, resets, then[first])
            if self.equations.solved:
                after = self.consistent(self.values(t, y, values), self.equations.rules)
                y = jnp.array([after.get(x, y[i]) for i, x in enumerate(self.states)])
            return review(y, were_true, pending.at[first].set(False), then)

        def turn(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            return lax.cond(state[2].any(), fire, lambda *x: x, *state), None

        y, none = jnp.stack([values[x] for x in self.states]) * 1.0, jnp.zeros(len(triggers), bool)
        state = review(y, jnp.stack(were_true), none, jnp.tile(y, (len(triggers), 1)))
        y, _, pending, _ = lax.scan(
            turn, state, length=len(triggers) + MAX_AT_START * self._may_cascade
        )[0]
        return jnp.where(pending.any(), np.nan, y)

    @property
    def _may_cascade(self) -> bool:
        triggers = self.equations.triggers
        written = {name for x in triggers for name in x.assignments}
        read = self.equations.graph.free_symbols([x.test for x in triggers], self.equations.rules)
        resizes = not written.isdisjoint(self.equations.sizes.values())
        is_read = not {*written, *map(amount_of, written), *self.equations.solved}.isdisjoint(read)
        return is_read or resizes

    def _value(self, expression: Expression, t: Scalar, y: Vector, constants: Values) -> Array:
        return self.evaluate([expression], self.values(t, y, constants))[0]

    def _margin(
        self, trigger: SbmlEvent, margin: Expression, t: Scalar, y: Vector, constants: Values
    ) -> Array:
        """An event's condition: a number that is positive where its trigger holds, else negative.

        It is never zero, so that > and ≥ differ as they should.
        """
        found, holds = self.evaluate([margin, trigger.test], self.values(t, y, constants))
        nudge = np.finfo(y.dtype).tiny ** 0.25
        signed = jnp.where(holds != 0, nudge, -nudge)
        return jnp.where(jnp.isnan(found), signed, found + jnp.where(found == 0, signed, 0))

    def _reset(
        self,
        trigger: SbmlEvent,
        t: Scalar,
        y: Vector,
        constants: Values,
        then: Vector | None = None,
    ) -> Vector:
        now = self.values(t, y, constants)
        read = (
            self.values(t, then, constants)
            if trigger.uses_trigger_values and then is not None
            else now
        )
        changes = self._changes(trigger, read, now)
        places = np.array([self._places[x] for x in changes], int)
        return y.at[places].set(jnp.array([*changes.values()], y.dtype), unique_indices=True)

    def _changes(self, trigger: SbmlEvent, read: Values, now: Values) -> Values:
        """The new values of the states that an event changes.

        A change in a compartment's size keeps the amounts in it.
        """
        equations, symbol = self.equations, self.equations.graph.symbol
        found = self.evaluate(list(trigger.assignments.values()), read)
        changes = dict(zip(trigger.assignments, found, strict=True))
        for name in [x for x in changes if amount_of(x) in equations.rates]:
            (size,) = self.evaluate([symbol(equations.sizes[name])], now)
            changes[amount_of(name)] = changes.pop(name) * size
        resized = now | changes
        for name, place in equations.sizes.items():
            if name in equations.rates and changes.keys() & {
                *equations.graph.free_symbols([symbol(place)], equations.rules)
            }:
                old, new = (self.evaluate([symbol(place)], x)[0] for x in (now, resized))
                changes[name] = resized[name] * old / new
        return changes


def _by_member(function: Callable[..., Vector], names: Sequence[str], *inputs: object) -> Values:
    """The named entries of a function of one member's `inputs`, for all members."""
    inputs = jax.tree.map(jnp.asarray, inputs)
    if any(map(np.ndim, jax.tree.leaves(inputs))):
        function = jax.vmap(function, jax.tree.map(lambda x: 0 if x.ndim else None, inputs))
    y = function(*inputs)
    return dict(zip(names, y.T if is_traced(y) else np.asarray(y).T, strict=True))


def _margin_of(equations: Equations, test: Expression) -> Expression:
    """A number that is positive where the test holds, and is continuous if that can be had."""
    graph, margins = equations.graph, dict[Expression, Expression]()
    apply = graph.apply
    for expression in graph.needed([test], equations.rules):
        name, parts, _ = graph.nodes[expression]
        inner = [margins[x] for x in graph.sources(expression, equations.rules)]
        if name in ("gt", "geq", "lt", "leq"):
            margin = apply("minus", *(parts if name[0] == "g" else reversed(parts)))
            # A comparison with NaN is false.
            margin = apply("piecewise", graph.number(-1), apply("neq", margin, margin), margin)
        elif name in ("eq", "neq"):
            gap = apply("abs", apply("minus", *parts))
            margin = gap if name == "neq" else apply("minus", gap)
        elif inner and name in ("and", "or", "not", "symbol"):
            margin = apply(
                {"and": "min", "or": "max", "not": "minus", "symbol": "plus"}[name], *inner
            )
        elif name == "xor" and inner:
            margin = apply("minus", apply("times", *(apply("minus", x) for x in inner)))
        else:
            margin = apply("piecewise", graph.number(1), expression, graph.number(-1))
        margins[expression] = margin
    return margins[test]
