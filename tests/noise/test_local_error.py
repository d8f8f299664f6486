from contextlib import nullcontext

import jax
import numpy as np
import pytest

import probint_jax as pj
from benchmarks.studies import coverage
from tests.support import cases, decay

CASES = {
    "oscillating": (pj.problems.fitzhugh_nagumo(), pj.Heun(), 400),
    "chaotic": (pj.problems.lorenz63(span=(0, 5)), pj.RK4(), 500),
    "stiff": (pj.problems.hires(), pj.ImplicitEuler(), 1000),
}


@pytest.mark.parametrize("name", cases(CASES, quick=["oscillating", "chaotic"]))
def test_the_default_band_holds_the_truth_and_is_not_wide(name):
    problem, method, steps = CASES[name]
    ts = np.linspace(*problem.span, 21)[1:]
    truth = coverage.true_solution(problem, method.is_implicit)(ts)
    options = {"method": method, "mesh": np.linspace(*problem.span, steps + 1), "save_at": ts}
    # Equal steps do not resolve the start of HIRES, and the solver says so.
    with pytest.warns(pj.SolverWarning, match="too coarse") if name == "stiff" else nullcontext():
        ensemble = pj.solve(problem, members=48, key=0, **options)
        plain = pj.solve(problem, noise=pj.LocalError(0.0), members=48, key=0, **options).ys[0]
    band = *ensemble.quantile([0.025, 0.975]), ensemble.std()
    score = coverage.score(band, np.asarray(plain) - truth, truth, cost=0)
    assert score.coverage >= 0.9 and 0.5 < score.ratio < 2


def test_linear_invariants_hold_on_every_path():
    ys = pj.solve(pj.problems.sir(), method=pj.Euler(), dt=1.0, key=0).ys
    assert ys[:, -1, 0].std() > 1e-4
    np.testing.assert_allclose(ys.sum(-1), 1, rtol=1e-12)


def test_a_step_too_coarse_for_the_estimate_gets_a_warning():
    with pytest.warns(pj.SolverWarning, match="too coarse.*smaller step"):
        pj.solve(pj.Problem(decay, 1.0, (0, 3)), method=pj.Euler(), dt=1.5, key=0)


def test_noise_that_float32_rounds_away_gets_a_warning():
    with jax.enable_x64(False), pytest.warns(pj.SolverWarning, match="`y0` in float64"):
        pj.solve(pj.Problem(decay, np.float32(1), (0, 1)), noise=pj.Gaussian(1.0), dt=0.01, key=0)


def test_members_on_their_way_to_infinity_do_not_swamp_the_statistics():
    with pytest.warns(pj.SolverWarning, match="members failed"):
        ensemble = pj.solve(pj.problems.hodgkin_huxley(), method=pj.Euler(), dt=0.05, key=0)
    assert np.nanmax(abs(ensemble.mean())) < 200


@pytest.mark.parametrize("steps", [40, 4000])
@pytest.mark.thorough
def test_a_step_across_an_unresolved_transient_gets_a_warning(steps):
    with pytest.warns(pj.SolverWarning, match="too coarse"):
        pj.solve(pj.problems.robertson(), method=pj.Radau5(), dt=40 / steps, members=8, key=0)
