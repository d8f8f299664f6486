"""Fits the scale of a white noise to the method's estimated error, after Conrad et al. (2017)."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..backend import Real, Times
from ..backend.normals import Key
from ..checks import instance, require_concrete, warn
from ..engine import Job, Members, PathCollector, run
from ..engine.progress import progress_bar
from ..methods import RK4, Method
from ..model.precision import in_own_precision
from ..model.problem import Problem
from ..noise import Randomisation
from ..simulate import Steps, prepare
from .reference import path_of

ITERATIONS = 20
_Noise = TypeVar("_Noise", bound=Randomisation)


@in_own_precision
def calibrate_scale(
    problem: Problem,
    *,
    noise: _Noise,
    method: Method = RK4(),
    dt: Real | None = None,
    mesh: Times | None = None,
    members: int | None = None,
    key: Key | None = None,
    save_at: Times | None = None,
    progress: bool | None = None,
) -> _Noise:
    """`noise`, with the scale at which the ensemble's spread best matches the solver's error.

    It minimises the mean Bhattacharyya distance between the ensemble's marginals and normals
    around the deterministic solution, whose widths are its errors as estimated by halving every
    step. The other arguments are those of `solve`.

    Args:
        noise: Only the form of its scale matters: one number, or one a component.
    """
    require_concrete("calibrate_scale")
    instance(noise, Randomisation, "noise", "`Gaussian(1.0)`")
    if callable(noise.scale):
        raise ValueError("A scale function cannot be fitted. Give one number, or one a component.")
    if dt is None and mesh is None:
        raise ValueError("A scale is fitted for fixed steps. Give either `dt` or `mesh`.")
    job, chosen = prepare(
        problem, method, noise, Steps(dt, mesh), members=members, key=key, save_at=save_at
    )
    if chosen.size < 2:
        raise ValueError("A spread needs at least 2 `members`. The default of 100 works well.")
    centre, error = _estimated_error(problem, job)
    distance = _distance(job, chosen, centre, error)
    shape = job.scheme.structure.per_component(noise.scale, "The noise's `scale`").shape
    scale = np.exp(_descend(distance, _first_guess(job, error, shape), progress))
    return eqx.tree_at(lambda x: x.scale, noise, scale if shape else float(scale))


def _estimated_error(problem: Problem, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """The deterministic paths, and the size of their error: zero where rounding hides it."""
    method, times = job.scheme.method, np.asarray(job.mesh.times)
    halved = np.insert(times, np.arange(1, len(times)), (times[:-1] + times[1:]) / 2)
    coarse, fine = (path_of(problem, method, job.saves.times, mesh=x) for x in (times, halved))
    squares = ((fine - coarse) / (1 - 2.0**-method.order)).reshape(-1, *coarse.shape[-2:]) ** 2
    error = np.sqrt(squares.mean(axis=0))
    if not np.isfinite(error).all():
        raise ValueError(
            "The deterministic solution fails with these steps or with their halves, so its error "
            "is unknown. Use smaller steps, and for a stiff problem an implicit method."
        )
    size = abs(coarse).reshape(squares.shape).max(axis=0)
    error = np.where(error > 100 * np.finfo(error.dtype).eps * size, error, 0)
    if not error.any():
        raise ValueError(
            "The method's error is below rounding error, so there is nothing to match. "
            "Use a larger step, float64, or `noise=None`."
        )
    return coarse, error


def _first_guess(job: Job, error: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The log of the scale at which a random walk would grow as large as a typical error."""
    assert job.scheme.noise is not None
    power = 2 * float(job.scheme.noise.exponent(job.scheme.method.order)) + 1
    walk = np.sqrt((abs(np.asarray(job.mesh.steps.size, float)) ** power).sum())
    typical = [np.median(x[x > 0]) if x.any() else np.nan for x in error.T]
    sizes = np.nan_to_num(typical, nan=np.nanmin(typical)) if shape else np.nanmin(typical)
    return np.log(sizes / walk).astype(error.dtype)


def _distance(job: Job, members: Members, centre: Any, error: Any) -> Callable[..., Any]:
    structure, counted = job.scheme.structure, error > 0
    unit = np.where(counted, error, 1)

    def distance(log_scale: Array) -> tuple[Array, Array]:
        """The mean Bhattacharyya distance at this scale, and the mean log of spread ÷ error.

        The second is roughly how much too large `log_scale` is.
        """
        scaled = eqx.tree_at(lambda x: x.scheme.noise.scale, job, jnp.exp(log_scale))
        ys = run(scaled, PathCollector(structure), members).rows
        offsets = (structure.flatten(ys, 2) - centre.reshape(-1, *unit.shape)) / unit[None]
        mean, variance = offsets.mean(axis=0), offsets.var(axis=0, ddof=1) + 1e-12
        terms = (mean**2 / (variance + 1) + jnp.log((variance + 1) ** 2 / (4 * variance))) / 4
        return terms.mean(where=counted), jnp.log(variance).mean(where=counted) / 2

    return jax.jit(jax.value_and_grad(distance, has_aux=True))


def _descend(distance: Callable[..., Any], log_scale: Any, progress: bool | None) -> np.ndarray:
    for _ in range(2):
        (_, excess), _ = distance(log_scale)
        log_scale = log_scale - np.nan_to_num(excess, nan=3, posinf=3)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.4, ITERATIONS), b1=0.5)
    state, update = optimiser.init(log_scale), jax.jit(optimiser.update)
    best, least, has_failed = log_scale, np.inf, False
    with progress_bar(ITERATIONS, "Fitting the scale", progress) as bar:
        for _ in range(ITERATIONS):
            (value, _), gradient = distance(log_scale)
            has_failed = not (np.isfinite(value) and np.isfinite(gradient).all())
            if not has_failed and value < least:
                best, least = log_scale, value
            change, state = (-1, state) if has_failed else update(gradient, state)
            log_scale = log_scale + change
            bar.update()
    if has_failed or not np.isfinite(least):
        warn(
            "Members fail at the scale that the error calls for, so the fitted one may be too "
            "small. Use a smaller step, `positive=True`, or `LocalError`."
        )
    return np.asarray(best)
