"""A PEtab problem as an `InverseProblem`: a group a condition, and a column an observable."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...backend.cache.fingerprint import Unchanging
from ...data.observations import Observations
from ...inference.model.inverse import InverseProblem
from ...inference.model.priors import Parameters
from ...model.problem import Problem
from ..expressions.graph import TIME, Expression
from .conditions import Conditions, Group
from .distributions import LOG_FACTORS, Measured, prior_of, start_prior_of
from .formulas import formula
from .tables import Tables, read_tables, text_in, texts_in


def read_petab(path: str | os.PathLike[str]) -> InverseProblem:
    """Read a PEtab problem of version 1 from its YAML file.

    The parameters are on the linear scale, and `nominal` holds the estimated ones' nominal values.
    Any initialization priors become `start_priors`.
    A condition's measurements at steady state form a group of their own, at t = 0.

    Raises:
        ValueError: If a file is malformed, or uses what is not supported.
    """
    try:
        study = _Study(read_tables(Path(path).expanduser()))
        table = study.tables.parameters
        rows = [(str(k), x) for k, x in table[table["estimate"].astype(int) == 1].iterrows()]
        priors = {name: prior_of(name, row) for name, row in rows}
        starts = {name: x for name, row in rows if (x := start_prior_of(name, row)) is not None}
        nominal = {name: x for name in priors if not np.isnan(x := study.fixed[name])}
        return InverseProblem(study.problem, priors, study.observe, study.data, nominal, starts)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


class _Observable(NamedTuple):
    """A PEtab observable: its formulas, its rows of the measurements and its noise model.

    `placeholders` has each placeholder's cell in those rows.
    """

    formulas: list[Expression]
    rows: pd.DataFrame
    placeholders: dict[str, list[str]]
    log_factor: float | None
    is_laplace: bool


class _Study(Unchanging):
    def __init__(self, tables: Tables) -> None:
        self.tables, self.model = tables, tables.model
        table = tables.parameters.reindex(columns=["nominalValue", "estimate"])
        self.fixed = table["nominalValue"].astype(float).to_dict()
        for name in table.index[
            table["nominalValue"].isna() & (table["estimate"].astype(int) != 1)
        ]:
            raise ValueError(f"the parameter {name!r} is not estimated, and has no `nominalValue`.")
        self.conditions = Conditions(tables, self.fixed)
        self.rows, self.groups = _placed(tables)
        names = list(dict.fromkeys(self.rows["observableId"]))
        self.observables = list(map(self._observable, names))
        self.model.equations.mender.mend()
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
        values = self.conditions.starts(p, self.groups, self.span)
        return self.model.problem(self.span, values)

    def observe(self, y: Array, p: Parameters) -> Measured:
        constants = self.conditions.constants(p, self.groups, self.span)
        parts = []
        for formulas, rows, placeholders, factor, _ in self.observables:
            group = rows["group"].to_numpy()
            equations, states = self.model.equations, y[group, rows["row"].to_numpy()]
            read = (
                set(equations.graph.free_symbols(formulas, equations.rules))
                | equations.rules.keys()
            )
            own = {
                name: jnp.asarray(x)[group] if np.ndim(x) else x
                for name, x in constants.items()
                if name in read
            }
            own |= {name: self.conditions.cells(cells, p) for name, cells in placeholders.items()}
            own |= {name: states[:, i] for i, name in enumerate(self.model.states) if name in read}
            values = own | {TIME: rows["time"].to_numpy(float)}
            simulated, spread = self.model.events.evaluate(formulas, values)
            parts.append(
                jnp.stack(jnp.broadcast_arrays(simulated, spread * (factor or 1), group)[:2])
            )
        simulated, spread = jnp.concatenate([*parts, jnp.ones((2, 1))], axis=1)[:, self.places]
        kinds = np.array([(x.log_factor is not None, x.is_laplace) for x in self.observables])
        return Measured(simulated, spread, *kinds.T[:, None, None])

    def _observable(self, name: str) -> _Observable:
        if name not in self.tables.observables.index:
            raise ValueError(f"a measurement is of the unknown observable {name!r}.")
        row, rows = self.tables.observables.loc[name], self.rows[self.rows["observableId"] == name]
        equations, placeholders = self.model.equations, dict[str, list[str]]()
        for kind in "observable", "noise":
            lists = (x.split(";") for x in texts_in(rows, f"{kind}Parameters"))
            for index, cells in enumerate(zip(*lists, strict=False), 1):
                placeholders |= (
                    {f"{kind}Parameter{index}_{name}": list(cells)} if all(cells) else {}
                )
        known = {*equations.symbols, *equations.starts, *self.fixed, *placeholders, TIME}
        known.update(self.conditions.for_outputs)
        read = functools.partial(formula, equations.graph)
        own = {"time": equations.graph.symbol("time")} if "time" in known else {}
        formulas = [read(text_in(row, "observableFormula"), bound=own)]
        own |= {} if name in equations.symbols else {name: formulas[0]}
        formulas.append(read(text_in(row, "noiseFormula"), bound=own))
        if unknown := set(equations.graph.free_symbols(formulas, equations.rules)) - known:
            raise ValueError(f"the observable {name!r} needs {min(unknown)!r}, which has no value.")
        scale = text_in(row, "observableTransformation", "lin")
        family = text_in(row, "noiseDistribution", "normal")
        if scale not in LOG_FACTORS or family not in ("normal", "laplace"):
            raise ValueError(f"the observable {name!r} has {family} noise on the scale {scale!r}.")
        if LOG_FACTORS[scale] and (rows["measurement"] <= 0).any():
            raise ValueError(
                f"{name!r} is on a logarithmic scale, but a measurement is not positive."
            )
        return _Observable(formulas, rows, placeholders, LOG_FACTORS[scale], family == "laplace")


def _placed(tables: Tables) -> tuple[pd.DataFrame, list[Group]]:
    """The measurements, each with its group, time `t` and row in the data, and the groups."""
    rows = tables.measurements.astype({"time": float, "measurement": float})
    if rows.empty or not (rows["time"] >= 0).all():
        raise ValueError("there must be measurements, and each needs a time of at least 0.")
    names = (texts_in(rows, f"{x}ConditionId") for x in ("preequilibration", "simulation"))
    # A table that pandas has written may have NaN where there is no pre-equilibration.
    gaps = {"NaN", "nan", "NA"} - set(tables.conditions.index)
    keys = [
        Group("" if before in gaps else before, condition, t == np.inf)
        for before, condition, t in zip(*names, rows["time"].tolist(), strict=True)
    ]
    groups = {group: index for index, group in enumerate(dict.fromkeys(keys))}
    if unknown := {name for x in groups for name in x[:2] if name} - set(tables.conditions.index):
        raise ValueError(f"a measurement is under the unknown condition {min(unknown)!r}.")
    rows = rows.assign(group=[groups[x] for x in keys], t=rows["time"].replace(np.inf, 0))
    rows["replicate"] = rows.groupby(["group", "t", "observableId"]).cumcount()
    numbers = rows.groupby(["group", "t", "replicate"]).ngroup()
    return rows.assign(row=numbers - numbers.groupby(rows["group"]).transform("min")), list(groups)
