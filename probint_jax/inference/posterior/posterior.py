"""What `calibrate` returns."""

import functools
import itertools
import os
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PyTree

from ...__version__ import __version__
from ...backend import Times
from ...backend.normals import Key
from ...checks import optional_module, plotting, real_number, whole_number
from ...methods import Method
from ...model.precision import in_own_precision
from ...model.problem import Problem
from ...noise import Randomisation
from ...results import Ensemble, describe
from ...results.html import MAX_ROWS, html_table
from ..effects.structure import Effects, find_effects
from ..model.inverse import InverseProblem
from ..model.priors import Parameters
from ..optimiser.multistart import reached
from ..samplers.algorithm import MAP, Algorithm
from ..samplers.diagnostics import mixing, scalar_draws
from ..target.density import Density
from ..target.resolution import spaced
from ..targets import with_target
from . import datasets, storage
from .notes import Notes
from .prediction import pointwise_log_likelihood, predict, replicate, with_problem
from .profile import Profile, other_optima, profile
from .residuals import new_trials, residuals
from .tables import PrintedFrame


class Fit(NamedTuple):
    """What a prediction needs. `positions` are chains × draws × the density's size."""

    inverse: InverseProblem
    density: Density
    positions: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of the parameters given the data.

    Attributes:
        samples: For each parameter, an array of chains × draws × its own shape.
        marginalize: How the solver's noise was handled: `"filter"`, `"latent"`, or None if there
            was none.
        inference: The algorithm that made the draws.
        mode: The best parameters that the search found. For all but `MAP`, they are the peak of
            the density in the coordinates that have no constraints. `Laplace` and `NUTS` integrate
            each group's effects out first, and then give the best ones at that peak.
        log_likelihood: That of the data at `mode`.
        optima: Where each start of the search ended, with the best first.
        log_evidence: The log of the data's probability under the model, from `SMC`. Else None.
    """

    samples: dict[str, np.ndarray]
    marginalize: str | None
    inference: Algorithm
    mode: dict[str, np.ndarray]
    log_likelihood: float
    optima: pd.DataFrame
    log_evidence: float | None
    _statistics: dict[str, np.ndarray]
    _notes: Notes
    _fit: Fit | None
    _stored: storage.StoredPosterior | None = None

    @property
    def starts_at_best(self) -> int:
        """How many of the search's starts have come within 0.1 of the best log density."""
        return reached((-self.optima["log_density"]).tolist())

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, sd and quantiles, and for `NUTS` its `ess` and `r_hat`.

        `bound` marks those that the data do not keep from a bound of their prior. An effect has the
        `shrinkage` of its kind: 1 less the sd of the groups' best values, as a share of the
        prior's.
        """
        table = self._summary(scalar_draws(self.samples))
        for column in filter(self._notes.get, ("bound", "shrinkage")):
            table[column] = pd.Series(self._notes[column])
        return table

    @in_own_precision
    def profile(
        self,
        names: str | Iterable[str] | None = None,
        level: float = 0.95,
        *,
        progress: bool | None = None,
    ) -> Profile:
        """Profiles of what `MAP` maximises, with each group's effects integrated out.

        Args:
            names: The parameters, or entries such as `"rate[1]"`. The default is all.
            level: The confidence of the intervals.
            progress: As for `solve`.
        """
        real_number(level, "level", "between 0 and 1, such as 0.95", 0, 1, strict=True)
        inverse, density, _ = self._fitted
        starts = [
            density.packed(self.mode),
            *([] if self._effects else other_optima(self.optima, self.mode, density)),
        ]
        is_optimum = isinstance(self.inference, MAP) and self._effects is None
        find = functools.partial(profile, starts, names, level, is_optimum, progress)
        return with_target(find, inverse, density, self._effects, starts, progress)

    @in_own_precision
    def residuals(self) -> pd.DataFrame:
        """A row for each datum, with its predictions at the `mode` and its weighted residual.

        `individual` has the group's own effects, and `population` has typical ones. The residual
        is the individual one, in units of the measurement's noise. A censored datum has none.
        """
        inverse, density, positions = self._fitted
        mode, known = density.packed(self.mode), len(density.centres)
        mode[known:] = positions[..., known:].mean((0, 1))
        return residuals(inverse.data, density, self._effects, mode)

    def _summary(self, scalars: dict[str, np.ndarray]) -> pd.DataFrame:
        rows = {}
        for name, x in scalars.items():
            spread = x.std(ddof=1) if x.size > 1 else np.nan
            rows[name] = [x.mean(), spread, *np.quantile(x, [0.025, 0.5, 0.975])]
            rows[name] += mixing(x) if self._statistics else ()
        columns = ["mean", "sd", "2.5%", "50%", "97.5%"] + ["ess", "r_hat"] * bool(self._statistics)
        return PrintedFrame(list(rows.values()), list(rows), columns)

    @in_own_precision
    def predict(
        self,
        ts: Times | None = None,
        *,
        key: Key | None = None,
        members: int = 500,
        mesh: Times | None = None,
        group: Hashable = None,
        problem: Callable[[Parameters], Problem] | None = None,
        of: Callable[..., PyTree] | None = None,
    ) -> Ensemble:
        """Paths of the state that carry the uncertainty of the parameters and of the solver.

        Args:
            ts: The times, which may lie past the end of the span. The default is that of `solve`.
                A row for each group, such as the data's `ts`, gives each its own. The result's `ts`
                then count the samples, unless one `group` is chosen.
            key: Needed unless the calibration had no noise.
            members: The number of paths. Their parameters are spaced evenly through the draws.
            mesh: Step times in place of the calibration's, for going past the end of its `mesh`.
            group: The label of one group. By default the state gains a first axis of groups.
            problem: A function of the parameters to take the fitted one's place, as for another
                regimen or new subjects. Its `PerMember` rows, however many, are the groups.
            of: A function `of(t, y, args)` whose values are kept in place of the state.
        """
        inverse, density, positions = self._fitted
        place = None if group is None else inverse.data.position_of(group)
        if problem is not None:
            density = with_problem(inverse, density, problem)
        if place is not None and density.model.groups != len(inverse.data.groups or ()):
            raise ValueError(
                "`group` names one of the data's groups, but `problem` has other members. Leave "
                "`group` out, and index the state's first axis."
            )
        chosen = spaced(positions, whole_number(members, "members", 1))
        return predict(inverse, density, chosen, ts, mesh, key, place, of)

    @in_own_precision
    def plot(self, *, ax: Any = None, parameters: Any = None, **style: Any) -> Any:
        """Draw each parameter's marginal distribution, and return the axes.

        Args:
            ax: One axes for each parameter. The default is a new figure.
            parameters: Names as in `summary()`. The default is the first twelve.
            **style: `truth`, a dict of values to mark; and `color` or `label`.
        """
        return plotting().marginals(
            scalar_draws(self.samples), self._notes.get("scale", {}), ax, parameters, **style
        )

    @in_own_precision
    def plot_fit(self, *, ax: Any = None, key: Key = 0, level: float = 0.95) -> Any:
        """Draw the data over the posterior's prediction of them, and return the axes.

        Args:
            ax: One axes for all columns of the data, or one for each. With groups, one for each
                of the first 36 groups and each column.
            key: Keys the predicted measurements.
            level: The share of the predicted measurements that the band holds.
        """
        inverse, density, positions = self._fitted
        predicted = replicate(density, spaced(positions, 1000), key)
        return plotting().fit(inverse.data, predicted, ax, level)

    @in_own_precision
    def plot_vpc(self, *, ax: Any = None, key: Key = 0, bins: int = 10) -> Any:
        """Draw a visual predictive check, and return the axes.

        In each bin of time, the data's 5th, 50th and 95th percentiles are drawn over the range that
        holds them in 95% of simulated trials, which have new effects and the same design.

        Args:
            ax: One axes for each column of the data. The default is a new figure.
            key: Keys the simulated trials.
            bins: The most bins of time. They follow the clusters of the sampling times.
        """
        inverse, density, positions = self._fitted
        trials = new_trials(density, self._effects, spaced(positions, 500), key)
        return plotting().predictive_check(inverse.data, trials, ax, whole_number(bins, "bins", 1))

    def plot_optima(self, *, ax: Any = None) -> Any:
        """Draw the search's optima in order. A long lowest step means that many starts agree."""
        return plotting().optima(self.optima["log_density"].to_numpy(), ax)

    @in_own_precision
    def to_arviz(self) -> Any:
        """The draws, statistics, data, predictions and pointwise log-likelihood, for ArviZ.

        Data with gaps, or groups of unequal length, are listed along one axis, as `loo_pit` needs.
        """
        arviz = optional_module("arviz", "calibration")
        if unfit := [x for x in self.samples if not datasets.is_usable_name(x)]:
            raise ValueError(
                f'ArviZ cannot hold a parameter named {unfit[0]!r}: it keeps "chain" and "draw" '
                "for itself, and reads a slash as a path. Rename the parameter in the priors."
            )
        held = datasets.without_gaps(self._groups)
        groups: dict = {k: x.copy(deep=True) for k, x in held.items()}
        is_old = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if is_old else xr.DataTree.from_dict(groups)

    @in_own_precision
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file, which ArviZ opens too. It is written whole or not at all."""
        own = self._stored.own if self._stored else storage.own_group(vars(self), *self._fitted[1:])
        storage.write(path, self._groups, own)

    @classmethod
    @in_own_precision
    def load(
        cls,
        path: str | os.PathLike[str],
        inverse: InverseProblem | None = None,
        *,
        method: Method | None = None,
        noise: Randomisation | None = None,
    ) -> "Posterior":
        """Read what `save` wrote. No code from the file is run.

        Args:
            path: The file.
            inverse: The problem that was fitted, which `predict` and `plot_fit` need.
            method, noise: Needed only if the calibration's held code of your own.
        """
        stored, fit = storage.StoredPosterior.read(path), None
        if inverse is not None:
            positions = stored.own["positions"].to_numpy()
            fit = Fit(inverse, stored.density(inverse, method, noise), positions)
        return cls(**stored.fields(), _fit=fit, _stored=stored)

    def __repr__(self) -> str:
        scalars = list(scalar_draws(self.samples).items())
        shown = [
            f"{k} = {x.mean():.4g}" + f" ± {x.std():.2g}" * (x.size > 1) for k, x in scalars[:8]
        ]
        return f"Posterior({self._facts(': ' + ', '.join(shown + ['…'] * (len(scalars) > 8)))})"

    def _repr_html_(self) -> str:
        """A table of the first parameters' rows of `summary()`."""
        scalars = scalar_draws(self.samples)
        table = self._summary(dict(itertools.islice(scalars.items(), MAX_ROWS)))
        if table["sd"].isna().all():
            table = table[["mean"]].set_axis(["best"], axis=1)
        rows = ([name, *map("{:.4g}".format, row)] for name, *row in table.itertuples())
        return html_table("Posterior", self._facts(), ["", *table.columns], rows, len(scalars))

    def _facts(self, values: str = "") -> str:
        chains, draws = next(iter(self.samples.values())).shape[:2]
        return (
            f"{type(self.inference).__name__}, {chains} × {draws} draws, "
            f"marginalize={self.marginalize!r}{values}; "
            f"{self.starts_at_best} of {len(self.optima)} starts reached the best"
        )

    @property
    def _fitted(self) -> Fit:
        if self._fit is None:
            raise ValueError("A prediction needs the model. Use `Posterior.load(path, inverse)`.")
        return self._fit

    @functools.cached_property
    def _effects(self) -> Effects | None:
        return find_effects(self._fitted.density.model, self._fitted.inverse.priors, warns=False)

    @functools.cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        if self._stored is not None:
            return self._stored.groups
        inverse, density, positions = self._fitted
        names, solver = storage.stored_names(list(self.samples)), density.model.solver
        draws = datasets.of_draws({names[name]: x for name, x in self.samples.items()})
        draws.attrs.update(
            method=describe(solver.method) if solver.method else "DOP853() or Rosenbrock()",
            noise=describe(solver.noise),
            marginalize=str(self.marginalize),
            version=__version__,
        )
        flat = positions.reshape(-1, density.size)
        tables = replicate(density, flat, 0), pointwise_log_likelihood(density, flat)
        groups = {
            "posterior": draws,
            **datasets.of_data(inverse.data, *tables, positions.shape[:2]),
        }
        return groups | (
            {"sample_stats": datasets.of_draws(self._statistics)} if self._statistics else {}
        )
