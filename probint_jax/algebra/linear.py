"""The linearised stage equations of an implicit step, in three forms.

Each form stands for M = I - A ⊗ J, where J_j is the Jacobian of the step times the field at
stage j. It can solve with M, and judge whether the step has passed a singularity.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import bicgstab, gmres
from jaxtyping import Array, Bool, Float

from ..backend import computed_once, repeat_while
from ..backend.vector import Vector, weighted_sum

Stages = tuple[Vector, ...]
Weights = tuple[tuple[float, ...], ...]
Linear = Callable[[Vector], Vector]

# Above this many unknowns, unrolled elimination compiles too slowly to be worth it.
MOST_UNROLLED = 6


class Matrix(Protocol):
    def solve(self, right: Stages) -> Stages: ...

    def times(self, vector: Stages) -> Stages: ...

    def is_regular(self, needed: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether M stays invertible as the step grows from zero, with J held fixed.

        False also when that cannot be shown. Slow tests run only if `needed`.
        """
        ...


def linearised(
    maps: Sequence[Linear], weights: Weights, like: Vector, *, krylov: bool, tolerant: bool
) -> Matrix:
    """M for the linear maps J_j. If `tolerant`, a formed matrix's non-finite entries are 0."""
    if krylov:
        return _Krylov(maps, weights, like, tolerant)
    unrolled = like.lanes and len(maps) * len(like.parts) <= MOST_UNROLLED
    return (_Unrolled if unrolled else _Dense)(maps, weights, like, tolerant)


def _real_eigenvalue(weights: Weights) -> float:
    """A real eigenvalue z of J makes M singular when z times this reaches 1."""
    values = np.linalg.eigvals(weights)
    return float(values[np.argmin(abs(values.imag))].real)


class _Operator:
    def __init__(self, maps: Sequence[Linear], weights: Weights, like: Vector, masks: bool) -> None:
        self.maps, self.weights, self.like, self.masks = maps, weights, like, masks

    def _masked(self, image: Vector) -> Vector:
        return image.map(lambda x: jnp.where(jnp.isfinite(x), x, 0)) if self.masks else image

    def times(self, vector: Stages) -> Stages:
        images = [self._masked(f(stage)) for f, stage in zip(self.maps, vector, strict=True)]
        pairs = zip(vector, self.weights, strict=True)
        return tuple(stage - weighted_sum(row, images) for stage, row in pairs)

    def _flat(self, stages: Stages) -> Array:
        return jnp.concatenate([stage.array for stage in stages])

    def _stages(self, flat: Array) -> Stages:
        return tuple(Vector.of(part) for part in jnp.split(flat, len(self.maps)))


class _Unrolled(_Operator):
    """Every entry is a scalar, so that elimination vectorises across the members."""

    def _columns(self, apply: Linear) -> list[tuple[Array, ...]]:
        """Each as a derivative, since XLA would multiply out the zeros of a unit vector."""
        zero, indices = np.zeros((), self.like.dtype), range(len(self.like.parts))

        def along(index: int, x: Any) -> Vector:
            parts: list[Any] = [x if i == index else zero for i in indices]
            return apply(Vector(tuple(parts)))

        point = (zero,), (np.ones_like(zero),)
        columns = (jax.jvp(functools.partial(along, i), *point)[1] for i in indices)
        return [self._masked(column).parts for column in columns]

    def _rows(self, weights: Weights, columns: list[list[Any]]) -> list[list[Array]]:
        size = len(self.like.parts)
        unknowns = [(stage, index) for stage in range(len(weights)) for index in range(size)]
        return [
            [float((i, m) == (j, n)) - weights[i][j] * columns[j][n][m] for j, n in unknowns]
            for i, m in unknowns
        ]

    def solve(self, right: Stages) -> Stages:
        values = [part for stage in right for part in stage.parts]
        columns = computed_once(list(map(self._columns, self.maps)))
        solution = _eliminate(self._rows(self.weights, columns), values)
        size = len(self.like.parts)
        return tuple(Vector(tuple(solution[i : i + size])) for i in range(0, len(solution), size))

    def is_regular(self, needed: Array) -> Array:
        rows = self._rows(((_real_eigenvalue(self.weights),),), [self._columns(self.maps[-1])])
        signs = [row[index] for index, row in enumerate(rows)] + _pivots(rows)
        plain = functools.reduce(operator.and_, [value > 0 for value in signs])
        if len(rows) == 1:
            return plain
        if len(rows) == 2:  # The eigenvalues are complex, or both positive.
            (a, b), (c, d) = rows
            return ((a - d) ** 2 + 4 * b * c < 0) | ((a + d > 0) & (a * d > b * c))
        return plain | _is_stable(jnp.array(rows), needed & ~plain)


def _eliminate(rows: list[list[Array]], right: list[Array]) -> list[Array]:
    """Gaussian elimination with partial pivoting by `where`. It is linear in `right`."""
    if not rows:
        return []
    pivot, *others = ([*row, value] for row, value in zip(rows, right, strict=True))
    for index, row in enumerate(others):
        swap = abs(row[0]) > abs(pivot[0])
        pairs = list(zip(row, pivot, strict=True))
        pivot = [jnp.where(swap, new, old) for new, old in pairs]
        others[index] = [jnp.where(swap, old, new) for new, old in pairs]
    inverse = 1 / pivot[0]
    scaled = [entry * inverse for entry in pivot[1:]]
    reduced = [[x - row[0] * y for x, y in zip(row[1:], scaled, strict=True)] for row in others]
    rest = _eliminate([row[:-1] for row in reduced], [row[-1] for row in reduced])
    terms = map(operator.mul, scaled, rest)
    return [functools.reduce(operator.sub, terms, scaled[-1]), *rest]


def _pivots(rows: list[list[Array]]) -> list[Array]:
    """The pivots without row swaps: all are positive when all leading minors are."""
    if not rows:
        return []
    first, *others = rows
    inverse = 1 / first[0]
    pairs = [zip(row[1:], first[1:], strict=True) for row in others]
    factors = [row[0] * inverse for row in others]
    reduced = [[x - f * y for x, y in pair] for f, pair in zip(factors, pairs, strict=True)]
    return [first[0], *_pivots(reduced)]


class _Dense(_Operator):
    """One matrix a member, for LAPACK or its GPU counterpart."""

    def __init__(self, maps: Sequence[Linear], weights: Weights, like: Vector, masks: bool) -> None:
        super().__init__(maps, weights, like, masks)
        self.identity = jnp.eye(len(like.array), dtype=like.dtype)
        self.blocks = list(map(self._block, maps))

    def _block(self, apply: Linear) -> Array:
        columns = jax.vmap(lambda unit: self._masked(apply(Vector.of(unit))).array, out_axes=1)
        return columns(self.identity)

    def solve(self, right: Stages) -> Stages:
        scaled = [list(map(operator.mul, row, self.blocks)) for row in self.weights]
        values = self._flat(right)
        matrix = jnp.eye(len(values), dtype=values.dtype) - jnp.block(scaled)
        return self._stages(jnp.linalg.solve(matrix, values))

    def is_regular(self, needed: Array) -> Array:
        matrix = self.identity - _real_eigenvalue(self.weights) * self.blocks[-1]
        twice_diagonal = 2 * jnp.diagonal(matrix)
        plain = jnp.all(twice_diagonal > abs(matrix).sum(axis=0))
        plain |= jnp.all(twice_diagonal > abs(matrix).sum(axis=1))
        return plain | _is_stable(matrix, needed & ~plain)


def _is_stable(matrix: Float[Array, "n n"], needed: Array) -> Array:
    """Whether all eigenvalues have positive real part, that is, whether exp(-s M) decays.

    It squares a short-time propagator until that shrinks or explodes. Unlike an eigenvalue
    routine this runs on every back end, and a loop that no member needs costs nothing.
    """

    small = len(matrix) <= MOST_UNROLLED  # Written out, these can be part of a CPU kernel.

    def norm(x: Array) -> Array:
        return (functools.reduce(operator.add, abs(x).T) if small else abs(x).sum(axis=1)).max()

    def product(left: Array, right: Array) -> Array:
        if small:
            return functools.reduce(operator.add, map(jnp.outer, left.T, right))
        return jnp.matmul(left, right, precision="highest")

    # The loop holds the propagator minus the identity, which keeps slow modes of a stiff matrix
    # from being rounded away. Squaring an Euler step this short adds no growth of its own.
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def undecided(state: tuple[Array, Array, Array]) -> Array:
        count, _, size = state
        return needed & (count < 200) & (size >= 0.5) & (size < 1e15)

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, change, _ = state
        change = jnp.where(count == 0, change * (-(2.0**-12) / norm(change)), change)
        change = 2 * change + product(change, change)
        return count + 1, change, norm(identity + change)

    start = (jnp.int32(0), matrix, jnp.ones((), matrix.dtype))
    return repeat_while(undecided, square, start)[2] < 0.5


class _Krylov(_Operator):
    """No matrix at all: BiCGSTAB, and GMRES where that breaks down."""

    def __init__(
        self, maps: Sequence[Linear], weights: Weights, like: Vector, tolerant: bool
    ) -> None:
        # Its solvers transpose the maps, which a mask would make nonlinear.
        super().__init__(maps, weights, like, masks=False)
        # Newton corrects a rough solve in its next iteration. Nothing corrects a derivative.
        self.tolerance = like.eps ** (0.4 if tolerant else 0.7)

    def solve(self, right: Stages) -> Stages:
        def apply(flat: Array) -> Array:
            return self._flat(self.times(self._stages(flat)))

        iterate = functools.partial(_iterate, tolerance=self.tolerance)
        return self._stages(lax.custom_linear_solve(apply, self._flat(right), iterate, iterate))

    def is_regular(self, needed: Array) -> Array:
        # Without a matrix, only some directions can be checked: those that the field amplifies
        # when applied to a constant, and to the state itself.
        def passes(probe: Vector) -> Array:
            image = probe - self.maps[-1](probe) * _real_eigenvalue(self.weights)
            return (probe * image).sum() >= 0

        return passes(self.like) & passes(self.like.map(jnp.ones_like))


def _iterate(apply: Callable[[Array], Array], right: Array, tolerance: float) -> Array:
    """A solution of apply(x) = right, or NaN."""
    size = abs(right).max()
    unit = right / jnp.where(size > 0, size, 1)

    def error(x: Array) -> Array:
        return jnp.linalg.norm(apply(x) - unit) / jnp.maximum(jnp.linalg.norm(unit), 1)

    def restart(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, x = state
        x = jnp.where(error(x) < 1, x, 0)
        return count + 1, gmres(apply, unit, x, tol=tolerance, restart=30, maxiter=20)[0]

    # Stiffness puts a floor under the residual, which rounding keeps any solver from passing.
    acceptable = tolerance**0.6
    first = bicgstab(apply, unit, tol=tolerance, maxiter=2 * len(right) + 50)[0]
    _, solution = lax.while_loop(
        lambda state: (state[0] < 10) & ~(error(state[1]) <= acceptable) & jnp.isfinite(size),
        restart,
        (jnp.int32(0), first),
    )
    return jnp.where(error(solution) <= acceptable, solution * size, jnp.nan)
