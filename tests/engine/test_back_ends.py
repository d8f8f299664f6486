"""Plain JAX gives what the kernel gives."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from probint_jax.backend.xla.settings import PLAIN_XLA
from tests.support import cases

METHODS = {
    type(x).__name__: x
    for x in [
        *(pj.Euler(), pj.Heun(), pj.RK4(), pj.Tsit5(), pj.DOP853(), pj.Rosenbrock()),
        *(pj.ImplicitEuler(), pj.ImplicitMidpoint(), pj.Radau5()),
        pj.ExplicitRK(([[0.5]], [0, 1])),
        pj.FlowMap(lambda f, t, y, dt, args: y + dt * f(t, y, args), 1),
    ]
}
# The last blows up, and the one before it gives Newton a hard step.
STARTS = pj.PerMember([0.1, 0.2, 0.3, -20.0, 30.0])


def field(t, y, rate):
    return rate * y**2 + jnp.cos(t)


def assert_same_in_both(monkeypatch, compute):
    with warnings.catch_warnings(action="ignore", category=pj.SolverWarning):
        monkeypatch.setenv(PLAIN_XLA, "0")
        expected = compute()
        monkeypatch.setenv(PLAIN_XLA, "1")
        found = compute()
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-12)
    return found


@pytest.mark.parametrize("name", cases(METHODS, ["RK4", "ImplicitEuler"]))
def test_every_method_with_failures_and_a_dose(name, monkeypatch):
    problem = pj.Problem(field, STARTS, (0, 1), 0.5, doses=pj.Dose(0.33, 0.1))
    options = {"method": METHODS[name], "noise": pj.Gaussian(0.01), "dt": 0.02, "key": 0}
    found = assert_same_in_both(monkeypatch, lambda: pj.solve(problem, save_at=[0.1, 1], **options))
    assert found.ok.tolist() == [True] * 4 + [False]


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.first_case_is_quick
def test_every_method_with_events_to_a_tolerance(name, monkeypatch):
    reset = pj.Event(lambda t, y, _: y - 0.8, reset=lambda t, y, _: 0.1, direction=1)
    problem = pj.Problem(field, STARTS, (0, 1), 0.5, events=reset)
    options = {"method": METHODS[name], "noise": None, "rtol": 1e-3, "max_steps": 500}

    def compute():
        ensemble = pj.solve(problem, save_at=[0.5, 1], **options)
        return ensemble.ys[:4], ensemble.event_times[0][:4], ensemble.ok

    assert np.isfinite(assert_same_in_both(monkeypatch, compute)[1][:3, 0]).all()


NOISES = {"default": pj.LocalError(), "correlated": pj.Correlated(0.1, correlation=0.5)}


@pytest.mark.parametrize("name", cases(NOISES, ["default"]))
def test_a_gradient_with_a_failure_and_a_save_between_steps(name, monkeypatch):
    def mean(rate):
        problem = pj.Problem(field, STARTS, (0, 1), rate)
        options = {"method": pj.Euler(), "noise": NOISES[name], "dt": 0.02, "key": 0}
        return pj.solve(problem, save_at=[0.03, 1], **options).mean(skip_failed=True).sum()

    assert np.isfinite(assert_same_in_both(monkeypatch, lambda: jax.grad(mean)(0.5)))
