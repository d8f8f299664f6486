"""An SBML model, as a maker of problems."""

import collections
import difflib
import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..backend import Real, Scalar, Vector
from ..checks import array_module, is_traced
from ..model.members import PerMember
from ..model.precision import in_own_precision
from ..model.problem import LockedOnMesh, Problem
from ..switching.timetable import Timetable
from .arrays import ArrayProgram
from .constants import Constants, vector_of
from .document import read_document
from .equations import Equations
from .graph import TIME, Expression
from .triggers import Events, Values

# Up to this many states, a step is fastest with each term written out.
MOST_SCALARS = 32


def read_sbml(path: str | os.PathLike[str]) -> "SbmlModel":
    """Read a model in SBML of level 2 or 3.

    Raises:
        ValueError: If the file is malformed, or has delays, event priorities, algebraic rules,
            fast reactions or a package other than `comp`. The message names the cause.
    """
    try:
        document = read_document(Path(path).expanduser())
        return SbmlModel(Equations(document.getModel()))
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


class SbmlModel:
    """What `read_sbml` returns.

    Attributes:
        species: The names of its species.
        states: The names of the entries of a problem's state.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self._events = equations, Events(equations)
        self.species, self.states = tuple(equations.species), tuple(self._events.states)
        self._outputs: dict[tuple[tuple[str, ...], frozenset[str]], _Output] = {}
        held = {*equations.symbols, *equations.starts} - equations.rules.keys() - {*self.states}
        self._constants = sorted(held)
        # The model never changes, so `jit` may remember its trace.
        self._field = jax.jit(self._rates)

    @property
    def parameters(self) -> dict[str, float]:
        """The model's own value of each symbol that stays constant."""
        values = self._starts([x for x in self._constants if x in self._equations.starts], 0.0, {})
        return {name: float(x) for name, x in values.items() if name in self._equations.symbols}  # type: ignore[arg-type]

    @in_own_precision
    def problem(
        self, span: Iterable[Real], parameters: Mapping[str, Real | PerMember] | None = None
    ) -> Problem:
        """The problem over this span. Its `args` is a dict of the constants.

        Args:
            span: The first and the last time.
            parameters: New values for parameters, compartments or the starts of species, in place
                of any initial assignments. They may be traced, or `PerMember`.
        """
        given, span = {k: self._checked(k, x) for k, x in (parameters or {}).items()}, tuple(span)
        values = self._first_values(span[0], given)
        return self._problem_from(span, self._events.started(values), False)

    def output(
        self, names: str | Sequence[str] | None = None, amounts: Iterable[str] = ()
    ) -> "_Output":
        """A function for `of=` that gives the named symbols as a vector.

        Args:
            names: Species, parameters, compartments or reactions. The default is all species, or
                else all that changes.
            amounts: The species to give as amounts. The others are concentrations.
        """
        equations = self._equations
        default = self.species or sorted(equations.computed | equations.rates.keys())
        names = (names,) if isinstance(names, str) else tuple(default if names is None else names)
        key = names, frozenset([amounts] if isinstance(amounts, str) else amounts)
        for name in (*names, *key[1]):
            self._check_name(name)
        if key not in self._outputs:
            expressions = tuple(self._quantity(name, name in key[1]) for name in names)
            self._outputs[key] = _Output(self._events, names, expressions)
        return self._outputs[key]

    def __repr__(self) -> str:
        equations = self._equations
        return (
            f"SbmlModel({len(self.species)} species, {len(equations.rates)} states, "
            f"{len(equations.triggers)} events)"
        )

    def _first_values(self, t: Real, given: Values, optional: Values | None = None) -> Values:
        """The states and constants at the first time `t`, before any events.

        Where an `optional` value is NaN, the model's own stands.
        """
        names = [*self._equations.rates, *self._constants]
        used = self._equations.graph.free_symbols(self._equations.dynamics, self._equations.rules)
        known = {*self._equations.starts, *given, *(optional or ()), *used, *self._equations.rates}
        return {**self._starts([x for x in names if x in known], t, given, optional), TIME: t}

    def _starts(
        self, names: list[str], t: Real, given: Values, optional: Values | None = None
    ) -> Values:
        graph, definitions = self._equations.graph, dict(self._equations.starts)
        given, xp = {**given, TIME: t}, array_module(t, given, optional)
        for name, value in (optional or {}).items():
            other, own = graph.symbol(f"other {name}"), definitions.get(name, graph.number(np.nan))
            definitions[name] = graph.apply(
                "piecewise", own, graph.apply("neq", other, other), other
            )
            given[f"other {name}"] = value
        found = graph.evaluate(xp, list(map(graph.symbol, names)), definitions, given)
        return dict(zip(names, found, strict=True))

    def _problem_from(self, span: Sequence[Real], values: Values, may_pack: bool = True) -> Problem:
        """The `Problem` that starts from `values`, which are those after any events at the start.

        Values with an axis have one entry a member. If it `may_pack`, a large model's `args` are
        `Constants`, and not a plain dict.
        """
        xp = array_module(values)
        y0 = xp.stack(xp.broadcast_arrays(*(xp.asarray(values[x], float) for x in self.states)), -1)
        given = {x: values[x] for x in self._constants if x in values}
        is_packed = may_pack and len(self.states) > MOST_SCALARS
        constants = Constants.of(given) if is_packed else {k: _marked(x) for k, x in given.items()}
        timetable = self._timetable
        times = timetable.jumps(values) if timetable else []
        jumps = [x for x in times if is_traced(x) or np.ndim(x) or np.isfinite(np.asarray(x))]
        return Problem(
            LockedOnMesh(self._field) if timetable and timetable.has_others else self._field,
            PerMember(y0) if y0.ndim > 1 else y0,
            span,
            constants,
            names=self.states,
            jumps=[_marked(x) for x in jumps],  # type: ignore[misc]
            events=self._events.events,
            find_switches=not (timetable and timetable.is_complete),
        )

    @functools.cached_property
    def _timetable(self) -> Timetable | None:
        equations = self._equations
        if TIME not in equations.graph.free_symbols(equations.dynamics, equations.rules):
            return None

        def dynamics(t: Scalar, y: Vector, constants: Values) -> tuple[Vector, Vector]:
            found = self._events.evaluate(equations.dynamics, self._events.values(t, y, constants))
            return _vector(found[: len(equations.rates)], y), _vector(found, y)

        return Timetable(dynamics, len(self.states), self._constants)

    def _rates(self, t: Scalar, y: Vector, constants: Values) -> Vector:
        if len(self.states) > MOST_SCALARS:
            program, names = self._in_arrays
            known: Any = collections.ChainMap[str, ArrayLike]({TIME: t}, constants)
            signals = _vector(self._events.evaluate(program.signals, known), y)
            rates = program(jnp.concatenate([y, vector_of(constants, names, y.dtype), signals]))
        else:
            values = self._events.values(t, y, constants)
            rates = _vector(self._events.evaluate(list(self._equations.rates.values()), values), y)
        return jnp.pad(rates, (0, len(y) - len(rates))) if len(rates) < len(y) else rates

    @functools.cached_property
    def _in_arrays(self) -> tuple[ArrayProgram, list[str]]:
        """The rates as an `ArrayProgram`, and the names of the constants that they read."""
        graph = self._equations.graph
        rules = self._equations.rules
        rates = [*self._equations.rates.values()]
        names = sorted(set(graph.free_symbols(rates, rules)) - {TIME, *self.states})
        return ArrayProgram(graph, rates, rules, self.states, names), names

    def _quantity(self, name: str, is_amount: bool) -> Expression:
        equations, graph = self._equations, self._equations.graph
        if name not in equations.species or is_amount != (name in equations.sizes):
            return graph.symbol(name)
        size = graph.symbol(equations.species[name])
        return graph.apply("times" if is_amount else "divide", graph.symbol(name), size)

    def _check_name(self, name: str) -> None:
        if name not in self._equations.symbols:
            near = difflib.get_close_matches(str(name), self._equations.symbols, 5, 0.3)
            raise ValueError(f"The model has no symbol {name!r}. The nearest are {near}.")

    def _checked(self, name: str, value: Real | PerMember) -> ArrayLike:
        self._check_name(name)
        if name in self._equations.computed:
            raise ValueError(f"A rule or a reaction sets {name!r}. Change what that depends on.")
        array = array_module(value).asarray(value.array if isinstance(value, PerMember) else value)
        if array.ndim != isinstance(value, PerMember) or array.dtype.kind not in "biuf":
            raise ValueError(f"{name!r} needs one number, or `PerMember` with one a member.")
        return array * 1.0


def _vector(entries: Sequence[ArrayLike], like: Vector) -> Vector:
    return jnp.stack([jnp.asarray(x, like.dtype) for x in entries]) if entries else like[:0]


def _marked(value: ArrayLike) -> Real | PerMember:
    if np.ndim(value):
        return PerMember(value)
    return value if is_traced(value) else float(value)  # type: ignore[return-value, arg-type]


@dataclass(frozen=True, eq=False)
class _Output:
    events: Events
    names: tuple[str, ...]
    expressions: tuple[Expression, ...]

    def __call__(self, t: Scalar, y: Vector, constants: Values) -> Vector:
        found = self.events.evaluate(self.expressions, self.events.values(t, y, constants))
        return _vector(found, y)
