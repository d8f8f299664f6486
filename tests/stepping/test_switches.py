"""Switches and pulses that are read from the field, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import probint_jax as pj
from tests.support import approx, cases, still

DAYS = np.arange(0.0, 240, 24)
STEPS = pj.Forcing([0, 8, 8.5, 24], [0, 20, 0, 0], kind="step")


def end(field, y0, last, args=None, problem=None, **options):
    problem = pj.Problem(field, y0, (0, last), args, **(problem or {}))
    return pj.solve(problem, save_at=[last], **{"noise": None, **options}).ys[0, 0]


def daily(t, y, args):
    return jnp.where(t % 24 < 1, 1, 0)


def looped(t):
    def add(total, day):
        return total + ((t > day + 3) & (t < day + 3.1)), None

    return lax.scan(add, 0.0, DAYS)[0]


def counted(t):
    def add(day, total):
        return total + jnp.where(abs(t - 24 * day - 3) < 0.05, 1.0, 0)

    return lax.fori_loop(0, lax.optimization_barrier(jnp.array(10)), add, 0.0)


def wrapped(t):
    return lax.while_loop(lambda x: x >= 24, lambda x: x - 24, t) < 0.1


def flashes(t):
    return lax.map(lambda x: jnp.exp(-(((t - x) / 1e-3) ** 2)), np.arange(0.3, 240, 0.8)).sum()


def looked_up(t):
    def table(t):
        return np.interp(t, [77, 77.2, 77.4], [0, 5, 0])

    return jax.pure_callback(table, jax.ShapeDtypeStruct((), float), t, vmap_method="expand_dims")


# Each is an input in time, and its integral over ten days.
INPUTS = {
    "daily": (lambda t: daily(t, 0, 0), 10),
    "vector": (lambda t: ((t > DAYS + 5) & (t < DAYS + 5.01)).sum() * 1.0, 0.1),
    "loop": (looped, 1),
    "long loop": (
        lambda t: lax.map(lambda x: abs(t - x) < 1e-3, np.arange(0.3, 240, 0.8)).sum(),
        0.6,
    ),
    "loop with a count": (counted, 1),
    "while": (wrapped, 1),
    "pulses in a loop": (flashes, 0.3 * np.pi**0.5),
    "callback": (looked_up, 1),
    "tangent": (lambda t: jnp.tan(t * np.pi / 24) > 30, 240 * np.arctan(1 / 30) / np.pi),
    "pole": (lambda t: 1e5 * ((t - 50) ** -3 > 1e15), 1),
    "root that starts as NaN": (lambda t: jnp.sqrt(0.25 - (t - 50) ** 2) > 0.3, 0.8),
    "edge of a domain": (lambda t: jnp.log(0.25 - (t - 50) ** 2) < 0, 1),
    "NaN replaced": (lambda t: jnp.nan_to_num(jnp.sqrt((t - 50) ** 2 - 0.25), nan=-1) < -0.5, 1),
    "relu": (lambda t: jax.nn.relu(1 - ((t - 23.9) / 0.5) ** 2), 2 / 3),
    "ndtr": (lambda t: special.ndtr(100 * (t - 77)) - special.ndtr(100 * (t - 77.2)), 0.2),
    "phase": (lambda t: abs(jnp.arctan2(jnp.sin(t), jnp.cos(t)) - 3) < 0.01, 0.76),
    "wave": (lambda t: jnp.sin(2 * np.pi * t) > np.cos(0.01 * np.pi), 2.4),
    "parabola": (lambda t: (t - 131) ** 2 < 1e-4, 0.02),
    "cyclic forcing": (lambda t: STEPS(t % 24), 100),
    "shifted forcing": (lambda t: STEPS(t - 100), 10),
    "interp": (lambda t: jnp.interp(t, np.array([77, 77.1, 77.2]), np.array([0, 10.0, 0])), 1),
    "triangle": (lambda t: jnp.maximum(0, 1 - 10 * abs(t - 77)), 0.1),
    "clip": (lambda t: jnp.clip(10 * (t - 77), 0, 1) - jnp.clip(10 * (t - 77.5), 0, 1), 0.5),
    "gaussian": (lambda t: jnp.exp(-(((t - 131) / 0.01) ** 2)), 0.01 * np.pi**0.5),
    "power of two": (lambda t: 2 ** -(((t - 131) / 0.01) ** 2), 0.01 * (np.pi / np.log(2)) ** 0.5),
    "cyclic gaussian": (lambda t: jnp.exp(-(((t % 24 - 7) / 0.05) ** 2)), 0.5 * np.pi**0.5),
    "alpha": (lambda t: 1e8 * (x := jnp.maximum(t - 77, 0)) * jnp.exp(-1e4 * x), 1),
    "sigmoids": (lambda t: jax.nn.sigmoid(200 * (t - 77)) - jax.nn.sigmoid(200 * (t - 77.2)), 0.2),
    "tanh": (lambda t: jnp.tanh(100 * (t - 77)) - jnp.tanh(100 * (t - 77.2)), 0.4),
    "sech": (lambda t: 1 / jnp.cosh(100 * (t - 131)) ** 2, 0.02),
    "von Mises": (
        lambda t: jnp.exp(2000 * (jnp.cos(t * np.pi / 12 - 1) - 1)),
        240 * special.i0e(2e3),
    ),
    "high power": (lambda t: jnp.sin(t * np.pi / 24 + 1) ** 2000, 240 * 0.01783901114585432),
}


@pytest.mark.parametrize(
    "name", cases(INPUTS, quick=["daily", "gaussian", "while", "tangent", "NaN replaced", "relu"])
)
def test_no_input_is_stepped_over(name):
    signal, area = INPUTS[name]
    assert end(lambda t, y, _: signal(t) * 1.0, 0.0, 240) == approx(area, rel=2e-5)


@pytest.mark.parametrize(
    "name", cases([x for x in INPUTS if x != "while"], quick=["triangle", "sech"])
)
def test_no_feature_in_the_state_is_stepped_over(name):
    signal, area = INPUTS[name]
    assert end(lambda t, y, _: [1.0, signal(y[0]) * 1.0], [0.0, 0], 240)[1] == approx(
        area, rel=2e-5
    )


@pytest.mark.thorough
def test_each_of_many_carts_is_slowed_by_a_rough_patch():
    def field(t, y, _):
        return y[1], -5 * y[1] * jnp.maximum(0, 1 - abs(y[0] - 70) / 0.2)

    speeds = np.linspace(3, 9, 100)
    found = pj.solve(pj.Problem(field, (0 * speeds, speeds), (0, 40)), noise=None, save_at=[40])
    np.testing.assert_allclose(found.ys[1][0, 0], speeds - 1, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("of_time", [False, True])
def test_the_test_of_an_iterative_solver_is_no_switch(of_time):
    def field(t, y, _):
        def newton(carry):
            z = carry[0] - (carry[0] ** 3 + carry[0] - (t if of_time else y[0])) / (
                3 * carry[0] ** 2 + 1
            )
            return z, abs(z - carry[0]) > 1e-13

        return [1.0, lax.while_loop(lambda carry: carry[1], newton, (0.0, True))[0]]

    ensemble = pj.solve(pj.Problem(field, [0.0, 0], (0, 2)), noise=None, max_steps=100)
    assert ensemble.ys[0, -1, 1] == approx(1.25)


def test_a_kink_at_rest_spoils_no_other_derivative():
    def last(s):
        def field(t, y, s):
            return [-jnp.maximum(y[0], 0), jnp.where(t < s, 1, 0)]

        return end(field, [0.0, 0], 1, s, method=pj.Tsit5())[1]

    assert jax.grad(last)(0.3) == approx(1)


@pytest.mark.parametrize("rate", [looked_up, lambda t: 1.0 * (special.i0e(t - 3) > 0.5)])
def test_the_printout_claims_no_digits_of_a_field_that_it_samples(rate):
    problem = pj.Problem(lambda t, y, _: rate(t), 0.0, (0, 240))
    text = repr(pj.solve(problem, key=0, members=2, method=pj.Tsit5()))
    assert "sampling" in text and "digit" not in text


@pytest.mark.thorough
def test_the_band_holds_for_a_daily_infusion():
    problem = pj.Problem(lambda t, y, _: daily(t, y, _) - 0.3 * y, 0.0, (0, 240))
    ts = np.linspace(1.5, 239, 100)
    ensemble = pj.solve(problem, key=0, save_at=ts, rtol=1e-4, method=pj.Tsit5())
    ages = ts[:, None] - DAYS
    right = (np.exp(-0.3 * np.maximum(ages - 1, 0)) - np.exp(-0.3 * np.maximum(ages, 0))).sum(
        1
    ) / 0.3
    low, high = ensemble.quantile([0.025, 0.975])
    assert np.mean((low <= right) & (right <= high)) > 0.9
    assert (high - low).max() < 1e-3


def test_the_search_can_be_turned_off():
    assert end(daily, 0.0, 240, problem={"find_switches": False}) < 5


@pytest.mark.parametrize(
    "method",
    cases([pj.Tsit5(), None, pj.Rosenbrock(), pj.RK4(), pj.ImplicitMidpoint()], [pj.Tsit5()]),
)
def test_a_switching_time_has_its_derivative(method):
    def last(s):
        options = {"method": method, "rtol": 1e-8}
        return end(lambda t, y, s: jnp.where(t < s, 1, 0) - y, 0.0, 1, s, **options)

    assert jax.grad(last)(0.55) == approx(np.exp(-0.45), rel=1e-5)


@pytest.mark.thorough
def test_second_derivatives_pass_through_a_switch_of_the_state():
    def last(x):
        def field(t, y, x):
            return [-x[0] * y[0], y[0] > x[1]]

        return end(field, [1.0, 0.0], 10, x, method=pj.DOP853(), rtol=1e-10)[1]

    x = np.array([0.5, 0.3])
    right = jax.hessian(lambda x: -jnp.log(x[1]) / x[0])(x)
    np.testing.assert_allclose(jax.hessian(last)(x), right, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("sign", [lambda x: x / abs(x), lambda x: jnp.copysign(1.0, x)])
def test_other_ways_to_write_a_sign_have_their_derivative(sign):
    def last(s):
        return end(lambda t, y, s: [1.0, sign(y[0] - s)], [0.0, 0], 1, s, method=pj.Tsit5())[1]

    assert jax.grad(last)(0.3) == approx(-2)


@pytest.mark.thorough
def test_a_step_that_starts_on_a_remainder_of_zero_misses_nothing():
    def field(t, y, gain):
        return [y[1], -y[0], (gain * y[0] + 0.2) % 1 < 0.05]

    gains = np.random.default_rng(0).uniform(-6, -2, 400)
    problem = pj.Problem(field, [0.0, 1, 0], (0, np.pi / 2), pj.PerMember(gains))
    found = pj.solve(problem, noise=None, method=pj.DOP853(), rtol=1e-10, atol=1e-12).ys[:, -1, 2]
    edges = np.add.outer([0, 0.05], np.arange(-7, 1))[..., None]
    times = np.arcsin(np.clip((edges - 0.2) / gains, 0, 1))
    np.testing.assert_allclose(found, (times[0] - times[1]).sum(axis=0), atol=1e-6)


@pytest.mark.thorough
def test_members_have_switches_of_their_own():
    widths = np.linspace(0.01, 3, 40)
    problem = pj.Problem(lambda t, y, w: 1.0 * (t % 24 < w), 0.0, (0, 240), pj.PerMember(widths))
    np.testing.assert_allclose(pj.solve(problem, key=0, save_at=[240]).ys[:, 0], 10 * widths)


@pytest.mark.thorough
def test_switches_are_found_backwards_in_time_and_in_float32():
    problem = pj.Problem(daily, np.float32(10), (240, 0))
    assert pj.solve(problem, noise=None, save_at=[12]).ys[0, 0] == approx(1, abs=1e-3)


@pytest.mark.thorough
def test_a_guarded_root_is_not_held_past_its_guard():
    def tank(t, y, _):
        return -jnp.where(y > 0, jnp.sqrt(y), 0)

    ts = np.linspace(0, 5, 11)
    ys = pj.solve(pj.Problem(tank, 1.0, (0, 5)), key=0, save_at=ts).ys
    np.testing.assert_allclose(np.asarray(ys) - np.maximum(1 - ts / 2, 0) ** 2, 0, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_state_rests_on_a_switch(start):
    assert end(lambda t, y, _: jnp.where(y > 0, -1.0, 0), start, 50) == approx(0, abs=1e-9)


@pytest.mark.thorough
def test_an_event_fires_however_fast_its_clock():
    event = pj.Event(lambda t, y, _: jnp.sin(np.pi * (t - 6) / 12), direction=1, most=100)
    ensemble = pj.solve(pj.Problem(still, 0.0, (0, 2400), events=event), noise=None)
    np.testing.assert_allclose(ensemble.event_times[0][0], np.arange(6, 2400, 24))


@pytest.mark.thorough
def test_a_condition_without_bounds_is_sampled():
    event = pj.Event(lambda t, y, _: special.i0e(30 * jnp.sin(t)) - 0.5, direction=1)
    ensemble = pj.solve(pj.Problem(still, 0.0, (1, 100), events=event), noise=None)
    assert ensemble.event_counts[0][0] == 31


@pytest.mark.thorough
@pytest.mark.parametrize("finds", [True, False])
def test_the_field_may_jump_at_an_event(finds):
    def field(t, y, a):
        return [1.0, jnp.where((y[0] > a) & (y[0] < a + 2), 1.0, 0.0)]

    events = [pj.Event(lambda t, y, a: y[0] - a), pj.Event(lambda t, y, a: y[0] - a - 2)]
    found = end(field, [0.0, 0], 1000, 437.0, {"events": events, "find_switches": finds})
    assert found[1] == approx(2, rel=1e-5)


@pytest.mark.thorough
def test_switches_go_with_doses_events_and_a_positive_state():
    """The level falls at rate 1 above 1 and at rate 1/4 below it, and is doubled at 1/2."""
    event = pj.Event(lambda t, y, _: y - 0.5, reset=lambda t, y, _: 2 * y, direction=-1)
    parts = {"doses": pj.Dose(3.5, 2.0), "events": event, "positive": True}
    found = end(lambda t, y, _: jnp.where(y > 1, -1, -0.25), 2.0, 6, problem=parts)
    assert found == approx(1 - 0.625 / 4, rel=1e-9)


class TestOnAMesh:
    @staticmethod
    def solve(field, **parts):
        return pj.solve(pj.Problem(field, 0.0, (0, 2), **parts), dt=0.25, noise=None)

    @pytest.mark.first_case_is_quick
    @pytest.mark.parametrize("parts", [{}, {"doses": pj.Dose(pj.PerMember([0.1, 1.9]), 0.0)}])
    @pytest.mark.parametrize("test", [lambda t, y: y < 0.6, lambda t, y: (t - 0.55) ** 2 > 1e-4])
    def test_a_switch_inside_a_step_gets_one_warning(self, test, parts):
        with pytest.warns(pj.SolverWarning, match="step from t = 0.5. .*`jumps`") as caught:
            self.solve(lambda t, y, _: jnp.where(test(t, y), 1.0, 2.0), **parts)
        assert len(caught) == 1

    @pytest.mark.first_case_is_quick
    @pytest.mark.parametrize(
        "parts", [{"jumps": [0.6]}, {"events": pj.Event(lambda t, y, _: t - 0.6)}]
    )
    def test_a_switch_that_ends_a_step_gets_none(self, parts):
        ensemble = self.solve(lambda t, y, _: jnp.where(t < 0.6, 1.0, 0.0), **parts)
        assert ensemble.ys[0, -1] == approx(0.6, rel=1e-12)

    def test_a_guard_against_zero_over_zero_gets_none(self):
        def field(t, y, _):
            return jnp.where(abs(t - 0.6) < 1e-4, 1.0, jnp.sin(t - 0.6) / (t - 0.6))

        assert self.solve(field).ys[0, -1] == approx(
            special.sici(1.4)[0] + special.sici(0.6)[0], rel=1e-5
        )
