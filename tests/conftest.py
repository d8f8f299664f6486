"""Settings for the whole suite: float64, and JAX's strict checks for all but calibration."""

import os

os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# NumPyro's distributions, and users' examples, broadcast freely.
LENIENT = ("inference", "test_docs")


@pytest.fixture(autouse=True)
def strict_jax(request):
    if any(part in request.node.nodeid for part in LENIENT):
        yield
        return
    with jax.numpy_rank_promotion("raise"), jax.checking_leaks():
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """A process that keeps every compiled program runs out of memory mappings."""
    yield
    jax.clear_caches()
