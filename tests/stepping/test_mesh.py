import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import probint_jax as pj
from probint_jax.model.regimen import Regimen
from probint_jax.stepping.mesh import resolution, step_times
from probint_jax.stepping.stops import Stops, jumps_of, with_stops
from tests.support import approx, decay, path, still


def times(span, dt=None, mesh=None, dtype=np.float64, jumps=()):
    base, _ = step_times(span, dt, mesh, dtype := np.dtype(dtype))
    problem = pj.Problem(decay, 1.0, span, jumps=jumps)
    stops = Stops.of(problem, Regimen(), jumps_of(problem, []))
    return with_stops(base, stops, resolution(dtype), dtype, has_steps=True).times


@pytest.mark.parametrize(
    "end,dt,steps", [(1, 0.1, 10), (0.3, 0.1, 3), (2.1, 0.3, 7), (0.07, 0.01, 7)]
)
def test_rounding_adds_no_step(end, dt, steps):
    mesh = times((0, end), dt)
    assert (len(mesh) - 1, mesh[-1]) == (steps, end)


@settings(max_examples=300)
@given(
    st.integers(-999, 999),
    st.integers(1, 999),
    st.integers(1, 500),
    st.integers(-12, 12),
    st.booleans(),
)
def test_a_dividing_step_gives_its_count_at_any_scale(start, step, count, power, is_backward):
    first, last, dt = (float(f"{x}e{power}") for x in (start, start + count * step, step))
    span = (last, first) if is_backward else (first, last)
    mesh = times(span, dt)
    assert (mesh[0], mesh[-1]) == span
    np.testing.assert_allclose(abs(np.diff(mesh)), np.full(count, dt), rtol=1e-9)


@settings(max_examples=300)
@given(st.lists(st.floats(-0.5, 1.5) | st.integers(0, 10).map(lambda k: k * 0.1), max_size=6))
def test_jumps_land_on_a_mesh_that_stays_in_order(jumps):
    mesh = times((0, 1), 0.1, jumps=jumps)
    assert np.diff(mesh).min() > 0 and (mesh[0], mesh[-1]) == (0, 1)
    for t in [*np.linspace(0, 1, 11), *(t for t in jumps if 0 <= t <= 1)]:
        assert abs(mesh - t).min() < 1e-10


def test_a_short_last_step_has_its_own_noise():
    assert path(decay, 1.0, (0, 1), method=pj.Euler(), dt=0.3)[-1] == approx(0.3087)
    options = {"noise": pj.Gaussian(1.0, p=1), "dt": 0.3, "members": 4000, "key": 0}
    ys = pj.solve(pj.Problem(still, 0.0, (0, 1)), method=pj.Euler(), **options).ys
    np.testing.assert_allclose(np.diff(ys).std(0), np.array([0.3, 0.3, 0.3, 0.1]) ** 1.5, rtol=0.04)


@pytest.mark.parametrize("end", [1e-11, 1.0, 1e11])
def test_the_unit_of_time_does_not_matter(end):
    ys = path(decay, 1.0, (0, end), 1 / end, method=pj.Euler(), dt=end / 1000)
    assert ys[-1] == approx(0.367695425, abs=1e-9)


def test_the_field_is_never_called_past_the_span():
    ys = path(lambda t, y, _: jnp.sqrt(0.3 - t), 0.0, (0, 0.3), dt=0.03)
    assert ys[-1] == approx(0.109395, abs=1e-6)


def test_time_can_run_backwards():
    assert path(decay, np.exp(-2), (1, 0), 2.0, dt=0.1)[-1] == approx(0.99997742, abs=1e-8)
    problem = pj.Problem(decay, np.exp(-2), (1, 0), 2.0)
    ends = pj.solve(problem, noise=pj.Gaussian(1.0), dt=0.1, key=0, save_at=[0.55, 0]).ys
    np.testing.assert_allclose(ends.mean(0), np.exp([-1.1, 0]), rtol=1e-3)
    assert (ends.std(0) > 0).all()


def test_an_empty_span_gives_the_start():
    ensemble = pj.solve(pj.Problem(decay, 2.0, (0, 0)), dt=0.1, members=3, key=0)
    np.testing.assert_array_equal(ensemble.ys, [[2.0]] * 3)


def test_float32_times_come_from_the_index():
    with jax.enable_x64(False):
        ys = path(lambda t, y, _: jnp.cos(t), np.float32(0), (0, 5.9), dt=1e-4)
    assert (len(ys), ys.dtype) == (59_001, np.float32)
    assert float(ys[-1]) == approx(-0.37388, abs=1e-4)


def test_times_that_float32_cannot_resolve_are_refused():
    with pytest.raises(ValueError, match="precision of float32"):
        times((-1.7e9, 600), mesh=[-1.7e9, -1.7e9 + 60, 600], dtype=np.float32)


@pytest.mark.parametrize(
    "options,message",
    [
        ({"dt": 0}, "positive"),
        ({"dt": -0.1}, "positive"),
        ({"dt": np.nan}, "positive"),
        ({"dt": 1e-12}, "limit is 100,000,000"),
        ({"dt": 0.1, "mesh": [0, 1]}, "either `dt`"),
        ({"mesh": [0, 0.6, 0.4, 1]}, r"mesh\[1\] = 0.6 is followed by 0.4"),
        ({"mesh": [0, np.nan, 1]}, "must be finite"),
        ({"mesh": [0, 0.5]}, "both ends"),
    ],
)
def test_a_bad_mesh_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        times((0, 1), **options)


def test_a_traced_mesh_has_derivatives_and_is_flagged_when_out_of_order():
    def run(middle):
        mesh = jnp.array([0, middle, 1])
        ensemble = pj.solve(
            pj.Problem(decay, 1.0, (0, 1)), method=pj.Euler(), noise=None, mesh=mesh
        )
        return ensemble.ys[0, -1], ensemble.status[0]

    evaluate = jax.jit(jax.value_and_grad(run, has_aux=True))
    (value, _), slope = evaluate(0.3)
    assert (value, slope) == approx((0.7 * 0.3, 0.4))
    (value, status), _ = evaluate(1.2)
    assert np.isnan(value) and status == pj.Status.INVALID_INPUT


class TestDosesAndJumps:
    def test_a_dose(self):
        events = {"doses": [pj.Dose(0.5, 100)]}
        ys = path(decay, 1.0, (0, 3), events=events, dt=0.01, save_at=[0.5, 3])
        np.testing.assert_allclose(ys, [100 + np.exp(-0.5), 8.258287], atol=1e-6)

    def test_doses_at_the_ends_and_at_one_time_all_count(self):
        doses = [pj.Dose(0, 1), pj.Dose(0.25, 10), pj.Dose(0.25, 100), pj.Dose(1, 1000)]
        ys = path(still, 0.0, (0, 1), events={"doses": doses}, dt=0.5)
        np.testing.assert_array_equal(ys, [1, 111, 111, 1111])

    def test_gradients_in_a_doses_time_and_amount_on_and_off_the_mesh(self):
        def end(time, amount):
            events = {"doses": [pj.Dose(time, amount)]}
            return path(decay, 1.0, (0, 3), events=events, dt=0.01, save_at=[3])[0]

        slopes = jax.jit(jax.grad(end, (0, 1)))
        for time in 0.5, 0.5037:
            kept = np.exp(time - 3)
            assert slopes(time, 100.0) == approx((100 * kept, kept), rel=1e-7)

    def test_a_pulse_shorter_than_the_step(self):
        def pulse(t, y, _):
            return jnp.where((t >= 0.51) & (t < 0.52), 100.0, 0.0)

        ys = path(pulse, 0.0, (0, 1), events={"jumps": (0.51, 0.52)}, dt=0.1)
        assert ys[-1] == approx(1, abs=1e-12)

    @pytest.mark.parametrize("is_on", [jnp.greater_equal, jnp.greater])
    def test_each_step_sees_its_own_side_of_a_jump(self, is_on):
        ys = path(lambda t, y, _: 1.0 * is_on(t, 0.5), 0.0, (0, 1), events={"jumps": 0.5}, dt=0.1)
        assert ys[-1] == approx(0.5, abs=1e-12)

    @pytest.mark.thorough
    def test_the_derivative_in_a_jumps_time(self):
        def end(s):
            return path(lambda t, y, s: (t < s) - y, 0.0, (0, 1), s, events={"jumps": [s]}, dt=0.1)[
                -1
            ]

        assert jax.value_and_grad(end)(0.55) == approx((0.269749, 0.637628), abs=2e-6)

    def test_a_dose_outside_the_span_is_refused(self):
        with pytest.raises(ValueError, match="never be given"):
            path(decay, 1.0, (0, 1), events={"doses": [pj.Dose(2.0, 1.0)]}, dt=0.1)
