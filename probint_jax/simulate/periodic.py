"""The periodic state to which a dose leads if it has been given at one interval for ever.

It is a fixed point of the map over one interval, whose Jacobian is J. A step of (I - θJ)⁻¹ times
the map's change stands for a run of about 1 / (1 - θ) intervals. So the iteration starts as the
true run does, ends as Newton's method, and keeps whatever amounts the field conserves. A
running total has no such point, so it keeps its initial value.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..algebra.sparsity import dependence_of
from ..backend import Count, Flag, HostOrDevice, Scalar, Vector, with_root_derivatives
from ..backend.cache.fingerprint import Fingerprint
from ..backend.cache.programs import Packed, jit_while_used
from ..backend.jaxprs.staging import Staged, is_tracing
from ..checks import is_traced, warn
from ..engine import CounterDraws, Job, Members, PathCollector, run
from ..methods import DOP853, Rosenbrock
from ..model.forcing import Forcing
from ..model.members import fill_rows, map_rows, split_rows
from ..model.regimen import Cycles, are_zero
from ..model.state import as_arrays
from ..model.tolerance import Tolerance
from ..stepping.roots.search import HIGHEST_ORDER
from ..stepping.scheme import Scheme
from ..stepping.stops import Stops, marked
from .steps import DEFAULT_RTOL, Steps, mesh_and_saves
from .validation.traces import exercised

# The state's error is in no band, so its solves are this much tighter than the run's own.
TIGHTER = 1e-3
# The iteration has converged once Newton's step is within this many of their tolerances.
SETTLED = 100
# The rounding error of the map over one interval, in units of the last place.
ROUNDINGS = 16
MAX_ITERATIONS = 40
# Derivatives are taken forwards if the members and the numbers that move make no more solves.
MAX_LANES = 64


class Subject(NamedTuple):
    """The parts of a problem that carry over to the intervals before a dose."""

    scheme: Scheme
    start: PyTree
    args: PyTree
    jumps: tuple[PyTree, ...]


def periodic_states(
    subject: Subject, cycles: Cycles, fingerprint: Fingerprint
) -> Float[HostOrDevice, "members doses size"]:
    """The periodic states just before the steady doses, with their derivatives.

    NaN marks that there is none.
    """
    flows = not are_zero(cycles.deliveries.durations)
    subject = subject._replace(scheme=_tightened(subject.scheme))
    inputs, rows = split_rows((subject, jax.tree.map(marked, cycles)))
    states = _states(fingerprint, flows, is_tracing(), Packed.of(inputs, fingerprint), rows)
    if not is_traced(states) and (failed := int(jnp.isnan(states).any((1, 2)).sum())):
        warn(
            f"A steady dose leads to no stable periodic state in {failed:,} of {len(states):,} "
            "members. The doses may pile up faster than they are cleared, or the field may not "
            "repeat with `every`. Give what changes as a `Forcing` in `args`, which is held at the "
            "dose, or leave `steady` out and give the earlier doses."
        )
    return states


def _tightened(scheme: Scheme) -> Scheme:
    dtype, own = scheme.structure.dtype, scheme.tolerance
    rtol, atol = (own.rtol, own.atol) if own else (DEFAULT_RTOL[dtype], None)
    xp = jnp if is_traced(rtol, atol) else np
    least = 10 * np.finfo(dtype).eps
    rtol = xp.clip(rtol * TIGHTER, least, max(least, DEFAULT_RTOL[dtype] * TIGHTER))
    rtol = xp.asarray(rtol, dtype)
    atol = None if atol is None else xp.asarray(atol * TIGHTER, dtype)
    accurate = Rosenbrock() if scheme.method.is_implicit else DOP853()
    return dataclasses.replace(
        scheme,
        method=scheme.method if own and scheme.method.order >= 5 else accurate,
        noise=None,
        tolerance=Tolerance(rtol, atol, detects_stiffness=scheme.detects_stiffness),
    )


@functools.partial(jit_while_used, static=3)
def _states(
    fingerprint: Fingerprint, flows: bool, moves: bool, inputs: Packed, rows: tuple[Array, ...]
) -> Array:
    members = len(rows[0]) if rows else 1

    def of_member(rows: tuple[HostOrDevice, ...]) -> Array:
        subject, cycles = fill_rows(inputs.tree, rows)
        structure = subject.scheme.structure
        start = structure.flatten(as_arrays(subject.start))

        totals = _totals(subject.scheme, subject.args)
        columns = max(MAX_LANES // members, 4, structure.size)

        def of_dose(cycle: Cycles) -> Vector:
            def held(x: PyTree) -> PyTree:
                at = jnp.where(jnp.isfinite(cycle.times), cycle.times, 0), cycle.intervals
                return x.held(*at) if isinstance(x, Forcing) else x

            args = jax.tree.map(held, subject.args, is_leaf=lambda x: isinstance(x, Forcing))

            def advanced(y: Vector, back: Count) -> tuple[Vector, Vector]:
                job = _interval(subject._replace(args=args), fingerprint, cycle, flows, y, back)
                job = job._replace(most_columns=columns, keeps_scales=True, is_order_limited=True)
                *_, ys, stats = run(job, PathCollector(structure), Members(1))
                end = structure.flatten(ys, leading=2)[0, 0]
                return jnp.where(totals, start, end), abs(
                    end
                ) if stats.scales is None else stats.scales[0]

            assert subject.scheme.tolerance is not None
            found = _fixed_point(advanced, start, subject.scheme.tolerance, moves)
            return jnp.where(jnp.isfinite(cycle.times), found, start)

        return jax.vmap(of_dose)(jax.tree.map(lambda x: x.astype(structure.dtype), cycles))

    return map_rows(of_member, rows)


def _totals(scheme: Scheme, args: PyTree) -> np.ndarray:
    """Which components are running totals: those that only other totals depend on."""
    size, dtype = scheme.structure.size, scheme.structure.dtype

    def values(y: Vector) -> Vector:
        rates, *others = exercised(scheme, args, jnp.zeros((), dtype), y)
        flat = scheme.structure.flatten(scheme.structure.conform(rates, "The field"))
        return jnp.concatenate([flat, *map(jnp.ravel, jax.tree.leaves(as_arrays(others)))])

    pattern, found = dependence_of(values, jnp.ones(size, dtype)), set[int]()
    while pattern is not None:
        read = set[int]().union(*(x for i, x in enumerate(pattern) if i not in found))
        if found == (found := set(range(size)) - read):
            break
    return np.isin(np.arange(size), list(found))


def _interval(
    subject: Subject, fingerprint: Fingerprint, cycle: Cycles, flows: bool, y: Vector, back: Count
) -> Job:
    """The run from `y` over the interval that ends `back` intervals before the dose."""
    scheme, (offsets, durations, amounts) = subject.scheme, cycle.deliveries
    is_given = jnp.isfinite(cycle.times)
    length = jnp.where(is_given, cycle.intervals, 0)
    end = jnp.where(is_given, cycle.times, 0) - back * length
    amounts = jnp.broadcast_to(amounts * is_given, (len(offsets), len(y)))
    lengths = jnp.broadcast_to(durations, offsets.shape) if flows else None
    stops = Stops(end + offsets, lengths, amounts, subject.jumps, (False,) * len(offsets), False)
    timing = mesh_and_saves((end - length, end), scheme, stops, Steps(), end[None])
    start, draws = scheme.structure.unflatten(y), CounterDraws.of(0)
    return Job(fingerprint, scheme, start, subject.args, stops, *timing[:2], draws, timing[2])


class _Cycle(NamedTuple):
    """The state of the fixed-point iteration.

    `fallback` is the map's last value, and `horizon` the intervals that the next step spans.
    """

    y: Vector
    fallback: Vector
    jacobian: Array
    horizon: Scalar
    count: Count  # type: ignore[assignment]
    is_settled: Flag


def _fixed_point(
    advanced: Callable[[Vector, Count], tuple[Vector, Vector]],
    start: Vector,
    tolerance: Tolerance,
    moves: bool,
) -> Vector:
    """A stable fixed point of the map over one interval, or NaN if none is found from `start`.

    The map also gives the components' largest sizes on the way.
    The last two intervals take turns, so a field that does not repeat never settles.
    """
    staged, constants = Staged.of(advanced, start, jnp.int32(0))
    fixed, unit = lax.stop_gradient(constants), jnp.eye(len(start), dtype=start.dtype)
    eps = float(np.finfo(start.dtype).eps)
    longest = eps**-0.5

    def step(jacobian: Array, horizon: Scalar, change: Vector) -> Vector:
        return jnp.linalg.solve(unit - (1 - 1 / horizon) * jacobian, change)

    def improved(x: _Cycle) -> _Cycle:
        def mapped(y: Vector) -> tuple[Vector, tuple[Vector, Vector]]:
            image, scales = staged(fixed, y, x.count % 2)
            return image, (image, scales)

        jacobian, (image, scales) = jax.jacfwd(mapped, has_aux=True)(x.y)
        floored = dataclasses.replace(tolerance, atol=tolerance.floor(scales))
        own, whole = (step(jacobian, horizon, image - x.y) for horizon in (x.horizon, longest))
        error_ratio = functools.partial(floored.error_ratio, start=x.y, end=image)
        is_converged = error_ratio(whole) <= SETTLED
        # Along a conserved amount Newton's step is nothing but the map's rounding, magnified.
        rounding = (abs(step(jacobian, longest, unit)) * abs(image)[None]).sum(1) * ROUNDINGS * eps
        is_rounding = error_ratio(jnp.maximum(abs(whole) - rounding, 0)) <= SETTLED
        is_settled = (is_converged | (is_rounding & (error_ratio(image - x.y) <= 1))) & (
            x.count > 0
        )
        change = jnp.where(is_settled, jnp.where(is_converged, whole, 0), own)
        is_sound = jnp.isfinite(own).all()
        return _Cycle(
            jnp.where(is_sound, x.y + change, x.fallback),
            jnp.where(is_sound, image, x.fallback),
            jacobian,
            jnp.where(is_sound, jnp.minimum(10 * x.horizon, longest), 1),
            x.count + 1,
            is_settled,
        )

    y = lax.stop_gradient(start)
    first = _Cycle(y, y, unit, jnp.ones_like(y[0]), jnp.int32(0), jnp.array(False))
    last = lax.while_loop(lambda x: ~x.is_settled & (x.count < MAX_ITERATIONS), improved, first)
    is_found = last.is_settled & _is_stable(last.jacobian)
    y, jacobian = jnp.where(is_found, last.y, y), jnp.where(is_found, last.jacobian, 0)

    def newton_step(y: Vector) -> Vector:
        image = staged(constants, y, jnp.int32(0))[0]
        change = step(jacobian, longest, image - y + (start - image) / longest)
        return jnp.where(is_found, change, 0)

    y = with_root_derivatives(newton_step, y, HIGHEST_ORDER) if moves else y
    return jnp.where(is_found, y, jnp.nan)


def _is_stable(jacobian: Array) -> Flag:
    """Whether no disturbance grows by more than about a thousandth in an interval."""
    earlier = lax.fori_loop(0, 11, lambda _, x: jnp.matmul(x, x, precision="highest"), jacobian)
    later = jnp.matmul(earlier, earlier, precision="highest")
    return abs(later).max() <= jnp.minimum(8 * abs(earlier).max() + 1, 1e30)
