"""Step times.

A mesh of known numbers is built by NumPy in float64 and rounded once. A traced mesh goes
through the same code in JAX, and what would be an error makes it `valid=False`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend import HostOrDevice, Real, Times, Vector
from ..checks import MAX_STEPS, array_module, is_traced, real_number

# Times this close, as a share of the step, are one time that rounding has split.
SAME_TIME = 1e-10


class Step(NamedTuple):
    """A step, or arrays of them. The field may only see times from `earliest` to `latest`."""

    start: Float[Array, "..."]
    size: Float[Array, "..."]
    earliest: Float[Array, "..."]
    latest: Float[Array, "..."]
    inflow: Vector | None = None


class Mesh(NamedTuple):
    """The points of a run, and the steps between them.

    Attributes:
        steps: One a point. The last, of size zero, starts at the end of the span.
        counters: For each step, how many of positive length came before it. They key the noise,
            so a traced event on top of a mesh point does not shift the random numbers.
        dose_points: The point of each dose, and then of each infusion's end.
        doses_inside: Whether each of those times lies in the span.
        remainders: What rounding took from the times, if they were known more precisely.
    """

    steps: Step
    counters: Int[Array, " points"]
    dose_points: Int[Array, " doses"]
    doses_inside: Bool[Array, " doses"]
    valid: Bool[Array, ""]
    remainders: HostOrDevice | None = None

    @property
    def times(self) -> Float[Array, " points"]:
        return self.steps.start

    @property
    def sign(self) -> Float[Array, ""]:
        """-1 if the span runs backwards, and otherwise 1."""
        xp = jnp if is_traced(self.times) else np
        return xp.where(self.times[-1] < self.times[0], -1, 1).astype(self.times.dtype)

    @property
    def origin(self) -> HostOrDevice:
        return origin_of(self.times)

    def elapsed(self, times: HostOrDevice, remainders: HostOrDevice | None) -> HostOrDevice:
        """Times on a member's own clock, which runs forwards from the `origin`."""
        since = times - self.origin
        return self.sign * (since if remainders is None else since + remainders)

    def rounded(self, dtype: np.dtype, valid: HostOrDevice) -> "Mesh":
        xp = array_module(self)
        steps = Step(*(xp.asarray(x).astype(dtype) for x in self.steps[:4]))
        remainders = remainders_of(self.times, dtype)
        return self._replace(steps=steps, valid=self.valid & valid, remainders=remainders)


def origin_of(times: HostOrDevice) -> HostOrDevice:
    """The time from which a run through `times` counts, so that a calendar loses no precision.

    That is its start, unless it heads for zero, where the problem's own times are the finer.
    """
    first, last = times[0], times[-1]
    is_far = (first * last > 0) & (2 * abs(last) >= abs(first))
    if is_traced(times):
        return jax.lax.stop_gradient(jnp.where(is_far, first, 0))
    return np.asarray(first) * np.asarray(is_far)


def remainders_of(times: HostOrDevice, dtype: np.dtype) -> HostOrDevice | None:
    """What `times` lose when they are rounded to `dtype`, or None if that is as precise."""
    if times.dtype.itemsize <= dtype.itemsize:
        return None
    return (times - times.astype(dtype).astype(times.dtype)).astype(dtype)


def rounding_of(times: HostOrDevice, origin: HostOrDevice, eps: float, dtype: np.dtype) -> Array:
    """The rounding error of `times` that were given to `eps`, on the clock of a run in `dtype`."""
    eps = max(eps, float(jnp.finfo(times.dtype).eps))
    xp = array_module(times, origin)
    return xp.maximum(eps * xp.abs(times), float(jnp.finfo(dtype).eps) * xp.abs(times - origin))


def first_users(points: HostOrDevice, count: int) -> HostOrDevice:
    """For each of `count` mesh points, its first index in `points`, or else `len(points)`."""
    table, positions = np.full(count, len(points), np.int32), np.arange(len(points), dtype=np.int32)
    if is_traced(points):
        return jnp.asarray(table).at[points].min(positions)
    np.minimum.at(table, points, positions)
    return table


def as_times(values: Any, name: str) -> Any:
    """Real times as an array: NumPy float64 unless they are traced."""
    try:
        array = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        raise ValueError(f"`{name}` must be a 1-D array of real times, but is {values!r}.")
    return array.astype(jnp.result_type(array, float) if is_traced(array) else np.float64)


def fixed_times(values: Times | None, name: str) -> tuple[float, ...] | None:
    """The times as a tuple, which stays known in a compiled function as static structure."""
    return None if values is None else tuple(as_times(values, name).reshape(-1).tolist())


def resolution(dtype: np.dtype, *given: Times | None) -> float:
    """The relative rounding error of times that came as `given`, for a run in `dtype`."""
    kinds = [x.dtype for x in given if isinstance(x, np.ndarray | np.generic | jax.Array)]
    kinds = [kind for kind in kinds if kind.kind == "f"]
    return max(float(jnp.finfo(kind).eps) for kind in [dtype, *kinds])


def step_times(
    span: tuple[Real, Real], dt: Real | None, mesh: Times | None, dtype: np.dtype
) -> tuple[HostOrDevice, HostOrDevice]:
    """The checked times for `dt` or `mesh`, and whether those that are traced are valid."""
    if dt is not None and mesh is not None:
        raise ValueError("Give either `dt`, the step, or `mesh`, an array of step times.")
    base: HostOrDevice
    valid: HostOrDevice
    if mesh is None:
        base, valid = _uniform(span, dt, dtype), np.array(True)
    else:
        base, valid = _given(span, mesh, resolution(dtype, *span, mesh))
    if not is_traced(base):
        _check_precision(np.asarray(base), dtype)
    return base, valid


def span_ends(span: tuple[Real, Real], dtype: np.dtype) -> tuple[HostOrDevice, HostOrDevice]:
    """The span's checked ends, and whether they are finite, for a run with adaptive steps."""
    ends = as_times(span, "span")
    if not is_traced(ends) and ends[0] != ends[1]:
        _check_precision(np.linspace(ends[0], ends[1], 9), dtype)
    return ends, (abs(ends) < np.inf).all()


def decimal(value: Real) -> float:
    """The float that `value` prints as: a float32 0.1 means one tenth, not 0.10000000149."""
    return float(str(np.asarray(value)[()]))


def _uniform(span: tuple[Real, Real], dt: Any, dtype: np.dtype) -> np.ndarray:
    if is_traced(span, dt):
        raise ValueError(
            "`dt` and `span` set the number of steps, so they cannot be traced. Pass Python "
            "numbers, or give `mesh=jnp.linspace(t0, t1, steps + 1)`, which may be traced."
        )
    real_number(dt, "dt", "positive and finite (the span sets the direction)", 0, strict=True)
    start, end, step = map(decimal, (*span, dt))
    rounding = 4 * resolution(np.dtype(float), *span, dt) * max(abs(start), abs(end)) / step
    count = abs(end - start) / step - min(rounding, 0.01) - SAME_TIME
    if count > MAX_STEPS:
        raise ValueError(
            f"dt={step:g} makes {count:.3g} steps, and the limit is {MAX_STEPS:,}. Use a larger "
            "`dt`, a mesh from `adapt_mesh`, or solve the span in parts."
        )
    steps = max(math.ceil(count), int(start != end))
    times = start + math.copysign(step, end - start) * np.arange(steps + 1.0)
    times[-1] = end
    least = 2 * rounding_of(times[-1], origin_of(times), 0, dtype)
    # A last step that `dtype` cannot resolve joins the one before it.
    if steps > 1 and abs(end - times[-2]) < least <= step:
        return np.delete(times, -2)
    return times


def _given(span: tuple[Real, Real], mesh: Times, eps: float) -> tuple[HostOrDevice, HostOrDevice]:
    times, ends = as_times(mesh, "mesh"), as_times(span, "span")
    if not 1 <= times.size <= MAX_STEPS + 1 or times.ndim != 1:
        raise ValueError(
            f"`mesh` must be an array of 1 to {MAX_STEPS + 1:,} times, but has shape "
            f"{times.shape}. For equal steps give `dt`; solve a longer run in parts."
        )
    xp = jnp if is_traced(times, ends) else np
    with np.errstate(invalid="ignore"):
        ordered = xp.isfinite(times[1:]) & (xp.diff(times) * xp.sign(ends[1] - ends[0]) > 0)
        gaps = abs(xp.stack([times[0], times[-1]]) - ends)
    covers = xp.all(gaps <= 4 * eps * abs(ends).max() + SAME_TIME * abs(ends[1] - ends[0]))
    if xp is jnp:
        return jnp.asarray(times), ordered.all() & covers
    if not ordered.all():
        k = int(np.argmin(ordered))
        raise ValueError(
            f"`mesh` must be finite and run strictly from {ends[0]:g} to {ends[1]:g}, but "
            f"mesh[{k}] = {times[k]:g} is followed by {times[k + 1]:g}. Sort it and drop repeats."
        )
    if not covers:
        raise ValueError(
            f"`mesh` runs from {times[0]} to {times[-1]}, but the span from {ends[0]} to "
            f"{ends[1]}. The mesh must include both ends of the span."
        )
    return np.concatenate([ends[:1], times[1:-1], ends[1:]])[: len(times)], np.array(True)


def _check_precision(times: np.ndarray, dtype: np.dtype) -> None:
    sizes = np.abs(np.diff(times))
    least = 2 * rounding_of(times[1:], origin_of(times), 0, dtype)
    lost = sizes < np.maximum(least, np.finfo(dtype).tiny)
    if lost.any():
        k = int(np.argmax(lost))
        raise ValueError(
            f"The precision of {np.dtype(dtype).name} cannot resolve a step of {sizes[k]:g} at "
            f"t = {times[k]:g}. Shift time so that the span starts near zero, or use "
            f"{'float64' if dtype == np.float32 else 'larger steps'}."
        )
