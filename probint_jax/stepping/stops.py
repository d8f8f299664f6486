"""Jumps and doses, and their places on a mesh."""

import dataclasses
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..backend import STATIC, HostOrDevice, record
from ..checks import array_module, is_traced
from ..model.doses import Records, as_table
from ..model.forcing import knots_in
from ..model.members import PerMember, count_members, has_rows
from ..model.problem import Problem
from ..model.regimen import Regimen, are_zero
from .mesh import SAME_TIME, Mesh, Step, origin_of, resolution, rounding_of


@record
class Stops:
    """A problem's doses and jumps, as arrays. Each array may be `PerMember`.

    Attributes:
        durations: None if no dose can be an infusion.
        jumps_move: Whether the times of jumps may have derivatives.
        states: The first doses, if there are any of these, replace the state with them.
        lags: Each delay that is a number, and None for one that is a function.
    """

    dose_times: Float[Array, " doses"]
    durations: Float[Array, " doses"] | None
    amounts: Float[Array, "doses size"]
    jumps: tuple[Float[Array, " jumps"], ...]
    after_save: tuple[bool, ...] = dataclasses.field(metadata=STATIC)
    jumps_move: bool = dataclasses.field(metadata=STATIC)
    states: Float[Array, "replacements size"] | None = None
    lags: tuple[PyTree, ...] = ()

    @classmethod
    def of(cls, problem: Problem, regimen: Regimen, jumps: tuple[PyTree, ...]) -> "Stops":
        times, durations, amounts = regimen.deliveries
        # A lone member's own doses stay off the mesh, as those of several members do.
        is_lone = count_members(problem.doses) == 1
        return cls(
            PerMember(times) if is_lone else marked(times),  # type: ignore[arg-type]
            None if are_zero(durations) else marked(durations),
            marked(amounts),
            jumps,
            regimen.after_save,
            is_traced(problem.jumps),
            None if regimen.states is None else marked(regimen.states),
            tuple(None if callable(x) else x for x in problem.delays),
        )

    @property
    def suit_one_mesh(self) -> bool:
        """Whether all members can meet these stops on one mesh, with each time on it once."""
        return not (has_rows(self) or any(self.after_save))

    def times(self, sign: HostOrDevice) -> HostOrDevice:
        """The times of the doses, then of the infusions' ends, then of the jumps, as one vector."""
        xp = array_module(self.dose_times, self.durations, self.jumps, sign)
        ends = [] if self.durations is None else [self.dose_times + sign * self.durations]
        return xp.concatenate([xp.ravel(x) * 1.0 for x in (self.dose_times, *ends, *self.jumps)])


def _is_single(time: PyTree) -> bool:
    return not isinstance(time, PerMember) and not np.ndim(time)


def marked(array: HostOrDevice) -> PyTree:
    """`array` as `PerMember`, or its only row if its axis of members has length 1."""
    return PerMember(array) if len(array) > 1 else array[0]


def jumps_of(problem: Problem, knots: list[np.ndarray]) -> tuple[PyTree, ...]:
    """All times at which the field may jump: the problem's `jumps`, and the knots of its tables.

    `knots` are those of any table that is not in `args`.
    """
    jumps = [*problem.jumps, *knots_in(problem.args), *knots]
    singles = [x for x in jumps if _is_single(x)]
    return tuple([_stacked(singles)] * bool(singles) + [x for x in jumps if not _is_single(x)])


def _stacked(times: list[PyTree]) -> HostOrDevice:
    return (
        jnp.asarray(times) if is_traced(times) else np.array(list(map(np.asarray, times)))
    ) * 1.0


def with_stops(
    base: HostOrDevice, stops: Stops, eps: float, dtype: np.dtype, has_steps: bool
) -> Mesh:
    """The mesh of the times in `base` and the stops. Times were given to `eps`.

    Known times that coincide become one point, if `base` holds steps. Otherwise each stays apart,
    so that their values never change a shape.
    """
    xp = array_module(base, stops.dose_times, stops.durations, stops.jumps)
    sign = xp.where(base[-1] < base[0], -1, 1).astype(base.dtype)
    if not stops.times(sign).size:
        return without_stops(base, has_steps)
    # From here on time runs forwards.
    base, times = sign * xp.asarray(base), sign * xp.asarray(stops.times(sign))
    valid = ~xp.isnan(times).any() & (stops.durations is None or (stops.durations >= 0).all())
    nearest = xp.where(times < base[0], base[0], xp.where(times <= base[-1], times, base[-1]))
    nearby_step = _nearby_step(xp, base, nearest, has_steps)
    eps = max(eps, resolution(base.dtype, times, stops.dose_times, *stops.jumps))
    # The field sees a rounded time, which must be on the right side. The member's clock is finer.
    coarse = max(eps, resolution(dtype))
    margin = 4 * coarse * xp.maximum(abs(nearest), nearby_step)
    slack = 4 * xp.maximum(rounding_of(nearest, origin_of(base), eps, dtype), coarse * nearby_step)
    slack += SAME_TIME * nearby_step * has_steps
    inside = abs(times - nearest) <= slack

    def spread(at_base: HostOrDevice | float, at_stops: HostOrDevice) -> HostOrDevice:
        """Joins values at the base times and at the stops into one array for all points.

        A stop at an end of the span sorts inside that end.
        """
        filler = xp.broadcast_to(xp.asarray(at_base, at_stops.dtype), base.shape)
        return xp.concatenate([filler[:-1], at_stops, filler[-1:]])

    order = _order(xp, spread(base, nearest), len(base), stops.after_save)
    points, slack = spread(base, nearest)[order], spread(0, slack)[order]
    moves = xp.diff(points) > xp.maximum(slack[1:], slack[:-1])
    counters = xp.concatenate([xp.zeros(1, int), xp.cumsum(moves)]).astype(np.int32)
    places = xp.argsort(order)[len(base) - 1 : -1].astype(np.int32)
    low = _running_max(spread(-np.inf, xp.where(inside, nearest + margin, -np.inf))[order])
    ahead = spread(-np.inf, xp.where(inside, margin - nearest, -np.inf))[order]
    high = -_running_max(xp.append(ahead[1:], ahead[-1])[::-1])[::-1]
    if xp is np and has_steps:
        points, last = _merged(np.asarray(points), counters, places[inside])
        low, high, places, counters = low[last], high[last], counters[places], counters[last]
    low, high = sign * xp.clip(low, base[0], base[-1]), sign * xp.clip(high, base[0], base[-1])
    sizes = sign * xp.diff(points, append=points[-1:])
    steps = Step(sign * points, sizes, xp.minimum(low, high), xp.maximum(low, high))
    edges = len(stops.dose_times) * (1 if stops.durations is None else 2)
    return Mesh(steps, counters, places[:edges], inside[:edges], valid)


def without_stops(base: HostOrDevice, has_steps: bool) -> Mesh:
    """The mesh of the times in `base` alone, with no doses or jumps on it."""
    xp = array_module(base)
    bounds = xp.minimum(base[0], base[-1]), xp.maximum(base[0], base[-1])
    counters = np.arange(len(base), dtype=np.int32) * (has_steps or base[0] != base[-1])
    none: Bool[np.ndarray, " 0"] = np.zeros(0, bool)
    steps = Step(base, xp.diff(base, append=base[-1:]), *bounds)  # type: ignore[arg-type]
    return Mesh(steps, counters, none.astype(np.int32), none, np.True_)  # type: ignore[arg-type]


def check_doses(problem: Problem, eps: float, is_single: bool) -> None:
    """Raises an error for a dose outside the span that is surely meant to be given.

    That is a known dose that all members share, or a record from before the span.
    """
    if is_single and any(isinstance(x, Records) and x.is_finely_timed for x in problem.doses):
        raise ValueError(
            "Some rows share their time with a dose or a reset, in an order that float32 cannot "
            "keep. Give each its own time, or `y0` in float64, which under `jit` or `grad` needs "
            "`jax_enable_x64`."
        )
    if is_traced(problem.span):
        return
    span = np.array(problem.span, float)
    slack = 4 * eps * abs(span).max() + SAME_TIME * abs(span[-1] - span[0])
    for dose in (x for x in problem.doses if not is_traced(x.time)):
        first = as_table(dose.time).min()
        is_early, is_late = first < span.min() - slack, first > span.max() + slack
        if (
            is_early
            if isinstance(dose, Records)
            else (is_early or is_late) and not has_rows(dose.time)
        ):
            raise ValueError(
                f"The dose at t = {first:g} lies outside the span, so it would never be "
                "given. Widen the span, or leave that dose out."
            )


def _nearby_step(xp: ModuleType, base: Array, times: Array, has_steps: bool) -> Array:
    if has_steps:
        below = xp.clip(xp.searchsorted(base, times) - 1, 0, len(base) - 1)
        return xp.diff(base, append=base[-1:])[below]
    # The span says little of the steps near a stop.
    span = base[-1] - base[0]
    return xp.where(times == 0, span * 1e-3, xp.minimum(span, 4 * abs(times)))


def _order(xp: ModuleType, times: HostOrDevice, steps: int, after_save: tuple[bool, ...]) -> Array:
    """The permutation that sorts `times`.

    Of equal times, the doses that wait for a save come last but for the span's end.
    """
    if not any(after_save):
        return xp.argsort(times, stable=True)
    lateness = np.zeros(len(times), np.int32)
    lateness[steps - 1 :][: len(after_save)], lateness[-1] = after_save, 2
    return xp.lexsort((lateness, times))


def _running_max(values: HostOrDevice) -> HostOrDevice:
    if isinstance(values, np.ndarray):
        return np.maximum.accumulate(values)
    return lax.cummax(lax.stop_gradient(values))


def _merged(
    times: np.ndarray, groups: np.ndarray, stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One time for each group of coinciding points, and the group's last point."""
    last = np.flatnonzero(np.diff(groups, append=groups[-1] + 1))
    merged = times[last]
    merged[groups[stops]] = times[stops]
    merged[0], merged[-1] = times[0], times[-1]
    return merged, last
