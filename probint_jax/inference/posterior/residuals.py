"""How a fit meets its data: residuals, and new trials for a visual predictive check."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...backend.normals import Key
from ...data.observations import Observations
from ..effects.structure import Effects, typical
from ..target.batching import for_each_point
from ..target.density import Density
from ..target.randomness import split_key
from .prediction import replicate


def residuals(
    data: Observations, density: Density, effects: Effects | None, mode: np.ndarray
) -> pd.DataFrame:
    """A row for each datum, at the `mode` and at the mode with typical effects."""
    xs = np.stack([mode, mode]).astype(jnp.result_type(float))
    if effects is not None:
        xs[1, effects.entries] = typical(density)[effects.entries]
    predicted, weighted, counts = for_each_point(_fitted, density, xs[0], width=2, is_light=True)(
        xs
    )
    *rows, columns = places = np.nonzero(counts[0])
    table = {"group": [data.groups[i] for i in rows[0]]} if data.groups else {}
    return pd.DataFrame(table).assign(
        time=data.ts[tuple(rows)],
        column=np.array(data.names)[columns],
        observed=data.values[places],
        censored=data.censored[places],
        population=predicted[1][places],
        individual=predicted[0][places],
        weighted_residual=weighted[0][places],
    )


def _fitted(density: Density, x: Array) -> tuple[Array, Array, Array]:
    model, (p, latent, *_) = density.model, density.unpacked(x)
    states = model.error.best_path(model, p, latent)
    measurement = model.measurement(model.simulation(p).structure.unflatten(states), p)
    return measurement.fitted(jnp.asarray(model.values))


def new_trials(
    density: Density, effects: Effects | None, positions: np.ndarray, key: Key
) -> np.ndarray:
    """Data simulated at each of the `positions`, for new subjects with the same design."""
    subjects, noise = split_key(key, 2)
    if effects is not None:
        positions, entries = positions.copy(), effects.entries
        positions[:, entries] = density.from_priors(subjects, len(positions))[:, entries]
    return replicate(density, positions, noise, is_new=True)
