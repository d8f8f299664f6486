"""The distribution of all the data given the solution, as `observe` states it."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PyTree

from ...checks import is_traced
from ...data.observations import Observations
from ...model.problem import Problem
from ...model.state import as_written
from ...model.system import call_user
from .endpoint import Endpoint, NormalForm
from .fisher import FisherTerms

Table: TypeAlias = Float[Array, "*groups times columns"]


class Columns(eqx.Module):
    """What `observe`'s distributions must know of the data: their names and their censoring.

    `key_order` is that of `y0`, in which `observe` gets a dict.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    key_order: tuple | None = eqx.field(static=True)
    is_censored: tuple[bool, ...] = eqx.field(static=True)
    censored: np.ndarray | None
    limits: np.ndarray | None

    @classmethod
    def of(cls, data: Observations, problem: Problem) -> "Columns":
        flags = tuple(data.censored.reshape(-1, len(data.names)).any(0).tolist())
        limits = None if np.isnan(data.limits).all() else data.limits
        return cls(
            data.names, problem._key_order, flags, data.censored if any(flags) else None, limits
        )

    def censoring(self, own: slice) -> list[np.ndarray | None]:
        is_wanted = any(self.is_censored[own])
        return [
            x[..., own] if is_wanted and x is not None else None
            for x in (self.censored, self.limits)
        ]


class Measurement(eqx.Module):
    """One endpoint for all the data's columns, or one for each. Methods are those of `Endpoint`."""

    endpoints: tuple[Endpoint, ...]
    is_named: bool = eqx.field(static=True, default=False)

    @property
    def has_counts(self) -> bool:
        return any(x.distribution.is_discrete for x in self.endpoints)

    @property
    def is_censored(self) -> bool:
        return any(x.censored is not None for x in self.endpoints)

    def log_densities(self, values: Table) -> Table:
        return self._joined(Endpoint.log_densities, values)

    def normal_form(self, values: Table) -> NormalForm | None:
        return self._joined(Endpoint.normal_form, values)

    def statistics(self, values: Table) -> FisherTerms | None:
        return self._joined(Endpoint.statistics, values)

    def fitted(self, values: Table) -> tuple[Table, Table, Table]:
        """The predictions, the weighted residuals, and which values count."""
        return self._joined(lambda x, own: (*x.fitted(own), x.counted(own)), values)

    def sample(self, key: Array, values: Table) -> Table:
        keys = iter(jax.random.split(key, len(self.endpoints)) if self.endpoints[1:] else [key])
        return self._joined(lambda x, own: x.sample(next(keys), own.shape), values)

    def parts(self, values: Table) -> Iterator[tuple[Endpoint, Table]]:
        """Each endpoint with its own columns of the `values`."""
        count = len(self.endpoints)
        return zip(
            self.endpoints,
            [values[..., i : i + 1] for i in range(count)] if count > 1 else [values],
            strict=True,
        )

    def _joined(self, function: Callable[[Endpoint, Array], PyTree], values: Table) -> PyTree:
        found = [function(*x) for x in self.parts(values)]
        if len(found) == 1 or any(x is None for x in found):
            return found[0] if len(found) == 1 else None
        return jax.tree.map(lambda *x: jnp.concatenate(x, -1), *found)

    def check(self, data: Observations) -> None:
        """Refuses data that are impossible whatever the parameters."""
        for first, (endpoint, values) in enumerate(self.parts(data.values)):  # type: ignore[arg-type]
            family, missing = endpoint.distribution, np.isnan(np.asarray(values))
            kind = type(family).__name__
            if family.event_dim and (missing.any(-1) != missing.all(-1)).any():
                raise ValueError(
                    "`observe` returns a joint distribution of each row, but some rows are "
                    "partly missing. Use a distribution of single values, or mark those rows "
                    "wholly missing."
                )
            if endpoint.censored is not None and type(family).cdf is dist.Distribution.cdf:
                raise ValueError(
                    f"Some data are censored, but a {kind} distribution has no `cdf` for their "
                    "probability. Choose another in `observe`."
                )
            if family.event_dim or is_traced(family.support, endpoint.mask):
                continue
            with jax.ensure_compile_time_eval():
                is_allowed = family.support.check(values[..., 0] if endpoint.is_flat else values)
                impossible = ~np.asarray(is_allowed).reshape(missing.shape) & np.asarray(
                    endpoint.counted(values)
                )
            for *row, column in np.argwhere(impossible)[:1]:
                raise ValueError(
                    f"{data.names[first + column]} is {values[(*row, column)]:g} at t = "
                    f"{data.ts[tuple(row)]:g}, which a {kind} distribution cannot produce. Choose "
                    "another in `observe`, or mark that value as missing or censored."
                )


def measurement_of(
    observe: Callable[..., PyTree],
    y: PyTree,
    parameters: PyTree,
    rows: tuple[int, ...],
    columns: Columns,
) -> Measurement:
    """Calls the user's `observe`, and checks that its result fits data with these `rows`."""
    given = call_user(observe, "observe", y=as_written(y, columns.key_order), p=parameters)
    names = columns.names
    if is_named := isinstance(given, Mapping):
        keys = {str(x).casefold(): x for x in given} | {str(x): x for x in given}
        chosen = [keys.get(x, keys.get(x.casefold())) for x in names]
        if names == tuple(f"y{i}" for i in range(len(given))) and not any(chosen):
            chosen = list(given)  # The columns have no names.
        if None in chosen or len(set(chosen)) < len(names):
            raise ValueError(
                f"`observe` returned distributions for {list(given)}, but the data's columns are "
                f"{list(names)}. Give one for each, under its name."
            )
        given = [given[x] for x in chosen]
    if not isinstance(given, list | tuple):
        return Measurement((_endpoint(given, (*rows, len(names)), columns.censoring(slice(None))),))
    if len(given) != len(names):
        raise ValueError(
            f"`observe` returned {len(given)} distributions. Give one for each of {list(names)}."
        )
    return Measurement(
        tuple(
            _endpoint(x, (*rows, 1), columns.censoring(slice(i, i + 1)))
            for i, x in enumerate(given)
        ),
        is_named,
    )


def _endpoint(given: dist.Distribution, shape: tuple[int, ...], censoring: list) -> Endpoint:
    if not isinstance(given, dist.Distribution):
        raise TypeError(
            "`observe(y, p)` must return a NumPyro distribution, such as `Normal(y, 0.1)`, or a "
            f"dict with one for each column, but returned a {type(given).__name__}."
        )
    found, (*rows, columns) = Endpoint.of(given, shape, *censoring), shape
    single = [(*rows, 1), tuple(rows)] if columns == 1 else [(*rows, 1)]
    joint = found.distribution.event_dim
    if joint > 1 or not (given.shape() == shape or (given.shape() in single and not joint)):
        axes = ("groups", "times", "columns")[-len(shape) :]
        wanted = " × ".join(f"{n} {axis}" for n, axis in zip(shape, axes, strict=True))
        raise ValueError(
            f"`observe` returned a distribution of shape {given.shape()}, but the data are "
            f"{wanted}. Pick the observed components, as in `y[..., :1]`, and keep a row for each "
            "time, as `jnp.diff(x, prepend=0)` does."
        )
    return found
