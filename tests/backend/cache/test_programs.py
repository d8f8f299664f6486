import dataclasses
import functools
import gc
import types
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import probint_jax as pj
from probint_jax.backend.cache import programs
from tests.support import approx, compilations, decay, finished, python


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


@pytest.mark.parametrize(("first", "second"), [(1, 2), (False, True)])
def test_a_whole_number_or_flag_that_has_changed_gives_the_new_result(first, second):
    settings, module = {"rate": first}, types.ModuleType("settings")
    module.scale = 0.25

    def field(t, y, args):
        return -settings["rate"] * module.scale * y

    assert end(field) == approx(1 - first / 4)
    settings["rate"] = second
    assert end(field) == approx(1 - second / 4)
    module.scale = 0.125
    assert end(field) == approx(1 - second / 8)


def _with_rule(settings):
    function = jax.custom_jvp(lambda y: -y)
    function.defjvps(lambda tangent, *_: -settings["k"] * tangent)
    problem = pj.Problem(lambda t, y, _: function(y), 1.0, (0, 1))
    return lambda: pj.solve(problem, method=pj.Rosenbrock(), noise=None, dt=1.0).ys


def _with_callback(settings):
    def field(t, y, _):
        k = settings["k"]
        return jax.pure_callback(lambda y: -k * y, y, y, vmap_method="expand_dims")

    return lambda: end(field)


def _with_output(settings):
    problem, of = pj.Problem(decay, 1.0, (0, 1)), lambda t, y, _: settings["k"] * y
    return lambda: pj.solve(problem, noise=None, dt=1.0, of=of).ys


def _with_method(settings):
    method = pj.FlowMap(lambda f, t, y, dt, args: y + settings["k"] * dt * f(t, y, args), 1)
    return lambda: pj.solve(pj.Problem(decay, 1.0, (0, 1)), method=method, noise=None, dt=1.0).ys


def _with_noise(settings):
    noise = pj.Gaussian(lambda t, y, _: 0.1 * settings["k"])
    return lambda: pj.solve(pj.Problem(decay, 1.0, (0, 1)), noise=noise, key=0, dt=1.0).ys


def _with_event(settings):
    problem = pj.Problem(decay, 1.0, (0, 2), events=pj.Event(lambda t, *_: t - settings["k"] / 3))
    return lambda: pj.solve(problem, noise=None, dt=1.0).event_times[0][0, 0]


def _with_rest(settings):
    problem = pj.Problem(lambda t, y, _: settings["k"] - y, 0.0, (0, 1))
    return lambda: pj.steady_state(problem)


def _with_likelihood(settings):
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(lambda t, y, _: -p["rate"] * y, 1.0, (0, 1)),
        {"rate": dist.Normal()},
        lambda y, p: dist.Normal(y, settings["k"]),
        pj.Observations([1], [0.5]),
    )
    return functools.partial(pj.log_likelihood(inverse, noise=None, dt=0.5), {"rate": 1.0})


@pytest.mark.first_case_is_quick
@pytest.mark.parametrize(
    "prepared",
    [
        _with_output,
        _with_rule,
        _with_callback,
        _with_method,
        _with_noise,
        _with_event,
        _with_rest,
        _with_likelihood,
    ],
)
def test_every_function_of_the_users_is_watched(prepared):
    call = prepared(settings := {"k": 1})
    first, kept = call(), set(programs._kept)
    np.testing.assert_array_equal(call(), first)
    assert kept and set(programs._kept) == kept
    settings["k"] = 2
    assert not np.allclose(call(), first)


def test_a_repeated_call_traces_the_field_once_and_compiles_nothing():
    calls = []

    def field(t, y, index):
        calls.append(index)
        return -y[index] * y

    problem = pj.Problem(field, [1.0, 2.0], (0, 1), 1)
    pj.solve(problem, key=0, dt=0.01)
    count = len(calls)
    with compilations() as compiled:
        pj.solve(problem, key=0, dt=0.01)
        assert len(calls) == count + 1
        pj.solve(pj.Problem(lambda t, y, i: -y[i] * y, [1.0, 3.0], (0, 1), 0), key=0, dt=0.01)
    assert not compiled


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's mappings")
def test_old_programs_give_their_memory_back(monkeypatch):
    monkeypatch.setattr(programs, "MAX_KEPT", 2)
    programs._kept.clear()

    def mappings_after(rates):
        for rate in rates:
            end(Model(rate))
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    first = mappings_after(np.arange(3.0))
    assert mappings_after(np.arange(3.0, 15)) < first + 60


def test_the_loss_of_an_experimental_part_of_jax_costs_speed_alone():
    code = (
        "import jax.experimental.scheduling_groups as m; del m.xla_metadata_call\n"
        "import probint_jax as pj\n"
        "print(pj.solve(pj.Problem(lambda t, y, _: -y, 1.0, (0, 1)), dt=0.1, noise=None).ys[0, -1])"
    )
    status, out, err = finished(python("-c", code))
    assert status == 0 and float(out) == approx(np.exp(-1), rel=1e-5), err


def test_a_callback_whose_closure_has_changed_serves_no_equal_of_its_old_self():
    def sweep():
        found = []
        for rate in 1.0, 2.0:

            def field(t, y, _):
                kind = jax.ShapeDtypeStruct(y.shape, y.dtype)
                return jax.pure_callback(lambda y: -rate * y, kind, y, vmap_method="expand_dims")  # noqa: B023

            options = {"method": pj.Euler(), "noise": None, "dt": 0.25}
            found.append(pj.solve(pj.Problem(field, 1.0, (0, 0.25)), **options).ys[0, -1])
        return found

    assert sweep() == sweep() == [0.75, 0.5]


def test_a_kept_trace_does_not_follow_an_array_that_is_changed_later():
    def end(weights):
        problem = lambda k: pj.Problem(lambda t, y, k: -k * y * weights, np.ones(40), (0, 1), k)  # noqa: E731
        return lambda k: pj.solve(problem(k), method=pj.Euler(), noise=None, dt=1).ys[0, -1, 0]

    jax.jit(end(first := np.ones(40)))(0.5)
    first[:] = 2
    assert jax.grad(end(np.ones(40)))(0.5) == -1
