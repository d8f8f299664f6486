"""The settings of JAX and of Python under which the package builds its programs."""

import contextlib
import gc
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax

# At 1, no kernel is used, and XLA compiles all. Results differ by rounding only.
PLAIN_XLA = "PROBINT_JAX_PLAIN_XLA"


def allows_kernels() -> bool:
    return os.environ.get(PLAIN_XLA, "0") in ("", "0")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Turns off JAX's debugging settings, which are meant for the user's own code.

    NaN and infinity stand for "none" and "never" here, and counters mix with flags.
    """
    config = jax.config
    is_strict = config.jax_numpy_dtype_promotion == "strict"
    if not (config.jax_debug_nans or config.jax_debug_infs or is_strict):
        yield
        return
    with jax.debug_nans(False), jax.debug_infs(False), jax.numpy_dtype_promotion("standard"):
        yield


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """A pool whose threads compute in the caller's precision, which JAX keeps for each thread."""
    is_wide, scopes = jax.config.jax_enable_x64, []

    def adopt() -> None:
        scopes.append(scope := jax.enable_x64(is_wide))
        scope.__enter__()  # It lasts as long as the thread.

    return ThreadPoolExecutor(threads, initializer=adopt)


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Turns Python's garbage collector off within the context.

    A trace makes millions of objects that all stay alive, so to look for garbage wastes time.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
