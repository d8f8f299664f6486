"""With all defaults, the digits depend on no component's units, nor on the clock."""

import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from benchmarks.studies.coverage import STUDY
from tests.support import approx, cases


def rescaled(problem, units, hour):
    def field(t, y, args):
        return jnp.asarray(problem.field(t / args[1], y / args[0], args[2])) * args[0] / args[1]

    span = np.array(problem.span) * hour
    return pj.Problem(field, problem.y0 * units, span, (units, hour, problem.args))


@pytest.mark.parametrize("name", cases(STUDY, ["SIR"]))
def test_any_units_give_the_same_digits(name):
    problem, rng = STUDY[name][0], np.random.default_rng(0)
    size = np.size(problem.y0)
    truth, plain = (
        np.asarray(pj.solve(rescaled(problem, np.ones(size), 1.0), noise=None, rtol=x).ys[0])
        for x in (1e-11, 1e-6)
    )

    def error(path):
        return (abs(path - truth).max(axis=0) / abs(truth).max(axis=0)).max()

    for _ in range(10):
        units, hour = 10 ** rng.uniform(-15, 15, size), 10 ** rng.uniform(-15, 15)
        path = np.asarray(pj.solve(rescaled(problem, units, hour), noise=None).ys[0])
        assert abs(np.log10(error(path / units[None]) / error(plain))) < 0.3


def binding(start, **options):
    def field(t, y, start):
        bound = 1e6 * y[0] * y[1] - 10 * y[2]
        return [jnp.where(t > start + 5000, 1e-3, 0) - bound - 1e-4 * y[0], -bound, bound]

    doses = pj.Dose(start + 3600, [10.0, 0, 0]), pj.Dose(start + 4000, [1.0, 0, 0], duration=60)
    low = pj.Event(lambda t, y, _: y[1] - 0.5)
    problem = pj.Problem(field, [0, 1.0, 0], (start, start + 86400), start, doses=doses, events=low)
    return pj.solve(problem, save_at=start + np.array([3600.5, 7200]), noise=None, **options)


@pytest.mark.thorough
def test_a_unix_clock_works_like_one_from_zero():
    unix, plain = (binding(start, method=pj.Rosenbrock()) for start in (1.7e9, 0.0))
    assert unix.ys == approx(plain.ys, rel=1e-5)
    assert unix.event_times[0][0, 0] - 1.7e9 == approx(3600, abs=1e-6)


def test_saves_near_the_ends_of_a_short_span_on_a_unix_clock_have_their_own_values():
    start, pitch = 1.6e9, 880 * np.pi
    spring = pj.Problem(lambda t, y, _: [y[1], -(pitch**2) * y[0]], [1.0, 0], (start, start + 0.02))
    found = pj.solve(spring, method=pj.Tsit5(), noise=None)
    assert abs(found.ys[0, :, 0] - np.cos(pitch * (found.ts - start))).max() < 1e-4
