"""The field's linearisation at the start of a step, which is all that a Rosenbrock method needs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..backend import Flag, Scalar, Vector, finite_or_zero, is_finite, sealed
from ..backend.jaxprs.staging import sparse_jvp
from .factors import Factors
from .traced_field import TracedField, check_forward_mode


class _Matrix(NamedTuple):
    """The matrix I - shift · ∂f/∂y of a Rosenbrock step, at (t, y)."""

    rate: TracedField
    t: Scalar
    y: Vector
    shift: Scalar

    def times(self, vector: Vector) -> Vector:
        return vector - self.rate.linearise(self.t, self.y)[1](vector) * self.shift

    def jacobian(self) -> PyTree:
        """shift · ∂f/∂y, in the form that the solver uses."""
        solver, linear = self.rate.solver, self.rate.linearise(self.t, self.y)[1]
        if solver.forms_matrix:
            return solver.jacobian(linear, self.y, True) * self.shift
        scaled = jax.tree_util.Partial(lambda f, shift, x: f(x) * shift, linear, self.shift)
        return solver.jacobian(scaled, self.y, tolerant=False)

    def factorise(self) -> Factors:
        return self.rate.solver.factorise([self.jacobian()], ((1.0,),))


class Linearised:
    """A field with its derivatives at (t, y). It factorises I - shift · ∂f/∂y once.

    Args:
        can_retry: Whether a doubtful step will be tried again, shorter. If not, a solve that may
            have lost digits is refined.
    """

    def __init__(
        self,
        field: Callable[[Scalar, Vector], Vector],
        t: Scalar,
        y: Vector,
        shift: Scalar,
        can_retry: bool,
    ) -> None:
        self.rate = TracedField.of(field, t, y)
        self._matrix, self._can_retry = _Matrix(self.rate, t, y, shift), can_retry
        self._factors = lax.stop_gradient(self._matrix).factorise()

    def solve(self, right: Vector) -> Vector:
        """The solution x of (I - shift · ∂f/∂y) x = `right`."""
        return _solution(not self._can_retry, self._matrix, self._factors, right)

    def time_derivative(self) -> Vector | None:
        """∂f/∂t, or None if the field does not depend on t."""
        rate, t, y, _ = self._matrix
        if not rate.depends_on_time:
            return None
        check_forward_mode(lambda t: rate(t, y), t)
        slope = jax.jvp(lambda t: rate(t, y), (t,), (jnp.ones_like(t),))[1]
        return finite_or_zero(slope)

    def fastest_decay(self) -> Scalar:
        """About the rate at which the fastest mode decays, times the shift."""
        return jnp.asarray(self._factors.fastest_decay(), self._matrix.y.dtype)

    def is_doubtful(self) -> Flag:
        """Whether the step has passed a pole, or should be retried for a pivot near zero."""
        if self._can_retry:
            return jnp.asarray(self._factors.is_past_pole() | self._factors.has_tiny_pivot())
        # With no error control behind it, the test must see an even number of poles too.
        matrix = lax.stop_gradient(self._matrix)
        is_alive = is_finite(matrix.y)
        return is_alive & ~self.rate.solver.is_regular(matrix.jacobian(), 1.0, is_alive)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(refines: bool, matrix: _Matrix, factors: Factors, right: Vector) -> Vector:
    if refines:
        return sealed(lambda: factors.refined(matrix.times, right))
    return sealed(lambda: factors.solve(right))


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(
    refines: bool,
    primals: tuple[_Matrix, Factors, Vector],
    tangents: tuple[_Matrix, Factors, Vector],
) -> tuple[Vector, Vector]:
    # The rule calls `_solution` and differentiable operations only, so it holds to any order.
    matrix, factors, _ = primals
    solution = sealed(functools.partial(_solution, refines), *primals)
    shift = sparse_jvp(lambda x: x[1] - x[0].times(solution), primals[::2], tangents[::2])
    return solution, factors.differentiably(matrix.times, shift, refines)
