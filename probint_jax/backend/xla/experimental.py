"""All use of the parts of JAX that may change without notice. The loss of one costs speed alone."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import jax.extend.core as core
from jax.interpreters import batching
from jaxtyping import Array


def _found(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(f"jax.{module}"), name, None)
    except ImportError:
        return None


# The module that turns a compiled program into bytes, and back.
executables = _found("experimental.serialize_executable", "serialize") and importlib.import_module(
    "jax.experimental.serialize_executable"
)
# A context that sets how long a compilation must take, for JAX's own cache to keep it.
least_cached_time = _found("_src.config", "persistent_cache_min_compile_time_secs")


def reset_compilation_cache() -> None:
    """Makes JAX read the settings of its cache on disk again."""
    if reset := _found("experimental.compilation_cache.compilation_cache", "reset_cache"):
        reset()


def define_batching(primitive: core.Primitive, rule: Callable[..., tuple[Any, Any]]) -> None:
    """Registers a primitive's rule for `vmap`.

    `rule(inputs, axes, **parameters)` is called only if some input is mapped.
    """

    def batch(_: object, inputs: Sequence[Array], axes: Sequence[int | None], **rest: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(inputs, axes, **rest)
        outputs = primitive.bind(*inputs, **rest)
        return outputs, [None] * len(outputs) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batch
