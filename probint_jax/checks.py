"""Checks of user input that several layers share, and the package's warning and limits."""

import contextlib
import importlib
import inspect
import operator
import os
import sys
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .backend.jaxprs.staging import is_tracing

MAX_STEPS = 10**8
MAX_MEMBERS = 2**31 - 1
MAX_COMPONENTS = 2**24


class SolverWarning(RuntimeWarning, UserWarning):
    """A result was computed, but there is a reason to doubt some of it."""


def warn(message: str) -> None:
    """Issue a `SolverWarning` that points at the user's line."""
    frame, level, package = inspect.currentframe(), 1, os.path.dirname(__file__) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolverWarning, stacklevel=level)


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy for values that are known, and `jax.numpy` if any is traced."""
    return jnp if is_traced(*trees) else np


def require_concrete(name: str) -> None:
    if is_tracing():
        raise TypeError(
            f"`{name}` decides what to compute from the values that it finds, so it cannot run "
            "under `jit`, `vmap` or `grad`. Call it outside, and pass its result in."
        )


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an integer. Floats such as `1e6` pass when they are whole."""
    if is_traced(value):
        raise TypeError(f"`{name}` sets a shape, so it cannot be traced. Pass a Python integer.")
    try:
        whole = isinstance(value, float) and value.is_integer()
        number = int(value) if whole else operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, but is {value!r}.")
    return number


def real_number(
    value: Any,
    name: str,
    allowed: str = "finite",
    low: float = -np.inf,
    high: float = np.inf,
    *,
    strict: bool = False,
) -> Any:
    """One finite number in [low, high], or in (low, high) if `strict`.

    JAX arrays stay as they are, so that they can be differentiated; the rest become floats.
    """
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.ndim != 0 or array.dtype.kind not in "iuf":
        raise ValueError(f"`{name}` must be one real number, but is {value!r}.")
    if is_traced(value):
        return value
    number = float(array)
    inside = low < number < high if strict else low <= number <= high
    if not (inside and np.isfinite(number)):
        raise ValueError(f"`{name}` must be {allowed}, but is {number:g}.")
    return value if isinstance(value, jax.Array | np.floating) else number


def instance(value: Any, kind: type, name: str, example: str) -> None:
    """Refuse anything but an instance of `kind`, with a hint for a forgotten call."""
    if isinstance(value, kind):
        return
    hint = " Call it to make one." if callable(value) else ""
    raise TypeError(f"`{name}` must be an object such as {example}, but is {value!r}.{hint}")


def optional_module(name: str, extra: str) -> ModuleType:
    """Import a dependency that only an extra brings."""
    if name == "arviz" and name not in sys.modules:
        # It announces its future on import, which says nothing of the user's own call.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    with needing_extra(extra):
        return importlib.import_module(name)


@contextlib.contextmanager
def needing_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {str(error.name).partition('.')[0]}, which the `{extra}` extra "
            f'of probint_jax brings. In the checkout, run: pip install ".[{extra}]"'
        ) from error


def plotting() -> ModuleType:
    """The plotting layer. It lies above the results, whose `plot()` reaches it only when called."""
    optional_module("matplotlib", "plot")
    return importlib.import_module(f"{__package__}.plot")
