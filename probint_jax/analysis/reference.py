"""The true solution, against which errors are measured."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from ..backend import Real, Times, Vector
from ..engine import PathCollector, run
from ..methods import Method, Radau5, Tsit5
from ..model.problem import Problem
from ..model.state import Structure
from ..simulate import Steps, prepare

MAX_STEPS = 2**20
# The reference is refined until its own error is this share of the least error to be measured.
MARGIN = 1e-3


def given_reference(
    reference: Callable[..., PyTree], structure: Structure, times: np.ndarray
) -> np.ndarray:
    """A user's exact solution at `times`, as times × components."""
    if not callable(reference):
        raise TypeError(
            f"`reference` must be a function that returns the state at a time t, but is "
            f"{reference!r}. Leave it out to have one computed."
        )

    def at(t: Real) -> Vector:
        return structure.conform(reference(t), "The value of `reference(t)`")

    try:
        states = jax.jit(jax.vmap(at))(times)
    except TypeError:  # It uses NumPy, SciPy or `math`.
        states = jax.tree.map(lambda *x: np.stack(x), *(at(float(t)) for t in times))
    values = np.asarray(structure.flatten(states, leading=1))
    if not np.isfinite(values).all():
        t = times[np.argmin(np.isfinite(values).all(axis=1))]
        raise ValueError(f"`reference({t:g})` is not finite. Mend it, or shorten the span.")
    return values


def computed_reference(
    problem: Problem,
    method: Method,
    dt: float,
    times: np.ndarray,
    least_error: Callable[..., float],
) -> tuple[np.ndarray, float]:
    """A fifth-order solution at `times`, and an estimate of its largest error.

    `least_error` says how small an error will be measured against a candidate.
    """
    method = Radau5() if method.is_implicit else Tsit5()
    length = abs(float(problem.span[1]) - float(problem.span[0]))
    coarse, error = path_of(problem, method, times, dt=dt), np.inf
    while True:
        dt /= 4
        fine = path_of(problem, method, times, dt=dt)
        # A sixteenth allows for a field on which the method attains only order 2.
        error, last = float(np.linalg.norm(fine - coarse, axis=1).max()) / 16, error
        is_stalled = error > last / 2 and error < 1e4 * np.finfo(fine.dtype).eps * abs(fine).max()
        is_enough = np.isfinite(error) and (is_stalled or error <= MARGIN * least_error(fine))
        if is_enough or 4 * length / dt > MAX_STEPS:
            break
        coarse = fine
    if not np.isfinite(error):
        raise ValueError(
            f"No reference could be computed: the solution is not finite even with dt = {dt:g}. "
            "Shorten the span, use an implicit method if the problem is stiff, or give `reference`."
        )
    return fine, error


def path_of(
    problem: Problem,
    method: Method,
    times: Times,
    dt: Real | None = None,
    mesh: Times | None = None,
) -> np.ndarray:
    """The deterministic path as times × components, after any axis of members. It may be NaN."""
    job, members = prepare(problem, method, None, Steps(dt, mesh), save_at=times)
    structure = job.scheme.structure
    paths = np.asarray(structure.flatten(run(job, PathCollector(structure), members).rows, 2))
    return paths if members.rows else paths[0]
