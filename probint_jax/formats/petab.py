"""A PEtab problem as an `InverseProblem`: a group a condition, and a column an observable."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..data.observations import Observations
from ..inference.model.inverse import InverseProblem
from ..inference.model.priors import Parameters
from ..model.members import map_per_member
from ..model.problem import Problem
from ..simulate import steady_state
from .equations import amount_of
from .graph import TIME, Expression
from .petab_distributions import LOG_FACTORS, Measured, prior_of
from .petab_tables import Tables, read_tables, text_in
from .triggers import Values


def read_petab(path: str | os.PathLike[str]) -> InverseProblem:
    """Read a PEtab problem of version 1 from its YAML file.

    The parameters are on the linear scale, and `nominal` holds the estimated ones' nominal values.
    A condition's measurements at steady state form a group of their own, at t = 0.

    Raises:
        ValueError: If a file is malformed, or uses what is not supported.
    """
    try:
        study = _Study(read_tables(Path(path).expanduser()))
        rows = study.tables.parameters[study.tables.parameters["estimate"].astype(int) == 1]
        priors = {str(name): prior_of(str(name), row) for name, row in rows.iterrows()}
        nominal = rows["nominalValue"].astype(float).to_dict()
        return InverseProblem(study.problem, priors, study.observe, study.data, nominal)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


class _Group(NamedTuple):
    before: str
    condition: str
    is_steady: bool

    def __str__(self) -> str:
        return (
            self.condition
            + f" after {self.before}" * bool(self.before)
            + " at rest" * self.is_steady
        )


class _Observable(NamedTuple):
    """Its formulas, its rows of the measurements, and each placeholder's cell in those rows."""

    formulas: list[Expression]
    rows: pd.DataFrame
    placeholders: dict[str, list[str]]
    log_factor: float | None
    is_laplace: bool


class _Study:
    def __init__(self, tables: Tables) -> None:
        self.tables, self.model = tables, tables.model
        self.fixed = tables.parameters["nominalValue"].astype(float).to_dict()
        self.targets = [x for x in tables.conditions.columns if x != "conditionName"]
        for name in self.targets:
            self.model._checked(name, 0.0)
        self.rows, self.groups = _placed(tables)
        names = list(dict.fromkeys(self.rows["observableId"]))
        self.observables = list(map(self._observable, names))
        ts = np.full((len(self.groups), self.rows["row"].max() + 1), np.nan)
        values = np.full((*ts.shape, len(names)), np.nan)
        ts[self.rows["group"], self.rows["row"]] = self.rows["t"]
        # For each cell of the data, its place among all the observables' rows. Gaps come last.
        self.places = np.full(values.shape, len(self.rows))
        ordered = pd.concat([x.rows.assign(column=i) for i, x in enumerate(self.observables)])
        cells = ordered["group"], ordered["row"], ordered["column"]
        values[cells], self.places[cells] = ordered["measurement"], np.arange(len(ordered))
        self.data = Observations(ts, values, names, map(str, self.groups))
        self.span = 0.0, float(np.nanmax(ts)) or 1.0

    def problem(self, p: Parameters) -> Problem:
        values = self._values(p, [x.condition for x in self.groups])
        if befores := list(dict.fromkeys(x.before for x in self.groups if x.before)):
            rests = self._rest(self._values(p, befores), len(befores))
            rows = np.array([befores.index(x.before) if x.before else 0 for x in self.groups])
            for name, rest in zip(self.model.states, rests.T, strict=True):
                values[name] = jnp.where(self._keeps_rest(name), rest[rows], values.get(name, 0.0))
        if (steady := np.flatnonzero([x.is_steady for x in self.groups])).size:
            own = {name: jnp.asarray(x)[steady] if np.ndim(x) else x for name, x in values.items()}
            for name, rest in zip(self.model.states, self._rest(own, len(steady)).T, strict=True):
                values[name] = (
                    jnp.full(len(self.groups), values.get(name, 0.0)).at[steady].set(rest)
                )
        return self.model._problem_from(self.span, values)

    def observe(self, y: Array, p: Parameters) -> Measured:
        constants = {**self.fixed, **p, **self._values(p, [x.condition for x in self.groups])}
        parts = []
        for formulas, rows, placeholders, factor, _ in self.observables:
            group = rows["group"].to_numpy()
            own = {
                name: jnp.asarray(x)[group] if np.ndim(x) else x for name, x in constants.items()
            }
            own |= {name: self._cells(cells, p) for name, cells in placeholders.items()}
            states = jnp.unstack(y[group, rows["row"].to_numpy()], axis=1)
            values = self.model._events.values(rows["time"].to_numpy(float), states, own)
            simulated, spread = self.model._events.evaluate(formulas, values)
            parts.append(
                jnp.stack(jnp.broadcast_arrays(simulated, spread * (factor or 1), group)[:2])
            )
        simulated, spread = jnp.concatenate([*parts, jnp.ones((2, 1))], axis=1)[:, self.places]
        kinds = np.array([(x.log_factor is not None, x.is_laplace) for x in self.observables])
        return Measured(simulated, spread, *kinds.T[:, None, None])

    def _values(self, p: Parameters, conditions: Sequence[str]) -> Values:
        """The first states and the constants, with one entry a condition where they differ."""
        symbols, table = self.model._equations.symbols, self.tables.conditions.loc[list(conditions)]
        given = {
            k: x for k, x in (self.fixed | p).items() if k in symbols and k not in self.targets
        }
        if computed := given.keys() & self.model._equations.computed:
            raise ValueError(f"the parameter {min(computed)!r} is set by a rule of the model.")
        optional: Values = {name: self._cells(table[name].tolist(), p) for name in self.targets}
        return self.model._first_values(0.0, given, optional)

    def _cells(self, cells: Sequence[str | float], p: Parameters) -> Array | np.ndarray:
        """Each is a number, or a parameter's name."""
        known = self.fixed | p
        codes, distinct = pd.factorize(np.array([str(x).strip() for x in cells], object))
        try:
            found = [known[x] if x in known else float(x) for x in distinct]
        except ValueError as error:
            raise ValueError(f"a cell is neither a number nor a parameter: {error}.") from None
        return (jnp if p.keys() & set(distinct) else np).asarray(found, float)[codes]

    def _rest(self, values: Values, count: int) -> Array:
        rest = steady_state(self.model._problem_from(self.span, values))
        return jnp.broadcast_to(map_per_member(lambda x: x, rest), (count, len(self.model.states)))

    def _keeps_rest(self, state: str) -> np.ndarray:
        """For each group, whether it starts where its pre-equilibration left this state."""
        table = self.tables.conditions.loc[[x.condition for x in self.groups]]
        is_set = table[[x for x in self.targets if state in (x, amount_of(x))]].notna().any(axis=1)
        return np.array([bool(x.before) for x in self.groups]) & ~is_set.to_numpy()

    def _observable(self, name: str) -> _Observable:
        if name not in self.tables.observables.index:
            raise ValueError(f"a measurement is of the unknown observable {name!r}.")
        row, rows = self.tables.observables.loc[name], self.rows[self.rows["observableId"] == name]
        equations, placeholders = self.model._equations, dict[str, list[str]]()
        formulas = [equations.translate.formula(text_in(row, "observableFormula"), {})]
        formulas.append(
            equations.translate.formula(
                text_in(row, "noiseFormula"),
                {name: formulas[0]} if name not in equations.symbols else {},
            )
        )
        for kind in "observable", "noise":
            lists = [text_in(x, f"{kind}Parameters").split(";") for _, x in rows.iterrows()]
            for index, cells in enumerate(zip(*lists, strict=False), 1):
                placeholders |= (
                    {f"{kind}Parameter{index}_{name}": list(cells)} if all(cells) else {}
                )
        known = {*equations.symbols, *equations.starts, *self.fixed, *placeholders, TIME}
        if unknown := set(equations.graph.free_symbols(formulas, equations.rules)) - known:
            raise ValueError(f"the observable {name!r} needs {min(unknown)!r}, which has no value.")
        scale, family = (
            text_in(row, "observableTransformation", "lin"),
            text_in(row, "noiseDistribution", "normal"),
        )
        if scale not in LOG_FACTORS or family not in ("normal", "laplace"):
            raise ValueError(f"the observable {name!r} has {family} noise on the scale {scale!r}.")
        if LOG_FACTORS[scale] and (rows["measurement"] <= 0).any():
            raise ValueError(
                f"{name!r} is on a logarithmic scale, but a measurement is not positive."
            )
        return _Observable(formulas, rows, placeholders, LOG_FACTORS[scale], family == "laplace")


def _placed(tables: Tables) -> tuple[pd.DataFrame, list[_Group]]:
    """The measurements with their group, time `t` and row in the data. Also the groups."""
    rows = tables.measurements.astype({"time": float, "measurement": float})
    if rows.empty or not (rows["time"] >= 0).all():
        raise ValueError("there must be measurements, and each needs a time of at least 0.")
    keys = [
        _Group(
            text_in(x, "preequilibrationConditionId"),
            text_in(x, "simulationConditionId"),
            x["time"] == np.inf,
        )
        for _, x in rows.iterrows()
    ]
    groups = {group: index for index, group in enumerate(dict.fromkeys(keys))}
    if unknown := {name for x in groups for name in x[:2] if name} - set(tables.conditions.index):
        raise ValueError(f"a measurement is under the unknown condition {min(unknown)!r}.")
    rows = rows.assign(group=[groups[x] for x in keys], t=rows["time"].replace(np.inf, 0))
    rows["replicate"] = rows.groupby(["group", "t", "observableId"]).cumcount()
    numbers = rows.groupby(["group", "t", "replicate"]).ngroup()
    return rows.assign(row=numbers - numbers.groupby(rows["group"]).transform("min")), list(groups)
