"""The bounds on implicit Euler's paths in section 4.1 of Lie, Stuart and Sullivan (2019)."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend import Vector
from ..checks import instance, real_number, require_concrete, whole_number
from ..engine import Job, start_of
from ..methods import ImplicitEuler
from ..model.precision import in_own_precision
from ..model.problem import Problem, member_count, refuse_delays_and_mass
from ..noise import Noise, Randomisation
from ..results import Ensemble
from ..simulate import Steps, prepare
from ..stepping.mesh import Step


@dataclass(frozen=True, eq=False)
class MomentBounds:
    """Bounds on the largest ‖U‖ⁿ along a path of implicit Euler, where n is `moment`.

    Attributes:
        mean: The bound on its expectation. It is None without one, which is the case for noise
            that depends on the state or lacks that moment.
    """

    moment: int
    mean: float | None
    _constant: float = field(repr=False)
    _dt: float = field(repr=False)
    _job: Job = field(repr=False)

    @in_own_precision
    def on_paths(self, ensemble: Ensemble) -> np.ndarray:
        """Each member's own bound, from the noise that it received.

        Args:
            ensemble: From `solve` with the same problem and `dt`, `ImplicitEuler`, and every
                step saved.
        """
        instance(ensemble, Ensemble, "ensemble", "what `solve` returns")
        same_times = np.array_equal(ensemble.ts, self._job.mesh.times)
        if not (same_times and ensemble.provenance.method.startswith("ImplicitEuler")):
            raise ValueError(
                "The bound needs every step of implicit Euler. Call `solve` with "
                f"`method=ImplicitEuler()` and `dt={self._dt:g}`, and without `save_at`."
            )
        squares = _noise_squares(self._job, ensemble._paths())
        return _bound(self._constant, np.asarray(squares) / self._dt, self.moment)


@in_own_precision
def moment_bounds(
    problem: Problem,
    *,
    alpha: float,
    beta: float,
    dt: float,
    noise: Randomisation | None = None,
    moment: int = 2,
) -> MomentBounds:
    """Bounds on implicit Euler's paths, for a field with ⟨f(v), v⟩ ≤ alpha + beta ‖v‖².

    Args:
        problem: The problem, without doses or `PerMember` values.
        alpha, beta: The constants above. They are taken on trust.
        dt: The step, which must be below 1 and below 1 / (2 |beta|).
        noise: The noise, which the bound on the mean needs.
        moment: An even power of the norm.
    """
    require_concrete("moment_bounds")
    alpha, beta = real_number(alpha, "alpha", "at least 0", 0), abs(real_number(beta, "beta"))
    limit = 1 / max(1, 2 * beta)
    dt = real_number(dt, "dt", f"above 0 and below {limit:g} for this beta", 0, limit, strict=True)
    if whole_number(moment, "moment", 2) % 2:
        raise ValueError(f"`moment` must be even, as in the paper, but is {moment}.")
    refuse_delays_and_mass(problem, "`moment_bounds`", "Its theorems are for plain ODEs.")
    job, _ = prepare(problem, ImplicitEuler(), noise, Steps(dt), key=0)
    length = float(problem.span[1] - problem.span[0])
    if problem.doses or problem.events or member_count(problem) or length < 0:
        raise ValueError(
            "The bounds hold for one problem, forwards in time and without doses or events. "
            "Take each member, and each stretch between doses, on its own."
        )
    steps = len(job.mesh.times) - 1
    start = float((start_of(job) ** 2).sum())
    growth, source = np.array([1 + 2 * beta, 2 * alpha]) / (1 - 2 * beta * dt)
    with np.errstate(over="ignore"):
        constant = (1 + dt) * max(1, start + steps * dt * source) * np.exp(steps * dt * growth)
    size = _noise_size(job, moment, dt)
    mean = None if size is None else float(_bound(constant, steps * size**2 / dt, moment))
    return MomentBounds(int(moment), mean, float(constant), float(dt), job)


def _bound(constant: float, squares_over_dt: Any, moment: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        half = moment // 2
        return np.float64(2 * constant) ** half * (1 + np.asarray(squares_over_dt) ** half)


def _noise_size(job: Job, moment: int, dt: float) -> float | None:
    """A bound on (E ‖ξ‖ⁿ)^(1/n) for one step, with a constant of at least 1 as in the paper."""
    noise, structure = job.scheme.noise, job.scheme.structure
    if noise is None:
        return 0.0
    if noise.shared or callable(noise.scale) or moment > noise.R or noise.normals > 2:
        return None
    nodes, weights = np.polynomial.hermite_e.hermegauss(64)
    grid = [jnp.asarray(x.ravel()) for x in np.meshgrid(*[nodes] * noise.normals)]
    mass = np.prod(np.meshgrid(*[weights / weights.sum()] * noise.normals), axis=0).ravel()
    z = np.asarray(noise.sample(*grid) if isinstance(noise, Noise) else grid[0], float)
    scales = np.broadcast_to(structure.per_component(noise.scale, "`scale`"), structure.size)
    constant = np.linalg.norm(scales) * (mass @ z**moment) ** (1 / moment)
    return max(1.0, float(constant)) * dt ** (float(noise.exponent(1)) + 0.5)


def _noise_squares(job: Job, paths: PyTree) -> Any:
    """Σ ‖ξ‖² for each member: ξ is what a step adds to the deterministic one."""
    scheme = job.scheme

    def square(step: Step, before: Vector, after: Vector) -> Any:
        flow = scheme.method.step(scheme.system(job.args, step), step.start, before, step.size)
        return ((after - flow.y) ** 2).sum()

    steps = Step(*jnp.stack(jnp.broadcast_arrays(*job.mesh.steps[:4]))[:, :-1])
    squares = jax.vmap(jax.vmap(square), (None, 0, 0))
    return jax.jit(squares)(steps, paths[:, :-1], paths[:, 1:]).sum(axis=1)
