"""Infusions, troughs, doses that differ by member, and tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from tests.support import approx, decay

WAYS = {
    "tolerance": {"rtol": 1e-8},
    "mesh": {"dt": 0.1},
    "stiff": {"method": pj.Rosenbrock(), "rtol": 1e-8},
}


def infused(t, start, duration, amount, rate, xp=np):
    running = xp.clip(t - start, 0, duration)
    return (
        amount
        / duration
        / rate
        * -xp.expm1(-rate * running)
        * xp.exp(-rate * xp.maximum(t - start - running, 0))
    )


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.thorough
def test_ten_thousand_patients_with_their_own_regimens(way):
    rng, count = np.random.default_rng(0), 10_000
    rate, lag, duration, amount = rng.uniform([0.1, 0, 0.1, 50], [0.5, 2, 9, 150], (count, 4)).T
    visits = np.where(np.arange(count) % 2, 12.0, np.inf)
    doses = [
        pj.Dose(pj.PerMember(lag), pj.PerMember(amount), duration=pj.PerMember(duration)),
        pj.Dose(pj.PerMember(visits), 30.0, after_save=True),
        pj.Dose(pj.PerMember(18 + lag), 20.0, duration=pj.PerMember(duration)),
        pj.Dose(12, 5.0),
    ]
    ts = np.array([1, 6, 12, 12.01, 24])[:, None]
    truth = infused(ts, lag, duration, amount, rate) + infused(ts, 18 + lag, duration, 20, rate)
    truth += (30 * (ts > visits[None]) + 5 * (ts >= 12)) * np.exp(-rate * (ts - 12))
    problem = pj.Problem(decay, 0.0, (0, 24), pj.PerMember(rate), doses=doses)
    ys = pj.solve(problem, key=0, save_at=ts[:, 0], **WAYS[way]).ys
    np.testing.assert_allclose(ys, truth.T, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.thorough
def test_the_gradient_of_infusions_that_follow_back_to_back(way):
    def solved(x):
        doses = [pj.Dose(x[0] + later, x[2], duration=x[1]) for later in (0, 2, 40)]
        problem = pj.Problem(decay, 0.0, (0, 8), 0.3, doses=doses)
        return pj.solve(problem, noise=None, save_at=[8], **WAYS[way]).ys[0, 0]

    def exact(x):
        return sum(infused(8, x[0] + later, x[1], x[2], 0.3, jnp) for later in (0, 2))

    x = np.array([1.0, 2.0, 5.0])
    np.testing.assert_allclose(jax.grad(solved)(x), jax.grad(exact)(x), rtol=1e-5)


@pytest.mark.parametrize("steps", [{}, {"dt": 0.25}])
def test_troughs_at_both_ends_and_a_short_infusion(steps):
    doses = [pj.Dose(t, 1.0, after_save=True) for t in (0, 0.1 * 3, 1)]
    problem = pj.Problem(decay, 0.0, (0, 1), 0.0, doses=[*doses, pj.Dose(0.5, 8.0, duration=1e-13)])
    ys = pj.solve(problem, noise=None, save_at=[0, 0.3, 0.4, 1], **steps).ys
    np.testing.assert_allclose(ys[0], [0, 1, 2, 10])


def test_jumps_that_differ_by_member():
    starts = np.array([0.3, 0.77, 5])

    def field(t, y, start):
        return jnp.where((t > start) & (t < start + 1e-3), 1e3, 0)

    jumps = pj.PerMember(np.c_[starts, starts + 1e-3])
    problem = pj.Problem(field, 0.0, (0, 1), pj.PerMember(starts), jumps=jumps)
    np.testing.assert_allclose(pj.solve(problem, noise=None, dt=0.5).ys[:, -1], [1, 1, 0])


def rainfall():
    return pj.Forcing(np.arange(366), 40.0 * (np.arange(366) == 326))


@pytest.mark.parametrize("way", ["args", "closure", "adapt_mesh"])
@pytest.mark.thorough
def test_no_step_skips_an_entry_of_a_table(way):
    table = rainfall()
    problem = pj.Problem(lambda t, y, rain: rain(t) - 0.01 * y, 0.0, (0, 365), table)
    if way == "closure":
        problem = pj.Problem(lambda t, y, _: table(t) - 0.01 * y, 0.0, (0, 365))
    steps = {"mesh": pj.adapt_mesh(problem)} if way == "adapt_mesh" else {}
    assert pj.solve(problem, key=0, save_at=[365], **steps).mean()[0] == approx(27.08, abs=5e-3)


@pytest.mark.parametrize(
    "ts", [np.linspace(1, 2, 11), np.geomspace(1, 2, 11)], ids=["even", "uneven"]
)
def test_a_table_gives_what_numpy_gives(ts):
    values, at = np.random.default_rng(0).normal(size=11), np.r_[ts, np.linspace(0, 3, 50)]
    np.testing.assert_allclose(pj.Forcing(ts, values)(at), np.interp(at, ts, values))
    before = np.maximum(np.searchsorted(ts, at, "right") - 1, 0)
    np.testing.assert_array_equal(pj.Forcing(ts, values, "step")(at), values[before])


@pytest.mark.thorough
def test_each_members_own_steps_in_a_table_have_gradients():
    def total(values):
        table = pj.Forcing([0, 1, 3], pj.PerMember(values), kind="step")
        problem = pj.Problem(lambda t, y, table: table(t), 0.0, (0, 3.5), table)
        return pj.solve(problem, method=pj.Heun(), noise=None, save_at=[3.5]).ys.sum()

    np.testing.assert_allclose(jax.grad(total)(np.ones((2, 3))), [[1, 2, 0.5]] * 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pj.Forcing([0, 0], [1, 2]), "must rise"),
        (lambda: pj.Forcing([0, 1], [1, np.nan]), "NaN"),
        (lambda: pj.Forcing([0, 1], [1, 2, 3]), "one value a knot"),
        (lambda: pj.Dose(0, 1, duration=-1), "at least 0"),
        (lambda: pj.Dose(pj.PerMember([0, np.nan]), 1), "member 1.*`math.inf`"),
        (
            lambda: pj.Problem(
                decay, 1.0, (0, 1), pj.PerMember([1.0]), doses=pj.Dose(pj.PerMember([0, 1]), 1)
            ),
            "lengths",
        ),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
