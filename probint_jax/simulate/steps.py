"""The keywords that say how a run's steps are chosen, and their checks."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..backend import HostOrDevice, Real, Times
from ..checks import MAX_STEPS, array_module, is_traced, real_number, whole_number
from ..model.state import Structure
from ..model.tolerance import Tolerance
from ..noise import Randomisation
from ..stepping.control import AdaptiveSteps, Controller, FixedSteps, Lockstep
from ..stepping.mesh import Mesh, resolution, span_ends, step_times
from ..stepping.saves import Saves, locate_saves
from ..stepping.scheme import Scheme
from ..stepping.stops import Stops, with_stops, without_stops

DEFAULT_RTOL = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-5}
# Besides those that the stops and `max_step` force.
DEFAULT_MAX_STEPS = 100_000
# By default no step is longer than this share of the span, so a quiet start hides less.
LONGEST_SHARE = 0.1
DEFAULT_SAVES = 401
# The most steps that events and stops may add to a mesh, or switches in time to the default limit.
MAX_EVENT_STEPS = 10**7
# With delays, the steps that a member keeps at first, and those that breaks and events may add to
# a mesh.
DEFAULT_HISTORY, SPARE_HISTORY = 1024, 100
_WIDER = ", or give `y0` in float64, which under `jit` or `grad` needs `jax_enable_x64`"


class Steps(NamedTuple):
    """The step-size options as a user gives them.

    With neither `dt` nor `mesh`, each member picks its own steps.
    """

    dt: Real | None = None
    mesh: Times | None = None
    rtol: Real | None = None
    atol: PyTree = None
    max_step: Real | None = None
    max_steps: int | None = None

    @property
    def are_fixed(self) -> bool:
        fixed = [name for name in ("dt", "mesh") if getattr(self, name) is not None]
        free = [name for name in self._fields[2:] if getattr(self, name) is not None]
        if fixed and free:
            raise ValueError(
                f"`{fixed[0]}` fixes the steps, so `{free[0]}` would have no effect. Leave "
                f"`{fixed[0]}` out to solve to a tolerance, or leave `{free[0]}` out."
            )
        return bool(fixed)


def check_noise_suits(noise: Randomisation | None) -> None:
    if noise is not None and not noise.follows_error:
        raise ValueError(
            f"`{type(noise).__name__}` sizes its noise by a power of the step, which means nothing "
            "when the steps are chosen from their errors: the longest would get the most noise. "
            "Give `dt` or `mesh`, or use the default noise, `LocalError()`."
        )


def checked_tolerance(
    rtol: Real | None, atol: PyTree, structure: Structure, roundings: int = 4
) -> Tolerance:
    """The `Tolerance` for a user's `rtol` and `atol`, checked and with defaults filled in.

    `rtol` must be at least this many `roundings`, unless `atol` stands alone.
    """
    least = roundings * float(np.finfo(structure.dtype).eps)
    rtol = DEFAULT_RTOL[structure.dtype] if rtol is None else rtol
    rtol = real_number(rtol, "rtol", "at least 0 and below 1", 0, 1 - 1e-9)
    atol = None if atol is None else _per_component(atol, structure)
    if not (atol is None or is_traced(atol) or np.all(np.isfinite(atol) & (atol >= 0))):
        raise ValueError(f"`atol` must be finite and at least 0, but is {atol}.")
    if not is_traced(rtol, atol) and float(rtol) < least and (float(rtol) > 0 or not np.all(atol)):
        raise ValueError(
            f"`rtol` is {float(rtol):g}, but {structure.dtype} cannot resolve less than "
            f"{least:.1g}. Raise it{_WIDER * structure.is_single}."
        )
    atol = None if atol is None else _constant(atol, structure.dtype)
    return Tolerance(_constant(rtol, structure.dtype), atol)


def mesh_and_saves(
    span: tuple[Real, Real], scheme: Scheme, stops: Stops, steps: Steps, save_at: Times | None
) -> tuple[Mesh, Saves, Controller | Lockstep]:
    """The mesh with its stops, where the saves lie on it, and the kind of steps."""
    dtype, has_steps = scheme.structure.dtype, scheme.tolerance is None
    eps = resolution(np.dtype(float), *span, steps.mesh)
    base, valid = (
        step_times(span, steps.dt, steps.mesh, dtype) if has_steps else span_ends(span, dtype)
    )
    mesh = (
        with_stops(base, stops, eps, dtype, has_steps)
        if stops.suit_one_mesh
        else without_stops(base, has_steps)
    )
    mesh = mesh.rounded(dtype, valid)
    if scheme.tolerance is None:
        is_shared = stops.suit_one_mesh and not (scheme.searches_paths or scheme.delays)
        return mesh, locate_saves(mesh, save_at), Lockstep() if is_shared else _fixed_steps(mesh)
    control = _checked_control(steps, mesh)
    mesh = mesh._replace(valid=mesh.valid & _are_valid(scheme.tolerance, control))
    save_at = equal_times(base) if save_at is None else save_at
    return mesh, locate_saves(mesh, save_at, has_steps=False), control


def history_rows(scheme: Scheme, stops: Stops, mesh: Mesh, steps: Steps) -> int:
    """How many pieces of its past a member gets room for. A step makes up to two."""
    count = (
        DEFAULT_HISTORY
        if steps.max_steps is None or is_traced(steps.max_steps)
        else steps.max_steps
    )
    if scheme.tolerance is None:
        count = len(mesh.times)
        lags = jax.tree.leaves(stops.lags)
        if len(lags) >= len(stops.lags) and not is_traced(lags, mesh.times):
            times, longest = np.asarray(mesh.times), max(map(np.max, lags))
            count = (np.searchsorted(times, times + longest, "right") - np.arange(count)).max()
        count += count // 8 + SPARE_HISTORY
    return min(2 ** math.ceil(math.log2(max(2 * count, 64))), scheme.max_history_rows)


def _checked_control(steps: Steps, stops: Mesh) -> AdaptiveSteps:
    dtype = stops.times.dtype
    span = _span_of(stops)
    longest = span * dtype.type(LONGEST_SHARE)
    if steps.max_step is not None:
        longest = span if _is_infinite(steps.max_step) else _positive(steps.max_step, dtype)
    if steps.max_steps is not None:
        limit = steps.max_steps
        limit = limit if is_traced(limit) else min(whole_number(limit, "max_steps", 1), 2**30)
        return AdaptiveSteps(span, longest, _count(limit), _count(0))
    xp = jnp if is_traced(span, longest) else np
    forced = xp.minimum(span / xp.maximum(longest, np.finfo(dtype).tiny), MAX_STEPS)
    limit = xp.ceil(forced) + (DEFAULT_MAX_STEPS + len(stops.times))
    return AdaptiveSteps(span, longest, _count(limit), _count(MAX_EVENT_STEPS))


def _are_valid(tolerance: Tolerance, control: AdaptiveSteps) -> HostOrDevice:
    """Whether the tolerances and the longest step are valid, which traced ones may not be."""
    xp = jnp if is_traced(tolerance, control) else np
    rtol, atol = tolerance.rtol, tolerance.atol
    has_length = (control.longest > 0) | (control.span == 0)
    has_floor = rtol > 0 if atol is None else xp.all((atol >= 0) & (atol < np.inf))
    return (rtol >= 0) & (rtol < 1) & has_floor & has_length


def _fixed_steps(mesh: Mesh) -> FixedSteps:
    return FixedSteps(_span_of(mesh), _count(len(mesh.times) + MAX_EVENT_STEPS))


def _span_of(mesh: Mesh) -> jax.Array:
    times = mesh.elapsed(mesh.times, mesh.remainders)
    return _constant(times[-1] - times[0], times.dtype)


def equal_times(ends: HostOrDevice) -> HostOrDevice:
    """The default save times, equally spaced from the first of `ends` to the last."""
    return array_module(ends).linspace(ends[0], ends[-1], DEFAULT_SAVES, dtype=ends.dtype)


def _is_infinite(value: Real) -> bool:
    return isinstance(value, float) and value == math.inf


def _positive(max_step: Real, dtype: np.dtype) -> jax.Array:
    return _constant(real_number(max_step, "max_step", "positive", 0, strict=True), dtype)


def _per_component(atol: PyTree, structure: Structure) -> HostOrDevice:
    if isinstance(atol, float | int):
        return np.asarray(atol, structure.dtype)
    with jax.ensure_compile_time_eval():
        found = structure.per_component(atol, "`atol`")
    return found if is_traced(found) else np.asarray(found)


def _count(value: ArrayLike) -> jax.Array:
    return _constant(value, np.dtype(np.int32))


def _constant(value: ArrayLike, dtype: np.dtype) -> jax.Array:
    if is_traced(value):
        return jax.lax.stop_gradient(jnp.asarray(value)).astype(dtype)
    return np.asarray(value).astype(dtype)  # type: ignore[return-value]
