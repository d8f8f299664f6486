"""Measures the strong error of a randomised method over a ladder of steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..backend import Times, record
from ..backend.normals import Key
from ..checks import real_number, require_concrete, warn
from ..engine import Collector, Job, Members, Paths, run
from ..methods import RK4, Method
from ..model.precision import in_own_precision
from ..model.problem import Problem, member_count
from ..noise import LocalError, Randomisation
from ..simulate import Steps, prepare
from ..stepping.saves import locate_saves
from .guarantees import guarantees
from .rates import Convergence, fit_rate
from .reference import computed_reference, given_reference

# The times in each step that stand for all of continuous time.
POINTS_A_STEP = 8
# An interval for the rate that is wider than this cannot tell one order from the next.
WIDEST_INTERVAL = 2.0
# Below this many updates of a component, a run takes less time than its compilation.
_CHEAP = 3 * 10**7


@in_own_precision
def convergence(
    problem: Problem,
    *,
    dts: Times,
    method: Method = RK4(),
    noise: Randomisation | None = LocalError(),
    members: int | None = None,
    key: Key | None = None,
    moment: float = 2,
    reference: Callable[..., PyTree] | None = None,
    continuous: bool = False,
    progress: bool | None = None,
) -> Convergence:
    """Measure (E max ‖error‖ⁿ)^(1/n) at each step in `dts`, and fit its rate.

    It keeps one number a member, not the paths. The other arguments are those of `solve`.

    Args:
        dts: At least three different steps.
        moment: The n above, at least 1.
        reference: The exact solution, as a function of t. By default a solution of order 5 is
            computed, and refined until its own error does not matter.
        continuous: Whether the maximum is over all times, and not only over the mesh.
    """
    require_concrete("convergence")
    steps, moment = _checked_steps(dts), float(real_number(moment, "moment", "at least 1", 1))
    prepared = [
        prepare(problem, method, noise, Steps(dt), members=members, key=key) for dt in steps
    ]
    _check_meshes(problem, [job for job, _ in prepared])
    chosen = prepared[0][1]
    jobs = _of_one_shape([_inside_steps(j) if continuous else j for j, _ in prepared], chosen)
    times = np.unique(np.concatenate([job.saves.times for job in jobs]))

    def measure(job: Job, truth: PyTree, members: Members) -> np.ndarray:
        collector = _WorstErrorCollector(truth[np.searchsorted(times, job.saves.times)])
        return np.asarray(run(job, collector, members, progress).rows, float)

    if reference is None:
        finest = jobs[int(np.argmin(steps))]
        truth, doubt = computed_reference(
            problem, method, steps.min(), times, lambda x: measure(finest, x, chosen).mean()
        )
    else:
        truth, doubt = given_reference(reference, jobs[0].scheme.structure, times), 0.0
    worst = np.stack([measure(job, truth, chosen) for job in jobs])
    errors, rate, interval = fit_rate(steps, worst, moment)
    rounding = np.finfo(truth.dtype).eps * abs(truth).max() * np.sqrt(len(times))
    if (
        not _reported(steps, errors, rounding, doubt)
        and interval[1] - interval[0] > WIDEST_INTERVAL
    ):
        warn(
            f"The rate is not determined: it lies anywhere from {interval[0]:.2f} to "
            f"{interval[1]:.2f}. The errors do not follow one power of the step, as when chaos "
            "has made them as large as the solution. Use smaller steps, or a shorter span."
        )
    found = guarantees(method, noise, moment, continuous)
    return Convergence(steps, errors, moment, rate, interval, found, method.order)


@record
class _WorstErrorCollector(Collector):
    truth: Float[Array, "times size"]

    def add(self, total: None, paths: Paths) -> tuple[None, Array]:
        distance = jnp.sqrt(((paths.ys - self.truth[None]) ** 2).sum(axis=2))
        return None, jnp.where(jnp.isnan(distance), jnp.inf, distance).max(axis=1)


def _checked_steps(dts: Times) -> np.ndarray:
    steps = np.asarray(dts, float)
    if steps.ndim != 1 or len(np.unique(steps)) < 3:
        raise ValueError(
            f"`dts` must hold at least three different steps to fit a rate, but is {dts!r}. "
            "A list such as `[0.1, 0.05, 0.025, 0.0125]` works well."
        )
    return steps


def _check_meshes(problem: Problem, jobs: list[Job]) -> None:
    if member_count(problem) is not None:
        raise ValueError(
            "`convergence` measures the error from one true solution, but `PerMember` gives each "
            "member its own. Call it for one set of values at a time."
        )
    if len({job.mesh.times.tobytes() for job in jobs}) < 3:
        raise ValueError("`dts` gives fewer than three meshes. Use steps shorter than the span.")


def _inside_steps(job: Job) -> Job:
    shares = np.arange(POINTS_A_STEP) / POINTS_A_STEP
    start, size = job.mesh.steps[:2]
    times = np.append(start[:-1, None] + size[:-1, None] * shares, start[-1])
    return job._replace(saves=locate_saves(job.mesh, times))


def _of_one_shape(jobs: list[Job], members: Members) -> list[Job]:
    """Pads small jobs to one shape with steps of length zero, so that they compile once."""
    points = max(len(job.mesh.times) for job in jobs)
    saves = max(len(job.saves.times) for job in jobs)
    if members.size * saves * jobs[0].scheme.structure.size > _CHEAP:
        return jobs

    def padded(tree: PyTree, length: int) -> PyTree:
        return jax.tree.map(
            lambda x: np.pad(x, (0, length - len(x)), "edge") if np.ndim(x) else x, tree
        )

    def lengthened(job: Job) -> Job:
        steps, counters = padded((job.mesh.steps, job.mesh.counters), points)
        mesh = job.mesh._replace(steps=steps, counters=counters)
        return job._replace(mesh=mesh, saves=padded(job.saves, saves))

    return list(map(lengthened, jobs))


def _reported(steps: np.ndarray, errors: np.ndarray, rounding: float, doubt: float) -> bool:
    def listed(flags: np.ndarray) -> str:
        return ", ".join(f"{dt:g}" for dt in steps[flags])

    if (failed := ~np.isfinite(errors)).any():
        warn(
            f"Members failed at dt = {listed(failed)}, so the error there is infinite and is left "
            "out of the fit, which needs three steps. Use smaller steps, or an implicit method."
        )
    rounded, unsure = errors < 10 * rounding, errors < 20 * doubt
    if rounded.any():
        warn(
            f"At dt = {listed(rounded)} the error is close to rounding error, which spoils the "
            "fitted rate. Use larger steps, or float64."
        )
    elif unsure.any():
        warn(
            f"The computed reference is uncertain by about {doubt:.1g}, which spoils the errors at "
            f"dt = {listed(unsure)}. Give `reference`, declare any `jumps`, or shorten the span."
        )
    return bool(failed.any() or rounded.any() or unsure.any())
