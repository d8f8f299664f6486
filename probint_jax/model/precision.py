"""Float64 for users who have left JAX at its default of float32.

Python's and NumPy's numbers are float64, and are meant so. A call on them therefore runs under
`jax.enable_x64`, which is local to the call and its thread. Its results come back as NumPy arrays,
since outside that context JAX would round a float64 array in the next sum or product.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from ..backend.jaxprs.staging import is_tracing
from .problem import Problem, structure_of

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def in_own_precision(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorates a public function or method, so that it computes in float64 where it can.

    It cannot under a float32 trace, and need not if its first argument has a float32 state.
    """

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        if jax.config.jax_enable_x64 or is_tracing():
            return function(*arguments, **keywords)
        with jax.enable_x64(True):
            if not _is_single(arguments[0] if arguments else keywords.get("problem")):
                return jax.tree.map(_on_host, function(*arguments, **keywords))
        return function(*arguments, **keywords)

    return call


def _is_single(subject: object) -> bool:
    if isinstance(subject, Problem):
        return structure_of(subject.y0).is_single
    return getattr(getattr(subject, "structure", None), "is_single", False)


def _on_host(leaf: PyTree) -> PyTree:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and leaf.is_fully_addressable else leaf
