"""Which parameters the data identify: profiles of the density, and the intervals that they give."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...checks import plotting, warn
from ..likelihoods.information import EXACT
from ..optimiser.objectives import objective_of
from ..optimiser.profiles import BETTER, End, Profiler
from ..optimiser.runs import Pacer
from ..optimiser.search import HIGHEST_MODE, MAX_COMPARED
from ..samplers.diagnostics import scalar_draws
from ..target.density import Density
from ..target.target import Target
from .notes import entry_names, free_names, scales
from .tables import PrintedFrame


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """What `Posterior.profile` returns. It prints as a table.

    Attributes:
        intervals: For each parameter its low and its high end. One that the data do not set within
            the prior's bounds is −∞ or ∞. One that could not be reached is NaN.
        best: Each parameter's value at the highest point.
        curves: For each parameter its values, and how far the log density there lies below the
            best.
        level: The confidence of the intervals.
    """

    intervals: dict[str, tuple[float, float]]
    best: dict[str, float]
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    level: float
    _scales: Mapping[str, str | float]

    def summary(self) -> pd.DataFrame:
        """Each parameter's best value, and the two ends of its interval."""
        rows = [(self.best[name], *ends) for name, ends in self.intervals.items()]
        return PrintedFrame(rows, list(self.intervals), ["best", "low", "high"])

    def plot(self, *, ax: Any = None, parameters: Any = None) -> Any:
        """Draw each profile with the threshold, and return the axes.

        Args:
            ax: One axes for each parameter. The default is a new figure.
            parameters: Their names. The default is the first 24.
        """
        return plotting().profiles(
            self.curves, _rise(self.level), self.level, self._scales, ax, parameters
        )

    def __repr__(self) -> str:
        return f"Profile intervals at {self.level * 100:g}%\n{self._texts().to_string()}"

    def _repr_html_(self) -> str:
        return self._texts().to_html()

    def _texts(self) -> pd.DataFrame:
        table = self.summary()
        texts = table.map("{:.4g}".format).mask(np.isinf(table), "open")
        reached = [["", f"< {x[0]:.4g}", f"> {x[-1]:.4g}"] for x, _ in self.curves.values()]
        return texts.mask(table.isna(), np.array(reached))


def _end(end: End, value: float, beyond: float) -> float:
    return beyond if end.is_open else float(value) if end.is_settled else math.nan


def _rise(level: float) -> float:
    """Half the quantile of χ² with one degree of freedom."""
    return float(ndtri((1 + level) / 2) ** 2 / 2)


def other_optima(
    table: pd.DataFrame, mode: Mapping[str, np.ndarray], density: Density
) -> list[np.ndarray]:
    """The vectors of the search's high optima, from which a profile may have other branches."""
    near = table[table["log_density"] > table["log_density"].iloc[0] - HIGHEST_MODE].iloc[1:, 2:]
    ends, found = np.cumsum([x.size for x in mode.values()])[:-1], [density.packed(mode)]
    for row in near.to_numpy()[~near.map("{:.3g}".format).duplicated()][:MAX_COMPARED]:
        x = density.packed(
            {
                k: own.reshape(mode[k].shape)
                for k, own in zip(mode, np.split(row, ends), strict=True)
            }
        )
        found += [x] * bool(abs(np.array(found) - x).max(1).min() > 0.1)
    return found[1:]


def profile(
    starts: Sequence[np.ndarray],
    names: str | Iterable[str] | None,
    level: float,
    is_optimum: bool,
    progress: bool | None,
    target: Target,
) -> Profile:
    """Profiles around the best of the `starts`. If the first `is_optimum`, a better is news."""
    priors, labels = target.whole.priors.by_name(), free_names(target)
    groups = entry_names(priors)
    asked = (
        [names]
        if isinstance(names, str)
        else list(filter(None, labels) if names is None else names)
    )
    wanted = list(dict.fromkeys(x for name in asked for x in groups.get(name, [name])))
    if unknown := [x for x in wanted if x not in labels or not x] or ["no name"] * (not wanted):
        raise ValueError(
            f"There is no profile of {unknown[0]!r}. Choose from "
            f"{', '.join([*filter(None, labels)][:20])}. Effects are integrated out, and entries "
            "that a prior ties together have none."
        )
    objective, places = objective_of(target, 0.0, EXACT), list(map(labels.index, wanted))
    with Pacer(math.inf, progress, "Profiling") as pacer:
        profiler = Profiler(objective, pacer, _rise(level), target.is_marginal)
        zs = [objective.z(target.searched(x)) for x in starts]
        first, optima = objective.at(zs[:1])[0], profiler.lowest(zs)
        best, ends = profiler.ends(optima, places)
    if len(ends) < 2 * len(places):
        raise ValueError("The profiles keep finding better optima. Fit again with more `starts`.")
    if (gain := (first if is_optimum else optima[0]).potential - best.potential) > BETTER:
        warn(
            f"A profile has found a better optimum than the fit's, by {gain:.3g} in the log "
            "density, and the profiles have started again from there. Fit again with their "
            "`best` as `start`."
        )

    if unsettled := {labels[place] for (place, _), end in ends.items() if not end.is_settled}:
        warn(
            f"The profiles of {', '.join(sorted(unsettled))} could not be followed to the "
            "threshold, so those ends are NaN, and the table says how far they got. The solve "
            "may fail beyond, or the density be too rough for this `rtol`."
        )

    def values(zs: list[np.ndarray]) -> dict[str, np.ndarray]:
        xs = np.zeros((len(zs), target.whole.size))
        xs[:, target.searched(np.arange(target.whole.size))] = list(map(objective.x, zs))
        return {k: x[0] for k, x in scalar_draws(target.parameters(xs[None])).items()}

    intervals, curves, at_best = {}, {}, values([best.x])
    for name, place in zip(wanted, places, strict=True):
        sides: list[End] = [ends[place, -1], ends[place, 1]]
        points = sides[0].points[:0:-1] + sides[1].points
        own = values([x.x for x in points])[name]
        order = 1 if own[0] <= own[-1] else -1  # A prior with an upper bound alone turns it round.
        (low, high), own = sides[::order], own[::order]
        intervals[name] = _end(low, own[0], -math.inf), _end(high, own[-1], math.inf)
        curves[name] = own, np.array([x.potential - best.potential for x in points])[::order]
    return Profile(
        intervals, {x: float(at_best[x][0]) for x in labels if x}, curves, level, scales(priors)
    )
