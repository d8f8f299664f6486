"""A posterior's draws, data and predictions as the groups of datasets that ArviZ reads."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ...data.observations import Observations

_DRAWS = ("chain", "draw")


def is_usable_name(name: str) -> bool:
    """Whether a parameter can have this name in ArviZ and in a NetCDF file.

    ArviZ keeps "chain" and "draw" for itself, and NetCDF reads a slash as a path.
    """
    return name not in _DRAWS and "/" not in name


def of_draws(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    """A dataset of arrays whose first two axes are the chain and the draw."""

    def own_axes(name: str, x: np.ndarray) -> list[str]:
        return [f"{name}_dim_{axis}" for axis in range(x.ndim - 2)]

    dataset = xr.Dataset({k: ([*_DRAWS, *own_axes(k, x)], x) for k, x in arrays.items()})
    return dataset.assign_coords({axis: np.arange(n) for axis, n in dataset.sizes.items()})


def of_data(
    data: Observations, replicates: np.ndarray, terms: np.ndarray, draws: tuple[int, ...]
) -> dict[str, xr.Dataset]:
    """ArviZ's groups for the data, their predictions and the pointwise log-likelihood.

    The pointwise log-likelihood, `terms`, leaves out the gaps, which would spoil LOO.
    """
    axes: tuple[str, ...] = ("time", "column")
    labels: dict[str, object] = {"time": data.ts, "column": list(data.names)}
    if data.groups is not None:
        axes = ("group", "row", "column")
        groups = [", ".join(map(str, x)) if isinstance(x, tuple) else x for x in data.groups]
        labels |= {"group": groups, "time": (axes[:2], data.ts)}
    observed = xr.Dataset({"data": (axes, data.values)}, labels)
    labels |= dict(zip(_DRAWS, map(np.arange, draws), strict=True))
    values, terms = (x.reshape(*draws, *x.shape[1:]) for x in (replicates, terms))
    is_present = ~np.isnan(data.values)
    predicted = xr.Dataset({"data": (_DRAWS + axes, np.where(is_present, values, np.nan))}, labels)
    if is_present.all() and terms.shape == values.shape:
        pointwise = xr.Dataset({"data": (_DRAWS + axes, terms)}, labels)
    else:
        kept = terms[:, :, is_present[..., : terms.shape[-1]]]
        pointwise = of_draws({"data": kept}).rename(data_dim_0="datum")
    return {
        "observed_data": observed,
        "posterior_predictive": predicted,
        "log_likelihood": pointwise,
    }


def without_gaps(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """ArviZ's groups, with the data and predictions listed along the log-likelihood's own axis.

    `loo_pit` needs them so. The whole tables move to "constant_data" and "predictions".
    """
    observed, terms = groups["observed_data"], groups["log_likelihood"]
    places = np.nonzero(observed["data"].notnull().to_numpy())
    if terms.sizes.get("datum") != len(places[0]):
        return dict(groups)
    axes = observed["data"].dims
    present = {axis: xr.DataArray(x, dims="datum") for axis, x in zip(axes, places, strict=True)}
    tables = {"constant_data": "observed_data", "predictions": "posterior_predictive"}
    listed = {
        x: groups[x].isel(present).assign_coords(datum=terms["datum"]) for x in tables.values()
    }
    return {**groups, **{new: groups[old] for new, old in tables.items()}, **listed}
