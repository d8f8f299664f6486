"""A posterior as a NetCDF file: ArviZ's groups, and one more with all else that it holds."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PyTree

from ...backend.cache.programs import QUICK_TO_COMPILE
from ...methods import Method
from ...noise import Randomisation
from ...results.files import write_netcdf, write_whole
from ...simulate import Steps
from ..likelihoods.choices import model_of
from ..model.inverse import InverseProblem
from ..target.batching import parameters_of
from ..target.density import Density
from .datasets import is_usable_name
from .settings import OwnCodeError, decoded, encoded

FORMAT_VERSION = 1
_OWN, _CENSORING = "probint_jax", ("censored", "limits")


def stored_names(names: list[str]) -> dict[str, str]:
    """For each parameter's name, one that ArviZ and NetCDF can hold."""
    return {
        x: x if is_usable_name(x) else f"{x.replace('/', '_')}_{i}" for i, x in enumerate(names)
    }


def own_group(fields: Mapping[str, Any], density: Density, positions: np.ndarray) -> xr.Dataset:
    """The file's own group: a posterior's other `fields`, the settings and the raw draws."""
    solver = density.model.solver
    steps = solver.tolerances._replace(dt=solver.dt, mesh=solver.mesh)
    options = {"method": solver.method, "noise": solver.noise, "inference": fields["inference"]}
    contents = {
        **{name: encoded(x) for name, x in (options | {"steps": steps._asdict()}).items()},
        "mode": {name: np.asarray(x).tolist() for name, x in fields["mode"].items()},
        "notes": fields["_notes"],
        "optima": fields["optima"].to_dict("list"),
        **{x: fields[x] for x in ("marginalize", "log_likelihood", "log_evidence")},
    }
    arrays = {
        "positions": (("chain", "draw", "unknown"), positions),
        "centres": ("parameter", density.centres),
        "widths": ("parameter", density.widths),
        "log_priors": ("probe", _log_priors(density)),
    }
    columns = density.model.columns
    arrays |= {
        k: ("datum", x.ravel()) for k in _CENSORING if (x := getattr(columns, k)) is not None
    }
    return xr.Dataset(
        arrays, attrs={"format_version": FORMAT_VERSION, "contents": json.dumps(contents)}
    )


def _log_priors(density: Density) -> np.ndarray:
    """The log prior density at a few fixed points, which tells one set of priors from another."""
    points = np.sin(np.outer(np.arange(4), np.arange(1, density.size + 1)))
    light = jax.jit(
        jax.vmap(lambda x: density.unpacked(x).log_prior), compiler_options=QUICK_TO_COMPILE
    )
    return np.asarray(light(points))


def write(path: str | os.PathLike[str], groups: dict[str, xr.Dataset], own: xr.Dataset) -> None:
    tree = xr.DataTree.from_dict({**groups, _OWN: own})
    write_whole(Path(path), lambda draft: write_netcdf(draft, tree))


@dataclasses.dataclass(frozen=True)
class StoredPosterior:
    """What a file holds."""

    groups: dict[str, xr.Dataset]
    own: xr.Dataset

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "StoredPosterior":
        Path(path).stat()
        try:
            with xr.open_datatree(path, engine="h5netcdf") as tree:
                groups: dict = {
                    name: node.to_dataset().load() for name, node in tree.children.items()
                }
            stored = cls(groups, groups.pop(_OWN))
            version = stored.own.attrs["format_version"]
        except (OSError, KeyError, ValueError) as error:
            raise ValueError(
                f"{path} is not a whole file from `Posterior.save`. Other NetCDF files open with "
                "`arviz.from_netcdf`."
            ) from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade probint_jax."
            )
        return stored

    @property
    def contents(self) -> dict:
        return json.loads(self.own.attrs["contents"])

    def fields(self) -> dict:
        """The fields of the stored `Posterior`, except for how it was fitted."""
        contents, statistics = self.contents, self.groups.get("sample_stats", xr.Dataset())
        names = stored_names(list(contents["mode"]))
        return {
            "samples": {name: self.groups["posterior"][x].to_numpy() for name, x in names.items()},
            "inference": decoded(contents["inference"]),
            "mode": {name: np.array(x) for name, x in contents["mode"].items()},
            "optima": pd.DataFrame(contents["optima"]),
            "_notes": contents.get("notes", {}),
            "_statistics": {str(name): x.to_numpy() for name, x in statistics.items()},
            **{x: contents[x] for x in ("marginalize", "log_likelihood", "log_evidence")},
        }

    def density(
        self, inverse: InverseProblem, method: Method | None, noise: Randomisation | None
    ) -> Density:
        """Rebuilds the fitted density from `inverse` and the stored settings.

        It checks that `inverse` is the problem that was fitted, as far as the file can tell.
        """
        contents, samples = self.contents, self.fields()["samples"]
        method, noise = method or self._option("method"), noise or self._option("noise")
        steps = Steps(**decoded(contents["steps"]))
        model = model_of(inverse, method, noise, steps, contents["marginalize"] or "auto")
        density, data = Density.of(model, inverse.priors), self.groups["observed_data"]
        pairs = [(data["data"], inverse.data.values), (data["time"], inverse.data.ts)]
        pairs += [
            (self.own[k], getattr(inverse.data, k).ravel()) for k in _CENSORING if k in self.own
        ]
        if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
            raise ValueError("The data of `inverse` are not those that were fitted. Pass the same.")
        if density.names == tuple(samples) and density.size == self.own.sizes["unknown"]:
            scales = {name: self.own[name].to_numpy() for name in ("centres", "widths")}
            own, density = density, dataclasses.replace(density, **scales)  # type: ignore[arg-type]
            if "log_priors" in self.own:
                is_same = np.allclose(_log_priors(density), self.own["log_priors"], 1e-4, 1e-4)
            else:  # The scales come from the quartiles of a few draws, which vary with JAX.
                gaps = own.centres - density.centres, own.widths - density.widths
                is_same = bool((np.abs(gaps) <= 0.5 * density.widths).all())
            found = parameters_of(density)(self.own["positions"].to_numpy()[:, :1])
            if is_same and all(
                np.allclose(found[k], x[:, :1], 1e-4, 0) for k, x in samples.items()
            ):
                return density
        raise ValueError("The priors of `inverse` are not those that were fitted. Pass the same.")

    def _option(self, name: str) -> PyTree:
        try:
            return decoded(self.contents[name])
        except OwnCodeError as error:
            raise ValueError(
                f"The calibration's {name} held your own code ({error}), which a file does not "
                f"keep. Give it to `load` as `{name}=`."
            ) from None
