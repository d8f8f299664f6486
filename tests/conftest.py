"""Settings for the whole suite: float64, and JAX's strict checks for all but calibration."""

import gc
import os

os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# NumPyro's distributions, and users' examples, broadcast freely.
LENIENT = ("inference", "formats", "test_docs", "test_fit")
# The check for leaked tracers doubles a test's time, so by default it runs on the entry points.
LEAK_CHECKED = (
    "tests/simulate/test_solve",
    "tests/simulate/test_summarize",
    "tests/stepping/test_saves",
)


def pytest_addoption(parser):
    parser.addoption("--check-leaks", action="store_true", help="in all tests of the core")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("first_case_is_quick"):
            if item.function in seen:
                item.add_marker("thorough")
            elif not item.get_closest_marker("thorough"):
                seen.add(item.function)


def pytest_collection_finish():
    # Tracing makes many objects, and Python's collector would walk the libraries' each time.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """The command keeps compiled programs, which must stay out of the user's home."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def strict_jax(request):
    if any(part in request.node.nodeid for part in LENIENT):
        yield
        return
    is_entry = request.node.nodeid.startswith(LEAK_CHECKED)
    leaks = is_entry and not request.node.get_closest_marker("thorough")
    leaks = leaks or request.config.getoption("--check-leaks")
    with jax.numpy_rank_promotion("raise"), jax.check_tracer_leaks(leaks):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """A process that keeps every compiled program runs out of memory mappings."""
    yield
    jax.clear_caches()
