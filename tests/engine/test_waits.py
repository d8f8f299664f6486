"""One program serves every size, and a long wait for it is explained."""

import time

import numpy as np
import pytest

import probint_jax as pj
from probint_jax.engine import progress
from tests.support import compilations, decay


def test_other_sizes_spans_and_tolerances_compile_nothing_and_change_no_member():
    rates = np.random.default_rng(0).uniform(0.5, 3, 5000)

    def solved(members, saves, end=2.0, rtol=1e-6):
        problem = pj.Problem(decay, 1.0, (0, end), pj.PerMember(rates[:members]))
        ts = np.linspace(1, 0.1, saves)
        ys = pj.solve(problem, key=0, save_at=ts, rtol=rtol).ys
        np.testing.assert_allclose(ys, np.exp(-np.outer(rates[:members], ts)), atol=30 * rtol)
        return np.asarray(ys)[:7, 0]

    first = solved(100, 401)
    with compilations() as compiled:
        for members, saves in (7, 2000), (200, 401), (5000, 1), (33, 50), (1500, 128):
            np.testing.assert_array_equal(solved(members, saves), first)
        solved(50, 9, end=3.0, rtol=1e-9)
        solved(4096, 1024, rtol=1e-12)
    assert not compiled


@pytest.mark.thorough
def test_a_pytree_of_complex_states_is_put_together_on_the_host():
    def field(t, y, _):
        return {"z": 1j * y["z"], "x": -y["x"]}

    problem, ts = pj.Problem(field, {"z": np.array([1, 2j]), "x": 1.0}, (0, 1)), np.r_[0.3, 1]
    pj.solve(problem, key=0, members=9)
    with compilations() as compiled:
        ys = pj.solve(problem, key=0, members=70, save_at=ts).ys
    np.testing.assert_allclose(ys["z"][69], np.outer(np.exp(1j * ts), [1, 2j]), atol=1e-6)
    np.testing.assert_allclose(ys["x"][69], np.exp(-ts), atol=1e-6)
    assert not compiled


@pytest.mark.parametrize(
    ("wanted", "seconds", "is_shown"), [(True, 0.5, True), (True, 0, False), (None, 0.5, False)]
)
def test_a_long_wait_says_so_where_the_bar_would(wanted, seconds, is_shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "SHORT_WAIT", 0.05 if seconds else 60)
    with progress.compiling(wanted):
        time.sleep(seconds)
    assert ("Compiling" in capsys.readouterr().err) == is_shown
