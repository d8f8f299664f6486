"""The search: its steps, its coordinates and its matrix, and how it ends."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize

import probint_jax as pj
from probint_jax.engine import workers
from probint_jax.inference import calibration
from probint_jax.inference.likelihoods.choices import model_of
from probint_jax.inference.model.endpoint import Endpoint
from probint_jax.inference.optimiser import multistart, runs, search, trust_region
from probint_jax.inference.optimiser.box import Box
from probint_jax.inference.optimiser.objectives import Objective
from probint_jax.inference.target.batching import for_each_point
from probint_jax.inference.target.density import Density
from probint_jax.inference.target.evaluation import Evaluation
from probint_jax.simulate import Steps
from tests.support import approx, central_difference, decay

TS = np.array([0.5, 1, 2, 3])
PRIORS = {"rate": dist.LogUniform(1e-3, 1e2), "start": dist.Uniform(0, 1.5)}


def decaying(priors=PRIORS):
    """Its start is 2, which the bounds rule out."""
    return pj.InverseProblem(
        lambda p: pj.Problem(decay, p["start"], (0, 3), p["rate"]),
        priors,
        lambda y, p: dist.Normal(y, 0.1),
        pj.Observations(TS, 2 * np.exp(-0.7 * TS)),
    )


def rosenbrock(z, steepness=10):
    """The residuals of Rosenbrock's valley, and their slopes."""
    slopes = np.array([[-2 * steepness * z[0], steepness], [-1, 0]])
    return np.array([steepness * (z[1] - z[0] ** 2), 1 - z[0]]), slopes


def descended(squares, start, low, high):
    """The run of a trust region that has ended by itself."""
    objective = Squares(squares, low, high)
    run = runs.LocalSearch(start).descending(objective)
    while run.trial is not None:
        run.take(*objective.at([run.trial]))
        assert run.evaluations < 2000
    return run


@dataclasses.dataclass
class Squares(Objective):
    """Half the sum of squares of the residuals that `squares` gives with their slopes."""

    squares: object
    low: np.ndarray
    high: np.ndarray
    width, stage = 1, 16

    def at(self, zs):
        pairs = zip(zs, map(self.squares, zs), strict=True)
        return [Evaluation(z, r @ r / 2, 0, r @ s, s.T @ s, 1e5) for z, (r, s) in pairs]

    def descent(self, start, enough=0):
        return trust_region.descent(start, self.low, self.high)


@pytest.mark.parametrize("high", [(2.0, 2.0), (0.5, 2.0), (np.inf, 0.3)])
def test_the_trust_region_ends_where_scipys_does(high):
    start, bounds = np.array([-0.2, 0.2]), (np.array([-2.0, -np.inf]), np.array(high))
    run = descended(rosenbrock, start, *bounds)
    right = optimize.least_squares(lambda z: rosenbrock(z)[0], start, bounds=bounds).x
    np.testing.assert_allclose(run.z, right, atol=1e-4)
    assert run.evaluations <= 100


def test_a_narrow_curved_valley_takes_far_fewer_steps_than_scipys():
    narrow = functools.partial(rosenbrock, steepness=1000)
    start, bounds = np.array([-1.2, 1.44]), (np.full(2, -3.0), np.full(2, 3.0))
    run = descended(narrow, start, *bounds)
    peer = optimize.least_squares(
        lambda z: narrow(z)[0], start, lambda z: narrow(z)[1], bounds, max_nfev=2000
    )
    np.testing.assert_allclose([run.z, peer.x], 1, atol=1e-3)
    assert run.evaluations < peer.nfev / 4


class TestHops:
    """Each of six entries has five valleys, and the lowest is at 0.

    Rounding decides where a descent ends, so the search has the default number of starts, with
    which its success does not hang on the seed or the processor.
    """

    @staticmethod
    def ripples(z):
        slopes = np.r_[np.diag(6 * np.pi * np.cos(np.pi * z)), 2 * np.eye(len(z))]
        return np.r_[6 * np.sin(np.pi * z), 2 * z], slopes

    def searched(self):
        objective = Squares(self.ripples, np.full(6, -2.4), np.full(6, 2.4))
        random = np.random.default_rng(0)
        draw = functools.partial(random.uniform, -2.4, 2.4, 6)
        with runs.Pacer(np.inf, False) as pacer:
            starts = [
                runs.LocalSearch(draw()).descending(objective) for _ in range(pj.MAP().starts)
            ]
            return starts[:], multistart.Multistart(objective, pacer, draw, random).search(starts)

    def test_they_reach_what_no_start_does_on_any_number_of_cores(self, monkeypatch):
        found = []
        for cores in 1, 3:
            monkeypatch.setattr(workers, "thread_count", lambda _, cores=cores: cores)
            starts, ends = self.searched()
            found.append([x.z for x in ends])
        assert min(x.value for x in starts) > 1 and ends[0].value < 1e-6
        np.testing.assert_array_equal(*found)

    def test_none_starts_once_the_budget_is_spent(self, monkeypatch):
        monkeypatch.setattr(multistart, "WORK_A_START", 1e5)
        starts, ends = self.searched()
        assert set(ends) == set(starts)


def test_a_box_has_decades_for_a_logarithmic_prior_and_leaves_other_priors_alone():
    priors = PRIORS | {"other": dist.Beta(0.5, 0.5)}
    density = Density.of(model_of(decaying(priors), None, None, Steps(dt=1.0), "auto"), priors)
    box = Box.of(density, np.dtype(float))
    x = density.packed({"rate": 10, "start": 0.75, "other": 0.2})
    z = box.z(x)
    np.testing.assert_allclose([z, box.x(z)], [[4, 2, x[2]], x], atol=1e-9)
    slopes, bends = box.stretch(z)
    np.testing.assert_allclose(np.diag(slopes), central_difference(box.z, x), atol=1e-7)
    expected = central_difference(lambda x: np.log(box.stretch(box.z(x))[0]).sum(), x)
    np.testing.assert_allclose(bends, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "information"),
    [
        (lambda a, b: dist.Normal(a, b), [1 / 9, 2 / 9]),
        (lambda a, b: dist.LogNormal(a, b), [1 / 9, 2 / 9]),
        (lambda a, b: dist.Poisson(a), [1 / 2, 0]),
    ],
)
def test_the_matrix_is_fishers_and_a_gap_adds_nothing(family, information):
    def statistics(x):
        measurement = Endpoint.of(family(jnp.full(2, x[0]), x[1]), (2, 1))
        values, weights = measurement.statistics(jnp.array([[4.0], [np.nan]]))
        return values.ravel(), weights.ravel()

    slopes, weights = jax.jacfwd(statistics, has_aux=True)(jnp.array([2.0, 3.0]))
    np.testing.assert_allclose(slopes.T @ (weights[:, None] * slopes), np.diag(information))


def square(density, x):
    return x**2, x.sum()


def test_points_that_share_a_call_keep_their_order_whatever_their_number():
    density = Density.of(model_of(decaying(), None, None, Steps(dt=1.0), "auto"), PRIORS)
    squares = for_each_point(square, density, np.zeros(2), width=2, depth=3, is_light=True)
    for count in 1, 3, 6, 7, 17:
        xs = np.arange(1.0, 2 * count + 1).reshape(count, 2)
        np.testing.assert_equal(squares(xs), (xs**2, xs.sum(1)))


class TestAFit:
    """All of these share one program."""

    def fitted(self, **options):
        return pj.calibrate(decaying(), inference=pj.MAP(8), key=0, **options)

    def test_it_ends_on_a_bound_without_the_stiff_method(self, monkeypatch, capsys):
        monkeypatch.delattr(pj.Rosenbrock, "step")
        best = self.fitted(progress=True)
        gaps = lambda rate: 1.5 * np.exp(-rate * TS) - 2 * np.exp(-0.7 * TS)  # noqa: E731
        assert best.mode["start"] == approx(1.5, abs=1e-6)
        assert best.mode["rate"] == approx(optimize.least_squares(gaps, 1).x[0], rel=1e-4)
        assert best.starts_at_best == 8 and "8 of 8 starts" in repr(best)
        assert f"best log-likelihood {best.log_likelihood:.2f}" in capsys.readouterr().err

    def test_a_time_limit_gives_the_best_so_far(self):
        with pytest.warns(pj.SolverWarning, match=r"ran out of time.*`time_limit`"):
            assert np.isfinite(self.fitted(time_limit=1e-9).log_likelihood)
        with pytest.raises(ValueError, match=r"time_limit.*positive"):
            self.fitted(time_limit=0)

    def test_ctrl_c_gives_the_best_so_far_and_no_sampling(self, monkeypatch):
        side_by_side, presses = runs.Pacer._side_by_side, iter([True])

        def interrupted(pacer, objective, own, evaluations):
            side_by_side(pacer, objective, own, min(evaluations, 2))
            if evaluations > 1 and next(presses, False):
                raise KeyboardInterrupt

        monkeypatch.setattr(runs.Pacer, "_side_by_side", interrupted)
        with pytest.warns(pj.SolverWarning, match="was interrupted"):
            best = pj.calibrate(decaying(), inference=pj.Laplace(starts=8), key=0)
        assert best.inference == pj.MAP(8) and np.isfinite(best.log_likelihood)


@pytest.mark.thorough
def test_a_model_that_turns_stiff_later_gets_the_stiff_method(monkeypatch):
    def field(t, y, level):
        return 1e6 * t**2 * (level * jnp.cos(t) - y)

    tried, fit = [], calibration._fit
    monkeypatch.setattr(calibration, "_fit", lambda *x: tried.append(1) or fit(*x))
    inverse = dataclasses.replace(
        decaying(),
        problem=lambda p: pj.Problem(field, 0.0, (0, 3), p["level"]),
        priors={"level": dist.Uniform(0, 5)},
        data=pj.Observations(TS, 2 * np.cos(TS)),
    )
    best = pj.calibrate(inverse, inference=pj.MAP(4), key=0)
    assert len(tried) == 2 and best.mode["level"] == approx(2, rel=1e-4)


@pytest.mark.thorough
def test_the_limit_on_steps_does_not_hide_the_best_fit(monkeypatch):
    """Only the fastest of the prior's rotations need more steps than the limit."""
    monkeypatch.setattr(search, "STEP_LIMITS", (60, 2**30))
    limits, first_runs = [], search._first_runs

    def noting(*arguments):
        found = first_runs(*arguments)
        limits.append(found[0].accuracy.max_steps)
        return found

    monkeypatch.setattr(search, "_first_runs", noting)
    ts = np.array([0.01, 0.02, 0.04])
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(lambda t, y, w: [w * y[1], -w * y[0]], [0.0, 1.0], (0, 3), p["w"]),
        {"w": dist.LogUniform(0.1, 70)},
        lambda y, p: dist.Normal(y[:, 0], 0.1),
        pj.Observations(ts, np.sin(60 * ts)),
    )
    best = pj.calibrate(inverse, method=pj.DOP853(), noise=None, inference=pj.MAP(4), key=0)
    assert limits == [2**30] and best.mode["w"] == approx(60, rel=1e-4)


@pytest.mark.thorough
def test_a_fit_to_the_solvers_error_is_noticed():
    """The data are the rough solution itself, of a state that is far below `atol`."""

    def problem(p):
        return pj.Problem(decay, 1e-12, (0, 3), p["rate"])

    options = {"method": pj.Heun(), "noise": None, "atol": 1e-13, "max_step": 1.0}
    rough = pj.solve(problem({"rate": 2.0}), save_at=TS, **options).ys[0]
    data = pj.Observations(TS, 1e12 * np.asarray(rough))
    inverse = pj.InverseProblem(
        problem, {"rate": dist.Uniform(1, 3)}, lambda y, p: dist.Normal(1e12 * y, 1e-4), data
    )
    with pytest.warns(pj.SolverWarning, match="the solver's error adds"):
        best = pj.calibrate(inverse, inference=pj.MAP(4), key=0, **options)
    right = optimize.least_squares(lambda k: np.exp(-k * TS) - data.values[:, 0], 2).x[0]
    assert best.mode["rate"] == approx(right, rel=1e-3) and abs(right - 2) > 0.01
    with pytest.warns(pj.SolverWarning):
        drawn = pj.calibrate(inverse, inference=pj.NUTS(4, 1, 0, starts=4), key=0, **options)
    assert drawn.samples["rate"].shape == (1, 4)


@pytest.mark.thorough
def test_a_stiff_fit_whose_best_path_is_at_rest_has_the_exact_width():
    """Only the derivative moves there, and the search's steps do not answer to its error."""
    ts, sd = np.array([0.002, 0.005, 0.01]), 0.01
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(lambda t, y, _: 300 * (1 - y), p["start"], (0, 100)),
        {"start": dist.Uniform(0, 2)},
        lambda y, p: dist.Normal(y, sd),
        pj.Observations(ts, np.ones(3)),
    )
    fit = pj.calibrate(inverse, method=pj.Rosenbrock(), inference=pj.Laplace(), key=0)
    width = sd / np.linalg.norm(np.exp(-300 * ts))
    assert fit.samples["start"].std() == approx(width, rel=0.04)
    assert fit.profile().intervals["start"] == approx(
        1 + 1.96 * width * np.array([-1, 1]), abs=1e-4
    )


@pytest.mark.thorough
def test_a_fit_from_a_steady_state_finds_the_true_rates():
    def field(t, y, rates):
        return rates[0] - rates[1] * y

    def problem(p):
        rest = pj.steady_state(pj.Problem(field, 0.0, (0, 3), (p["supply"], p["rate"])))
        return pj.Problem(field, rest, (0, 3), (0.0, p["rate"]))

    priors = dict.fromkeys(["supply", "rate"], PRIORS["rate"])
    inverse = dataclasses.replace(decaying(), problem=problem, priors=priors)
    mode = pj.calibrate(inverse, inference=pj.MAP(8), noise=None, key=0).mode
    assert (mode["supply"], mode["rate"]) == approx((1.4, 0.7), rel=1e-4)
