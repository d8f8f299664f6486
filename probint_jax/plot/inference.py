"""Posteriors, and their predictions over the data."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from matplotlib.typing import ColorType
from scipy.cluster.hierarchy import fcluster, ward

from ..data.observations import Observations
from .panels import COLORS, Choice, Panels, band_levels, chosen, legend_above, next_color, panels

MAX_GROUPS, MAX_PANELS = 36, 72


def marginals(
    draws: Mapping[str, np.ndarray],
    scales: Mapping[str, object],
    ax: Panels | None,
    parameters: Choice,
    truth: Mapping[str, ArrayLike] | None = None,
    color: ColorType | None = None,
    label: str | None = None,
    ylabel: str = "posterior density",
) -> Panels:
    names = [list(draws)[i] for i in chosen(parameters, list(draws), 12)]
    marks = {
        f"{name}{list(index) or ''}": value
        for name, values in (truth or {}).items()
        for index, value in np.ndenumerate(values)
    }
    ax, axes = panels(ax, len(names), columns=min(len(names), 4), size=(2.4, 1.9))
    is_shared = len(set(axes)) < len(names)
    for one, name in zip(axes, names, strict=True):
        title = " ".join(filter(None, [label, name * is_shared])) or None
        style: dict[str, Any] = {"color": color or next_color(one), "alpha": 0.6, "label": title}
        own, is_log = draws[name].ravel(), name in scales and not is_shared
        heights, edges = np.histogram(np.log10(own) if is_log else own, 40, density=True)
        one.stairs(heights, 10**edges if is_log else edges, fill=True, **style)
        if name in marks:
            one.axvline(marks[name], color="k", ls="--", lw=1.2, label="truth")
        one.set(xlabel="value" if is_shared else name, yticks=[])
        _few_ticks(one, is_log)
    axes[0].set_ylabel(ylabel)
    legend_above(axes[0])
    if legend := axes[0].get_legend():  # It runs over the neighbouring panels, and needs no room.
        legend.set_in_layout(len(names) == 1)
        axes[0].set_title(" ")
    return ax


def _few_ticks(ax: Axes, is_log: bool) -> None:
    if is_log:
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(NullLocator())
    if is_log and np.ptp(np.log10(ax.get_xlim())) > 1:
        ax.xaxis.set_major_locator(LogLocator(numticks=4))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.xaxis.set_major_formatter("{x:g}")


def profiles(
    curves: Mapping[str, tuple[np.ndarray, np.ndarray]],
    rise: float,
    level: float,
    scales: Mapping[str, object],
    ax: Panels | None,
    parameters: Choice,
) -> Panels:
    names = [list(curves)[i] for i in chosen(parameters, list(curves), 24)]
    columns = min(len(names), 3 if len(names) in (5, 6, 9) else 4)
    ax, axes = panels(ax, len(names), columns=columns, size=(2.4, 1.9))
    for one, name in zip(axes, names, strict=True):
        one.plot(*curves[name], "o-", color=COLORS[0], ms=2.5, lw=1.2)
        one.axhline(rise, color="k", ls="--", lw=1, label=f"{level * 100:g}% threshold")
        one.set(xlabel=name, ylim=(-0.1, 1.2 * rise))
        _few_ticks(one, name in scales)
    for one in axes[::columns]:
        one.set_ylabel("below the best")
    legend_above(axes[0])
    return ax


def _bin_edges(ts: np.ndarray, bins: int) -> np.ndarray:
    """The first time of each cluster. Samples thin out as a trial goes on, hence the root."""
    sample = np.quantile(ts, np.linspace(0, 1, 500), method="inverted_cdf")
    labels = fcluster(ward(np.sqrt(sample - sample[0])[:, None]), bins, "maxclust")
    return np.sort(sample[np.unique(labels, return_index=True)[1]])


def predictive_check(
    data: Observations, trials: np.ndarray, ax: Panels | None, bins: int
) -> Panels:
    """`trials` has one array in the shape of the data for each simulated trial."""
    ax, axes = panels(ax, len(data.names), size=(7, 3))
    for index, (one, name) in enumerate(zip(axes, data.names, strict=True)):
        is_there = ~np.isnan(data.values[..., index])
        ts, seen, signs = (
            x[is_there] for x in (data.ts, data.values[..., index], data.censored[..., index])
        )
        # Past a limit nothing can be told apart, in the data or in the trials.
        limits = seen[signs > 0].max(initial=-np.inf), seen[signs < 0].min(initial=np.inf)
        seen, simulated = seen.clip(*limits), trials[..., index][:, is_there].clip(*limits)
        edges = _bin_edges(ts, bins)
        owners = [np.searchsorted(edges, ts, "right") == i + 1 for i in range(len(edges))]
        middles = _times(data, np.array([np.median(ts[x]) for x in owners]))
        one.plot(_times(data, ts), seen, ".", color="0.6", ms=2.5, label="data")
        for level, style, color in (
            (5, "--", COLORS[0]),
            (50, "-", COLORS[1]),
            (95, "--", COLORS[0]),
        ):
            kind = "median" if level == 50 else "5th and 95th percentiles"
            spread = [np.nanpercentile(simulated[:, x], level, axis=1) for x in owners]
            one.fill_between(
                middles,
                *np.nanpercentile(spread, [2.5, 97.5], axis=1),
                color=color,
                alpha=0.25,
                lw=0,
                label=f"simulated {kind}",
            )
            one.plot(
                middles,
                [np.percentile(seen[x], level) for x in owners],
                style,
                color=color,
                marker="o",
                ms=3,
                label=kind,
            )
        for limit in filter(np.isfinite, limits):
            one.axhline(float(limit), color="k", ls=":", lw=1, label="limit")
        one.set(ylabel=name, yscale="log" if seen.max() > 100 * seen.min() > 0 else "linear")
    _label_time(axes[-1], data)
    legend_above(axes[0], 3)
    return ax


def _data(
    ax: Axes, ts: np.ndarray, values: np.ndarray, signs: np.ndarray, color: ColorType
) -> None:
    for sign, marker, label in (0, "o", "data"), (1, "v", "below"), (-1, "^", "above"):
        if (own := signs == sign).any():
            ax.plot(
                ts[own],
                values[own],
                marker,
                ms=3.2,
                color=color,
                mfc="w" if sign else color,
                label=label,
            )


def fit(data: Observations, predicted: np.ndarray, ax: Panels | None, level: float) -> Panels:
    """`predicted` has one array in the shape of the data for each draw."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Gaps may be all NaN.
        bands = np.nanquantile(predicted, band_levels(level), axis=0)
    label = f"{level * 100:g}% predictive band"
    if data.groups is not None:
        return _fits_of_groups(data, bands, ax, label)
    ax, axes = panels(ax, len(data.names), size=(7, 3 if len(data.names) == 1 else 1.9))
    is_shared, ts = len(set(axes)) < len(data.names), _times(data, data.ts)
    for i, (one, name) in enumerate(zip(axes, data.names, strict=True)):
        color, (low, median, high) = next_color(one), bands[..., i]
        one.fill_between(ts, low, high, color=color, alpha=0.25, lw=0, label=label)
        one.plot(ts, median, color=color, label=name if is_shared else "median")
        _data(one, ts, data.values[:, i], data.censored[:, i], "k")
        one.set_ylabel("value" if is_shared else name)
    _label_time(axes[-1], data)
    legend_above(axes[0])
    return ax


def _fits_of_groups(data: Observations, bands: np.ndarray, ax: Panels | None, label: str) -> Panels:
    """A panel for each group and column that has data, or one a group if `ax` has that many."""
    groups = range(min(len(data.groups or ()), MAX_GROUPS))
    pairs = [
        (g, i)
        for g in groups
        for i in range(len(data.names))
        if not np.isnan(data.values[g, :, i]).all()
    ][:MAX_PANELS]
    is_shared = ax is not None and np.size(ax) == len(groups)  # type: ignore[arg-type]
    count, width = len(groups) if is_shared else len(pairs), len(data.names)
    columns = int(np.ceil(np.sqrt(count)))
    columns += -columns % width * (count == len(groups) * width > width)
    ax, axes = panels(ax, count, columns=columns, size=(max(2.4, 7 / columns), 1.9))
    names = {}
    for index, (g, i) in enumerate(pairs):
        one, name, color = axes[g if is_shared else index], data.names[i], COLORS[i % len(COLORS)]
        rows = ~np.isnan(data.values[g, :, i])
        ts, (low, median, high) = _times(data, data.ts[g, rows]), bands[:, g, rows, i]
        one.fill_between(ts, low, high, color=color, alpha=0.25, lw=0)
        (names[name],) = one.plot(ts, median, color=color)
        _data(one, ts, data.values[g, rows, i], data.censored[g, rows, i], color)
        title = str((data.groups or ())[g]) + f": {name}" * (width > 1 and not is_shared)
        one.set_title(title, fontsize="small")
    for one in axes[-columns:]:
        _label_time(one, data)
    place = "outside upper left" if axes[0].figure.get_constrained_layout() else "upper left"  # type: ignore[union-attr]
    title = f"Data, with the median and the {label}"
    axes[0].figure.legend(names.values(), names, loc=place, ncols=4, frameon=False, title=title)  # type: ignore[call-overload]
    return ax


def _times(data: Observations, ts: np.ndarray) -> np.ndarray:
    if data.origin is None:
        return ts
    return np.datetime64(data.origin.replace(tzinfo=None), "ms") + (ts * 86_400_000).astype(
        "m8[ms]"
    )


def _label_time(ax: Axes, data: Observations) -> None:
    ax.set_xlabel("t" if data.origin is None else "date")
    if data.origin is not None:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def optima(log_densities: np.ndarray, ax: Panels | None) -> Panels:
    ax, (one,) = panels(ax, 1, size=(5, 3))
    gaps = log_densities[0] - log_densities[np.isfinite(log_densities)]
    one.plot(np.arange(1, len(gaps) + 1), gaps, "o-", color=COLORS[0], ms=4, lw=1)
    one.set_yscale("symlog", linthresh=1)
    one.set(xlabel="start, in order of its optimum", ylabel="log density below the best")
    one.set_ylim(-0.2, max(2 * gaps[-1], 1))
    return ax
