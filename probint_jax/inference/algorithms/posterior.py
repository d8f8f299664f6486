"""What `calibrate` returns."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from ...checks import optional_module, plotting, whole_number
from ...results import Ensemble, describe
from ...results.version import __version__
from ..model.inverse import InverseProblem
from .algorithm import Algorithm
from .diagnostics import mixing, scalar_draws
from .keys import jax_key
from .prediction import predict
from .resolution import spaced
from .target import Target


class _Table(pd.DataFrame):
    """A DataFrame that prints in full, with four digits whatever the size of its numbers."""

    def __repr__(self) -> str:
        return self.to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.to_html(float_format="{:.4g}".format)


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of the parameters given the data.

    Attributes:
        samples: For each parameter, an array of chains × draws × its own shape.
        marginalize: How the solver's noise was handled: `"filter"`, `"latent"`, or None if there
            was none.
        inference: The algorithm that made the draws.
    """

    samples: dict[str, np.ndarray]
    marginalize: str | None
    inference: Algorithm
    _inverse: InverseProblem
    _target: Target
    _positions: np.ndarray
    _statistics: dict[str, np.ndarray]

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, sd and quantiles, and for `NUTS` its `ess` and `r_hat`."""
        rows = {}
        for name, x in scalar_draws(self.samples).items():
            rows[name] = [x.mean(), x.std(ddof=1), *np.quantile(x, [0.025, 0.5, 0.975])]
            rows[name] += mixing(x) if self._statistics else ()
        columns = ["mean", "sd", "2.5%", "50%", "97.5%"] + ["ess", "r_hat"] * bool(self._statistics)
        return _Table(list(rows.values()), list(rows), columns)

    def predict(
        self, ts: Any = None, *, key: Any = None, members: int = 500, mesh: Any = None
    ) -> Ensemble:
        """Paths of the state that carry the uncertainty of the parameters and of the solver.

        Args:
            ts: The times, which may lie past the end of the span. The default is the mesh.
            key: Needed unless the calibration had no noise.
            members: The number of paths. Their parameters are spaced evenly through the draws.
            mesh: Step times in place of the calibration's, for going past the end of its `mesh`.
        """
        return predict(self._inverse, self._target, self._spaced(members), ts, mesh, key)

    def plot(self, *, ax: Any = None, parameters: Any = None, **style: Any) -> Any:
        """Draw each parameter's marginal distribution, and return the axes.

        Args:
            ax: One axes for each parameter. The default is a new figure.
            parameters: Names as in `summary()`. The default is the first twelve.
            **style: `truth`, a dict of values to mark; and `color` or `label`.
        """
        draws = scalar_draws(self.samples)
        return plotting().marginals(draws, ax, parameters, **style)

    def plot_fit(self, *, ax: Any = None, key: Any = 0, level: float = 0.95) -> Any:
        """Draw the data over the posterior's prediction of them, and return the axes.

        Args:
            ax: One axes for all columns of the data, or one for each.
            key: Keys the predicted measurements.
            level: The share of the predicted measurements that the band holds.
        """
        data, target, positions = self._inverse.data, self._target, self._spaced(1000)
        ensemble = predict(self._inverse, target, positions, data.ts, None, key)

        def measure(y: Any, position: Any, key: Any) -> Any:
            measurement = target.model.measurement(y, target.unpacked(position)[0])
            return measurement.sample(key, data.values.shape)

        keys = jax.random.split(jax.random.fold_in(jax_key(key), 1), len(positions))
        predicted = np.asarray(jax.jit(jax.vmap(measure))(ensemble.ys, positions, keys), float)
        return plotting().fit(data, predicted[np.asarray(ensemble.ok)], ax, level)

    def to_arviz(self) -> Any:
        """The draws, the sampler's statistics and the data, as ArviZ holds them."""
        arviz, data = optional_module("arviz", "calibration"), self._inverse.data
        if unfit := [x for x in self.samples if x in ("chain", "draw") or "/" in x]:
            raise ValueError(
                f'ArviZ cannot hold a parameter named {unfit[0]!r}: it keeps "chain" and "draw" '
                "for itself, and reads a slash as a path. Rename the parameter in the priors."
            )
        groups = {"posterior": self.samples}
        groups |= {"sample_stats": self._statistics} if self._statistics else {}
        labels = {
            "coords": {"time": data.ts, "column": list(data.names)},
            "dims": {"data": ["time", "column"]},
        }
        # The data come apart, since their labels would apply to a parameter of the same name.
        observed = {"observed_data": {"data": data.values}}
        if arviz.__version__.startswith("0."):
            result = arviz.from_dict(**groups)
            result.extend(arviz.from_dict(**observed, **labels))
        else:
            result = arviz.from_dict(groups)
            result["observed_data"] = arviz.from_dict(observed, **labels)["observed_data"]
        result.posterior.attrs.update(
            method=describe(self._target.model.method),
            noise=describe(self._target.model.noise),
            marginalize=str(self.marginalize),
            version=__version__,
        )
        return result

    def __repr__(self) -> str:
        chains, draws, _ = self._positions.shape
        scalars = list(scalar_draws(self.samples).items())
        shown = [f"{name} = {x.mean():.4g} ± {x.std():.2g}" for name, x in scalars[:8]]
        return (
            f"Posterior({type(self.inference).__name__}, {chains} × {draws} draws, "
            f"marginalize={self.marginalize!r}: {', '.join(shown + ['…'] * (len(scalars) > 8))})"
        )

    def _spaced(self, members: int) -> np.ndarray:
        return spaced(self._positions, whole_number(members, "members", 1))
