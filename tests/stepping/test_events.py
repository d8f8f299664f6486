"""Events that depend on the state, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from tests.support import approx, cases, central_difference, decay

WAYS = {
    "chosen": {},
    "Rosenbrock": {"method": pj.Rosenbrock()},
    "RK4": {"dt": 0.13},
    "ImplicitMidpoint": {"method": pj.ImplicitMidpoint(), "dt": 0.13},
}


def fall(t, y, restitution):
    return [y[1], -10.0]


def height(t, y, args):
    return y[0]


def bounce(t, y, restitution):
    return [y[0], -restitution * y[1]]


def ball(start, restitution, end, **event):
    event = pj.Event(height, reset=bounce, **{"direction": -1, **event})
    return pj.Problem(fall, start, (0, end), restitution, events=event)


def bounce_times(x):
    speed = jnp.sqrt(0.01 + 20 * x[0])
    flights = speed / 5 * x[1] ** jnp.arange(1, 10)
    return jnp.cumsum(jnp.concatenate([(speed[None] - 0.1) / 10, flights]))


def test_the_gradient_of_a_later_bounce():
    def third(x):
        problem = ball([x[0], -0.1], x[1], 5)
        return pj.solve(problem, method=pj.Tsit5(), noise=None, save_at=[5]).event_times[0][0, 2]

    x = np.array([5, 0.8])
    np.testing.assert_allclose(jax.jit(jax.grad(third))(x), jax.jacfwd(bounce_times)(x)[2], 1e-6)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.thorough
def test_ten_bounces_and_their_gradients(way):
    def times(x):
        ensemble = pj.solve(
            ball([x[0], -0.1], x[1], 8, most=10), noise=None, save_at=[8], **WAYS[way]
        )
        return ensemble.event_times[0][0]

    x = np.array([5, 0.8])
    np.testing.assert_allclose(times(x), bounce_times(x), rtol=1e-9)
    for mode in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(
            mode(times)(x), jax.jacfwd(bounce_times)(x), rtol=1e-6, atol=1e-12
        )


@pytest.mark.thorough
def test_second_derivatives_pass_through_events():
    def last(x):
        ensemble = pj.solve(ball([x[0], -0.1], x[1], 4), noise=None, save_at=[4], dt=0.13)
        return ensemble.event_times[0][0, 2]

    x = np.array([5, 0.8])
    np.testing.assert_allclose(
        jax.hessian(last)(x), jax.hessian(lambda x: bounce_times(x)[2])(x), rtol=1e-5
    )


def neuron(x, end=5.0):
    """y' = x0 + y², from -1 to x1 again and again."""
    spike = pj.Event(lambda t, y, x: y - x[1], reset=lambda t, y, x: -1.0, direction=1)
    return pj.Problem(lambda t, y, x: x[0] + y**2, -1.0, (0, end), x, events=spike)


@pytest.mark.thorough
def test_the_gradient_is_that_of_the_noisy_path_on_a_coarse_mesh():
    @jax.jit
    def end(x):
        options = {"method": pj.Euler(), "dt": 0.21, "key": 0, "members": 2, "save_at": [5]}
        return pj.solve(neuron(x), **options).ys.sum()

    x = np.array([1.0, 1.5])
    np.testing.assert_allclose(jax.grad(end)(x), central_difference(end, x), rtol=1e-5)


ORDERS = {
    "Euler": (pj.Euler(), 400), "Heun": (pj.Heun(), 200), "RK4": (pj.RK4(), 100),
    "ImplicitEuler": (pj.ImplicitEuler(), 400), "ImplicitMidpoint": (pj.ImplicitMidpoint(), 200),
    "Tsit5": (pj.Tsit5(), 200), "Radau5": (pj.Radau5(pj.Newton(rtol=1e-14)), 60),
    "Rosenbrock": (pj.Rosenbrock(), 200), "DOP853": (pj.DOP853(), 40),
}  # fmt: skip


@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.thorough
def test_events_keep_the_methods_order(name):
    """Each member has its own threshold, so that events fall all over their steps."""
    (method, steps), thresholds = ORDERS[name], np.linspace(1, 2, 64)
    problem = neuron(pj.PerMember(np.c_[np.ones(64), thresholds]))
    truth = 2 * (np.arctan(thresholds) + np.pi / 4)

    def error(steps):
        ensemble = pj.solve(problem, method=method, dt=5 / steps, key=0, save_at=[5])
        return np.sqrt(np.mean((ensemble.event_times[0][:, 1] - truth) ** 2))

    # For these two, the leading term rules only briefly before rounding takes over.
    halvings = 1 if name in ("Tsit5", "DOP853") else 2
    order = np.log2(error(steps) / error(steps * 2**halvings)) / halvings
    assert order == approx(method.order, abs=0.2)


@pytest.mark.parametrize("restitution", [0.0, 0.5])
@pytest.mark.parametrize("floor", [0.0, 100.0])
@pytest.mark.thorough
def test_a_ball_that_comes_to_rest_is_flagged(restitution, floor):
    event = pj.Event(lambda t, y, _: y[0] - floor, reset=bounce, direction=-1)
    starts = pj.PerMember([[5.0 + floor, 0], [5e3 + floor, 0]])
    with pytest.warns(pj.SolverWarning, match="1 of 2.*without headway"):
        ensemble = pj.solve(pj.Problem(fall, starts, (0, 9), restitution, events=event), key=0)
    assert ensemble.status.tolist() == [pj.Status.CHATTER, pj.Status.OK]
    assert ensemble.failed_at[0] == approx((1 + restitution) / (1 - restitution), rel=1e-4)
    assert np.nanmin(ensemble.ys[:, :, 0]) > floor - 1e-9


@pytest.mark.parametrize("steps", [{}, {"dt": 50.0}])
@pytest.mark.first_case_is_quick
def test_a_start_on_the_floor_and_whole_flights_inside_one_step(steps):
    ensemble = pj.solve(ball([0.0, 1.0], 1.0, 9.9, direction=0, most=3), noise=None, **steps)
    assert ensemble.event_counts[0] == 49
    np.testing.assert_allclose(ensemble.event_times[0], [[0.2, 0.4, 0.6]])


def test_every_firing_is_recorded_unless_a_trace_fixes_the_shape():
    spike = pj.Event(lambda t, v, _: v - 1, reset=lambda t, v, _: 0.0, direction=1)

    def times(current):
        problem = pj.Problem(lambda t, v, i: (i - v) / 10, 0.0, (0, 1000), current, events=spike)
        return pj.solve(problem, noise=None, method=pj.Tsit5(), save_at=[1000]).event_times[0]

    np.testing.assert_allclose(times(1.5)[0], np.arange(1, 92) * 10 * np.log(3), rtol=1e-5)
    assert times(1.001).shape == jax.eval_shape(times, 1.5).shape == (1, 32)


@pytest.mark.filterwarnings("ignore::probint_jax.SolverWarning")
def test_an_event_that_never_fires_leaves_the_guard_against_a_runaway():
    def solved(events):
        problem = pj.Problem(lambda t, y, _: y - y**3, 2.0, (0, 3), events=events)
        return pj.solve(problem, method=pj.Euler(), dt=0.5, key=0)

    plain, watched = solved(()), solved(pj.Event(lambda t, y, _: t + 1))
    assert 5 < plain.ok.sum() < 95
    np.testing.assert_array_equal(watched.failed_at, plain.failed_at)
    np.testing.assert_allclose(watched.ys, plain.ys, rtol=1e-6)


def test_events_in_one_step_fire_in_order_and_a_stop_keeps_the_state():
    def passing(level, **options):
        return pj.Event(lambda t, y, _: y[0] - level, **options)

    events = [
        passing(0.7, stop=True),
        passing(0.5, reset=lambda t, y, _: y.at[1].multiply(2)),
        passing(0.2, reset=lambda t, y, _: y.at[1].add(1)),
        passing(0.5, reset=lambda t, y, _: y.at[1].add(10)),
        passing(0.9),
    ]
    problem = pj.Problem(lambda t, y, _: [1.0, 0.0], [0.0, 1.0], (0, 1), events=events)
    ensemble = pj.solve(problem, noise=None, dt=1.0, save_at=[0.1, 0.5, 1])
    assert ensemble.ok.all() and np.ravel(ensemble.event_counts).tolist() == [1, 1, 1, 1, 0]
    np.testing.assert_allclose(ensemble.ys[0], [[0.1, 1], [0.5, 14], [0.7, 14]])
    assert ensemble.to_xarray().event_times_0.shape == (1, 32)


@pytest.mark.parametrize("direction,expected", [(0, [1, -1]), (1, [1]), (-1, [-1])])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.first_case_is_quick
def test_a_narrow_crossing_there_and_back(direction, expected, sign):
    event = pj.Event(lambda t, y, _: y[0] - 0.9999, direction=direction, most=2)
    problem = pj.Problem(lambda t, y, _: [y[1], -y[0]], [0.0, sign], (0, 3 * sign), events=event)
    ensemble = pj.solve(problem, noise=None, max_step=3, rtol=1e-8)
    truth = sign * (np.pi / 2 - np.array(expected) * np.arccos(0.9999))
    assert ensemble.event_counts[0] == len(expected)
    np.testing.assert_allclose(ensemble.event_times[0][0, : len(expected)], truth, rtol=1e-5)


@pytest.mark.thorough
def test_a_dose_or_a_reset_can_carry_the_state_across():
    overflow = pj.Event(
        lambda t, y, _: y[0] - 2, reset=lambda t, y, _: [1.0, y[1] + y[0]], direction=1
    )
    alarm = pj.Event(lambda t, y, _: y[1] - 5)
    doses = [pj.Dose(t, [3.0, 0]) for t in (0, 1)]
    problem = pj.Problem(decay, [0.0, 0], (0, 2), 0.0, doses=doses, events=[alarm, overflow])
    ensemble = pj.solve(problem, key=0, members=2, save_at=[0, 1])
    np.testing.assert_allclose(ensemble.ys[0], [[1, 3], [1, 7]])
    np.testing.assert_array_equal([x[0, :2] for x in ensemble.event_times], [[1, np.nan], [0, 1]])


@pytest.mark.thorough
def test_a_condition_that_jumps_and_a_reset_that_is_nan_elsewhere():
    def end(rate):
        event = pj.Event(
            lambda t, y, _: jnp.where(t > 1.5, 1.0, -1.0),
            reset=lambda t, y, k: k * jnp.sqrt(y - 1.2),
        )
        problem = pj.Problem(lambda t, y, k: k, 0.0, (0, 2), rate, events=event)
        return pj.solve(problem, dt=0.4, noise=None, save_at=[2]).ys[0, 0]

    def exact(rate):
        return rate * (jnp.sqrt(1.5 * rate - 1.2) + 0.5)

    np.testing.assert_allclose(jax.value_and_grad(end)(1.0), jax.value_and_grad(exact)(1.0))


@pytest.mark.parametrize(
    "noise",
    cases(
        [pj.Gaussian(0.1), pj.Correlated(0.1, None, 0.5), pj.RandomStep(0.1)], [pj.Gaussian(0.1)]
    ),
)
@pytest.mark.thorough
def test_an_event_that_never_fires_changes_no_path(noise):
    options = {"method": pj.Heun(), "noise": noise, "dt": 0.25, "key": 1, "save_at": [0.3, 1, 0.6]}
    plain, watched = (
        pj.solve(pj.Problem(decay, 1.0, (0, 1), 1.0, doses=pj.Dose(0.6, 1.0), events=x), **options)
        for x in ((), pj.Event(lambda t, y, _: y + 9))
    )
    np.testing.assert_allclose(watched.ys, plain.ys, rtol=1e-7)


@pytest.mark.thorough
def test_a_summary_with_events_in_float32():
    problem = ball(np.float32([5, -0.1]), 0.8, 3)
    summary, speed = pj.summarize(problem, key=0, save_at=[3]), np.sqrt(100.01)
    since = 3 - bounce_times(np.array([5, 0.8]))[1]
    assert summary.mean()[0, 0] == approx(0.64 * speed * since - 5 * since**2, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pj.Event(height, direction=2), "1, -1 or 0"),
        (lambda: pj.Event(height, most=0), "`most`"),
        (lambda: pj.Event(lambda t, y, _: y[0] > 0), r"return `y\[0\] - 1`"),
        (lambda: pj.Event(height, reset=lambda t, y, _: 1.0), "`reset.*form of y0"),
    ],
)
def test_a_bad_event_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        pj.solve(pj.Problem(fall, [1.0, 0], (0, 1), events=make()), key=0)
