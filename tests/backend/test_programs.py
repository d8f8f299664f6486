import dataclasses
import functools
import gc
from pathlib import Path

import numpy as np
import pytest

import probint_jax as pj
from probint_jax.backend import programs
from tests.support import approx, decay


def end(field):
    problem = pj.Problem(field, 1.0, (0, 1))
    return pj.solve(problem, method=pj.Euler(), noise=None, dt=1.0).ys[0, -1]


@dataclasses.dataclass
class Model:
    """Its equality makes it unhashable."""

    rate: float

    def __call__(self, t, y, args):
        return -self.rate * y

    def field(self, t, y, args):
        return -self.rate * y


@pytest.mark.parametrize(
    "field_of",
    [
        lambda model: model,
        lambda model: model.field,
        lambda model: lambda t, y, args: model(t, y, args),
        lambda model: functools.partial(Model.field, model),
    ],
    ids=["object", "method", "closure", "partial"],
)
def test_a_field_that_has_changed_gives_the_new_result(field_of):
    field = field_of(model := Model(0.25))
    assert end(field) == approx(0.75)
    model.rate = 0.5
    assert end(field) == approx(0.5)


def test_an_array_that_has_changed_in_place_gives_the_new_result():
    rates = np.array([0.25])

    def field(t, y, args):
        return -rates[0] * y

    assert end(field) == approx(0.75)
    rates[0] = 0.5
    assert end(field) == approx(0.5)


def test_a_field_that_has_not_changed_is_compiled_once():
    end(model := Model(0.25))
    before = list(programs._kept)
    end(model)
    assert set(programs._kept) == set(before)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's mappings")
def test_new_lambdas_give_their_memory_back():
    def mappings_after(count):
        for _ in range(count):
            end(lambda t, y, args: decay(t, y, args))
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    first = mappings_after(3)
    assert mappings_after(12) < first + 60
