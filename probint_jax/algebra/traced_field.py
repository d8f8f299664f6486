"""A field, prepared for linear algebra: traced once, with the linear solver that suits it."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..backend import Scalar, Vector
from ..backend.jaxprs.interpreter import inputs_read, pruned
from ..backend.jaxprs.staging import as_function, equations_in, is_inexact, stage
from ..backend.vector import finite_or_zero
from .dense import DenseSolver
from .factors import Linear, LinearSolver
from .krylov import KrylovSolver
from .ordering import colour_columns
from .sparse import SparseSolver
from .sparsity import Pattern, pattern_of

# Above this many unknowns, a full matrix a member takes too much time and memory.
MAX_DENSE = 1000
# Sparse elimination is the fastest up to this many updates, which a full 40 × 40 matrix takes.
FEW_UPDATES = 21_000
MAX_UPDATES = 500_000
# The most numbers in the products that make up one sparse Jacobian.
MAX_PRODUCTS = 2**22
# The operations whose slope is infinite at a point where their value is finite.
_STEEP = frozenset({"acos", "asin", "cbrt", "pow", "sqrt"})


class NoJacobianError(TypeError):
    """The field cannot be differentiated in forward mode."""

    def __str__(self) -> str:
        return (
            "A stiff method needs the field's Jacobian, but JAX cannot differentiate the field in "
            f"forward mode ({self.args[0]}). Give any callback or `custom_vjp` in it a "
            "`jax.custom_jvp` rule, or use an explicit method."
        )


class TracedField(eqx.Module):
    """The field as a function of `constants`, which are all the arrays that it depends on."""

    constants: list[Array]
    function: Callable[..., Vector] = eqx.field(static=True)
    solver: LinearSolver = eqx.field(static=True)
    depends_on_time: bool = eqx.field(static=True)
    is_steep: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        field: Callable[[Scalar, Vector], Vector],
        t: Scalar,
        y: Vector,
        stages: int = 1,
        krylov: bool | None = None,
    ) -> "TracedField":
        """Traces `field`, and picks the linear solver for this many coupled `stages`."""
        jaxpr, constants, treedef = stage(field, t, y)
        function = as_function(jaxpr, treedef)
        if any(x.primitive.name == "custom_vjp_call" for x in equations_in(jaxpr)):
            check_forward_mode(functools.partial(function, constants, t), y)
        pattern = None if krylov else _pattern(functools.partial(function, constants, t), y)
        solver = _solver(pattern, y.size, stages, krylov)
        depends_on_time = id(jaxpr.invars[-2]) in inputs_read(pruned(jaxpr, jaxpr.outvars))
        is_steep = any(x.primitive.name in _STEEP for x in equations_in(jaxpr))
        return cls(constants, function, solver, depends_on_time, is_steep)

    def __call__(self, t: Scalar, y: Vector) -> Vector:
        return self.function(self.constants, t, y)

    def linearise(self, t: Scalar, y: Vector, tolerant: bool = True) -> tuple[Vector, Linear]:
        """The field's value at (t, y), and the function that multiplies by its Jacobian there.

        If `tolerant`, an infinite slope counts as 0.
        """
        value, linear = jax.linearize(functools.partial(self, t), y)
        if tolerant and self.is_steep:
            # Mended only in the product, one such slope would spoil its whole row.
            linear = jax.tree.map(lambda x: finite_or_zero(x) if is_inexact(x) else x, linear)
        return value, linear


def _pattern(field: Callable[[Vector], Vector], y: Vector) -> Pattern | None:
    try:
        return pattern_of(field, y)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise NoJacobianError(str(error).partition(".")[0]) from error


def check_forward_mode(function: Callable[[Array], Array], x: Array) -> None:
    """Raises `NoJacobianError` if a `custom_vjp` keeps `function` from forward mode.

    JAX traces the tangent of a `custom_vjp`, and would refuse it only on compiling it.
    """
    tangent = stage(lambda x: jax.jvp(function, (x,), (x,))[1], x)[0]
    if any(x.primitive.name == "custom_lin" for x in equations_in(tangent)):
        raise NoJacobianError("it has a `custom_vjp`")


def _solver(pattern: Pattern | None, size: int, stages: int, krylov: bool | None) -> LinearSolver:
    if krylov:
        return KrylovSolver()
    unknowns = size * stages
    # LAPACK does about a hundred multiplications in the time of one of our updates.
    most_updates = int(np.clip(unknowns**3 // 100, FEW_UPDATES, MAX_UPDATES))
    if pattern is not None and _is_worth_planning(pattern, stages, most_updates):
        sparse = SparseSolver(pattern, most_updates)
        if sparse.plan(stages) and (colour_columns(pattern).max() + 1) * size <= MAX_PRODUCTS:
            return sparse
    return DenseSolver() if krylov is False or unknowns <= MAX_DENSE else KrylovSolver()


def _is_worth_planning(pattern: Sequence[frozenset[int]], stages: int, most_updates: int) -> bool:
    return stages**2 * sum(map(len, pattern)) <= 4 * most_updates
