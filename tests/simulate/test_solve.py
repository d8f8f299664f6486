import dataclasses

import jax
import numpy as np
import pytest

import probint_jax as pj
from tests.support import compilations, decay

PROBLEM = pj.Problem(decay, 1.0, (0, 1))


@pytest.mark.thorough
def test_new_numbers_do_not_compile_again():
    def field(t, y, args):
        return -args[0] * y + args[1]

    counts, ends = set(), set()
    for k in range(1, 11):
        problem = pj.Problem(field, k, (0, 1), (0.1 * k, k))
        method = pj.ImplicitEuler(pj.Newton(rtol=1e-9 * k))
        noise = pj.Gaussian(k if k % 2 else k / 10)
        with compilations() as compiled:
            ends.add(float(pj.solve(problem, method=method, noise=noise, dt=0.1, key=k).ys[0, -1]))
        counts.add(bool(compiled) == (k == 1))
    assert (counts, len(ends)) == ({True}, 10)


@pytest.mark.thorough
def test_the_default_number_of_members():
    assert pj.solve(PROBLEM, dt=0.25, key=0).ys.shape == (100, 5)
    assert pj.solve(PROBLEM, dt=0.25, noise=None).ys.shape == (1, 5)
    rates = np.array([1.0, 2.0, 3.0])
    ys = pj.solve(pj.Problem(decay, 1.0, (0, 1), pj.PerMember(rates)), dt=0.01, key=0).ys
    np.testing.assert_allclose(ys[:, -1], np.exp(-rates), rtol=1e-6)


@dataclasses.dataclass
class Settings:
    rate: float


@pytest.mark.parametrize(
    "options,message",
    [
        ({"key": None}, "needs a `key`.*noise=None"),
        ({"members": 0}, "at least 1"),
        ({"members": 2**31}, "at most 2,147,483,647.*several keys"),
        ({"members": 10**9, "dt": 1e-4}, "GB of memory.*`summarize`"),
        ({"method": pj.RK4}, "Call it"),
        ({"noise": "gaussian"}, "LocalError"),
        ({"problem": pj.Problem(decay, pj.PerMember([1.0]), (0, 1)), "members": 2}, "1 rows"),
        ({"problem": pj.Problem(decay, 1.0, (0, 1), Settings(1.0))}, "cannot see"),
    ],
)
def test_a_bad_call_is_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pj.solve(**{"problem": PROBLEM, "dt": 0.1, "key": 0, **options})


def test_a_traced_step_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match="linspace"):
        jax.jit(lambda dt: pj.solve(PROBLEM, dt=dt, key=0))(0.1)


@pytest.mark.thorough
def test_a_bar_shows_when_asked_but_not_when_piped_or_traced(capsys):
    pj.solve(PROBLEM, dt=0.25, key=0)
    jax.eval_shape(lambda: pj.solve(PROBLEM, dt=0.25, key=0, progress=True))
    assert capsys.readouterr().err == ""
    pj.solve(PROBLEM, dt=0.25, key=0, progress=True)
    assert "100%" in capsys.readouterr().err
