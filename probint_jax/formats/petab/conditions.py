"""The values with which each group of a PEtab problem starts, after any pre-equilibration."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from jaxtyping import Array

from ...checks import array_module
from ...inference.model.priors import Parameters
from ...model.members import map_per_member
from ...simulate import steady_state
from ..expressions.graph import TIME
from ..sbml.equations import amount_of
from ..sbml.triggers import Values
from .tables import Tables, texts_in

# A state is at rest no sooner than after this many spans.
SPANS_TO_REST = 1000


class Group(NamedTuple):
    """One experiment: its pre-equilibration, its condition, and whether it is measured at rest."""

    before: str
    condition: str
    is_steady: bool

    def __str__(self) -> str:
        after = f" after {self.before}" * bool(self.before)
        return self.condition + after + " at rest" * self.is_steady


class Conditions:
    """Works out the model's constants and first states from PEtab's table of conditions.

    Values have one entry a group where they differ.

    Attributes:
        targets, for_outputs: The table's columns that the model knows, and those that it does not.
    """

    def __init__(self, tables: Tables, fixed: Mapping[str, float]) -> None:
        self.model, self.table, self.fixed = tables.model, tables.conditions, fixed
        equations = self.model.equations
        columns = self.table.columns.drop("conditionName", "ignore")
        formulas = (texts_in(tables.observables, f"{x}Formula") for x in ("observable", "noise"))
        used = set(re.findall(r"\w+", " ".join(x for texts in formulas for x in texts)))
        self.for_outputs = [x for x in columns if x in used and x not in equations.symbols]
        self.targets = [x for x in columns if x not in self.for_outputs]
        for name in self.targets:
            self.model.check_settable(name)
        if computed := fixed.keys() & equations.computed:
            raise ValueError(f"the parameter {min(computed)!r} is set by a rule of the model.")

    def starts(self, p: Parameters, groups: Sequence[Group], span: tuple[float, float]) -> Values:
        """The constants, and the states once the events at the start have fired."""
        events, values = self.model.events, self._values(p, groups)
        if befores := list(dict.fromkeys(x.before for x in groups if x.before)):
            first = self._own_values(p, befores)
            rested = self._rested(events.started(first), len(befores), span)
            rows = np.array([befores.index(x.before) if x.before else 0 for x in groups])
            values = self._after_rest(values, _rows_of(rested, rows), groups)
        else:
            values = events.started(values)
        if (steady := np.flatnonzero([x.is_steady for x in groups])).size:
            rested = self._rested(_rows_of(values, steady), len(steady), span)
            for name in self.model.states:
                values[name] = jnp.full(len(groups), values[name]).at[steady].set(rested[name])
        return values

    def constants(
        self, p: Parameters, groups: Sequence[Group], span: tuple[float, float]
    ) -> Values:
        """All that an observable's formulas may read, besides the states."""
        known: Values = {**self.fixed, **p}
        table = self.table.loc[[x.condition for x in groups]]
        for name in self.for_outputs:
            cells = self.cells(table[name].tolist(), p)
            known[name] = jnp.where(jnp.isnan(cells), known.get(name, np.nan), cells)
        # A constant amount that a cell sets depends on the size that its compartment had at rest.
        needs_rest = not set(map(amount_of, self.targets)).isdisjoint(self.model.constants)
        return {
            **known,
            **(self.starts(p, groups, span) if needs_rest else self._values(p, groups)),
        }

    def cells(self, cells: Sequence[str | float], p: Parameters) -> Array | np.ndarray:
        """The values of a table's `cells`, at the parameters `p`.

        Each cell is a number, or the name of a parameter of the problem or of the model.
        """
        codes, distinct = pd.factorize(np.array([str(x).strip() for x in cells], object))
        known: Values = {**self.fixed, **p}
        if own := [x for x in distinct if x not in known and x in self.model.constants]:
            known |= self.model.starts(own, 0.0, self._given(p))
        try:
            found = [known[x] if x in known else float(x) for x in distinct]
        except ValueError as error:
            raise ValueError(f"a cell is neither a number nor a parameter: {error}.") from None
        is_plain = all(isinstance(x, float) for x in found)
        return (np if is_plain else jnp).asarray(found, float)[codes]

    def _given(self, p: Parameters) -> Values:
        symbols = self.model.equations.symbols - set(self.targets)
        known: Values = {**self.fixed, **p}
        return {name: x for name, x in known.items() if name in symbols}

    def _own_values(self, p: Parameters, conditions: Sequence[str]) -> Values:
        """The first states and the constants, for runs that follow no other."""
        table = self.table.loc[list(conditions)]
        optional: Values = {name: self.cells(table[name].tolist(), p) for name in self.targets}
        return self.model.first_values(0.0, self._given(p), optional)

    def _values(self, p: Parameters, groups: Sequence[Group]) -> Values:
        """Each group's first states and constants, before any events at the start.

        They include the constant species and sizes that a pre-equilibration hands on.
        """
        equations = self.model.equations
        values = self._own_values(p, [x.condition for x in groups])
        species = {*equations.species, *map(amount_of, equations.species)}
        handed = (species | {*equations.species.values()} & {*self.targets}) - {*self.model.states}
        if any(x.before for x in groups) and (names := sorted(handed & values.keys())):
            before = self._own_values(p, [x.before or x.condition for x in groups])
            xp = array_module(before, values)
            values |= {x: xp.where(self._keeps(x, groups), before[x], values[x]) for x in names}
        return values

    def _after_rest(self, values: Values, rested: Values, groups: Sequence[Group]) -> Values:
        """Each group's starting values, from its own `values` and its pre-equilibration's end.

        An event fires at the start only if its trigger was false at rest.
        """
        events, equations = self.model.events, self.model.equations
        kept = {x: self._keeps(x, groups) for x in equations.rates}
        merged = values | {x: jnp.where(kept[x], rested[x], values[x]) for x in kept}
        # A cell is a concentration in the compartment as it now is.
        for name in (x for x in self.targets if amount_of(x) in values):
            size, amount = equations.graph.symbol(equations.sizes[name]), amount_of(name)
            old, new = (events.evaluate([size], x)[0] for x in (values, merged))
            merged[amount] = merged[amount] * jnp.where(self._keeps(amount, groups), 1, new / old)
        follows = np.array([bool(x.before) for x in groups])
        pairs = zip(events.tests(rested), events.before_start(merged), strict=True)
        return events.started(merged, [jnp.where(follows, *x) for x in pairs])

    def _rested(self, values: Values, count: int, span: tuple[float, float]) -> Values:
        if (equations := self.model.equations).queues or equations.algebraic:
            raise ValueError(
                "A steady state is not supported in a model with delays, delayed events or "
                "algebraic rules. Simulate the time before the measurements instead."
            )
        rest = map_per_member(lambda x: x, steady_state(self.model.problem(span, values)))
        states = jnp.unstack(jnp.broadcast_to(rest, (count, len(self.model.states))), axis=1)
        late: ArrayLike = SPANS_TO_REST * span[1]
        return {**values, **dict(zip(self.model.states, states, strict=True)), TIME: late}

    def _keeps(self, held: str, groups: Sequence[Group]) -> np.ndarray:
        """For each group, whether it starts where its pre-equilibration left this symbol."""
        table = self.table.loc[[x.condition for x in groups]]
        is_set = table[[x for x in self.targets if held in (x, amount_of(x))]].notna().any(axis=1)
        return np.array([bool(x.before) for x in groups]) & ~is_set.to_numpy()


def _rows_of(values: Values, rows: np.ndarray) -> Values:
    return {name: x[rows] if np.ndim(x) else x for name, x in values.items()}  # type: ignore[index, call-overload]
