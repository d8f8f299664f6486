"""Lets the package run under JAX's debugging settings, which are meant for the user's own code."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """NaN and infinity stand for "none" and "never" here, and counters mix with flags."""
    config = jax.config
    is_strict = config.jax_numpy_dtype_promotion == "strict"
    if not (config.jax_debug_nans or config.jax_debug_infs or is_strict):
        yield
        return
    with jax.debug_nans(False), jax.debug_infs(False), jax.numpy_dtype_promotion("standard"):
        yield
