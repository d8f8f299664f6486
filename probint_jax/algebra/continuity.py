"""Whether a root that Newton found lies on the same branch as the point from which it started.

The tests follow the residual along the straight line between the two. They compare its slopes
with one another, so that neither the state's units nor its origin matter, and a narrow pole or
dip shows by its tails. They are evidence, not a proof.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend import Vector, eps_of, when_any
from .equations import StageEquations, Stages, joined, minus


class Leg(NamedTuple):
    """Newton's start, first iterate and root. Moves within `slack` are too small to judge."""

    start: Stages
    first: Stages
    root: Stages
    slack: Vector


class _Line(NamedTuple):
    """The residual's change over the leg, and what its slopes at the two ends predict for that.

    `size` is the scale of them all, and differences within `blur` may be rounding.
    """

    secant: Vector
    first: Vector
    last: Vector
    size: Vector
    blur: Vector


def continues_branch(equations: StageEquations, leg: Leg, before: Stages, needed: Array) -> Array:
    """Whether a leg's root seems to lie on the same branch as its start.

    `before` is the residual at the start. An easy leg is judged from its two ends alone.
    """
    start, root, move = joined(leg.start), joined(leg.root), minus(leg.root, leg.start)
    after, matrix = equations.linearise(leg.root)
    first = joined(equations.linearise(leg.start)[1].times(move))
    line = _line(start, root, joined(before), joined(after), first, joined(matrix.times(move)))
    needed &= _landed_near(start, joined(leg.first), root, leg.slack)
    needed &= matrix.is_regular(needed)
    is_easy = (abs(root - start) <= leg.slack).all() | _is_easy(start, root, line)
    is_hard = needed & ~is_easy
    return when_any(is_hard, lambda: _looks_smooth(equations, leg, line, is_hard), needed)


def _line(
    start: Vector, root: Vector, before: Vector, after: Vector, first: Vector, last: Vector
) -> _Line:
    size = abs(first) + abs(last) + abs(root - start)
    rounding = (abs(start) + abs(root) + size.max()) * (64 * eps_of(start))
    # What is left of the residual at the root shows how much cancellation blurs a stiff field.
    blur = rounding + size * eps_of(start) ** 0.5 + 8 * abs(after).max()
    return _Line(after - before, first, last, size, blur)


def _landed_near(start: Vector, first: Vector, root: Vector, slack: Vector) -> Array:
    """Whether the first iteration, the tangent to the branch, pointed at this root."""
    move = abs(root - start)
    # A component that starts at zero may be of second order, and so unseen by the tangent.
    emerging = jnp.where(abs(start) <= move * 1e-3, move.max(), 0)
    return (abs(first - root) <= move * 0.5 + abs(start) * 0.05 + emerging * 0.01 + slack).all()


def _is_easy(start: Vector, root: Vector, line: _Line) -> Array:
    """Whether the residual is a gentle parabola, and no component changes sign."""
    bend = abs(line.first - line.last)
    is_parabola = abs(line.secant - (line.first + line.last) * 0.5) <= bend * 0.005 + line.blur
    is_gentle = bend <= line.size * 0.1 + line.blur
    return is_parabola.all() & is_gentle.all() & _keeps_sign(start, root).all()


def _keeps_sign(start: Array, end: Array) -> Array:
    return ((start >= 0) & (end >= 0)) | ((start <= 0) & (end <= 0))


def _looks_smooth(equations: StageEquations, leg: Leg, line: _Line, needed: Array) -> Array:
    """Whether a hard leg passes the closer tests: at its start's matrix, its middle, and zero."""
    start, root = leg.start, leg.root
    middle = jax.tree.map(lambda a, b: (a + b) / 2, start, root)
    residual, matrix = equations.linearise(middle)
    slope = joined(matrix.times(minus(root, start)))
    # Rates such as y / (K + y) change within K of zero, which may be too narrow to have tails.
    zero = jax.tree.map(lambda a, b, x: jnp.where(_keeps_sign(a, b), x, 0), start, root, middle)
    expected = joined(residual) + joined(matrix.times(minus(zero, middle)))
    surprise = abs(joined(equations.residual(zero)) - expected)
    return (
        equations.linearise(start)[1].is_regular(needed)
        & (surprise <= line.size * 0.1 + line.blur).all()
        & _explains_secant(slope, *line).all()
    )


def _explains_secant(
    middle: Array, secant: Array, first: Array, last: Array, size: Array, blur: Array
) -> Array:
    """Whether three slopes fit a smooth curve, a kink or a small jump, and so not a pole."""
    low = jnp.minimum(jnp.minimum(first, last), middle)
    high = jnp.maximum(jnp.maximum(first, last), middle)
    spread, outside = high - low, jnp.maximum(low - secant, secant - high)
    curve, simpson = abs(first - 2 * middle + last), (first + 4 * middle + last) / 6
    is_smooth = abs(secant - simpson) <= 0.02 * curve + 0.001 * spread + blur
    is_kink = (abs(first - last) >= 0.999 * spread) & (curve >= 0.9 * spread)
    is_jump = (outside >= 10 * spread) & (outside <= 0.05 * size)
    return ((is_smooth | is_kink) & (outside <= blur)) | is_jump
