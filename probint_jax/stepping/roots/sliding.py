"""Follows a state along switches towards which the fields on both sides push it.

The field there is Filippov's blend. Each sliding entry has a *share* of its second side, and the
shares are those that keep the switching functions constant. A slide ends when its share reaches 0
or 1.

Entries that act on different components have one *colour*, as the columns of a sparse Jacobian do,
so one value of the field gives the jumps of them all. The colours turn one after another and stay
turned, so the jumps add up to the true second side, even where one surface is tested twice.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...algebra.ordering import colour_columns
from ...algebra.sparsity import Pattern, dependence_of
from ...backend import (
    Flag,
    Scalar,
    Vector,
    any_member,
    eps_of,
    finite_or_zero,
    row_of,
    select,
    when_any,
)
from ...backend.derivatives.singular import with_finite_slopes
from ...backend.vector import taken
from ...switching.switches import Flags, Modes, Moment, Switches, Values

# The shares of slides that push on each other come from a dense solve, up to this many entries.
MAX_COUPLED = 32
# So many colours are written out, which keeps the blend's Jacobian sparse. More take a loop.
FEW_COLOURS = 3
# The most numbers in the jumps of all colours.
MAX_JUMPS = 2**20


class Slide(NamedTuple):
    """Which entries slide, and their modes on the second side. The locked ones are the first."""

    is_active: Flags
    other: Modes


class Blend(NamedTuple):
    """The field during slides, the share of each entry, and whether those solve their equations."""

    rate: Vector
    shares: Values
    is_solved: Flag


@dataclass(frozen=True, eq=False)
class Slider:
    """Evaluates Filippov's field, and starts and ends slides.

    Attributes:
        colours: That of each entry, or -1 if it cannot slide.
        of_rates, of_speeds: For each colour, the entry that acts on each component of the field,
            and on the slope of each switching function. One past the last stands for none.
    """

    switches: Switches
    colours: Int[np.ndarray, " functions"]
    of_rates: Int[np.ndarray, "colours size"]
    of_speeds: Int[np.ndarray, "colours functions"]

    @classmethod
    def of(cls, switches: Switches) -> "Slider | None":
        """A slider for these switches, or None if none can slide or their pattern is too dense."""
        may_slide = switches.where(lambda x: x.is_of_state and x.in_field and x.can_jump)
        if not may_slide.any() or (patterns := _patterns(switches)) is None:
            return None
        acting, read = patterns
        rows = frozenset(np.flatnonzero(may_slide).tolist())
        pushing = [rows & frozenset[int]().union(*(acting[k] for k in x)) for x in read]
        # It must be pushed by itself, or by another test of the same components.
        rows = frozenset(i for i in rows if any(read[j] == read[i] for j in pushing[i]))
        pushing = [x & rows if i in rows else frozenset() for i, x in enumerate(pushing)]
        pattern, count = tuple(x & rows for x in (*acting, *pushing)), len(read)
        colours = np.where(
            np.isin(np.arange(count), list(rows)), colour_columns(pattern)[:count], -1
        )
        if not 0 < (colours.max() + 1) * len(pattern) <= MAX_JUMPS:
            return None
        owners = np.full((colours.max() + 1, len(pattern)), count, np.int32)
        for place, own in enumerate(map(list, pattern)):
            owners[colours[own], place] = own
        return cls(switches, colours, *np.split(owners, [len(acting)], axis=1))

    def rate(
        self, slide: Slide, modes: Modes, is_free: Flags, at: Moment, inflow: Vector | float
    ) -> Vector:
        """The field, which is the locked one if nothing slides."""
        first = self.switches.rate(*at[1:], modes, is_free)
        blended = functools.partial(self.blend, slide, modes, is_free, at, inflow, first)
        # Where nothing slides the blend is the locked field too, so no member needs a choice.
        return lax.cond(any_member(slide.is_active.any()), lambda: blended().rate, lambda: first)

    def blend(
        self,
        slide: Slide,
        modes: Modes,
        is_free: Flags,
        at: Moment,
        inflow: Vector | float,
        first: Vector | None = None,
    ) -> Blend:
        """Filippov's field, from the locked one, which may be given as the `first`."""
        switches, is_active = self.switches, slide.is_active
        first = switches.rate(*at[1:], modes, is_free) if first is None else first

        def speeds(time: Scalar, direction: Vector) -> Values:
            def functions(t: Scalar, y: Vector) -> Values:
                return with_finite_slopes(switches.functions, Moment(t, t, y), modes, is_free)

            return jax.jvp(functions, at[1:], (time, direction))[1]

        def turn(last: Vector, colour: Array) -> tuple[Vector, tuple[Vector, Values]]:
            def turned() -> tuple[Vector, Values]:
                own = switches.chosen(is_active & (self.colours <= colour), slide.other, modes)
                rate = switches.rate(*at[1:], own, is_free | (self._follows & ~is_active))
                return rate, speeds(0 * at.t, rate - last)

            is_wanted = (is_active & (self.colours == colour)).any()
            rate, pushes = when_any(is_wanted, turned, (last, jnp.zeros(len(is_free), last.dtype)))
            return rate, (rate - last, pushes)

        colours = np.arange(len(self.of_rates))
        if len(colours) > FEW_COLOURS:
            jumps, pushes = lax.scan(turn, first, jnp.asarray(colours))[1]
        else:
            parts = itertools.accumulate(colours, lambda x, c: turn(x[0], c), initial=(first, ()))  # type: ignore
            jumps, pushes = map(jnp.stack, zip(*(x[1] for x in list(parts)[1:]), strict=True))
        shares, is_solved = self._shares(
            is_active, speeds(jnp.ones_like(at.t), first + inflow), pushes
        )
        weights = taken(_extended(jnp.where(is_active, finite_or_zero(shares), 0)), self.of_rates)
        # The mask tells the reader of sparsity what the weights only compute.
        mask = (self.of_rates < len(self.colours)).any(axis=0).astype(first.dtype)
        return Blend(first + (jumps * weights).sum(axis=0) * mask, shares, is_solved)

    def updated(
        self,
        slide: Slide,
        modes: tuple[Modes, Modes],
        crossed: Flags,
        is_free: Flags,
        moments: tuple[Moment, Moment],
        inflow: Vector | float,
    ) -> tuple[Slide, Modes, Flag]:
        """The slides and the modes after a cut or a jump, and whether they can be followed.

        `modes` and `moments` are those before and after it. Sliding entries have kept their modes.
        """
        switches, (old, new), after = self.switches, modes, moments[1]
        was, is_jump = slide.is_active, self.colours >= 0
        enters = crossed & is_jump & ~was & switches.have_changed(old, new)
        first = switches.chosen(enters, old, new)
        pairs = jax.tree.map(lambda *x: jnp.stack(x), (moments[0], old), (after, first))
        depths = lax.map(lambda x: switches.functions(*x), pairs)
        # A dose, a reset or another switch may have moved the surface from under the state.
        stays = was & (abs(depths[1] - depths[0]) <= abs(depths[0]))
        tried = Slide(enters | stays, switches.chosen(enters, new, slide.other))
        is_free |= self._follows & ~tried.is_active

        def from_side(is_second: Flag) -> Blend:
            sides = first, switches.chosen(tried.is_active, tried.other, first)
            own, other = select(is_second, sides[::-1], sides)
            return self.blend(tried._replace(other=other), own, is_free, after, inflow)

        rates, (shares, *_), is_solved = lax.map(from_side, jnp.arange(1 + self._is_coupled) > 0)
        is_active = tried.is_active & (shares > 0) & (shares < 1) & ~(was & crossed)
        is_second = tried.is_active & ~is_active & (enters | ~(shares < 0.5))
        sides = switches.chosen(is_second, tried.other, first)
        final = switches.modes(after, sides, ~tried.is_active)
        # Where the order in which the surfaces turn matters, the field has no one blend.
        size = abs(rates[0]) + abs(switches.rate(after.field_time, after.y, first, is_free))
        is_unique = (abs(rates[0] - rates[-1]) <= eps_of(size) ** (1 / 3) * size.max()).all()
        is_followed = (is_unique & is_solved[0]) | (is_active != tried.is_active).any()
        return tried._replace(is_active=is_active), final, is_followed

    def has_two_sides(self, slide: Slide, modes: Modes, at: Moment) -> Flags:
        """Whether no third value has overtaken the two between which an `argmax` slides."""
        differs = functools.partial(self.switches.have_changed, self.switches.modes(at))
        is_extreme = self.switches.where(lambda x: "axes" in x.equation.params)
        return ~jnp.logical_and(is_extreme, differs(modes) & differs(slide.other))

    @property
    def _is_coupled(self) -> bool:
        return len(self.of_rates) > 1

    @property
    def _follows(self) -> np.ndarray:
        """Which entries depend on the mode of one that can slide."""
        leaders = set(self.switches.owners[self.colours >= 0].tolist())
        return self.switches.where(lambda switch: not leaders.isdisjoint(switch.upstream))

    def _shares(
        self, is_active: Flags, drift: Values, pushes: Float[Array, "colours functions"]
    ) -> tuple[Values, Flag]:
        """The shares of the colours' `pushes` that cancel the `drift`, and whether they do."""
        counts = taken(_extended(is_active.astype(drift.dtype)), self.of_speeds) > 0
        drift, pushes = jnp.where(is_active, drift, 0), jnp.where(counts, pushes, 0)
        size = abs(pushes).sum(axis=0)
        has_push = is_active & (size > 0)
        rows = np.flatnonzero(self.colours >= 0)
        if self._is_coupled and len(rows) <= MAX_COUPLED:
            weights = jnp.where(has_push, 1 / jnp.where(has_push, size, 1), 0)
            matrix = (pushes * weights[None])[self.colours[rows]][:, rows].T
            matrix *= (self.of_speeds[self.colours[rows]][:, rows] == rows[:, None]).T.astype(
                size.dtype
            )
            solution = _regularised_solve(matrix, -taken(drift * weights, rows))
            shares = jnp.zeros_like(drift).at[rows].set(solution, unique_indices=True)
        else:
            total = pushes.sum(axis=0)
            shares = -drift / jnp.where(has_push & (total != 0), total, 1)
        own = taken(_extended(jnp.where(has_push, shares, 0)), self.of_speeds)
        is_off = abs(drift + (pushes * own).sum(axis=0)) > eps_of(size) ** 0.5 * size
        return jnp.where(has_push, shares, 2), ~(has_push & is_off).any()


def _patterns(switches: Switches) -> tuple[Pattern, Pattern] | None:
    """The entries that act on each component, and the components that each function reads."""
    found: list[Pattern | None] = []

    def read(at: Moment, modes: Modes, is_free: Flags) -> None:
        def rate(turns: Values) -> Vector:
            return switches.rate(*at[1:], modes + turns[switches.function_of_mode], is_free)

        found.append(dependence_of(rate, jnp.zeros(len(is_free), modes.dtype)))
        found.append(dependence_of(lambda y: switches.functions(at._replace(y=y), modes), at.y))

    jax.eval_shape(read, *switches.example_inputs)
    return None if found[0] is None or found[1] is None else (found[0], found[1])


def _extended(x: Bool[Array, " functions"] | Values) -> Array:
    return jnp.pad(x, (0, 1))


def _regularised_solve(matrix: Float[Array, "count count"], right: Vector) -> Vector:
    """Solves with a matrix of entries up to 1. Unknowns with the same equation come out equal."""
    count = len(right)
    identity = jnp.eye(count, dtype=right.dtype)

    def eliminate(both: Array, index: Array) -> tuple[Array, None]:
        row, is_own = row_of(both, index), np.arange(count) == index
        row /= row_of(row, index)
        return jnp.where(
            is_own[:, None], row[None], both - row_of(both.T, index)[:, None] * row[None]
        ), None

    both = jnp.concatenate([matrix + eps_of(right) ** 0.4 * identity, identity], axis=1)
    inverse = lax.scan(eliminate, both, jnp.arange(count, dtype=np.int32))[0][:, count:]

    def refine(x: Vector, _: None) -> tuple[Vector, None]:
        return x + (inverse * (right - (matrix * x[None]).sum(axis=1))[None]).sum(axis=1), None

    return lax.scan(refine, jnp.zeros_like(right), length=4)[0]
