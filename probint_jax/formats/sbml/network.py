"""A model's equations and events, from which problems are made. SBML and PEtab share it."""

import collections
import difflib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...backend import Real, Scalar, Vector
from ...checks import array_module, is_traced
from ...model.members import PerMember
from ...model.problem import LockedOnMesh, Problem
from ...switching.timetable import Timetable
from ..expressions.arrays import ArrayProgram
from ..expressions.graph import TIME, Expression
from .constants import Constants, vector_of
from .delays import before_start, past_of
from .document import read_document
from .equations import Equations
from .triggers import Events, Values

# Up to this many states, a step is fastest with each term written out.
MAX_SCALARS = 32


@dataclass(frozen=True, eq=False)
class Network:
    """A reaction network. Its values are dicts by symbol, with an axis if they differ by member."""

    equations: Equations
    events: Events

    @classmethod
    def read(cls, path: Path) -> "Network":
        try:
            document = read_document(path)
            equations = Equations(document.getModel())
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        return cls(equations, Events(equations))

    @property
    def states(self) -> list[str]:
        return self.events.states

    @functools.cached_property
    def constants(self) -> list[str]:
        equations = self.equations
        held = {*equations.symbols, *equations.starts} - equations.rules.keys()
        return sorted(held - {*self.states})

    def check_name(self, name: str) -> None:
        if name not in self.equations.symbols:
            near = difflib.get_close_matches(str(name), self.equations.symbols, 5, 0.3)
            raise ValueError(f"The model has no symbol {name!r}. The nearest are {near}.")

    def check_settable(self, name: str) -> None:
        self.check_name(name)
        if name in self.equations.computed:
            raise ValueError(f"A rule or a reaction sets {name!r}. Change what that depends on.")

    def first_values(self, t: Real, given: Values, optional: Values | None = None) -> Values:
        """The states and constants at the first time `t`, before any events.

        Where an `optional` value is NaN, the model's own stands.
        """
        equations, names = self.equations, [*self.equations.rates, *self.constants]
        used = equations.graph.free_symbols(equations.dynamics, equations.rules)
        known = {*equations.starts, *given, *(optional or ()), *used, *equations.rates}
        return {**self.starts([x for x in names if x in known], t, given, optional), TIME: t}

    def starts(
        self, names: list[str], t: Real, given: Values, optional: Values | None = None
    ) -> Values:
        graph, definitions = self.equations.graph, dict(self.equations.starts)
        given = {**given, TIME: t}
        for name, value in (optional or {}).items():
            other, own = graph.symbol(f"other {name}"), definitions.get(name, graph.number(np.nan))
            definitions[name] = graph.apply(
                "piecewise", own, graph.apply("neq", other, other), other
            )
            given[f"other {name}"] = value
        given = self.events.consistent(given, definitions)
        found = graph.evaluate(array_module(given), [*map(graph.symbol, names)], definitions, given)
        return dict(zip(names, found, strict=True))

    def problem(self, span: Sequence[Real], values: Values) -> Problem:
        """The `Problem` that starts from `values`, once any events at the start have fired."""
        xp, equations = array_module(values), self.equations
        y0 = xp.stack(xp.broadcast_arrays(*(xp.asarray(values[x], float) for x in self.states)), -1)
        given = {x: values[x] for x in self.constants if x in values}
        constants = Constants.of(given) if self._is_large else jax.tree.map(_marked, given)
        timetable = self._timetable
        times = timetable.jumps(values) if timetable else []
        jumps = [x for x in times if is_traced(x) or np.ndim(x) or np.isfinite(np.asarray(x))]
        mass = np.array([x not in equations.algebraic for x in self.states], float)
        return Problem(
            LockedOnMesh(self._field) if timetable and timetable.has_others else self._field,
            PerMember(y0) if y0.ndim > 1 else y0,
            span,
            constants,
            names=self.states,
            jumps=[_marked(x) for x in jumps],  # type: ignore[misc]
            events=self.events.events,
            find_switches=not (timetable and timetable.is_complete),
            delays=self._delays,
            history=self._history if equations.lags else None,
            mass=None if mass.all() else mass,
        )

    def vector(
        self, wanted: Sequence[Expression], t: Scalar, y: Vector, constants: Values
    ) -> Vector:
        return _vector(self.events.evaluate(wanted, self.events.values(t, y, constants)), y)

    @property
    def _is_large(self) -> bool:
        return len(self.equations.rates) > MAX_SCALARS

    @functools.cached_property
    def _field(self) -> Callable[..., Vector]:
        return jax.jit(self._rates)

    @functools.cached_property
    def _delays(self) -> list[Callable[..., Vector]]:
        return [functools.partial(self.vector, [x]) for x in self.equations.lags]

    def _history(self, t: Scalar, constants: Values) -> Vector:
        read = (before_start(x) for x in self.states)
        return jnp.stack([constants.get(x, 0.0) for x in read])

    @functools.cached_property
    def _timetable(self) -> Timetable | None:
        equations = self.equations
        is_timed = TIME in equations.graph.free_symbols(equations.dynamics, equations.rules)
        if equations.lags or not is_timed:
            return None

        def dynamics(t: Scalar, y: Vector, constants: Values) -> tuple[Vector, Vector]:
            found = self.vector(equations.dynamics, t, y, constants)
            return found[: len(equations.rates)], found

        return Timetable(dynamics, len(self.states), self.constants)

    def _rates(
        self, t: Scalar, y: Vector, constants: Values, past: Sequence[Vector] = ()
    ) -> Vector:
        if self._is_large:
            program, names = self._in_arrays
            known: Any = collections.ChainMap[str, ArrayLike]({TIME: t}, constants)
            signals = _vector(self.events.evaluate(program.signals, known), y)
            inputs = y, *past, vector_of(constants, names, y.dtype), signals
            rates = program(jnp.concatenate(inputs))
        else:
            earlier = dict(zip(self._past, (x for row in past for x in row), strict=True))
            rates = self.vector([*self.equations.rates.values()], t, y, {**constants, **earlier})
        return jnp.pad(rates, (0, len(y) - len(rates))) if len(rates) < len(y) else rates

    @property
    def _past(self) -> list[str]:
        return [past_of(x, i) for i in range(len(self.equations.lags)) for x in self.states]

    @functools.cached_property
    def _in_arrays(self) -> tuple[ArrayProgram, list[str]]:
        """The rates as an `ArrayProgram`, and the names of the constants that they read."""
        graph, rules = self.equations.graph, self.equations.rules
        rates, states = [*self.equations.rates.values()], [*self.states, *self._past]
        names = sorted(set(graph.free_symbols(rates, rules)) - {TIME, *states})
        return ArrayProgram(graph, rates, rules, states, names), names


def _vector(entries: Sequence[ArrayLike], like: Vector) -> Vector:
    return jnp.stack([jnp.asarray(x, like.dtype) for x in entries]) if entries else like[:0]


def _marked(value: ArrayLike) -> Real | PerMember:
    if np.ndim(value):
        return PerMember(value)
    return value if is_traced(value) else float(value)  # type: ignore[return-value, arg-type]
