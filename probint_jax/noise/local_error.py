"""Noise in the shape of the step's own error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend import Scalar, Vector, halves_and_whole, is_finite, select
from ..methods import Flow, Method
from ..methods.dense_output import DenseOutput
from ..model.system import System
from .base import Memory, Move, Outcome, Randomisation, Scale

# The long steps that a stiff method takes to a tolerance lower its order. Two half steps then
# remove less of the error than its own order would suggest.
STIFF_ORDER = 2
# A change counts as over if less than this share of it is left for a step's second half.
EARLY = 0.2


class _DoubledPath(NamedTuple):
    """The interpolant of a step, moved by `pull` times its difference from those of its halves.

    Attributes:
        ends, higher: Of the first half, the second and the whole: their ends, and the higher terms
            of their interpolants.
    """

    start: Vector
    ends: Sequence[Vector]
    higher: Sequence[Float[Array, "3 size"]]
    pull: Float[Array, ""] | Vector | float = 0.0

    def piece(self, index: int) -> DenseOutput:
        start = self.ends[0] if index == 1 else self.start
        return DenseOutput(start, self.ends[index] - start, [x[index] for x in self.higher])

    def at(self, share: Scalar) -> Vector:
        value, is_late = self.piece(2).at(share), share > 0.5
        half = select(is_late, self.piece(1), self.piece(0))
        return value + (half.at(2 * share - is_late.astype(share.dtype)) - value) * self.pull

    def best(self) -> "_DoubledPath":
        return self._replace(pull=1.0)

    def polynomials(self) -> list[list[Vector]]:
        whole, halves = self.piece(2).in_powers(), (self.piece(i).in_powers(-i, 2) for i in (0, 1))
        return [[a + (b - a) * self.pull for a, b in zip(whole, x, strict=True)] for x in halves]

    def bulge(self) -> Vector:
        first, second, whole = map(self.piece, range(3))
        bend = abs(first.increment - second.increment) / 2
        halves = jnp.maximum(first.bulge(), second.bulge()) + bend
        return jnp.abs(1 - self.pull) * whole.bulge() + jnp.abs(self.pull) * halves


class _Doubled(NamedTuple):
    """A step, with the estimate of its error from two half steps.

    Attributes:
        error: The signed estimate of its error, which is `gain` times the halves' difference.
        path: The ends of the step and its halves, with their interpolants only if those are wanted.
    """

    flow: Flow
    error: Vector
    gain: float
    path: _DoubledPath


def step_with_error(
    method: Method, system: System, t: Scalar, y: Vector, dt: Scalar, is_dense: bool = False
) -> tuple[Flow, Vector]:
    """One step, and the signed estimate of its local error from two half steps."""
    return _doubled(method, system, t, y, dt, is_dense)[:2]


def _doubled(
    method: Method, system: System, t: Scalar, y: Vector, dt: Scalar, is_dense: bool = False
) -> _Doubled:
    tolerance = system.tolerance

    def step(t: Scalar, y: Vector, dt: Scalar) -> tuple[Flow, tuple[Sequence[Vector], ...]]:
        flow = method.checked_step(system, t, y, dt)
        higher = flow.dense.higher if flow.dense and (is_dense or not flow.errors) else []
        change = flow.change if system.is_compensated else None
        return flow._replace(dense=None, errors=(), change=change), (higher, flow.errors)

    (first, second, whole), (higher, estimates) = halves_and_whole(step, t, y, dt)
    path = _DoubledPath(y, (first.y, second.y, whole.y), higher)
    errors = [x[2] for x in estimates]
    if higher and not errors and tolerance is not None:
        # Without estimates of the method's own, the halves must vouch for its interpolant.
        errors = [path.piece(2).at(0.5) - first.y]
    rootless = jnp.asarray(whole.rootless | first.rootless | second.rootless)
    flow = whole._replace(rootless=rootless, errors=errors, dense=path.piece(2) if higher else None)
    if higher and tolerance is not None:  # The interpolants of the halves must be finite too.
        own = jnp.zeros_like(dt) if whole.error_ratio is None else whole.error_ratio
        flow = flow._replace(error_ratio=jnp.where(is_finite(higher[-1]), own, jnp.nan))
    difference = second.y - whole.y
    if first.change is not None and second.change is not None and whole.change is not None:
        difference = first.change + second.change - whole.change
    is_stiff = method.is_implicit and tolerance is not None
    gain = 1 / (1 - 2.0 ** -(min(method.order, STIFF_ORDER) if is_stiff else method.order))
    return _Doubled(flow, difference * gain, gain, path)


class LocalError(Randomisation):
    """The default noise: each step's estimated error, times a random factor. It needs no tuning.

    The factor is `scale * (zeta + eta)`. A member keeps one standard normal zeta for its whole
    run, since true errors add up coherently, and draws a new eta at each step. All components
    share both, so the noise keeps every linear invariant that the method keeps. Inside a step the
    error is that of the method's interpolant, as the interpolants of two half steps show it.

    Args:
        scale: Widens or narrows the bands: a number, one number a component, or a function
            `scale(t, y, args)`.
    """

    centred = False
    independent = False
    R = math.inf
    run_normals = 1
    shared = True
    is_normal = True
    follows_error = True

    def __init__(self, scale: Scale = 1.0) -> None:
        super().__init__(scale)

    def variate(self, memory: Memory, normals: tuple[Vector, ...]) -> tuple[Vector, Memory]:
        return memory[0] + normals[0], memory

    def perturb(self, method: Method, system: System, move: Move, z: Vector) -> Outcome:
        flow, error, gain, path = _doubled(
            method, system, move.t, move.y, move.length, move.is_dense
        )
        factor = self.scale_at(system, move) * z.sum()
        amplitude = abs(error)
        if method.is_implicit and method.order > 1 and system.tolerance is None:
            # A change that is over by the step's middle is hidden from the halves as well.
            change = flow.y - move.y
            is_over = (flow.y - path.ends[0]) * jnp.sign(change) < EARLY * abs(change)
            amplitude = jnp.where(is_over, jnp.maximum(abs(change), amplitude), amplitude)
        noisy = path._replace(pull=factor * gain) if move.is_dense else None
        return Outcome(flow.y + error * factor, flow, amplitude, noisy, error * factor)

    def dither(self, system: System, move: Move, z: Vector) -> Vector:
        return self.scale_at(system, move) * z.sum()
