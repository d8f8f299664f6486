"""Programs in JAX's cache folder: found by another process, and never mistaken for another."""

import ast
from pathlib import Path

import jax
import jax.extend.core as core
import numpy as np
import pytest
from jax.interpreters import mlir

import probint_jax as pj
from probint_jax.backend.cache import disk, programs
from probint_jax.backend.xla import experimental
from probint_jax.methods.explicit import Explicit
from tests.support import approx, compilations, finished, python

SCRIPT = """
import sys, typing, jax, jax.numpy as jnp, probint_jax as pj
from tests.support import compilations
class Rates(typing.NamedTuple):
    decay: float
def field(t, y, rates):
    return {"y": -float(sys.argv[1]) * rates.decay * jnp.abs(y["y"])}
with compilations("jaxpr_to_mlir_module_duration") as lowered:
    problem = pj.Problem(field, {"y": 1.0}, (0, 1), Rates(1.0))
    ys = pj.solve(problem, key=0, members=int(sys.argv[2])).ys
print((len(lowered), float(ys["y"][0, -1])))
"""


@pytest.mark.thorough
def test_a_second_process_lowers_nothing_unless_the_field_has_changed(tmp_path):
    def run(*arguments):
        process = python("-c", SCRIPT, *arguments, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
        status, out, err = finished(process)
        assert status == 0, err
        return ast.literal_eval(out)

    first, second, changed = run("1", "20"), run("1", "300"), run("2", "20")
    assert first[0] > 0 and second == (0, first[1]) and changed[0] > 0
    assert [first[1], changed[1]] == approx(np.exp([-1, -2]), rel=1e-4)


@pytest.fixture
def entries(tmp_path):
    """The package's own files in a fresh cache folder."""
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    experimental.reset_compilation_cache()
    yield lambda: list(tmp_path.glob("probint_jax-*"))
    jax.config.update("jax_compilation_cache_dir", before)
    experimental.reset_compilation_cache()


def end(field, method=None):
    programs._kept.clear()
    return float(
        pj.solve(
            pj.Problem(field, 1.0, (0, 1)), method=method or pj.Euler(), noise=None, dt=0.5
        ).ys[0, -1]
    )


def test_the_key_covers_all_of_the_package_s_code(monkeypatch):
    read = []
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(path) or b"")
    disk._machine.__wrapped__()
    files = Path(pj.__file__).parent.rglob("*.*")
    assert set(read) == {x for x in files if x.suffix not in (".pyc", ".pyi", ".typed")}


def test_a_damaged_entry_is_made_anew(entries):
    assert end(lambda t, y, _: -y) == 0.25
    assert entries()
    for entry in entries():
        entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    assert end(lambda t, y, _: -y) == 0.25
    with compilations() as compiled:
        assert end(lambda t, y, _: -y) == 0.25
    assert not compiled


def test_code_that_is_known_by_its_name_alone_is_not_kept(entries):
    def with_primitive(factor):
        primitive = core.Primitive("scaled")
        primitive.def_abstract_eval(lambda x: x)
        mlir.register_lowering(primitive, mlir.lower_fun(lambda x: factor * x, False))
        jax.interpreters.batching.defvectorized(primitive)
        return lambda t, y, _: primitive.bind(y)

    assert [end(with_primitive(x)) for x in (-1, 2)] == [0.25, 4]
    own = type("Own", (Explicit,), {"tableau": pj.Euler.tableau})
    assert end(lambda t, y, _: -y, own()) == 0.25
    # Machine code is kept under a digest of its whole source, which is safe.
    assert all(isinstance(disk._read(x), bytes) for x in entries())


FIT = """
import probint_jax as pj, numpyro.distributions as dist
inverse = pj.InverseProblem(
    lambda p: pj.Problem(lambda t, y, k: -k * y, 1.0, (0, 1), p["k"]),
    {"k": dist.Normal(0.9, 0.05)},
    lambda y, p: dist.Normal(y, 1e3),
    pj.Observations([1.0], [0.3]),
)
print(float(pj.calibrate(inverse, noise=None, dt=0.5, key=0, inference=pj.MAP(starts=2)).mode["k"]))
"""


@pytest.mark.thorough
def test_a_fit_finds_its_programs_whatever_the_hash_seed(tmp_path):
    files = []
    for seed in "2", "9":  # They give a prior's mean and scale in opposite orders.
        process = python("-c", FIT, JAX_COMPILATION_CACHE_DIR=str(tmp_path), PYTHONHASHSEED=seed)
        status, out, err = finished(process)
        assert status == 0, err
        assert float(out) == approx(0.9, rel=1e-4)
        files.append(set(tmp_path.glob("probint_jax-*")))
    assert files[0] and files[0] == files[1]


def test_the_folder_keeps_to_jaxs_limit(entries):
    jax.config.update("jax_compilation_cache_max_size", 2500)
    try:
        for key in range(9):
            disk.kept_on_disk(key, lambda: bytes(1000))
    finally:
        jax.config.update("jax_compilation_cache_max_size", -1)
    assert len(entries()) == 2
