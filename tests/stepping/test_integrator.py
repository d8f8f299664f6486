"""Solving to a tolerance, against closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from benchmarks.studies import reference_problems
from tests.support import approx, cases, compilations, decay, shared_file, square

METHODS = {
    "DOP853": pj.DOP853(),
    "Rosenbrock": pj.Rosenbrock(),
    "Heun": pj.Heun(),
    "Tsit5": pj.Tsit5(),
    "ImplicitMidpoint": pj.ImplicitMidpoint(),
    "Radau5": pj.Radau5(),
    "FlowMap": pj.FlowMap(lambda f, t, y, h, a: y + h * f(t + h / 2, y + h / 2 * f(t, y, a), a), 2),
}
BOTH = [pj.DOP853(), pj.Rosenbrock()]


def forced(t, y, rate):
    """From y(0) = 1 its solution is sin t + exp(-rate t)."""
    return rate * (jnp.sin(t) - y) + jnp.cos(t)


@pytest.mark.parametrize("name", cases(METHODS, quick=["DOP853", "Rosenbrock", "FlowMap"]))
def test_the_band_holds_the_truth_between_the_steps(name):
    ensemble = pj.solve(
        pj.Problem(forced, 1.0, (0, 20), 2.0), method=METHODS[name], rtol=1e-5, key=0
    )
    ts = np.asarray(ensemble.ts)
    truth, (low, high) = np.sin(ts) + np.exp(-2 * ts), ensemble.quantile([0.025, 0.975])
    assert len(ts) == 401 and abs(ensemble.mean() - truth).max() < 1e-3
    assert np.mean((low <= truth) & (truth <= high)) > 0.9


@pytest.mark.parametrize("method", BOTH)
def test_the_error_follows_the_tolerance_and_new_numbers_do_not_compile(method):
    def error(rtol, end):
        options = {"rtol": rtol, "atol": rtol, "max_step": end, "max_steps": int(1e3 / rtol**0.2)}
        problem = pj.Problem(forced, 1.0, (0, end), 2.0)
        ys = pj.solve(problem, method=method, noise=None, save_at=[end], **options).ys
        return abs(ys[0, 0] - np.sin(end) - np.exp(-2 * end))

    assert 1e-12 < error(1e-4, 9.0) < 1e-3
    with compilations() as compiled:
        assert error(1e-7, 10.0) < 1e-6 and error(1e-10, 11.0) < 1e-9
    assert not compiled


@pytest.mark.thorough
def test_a_path_depends_on_neither_neighbours_nor_save_times():
    rates = np.geomspace(0.1, 1e5, 700)

    def ends(rates, save_at):
        problem = pj.Problem(forced, 1.0, (0, 3), pj.PerMember(rates))
        ensemble = pj.solve(problem, rtol=1e-4, key=3, save_at=save_at)
        return ensemble.ys[:, 0], ensemble.steps, ensemble.stiff

    all_of_them = ends(rates, [3, 0.01, 1.5, 1.5])
    others = ends(np.where(np.arange(700) % 7, 1.0, rates), [3, 1, 2, 0])
    assert 100 < all_of_them[2].sum() < 600
    for one, other in zip(all_of_them, others, strict=True):
        np.testing.assert_array_equal(one[::7], other[::7])


def test_the_method_is_chosen_for_each_member_and_stiffness_may_come_late():
    def field(t, y, strength):
        return forced(t, y, 1 + strength * jax.nn.sigmoid(20 * (t - 8)))

    def solved(strengths):
        problem = pj.Problem(field, 0.0, (0, 10), pj.PerMember(strengths))
        return pj.solve(problem, noise=None, save_at=[10])

    mild, mixed = solved(np.zeros(2)), solved(np.array([0, 1e8]))
    assert mild.provenance.method == "DOP853()" and "DOP853 and Rosenbrock" in repr(mixed)
    assert mixed.stiff.tolist() == [False, True] and mixed.steps.max() < 500
    np.testing.assert_allclose(mixed.ys, np.sin(10), rtol=1e-5)
    traced = jax.jit(solved)(np.array([0, 1e8]))
    np.testing.assert_allclose(traced.ys, mixed.ys, rtol=1e-8)
    assert traced.provenance.method == mixed.provenance.method


@pytest.mark.thorough
def test_a_field_without_a_jacobian_stays_with_the_explicit_method():
    def field(t, y, _):
        return jax.pure_callback(lambda y: -3e3 * y, y, y, vmap_method="broadcast_all")

    ensemble = pj.solve(pj.Problem(field, 1.0, (0, 1)), noise=None, save_at=[1e-3])
    assert ensemble.ys[0, 0] == approx(np.exp(-3), rel=1e-5) and not ensemble.stiff.any()


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.first_case_is_quick
def test_steps_land_on_jumps_and_doses(method, sign):
    def field(t, y, _):
        return sign * (jnp.where((sign * t > 1) & (sign * t < 1.001), 1e3, 0) - y)

    doses = [pj.Dose(sign * t, 2.0) for t in (0, 2, 2, 3)]
    problem = pj.Problem(field, 0.0, (0, sign * 3), jumps=sign * np.array([1, 1.001]), doses=doses)
    ts = np.array([3, 0, 1.0005, 1.999999, 2, 2.5])
    pulse = 1e3 * (1 - np.exp(1 - np.clip(ts, 1, 1.001))) * np.exp(np.minimum(1.001 - ts, 0))
    truth = pulse + sum(2 * np.exp(t - ts) * (ts >= t) for t in (0, 2, 2, 3))
    ensemble = pj.solve(problem, method=method, key=0, members=3, save_at=sign * ts)
    np.testing.assert_allclose(ensemble.ys, np.tile(truth, (3, 1)), rtol=1e-5)


def test_a_fast_transient_after_a_dose_is_resolved():
    problem = pj.Problem(decay, 0.0, (0, 1e3), 1e9, doses=pj.Dose(1.0, 1.0))
    ys = pj.solve(problem, method=pj.Rosenbrock(), noise=None, save_at=[1 + 2.0**-28]).ys
    assert ys[0, 0] == approx(np.exp(-1e9 * 2.0**-28), rel=1e-4)


def test_a_tank_runs_dry_and_stays_so():
    ensemble = pj.solve(pj.Problem(lambda t, y, _: -jnp.sqrt(y), 1.0, (0, 5), positive=True), key=0)
    assert ensemble.ys.min() >= 0 and ensemble.steps.max() < 300
    np.testing.assert_allclose(ensemble.mean(), np.maximum(1 - ensemble.ts / 2, 0) ** 2, atol=1e-6)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.first_case_is_quick
def test_a_complex_tree_in_float32_with_a_tolerance_a_component(method):
    start = {"wave": np.complex64(1), "tiny": np.float32([1e-12])}
    problem = pj.Problem(
        lambda t, y, _: {"wave": 1j * y["wave"], "tiny": -5 * y["tiny"]}, start, (0, 2)
    )
    atol = {"wave": 1e-6, "tiny": 1e-24}
    mean = pj.solve(problem, method=method, atol=atol, key=0, save_at=[2]).mean()
    assert mean["wave"].dtype == np.complex64 and mean["wave"][0] == approx(np.exp(2j), rel=1e-5)
    assert mean["tiny"][0, 0] == approx(1e-12 * np.exp(-10), rel=1e-4)


def test_members_that_fail_get_their_own_status_and_harm_no_other():
    def field(t, y, frequency):
        return square(t, y, 1) + frequency * jnp.cos(frequency * t)

    starts, frequencies = np.array([0.1, 1, 0, np.nan]), np.array([0, 0, 1e4, 0])
    problem = pj.Problem(field, pj.PerMember(starts), (0, 2), pj.PerMember(frequencies))
    with pytest.warns(pj.SolverWarning, match="3 of 4.*Raise `max_steps`.*may blow up"):
        ensemble = pj.solve(problem, method=pj.DOP853(), key=0, max_steps=900, save_at=[0.5, 2])
    expected = pj.Status.OK, pj.Status.STEP_TOO_SMALL, pj.Status.OUT_OF_STEPS, pj.Status.NOT_FINITE
    assert tuple(ensemble.status) == expected and ensemble.steps[2] == 900
    assert ensemble.failed_at[1] == approx(1, rel=1e-4)
    np.testing.assert_allclose(ensemble.ys[:2], [[0.1 / 0.95, 0.125], [2, np.nan]], rtol=1e-5)


@pytest.mark.thorough
def test_a_summary_is_that_of_the_paths_whichever_method_ran():
    problem = pj.Problem(forced, 1.0, (0, 1), pj.PerMember(np.geomspace(1, 1e6, 40)))
    options = {"key": 0, "rtol": 1e-3, "save_at": [0.001, 1], "of": lambda t, y, rate: y * rate}
    ensemble, summary = pj.solve(problem, **options), pj.summarize(problem, **options)
    assert summary.count == 40 and summary.provenance.method == ensemble.provenance.method
    np.testing.assert_allclose([summary.mean(), summary.std()], [ensemble.mean(), ensemble.std()])


def test_printing_says_how_many_digits_are_right():
    ensemble = pj.solve(pj.Problem(forced, 1.0, (0, 20), 2.0), rtol=1e-5, key=0)
    ts = np.asarray(ensemble.ts)
    digits = -np.log10(abs(ensemble.mean() - np.sin(ts) - np.exp(-2 * ts)).max())
    assert 0 <= digits - int(repr(ensemble).split("about ")[1].split()[0]) < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": pj.Gaussian(1.0)}, "Give `dt` or `mesh`"),
        ({"dt": 0.1, "rtol": 1e-3}, "`dt` fixes the steps"),
        ({"rtol": 1e-17}, "cannot resolve"),
        ({"rtol": -1}, "`rtol` must be"),
        ({"atol": [1, 2]}, "`atol`"),
        ({"max_step": 0}, "`max_step` must be positive"),
        ({"max_steps": 0.5}, "`max_steps` must be a whole"),
        ({"save_at": [2]}, "not in the span"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pj.solve(pj.Problem(decay, 1.0, (0, 1), 1.0), key=0, **options)


def test_an_empty_span_and_a_traced_bad_tolerance():
    def solved(end, rtol):
        return pj.solve(
            pj.Problem(decay, 1.0, (0, end), 1.0), method=BOTH[0], rtol=rtol, noise=None
        )

    solved = jax.jit(solved)
    assert (solved(0.0, 1e-6).ys == 1).all()
    assert solved(1.0, np.nan).status == solved(np.inf, 1e-6).status == pj.Status.INVALID_INPUT


@pytest.mark.parametrize("name", reference_problems.CASES)
@pytest.mark.thorough
def test_published_answers_lie_in_the_band(name):
    published = json.loads(shared_file("reference/test_problems.json").read_text())[name]
    _, steps, error, share = reference_problems.measure(name, published)
    assert steps < 2000 and error < 1e-6 and share == 1


def test_components_at_rest_do_not_loosen_the_tolerance_of_another():
    starts = pj.PerMember(np.stack([np.eye(8)[0], np.ones(8)]))
    problem, options = pj.Problem(decay, starts, (0, 9)), {"rtol": 1e-9, "save_at": [9]}
    alone, together = pj.solve(problem, method=pj.Tsit5(), noise=None, **options).steps
    assert alone == together > 20
