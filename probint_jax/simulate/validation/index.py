"""Checks that a problem's constraints are of index 1, and that its start can be put on them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from ...algebra.sparsity import dependence_of, pattern_of
from ...backend import Scalar, Vector, eps_of
from ...backend.cache.fingerprint import ByFingerprint, Fingerprint
from ...backend.cache.programs import Packed, light_program
from ...backend.jaxprs.staging import is_tracing
from ...backend.vector import generic_vector
from ...checks import is_traced
from ...model.mass import MAX_COUPLED, Mass
from ...model.members import first_member_of, has_rows
from ...model.problem import Problem
from ...model.state import as_arrays
from ...stepping.scheme import Scheme

# The constraints' Jacobian is singular if it is this many roundings of their gradients.
ROUNDINGS = 1000
_HIGHER_INDEX = (
    "The constraints do not determine the algebraic components, so the index is higher than 1. "
    "Differentiate each such constraint in time, until an algebraic component appears in it."
)
_analysed = ByFingerprint[dict[Mass, Mass]]()


def with_checked_index(
    problem: Problem, scheme: Scheme, args: PyTree, fingerprint: Fingerprint
) -> Scheme:
    """The scheme with what is known of its constraints. One member's failure is left to the run."""
    if (mass := scheme.mass) is None or not len(mass.algebraic):
        return scheme
    known, own = _analysed.get(fingerprint, dict), first_member_of(args)
    if mass not in known:
        traits = _is_separable(scheme, mass, own), _is_neutral(scheme, mass, own)
        known[mass] = dataclasses.replace(mass, is_separable=traits[0], is_neutral=traits[1])
    scheme = dataclasses.replace(scheme, mass=known[mass])
    if is_tracing() or is_traced(problem) or scheme.delays:
        return scheme
    t = np.asarray(problem.span[0], scheme.structure.dtype)
    y = np.asarray(scheme.structure.flatten_anywhere(as_arrays(first_member_of(problem.y0))))
    bare = dataclasses.replace(scheme, noise=None, tolerance=None, events=())
    found, jacobian, sizes = map(
        np.asarray, light_program(_at_start, Packed.of((bare, own), fingerprint), t, y)(t, y)
    )
    scaled = jacobian / np.maximum(sizes, np.finfo(y.dtype).tiny).reshape(
        -1, *[1] * (jacobian.ndim - 1)
    )
    is_finite = np.isfinite(scaled).all()
    least = (
        (abs(scaled) if scaled.ndim == 1 else np.linalg.svd(scaled, compute_uv=False)).min()
        if is_finite
        else 1
    )
    if has_rows((problem.y0, args)):
        return scheme
    if least < ROUNDINGS * np.finfo(y.dtype).eps:
        raise ValueError(
            f"{_HIGHER_INDEX} Or else the guess in `y0` is at a singular point: change it."
        )
    if not np.isfinite(found).all():
        raise ValueError(
            "No consistent start was found: Newton's method reached no point where the constraints "
            "hold. Give a better guess for the algebraic components of `y0`, and check that the "
            "constraints have a solution there."
        )
    return scheme


def _is_separable(scheme: Scheme, mass: Mass, args: PyTree) -> bool:
    count, dtype = len(mass.algebraic), scheme.structure.dtype

    def constraints(z: Vector) -> Vector:
        t, y = jnp.ones((), dtype), jnp.ones(scheme.structure.size, dtype)
        return scheme.plain_rate(args, t, mass.moved(y, z))[mass.algebraic]

    pattern = pattern_of(constraints, jnp.ones(count, dtype)) or [range(count)] * count
    if all(set(row) == {i} for i, row in enumerate(pattern)):
        return True
    if count > MAX_COUPLED:
        raise ValueError(
            f"There are {count:,} constraints that share algebraic components, and the limit is "
            f"{MAX_COUPLED}. Solve the linear ones inside the field."
        )
    entries = [[j in row for j in range(count)] for row in pattern]
    if structural_rank(sparse.csr_array(np.array(entries))) < count:
        raise ValueError(_HIGHER_INDEX)
    return False


def _is_neutral(scheme: Scheme, mass: Mass, args: PyTree) -> bool:
    dtype, y = scheme.structure.dtype, jnp.ones(scheme.structure.size, scheme.structure.dtype)

    def rate(z: Vector) -> Vector:
        past = jnp.stack([mass.moved(y, z)] * len(scheme.delays))
        return dataclasses.replace(scheme, past=lambda *_: past).plain_rate(args, y[0], y)

    if not scheme.delays:
        return False
    pattern = dependence_of(rate, jnp.ones(len(mass.algebraic), dtype))
    return pattern is None or any(map(len, pattern))


def _at_start(inputs: tuple[Scheme, PyTree], t: Scalar, y: Vector) -> tuple[Vector, Array, Vector]:
    """The consistent start, the constraints' Jacobian there, and the sizes of their gradients."""
    (scheme, args), mass = inputs, inputs[0].mass
    assert mass is not None

    def constraints(y: Vector) -> Vector:
        return scheme.plain_rate(args, t, y)[mass.algebraic]

    found = mass.consistent(constraints, y)
    y = jnp.where(jnp.isfinite(found).all(), found, y)
    # A component that is zero, or as near as rounding leaves it, has the size of the others.
    largest = jnp.where(y.any(), abs(y).max(), 1)
    typical = jnp.where(abs(y) > eps_of(y) ** 0.5 * largest, abs(y), largest)
    change = generic_vector(len(y), y.dtype, is_signed=True) * typical
    sizes = abs(jax.jvp(constraints, (y,), (change,))[1])
    jacobian = mass.correction(constraints, y)[1]
    jacobian *= jnp.broadcast_to(typical[mass.algebraic], jacobian.shape)
    # Without a change of variables the structure has told, whatever the units.
    if mass.left.ndim != 2:
        sizes = abs(jacobian).reshape(len(jacobian), -1).max(1)
    return found, jacobian, sizes
