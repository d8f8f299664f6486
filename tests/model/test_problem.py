import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import probint_jax as pj
from benchmarks.problems.truth import true_solution
from probint_jax.model.state import Structure
from tests.support import approx, decay, path, still

TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])
FORMS = {
    "list": ([1, 0], lambda t, y, _: [y[1], -y[0]]),
    "tuple": ((1.0, 0.0), lambda t, y, _: (y[1], -y[0])),
    "dict": ({"a": 1.0, "b": 0}, lambda t, y, _: {"a": y["b"], "b": -y["a"]}),
    "array": (np.array([1.0, 0.0]), lambda t, y, _: jnp.array([y[1], -y[0]])),
    "matrix": (np.array([[1.0], [0.0]]), lambda t, y, _: TURN @ y),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_state(form):
    y0, field = FORMS[form]
    ys = pj.solve(pj.Problem(field, y0, (0, 1)), noise=None, dt=0.01, members=2).ys
    ends = np.column_stack([x[:, -1].reshape(2, -1) for x in jax.tree.leaves(ys)])
    np.testing.assert_allclose(ends, [[0.540302, -0.841471]] * 2, atol=1e-6)


ARRAYS = st.builds(
    lambda shape, unit: np.arange(1, math.prod(shape) + 1).reshape(shape) * unit,
    st.lists(st.integers(1, 3), max_size=2),
    st.sampled_from([1, 0.5, 1 + 2j]),
)
STATES = st.recursive(
    ARRAYS, lambda x: st.dictionaries(st.sampled_from("abc"), x, min_size=1), max_leaves=4
)


@given(STATES)
def test_any_state_survives_flattening(state):
    structure = Structure.of(state)
    jax.tree.map(
        np.testing.assert_array_equal, structure.unflatten(structure.flatten(state)), state
    )
    assert len(set(structure.component_names(None))) == structure.size


@settings(max_examples=4)
@given(STATES.filter(lambda state: isinstance(state, dict)))
def test_any_state_is_solved_leaf_by_leaf(state):
    problem = pj.Problem(lambda t, y, _: jax.tree.map(jnp.negative, y), state, (0, 1))
    ys = pj.solve(problem, method=pj.Euler(), noise=None, dt=0.5).ys
    jax.tree.map(lambda y, y0: np.testing.assert_allclose(y[0, -1], y0 / 4), ys, state)


@pytest.mark.parametrize(
    "field,message",
    [
        (lambda t, y, _: y[:1], r"shape \(2,\).*shape \(1,\).*one value for each"),
        (lambda t, y, _: y[0], r"shape \(2,\).*scalar"),
        (lambda t, y, _: {"y": y}, "form of y0"),
        (lambda t, y, _: None, "form of y0"),
        (lambda t, y, _: np.sin(y), "jax.numpy"),
        (lambda t, y, _: y if y[0] > 0 else -y, "jnp.where"),
        (lambda t, y, _: y * math.sin(t), "jax.numpy"),
        (lambda t, y: y, "all 3 arguments"),
        (lambda t, y, _: 1j * y, "Make y0 complex"),
    ],
)
def test_a_faulty_field_is_explained(field, message):
    with pytest.raises((TypeError, ValueError), match=message):
        path(field, [1.0, 0.0], (0, 1), dt=0.1)


def test_integers_are_numbers_like_any_other():
    def field(t, y, args):
        return -args[0] * y + args[1]

    result = jax.value_and_grad(lambda a: path(field, 2, (0, 1), (a, 1), dt=0.01)[-1])(1.0)
    assert result == approx((1.367879, -1), abs=1e-6)
    ensemble = pj.solve(pj.Problem(still, 2, (0, 1)), noise=pj.Gaussian(1, p=1), dt=0.1, key=0)
    assert ensemble.std()[-1] == approx(0.1, rel=0.25)


@pytest.mark.parametrize(
    "rate,args,expected",
    [
        (lambda n: 10**-n, 2, 0.01),
        (lambda n: 1e-40 * n**4, 10**10, 1),
        (lambda n: 1e-12 * n[0] ** 2, np.array([10**6], np.int32), 1),
        (lambda x: jnp.arange(4.0)[x[0]] * 10 ** -x[1], (3, 1), 0.3),
    ],
    ids=["negative power", "overflow", "overflow in an array", "an index beside a number"],
)
def test_integer_arguments_follow_pythons_arithmetic(rate, args, expected):
    end = path(lambda t, y, args: rate(args), 0.0, (0, 1), args, method=pj.Euler(), dt=1)[-1]
    assert end == approx(expected)


@pytest.mark.parametrize(
    "names,expected", [(("well", "ill"), ("ill", "well")), (("I", "S"), ("I", "S"))]
)
def test_names_follow_a_dict_as_written_or_by_its_keys(names, expected):
    problem = pj.Problem(lambda t, y, _: y, {"S": 9.0, "I": 1.0}, (0, 0), names=names)
    ensemble = pj.solve(problem, noise=None, dt=1)
    assert ensemble.names == expected
    assert ensemble.to_xarray().ys.sel(component=expected[0]).item() == 1


def test_complex_states():
    end = path(lambda t, y, _: 1j * y, 1 + 0j, (0, 1), dt=0.01)[-1]
    assert end == approx(0.540302 + 0.841471j, abs=1e-6)
    end = path(lambda t, y, _: -y.conj(), 1 + 1j, (0, 0.1), method=pj.ImplicitEuler(), dt=0.1)[-1]
    assert end == approx(0.909091 + 1.111111j, abs=1e-6)


@pytest.mark.parametrize(
    "options,message",
    [
        ({"y0": np.nan}, "finite initial"),
        ({"y0": "one"}, "must be a number"),
        ({"span": (0, 0.5, 1)}, "pair"),
        ({"span": (0, np.inf)}, "finite"),
        ({"names": ("a", "b")}, "1 entries"),
        ({"y0": -1.0, "positive": True}, "negative"),
        ({"doses": [pj.Dose(0.5, [1.0, 2.0])]}, "form of y0"),
        ({"y0": pj.PerMember([1.0, 2.0]), "args": pj.PerMember([1.0])}, "different lengths"),
    ],
)
def test_a_bad_problem_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        pj.Problem(**{"field": decay, "y0": 1.0, "span": (0, 1), **options})


class TestPositive:
    def test_nothing_is_clipped_unless_asked(self):
        options = {"noise": pj.Gaussian(1, p=1), "dt": 0.1, "members": 20_000, "key": 0}
        plain, kept = (
            pj.solve(pj.Problem(decay, 0.01, (0, 0.1), positive=x), method=pj.Euler(), **options).ys
            for x in (False, True)
        )
        assert np.mean(plain[:, -1] < 0) == approx(0.388, abs=0.01)
        assert kept.min() >= 0

    def test_a_tank_drains_although_a_stage_is_negative(self):
        problem = pj.Problem(lambda t, y, _: -jnp.sqrt(y), 1.0, (0, 3), positive=True)
        ensemble = pj.solve(problem, noise=None, dt=0.03)
        exact = np.maximum(1 - ensemble.ts / 2, 0) ** 2
        np.testing.assert_allclose(ensemble.ys[0], exact, atol=0.03**2)

    def test_the_order_is_kept_from_a_zero_start(self):
        problem = pj.Problem(lambda t, y, _: t - y, 0.0, (0, 1), positive=True)
        result = pj.convergence(
            problem,
            dts=2.0 ** -np.arange(4, 9),
            method=pj.Heun(),
            noise=pj.Gaussian(3.0),
            key=0,
            reference=lambda t: t - 1 + math.exp(-t),
        )
        assert result.rate == approx(2, abs=0.15)


def test_ready_problems_show_their_known_behaviour():
    ready = pj.problems
    spikes = pj.solve(ready.hodgkin_huxley(), noise=None, dt=0.02).ys[0, :, 0]
    # At 10 µA/cm² the squid axon fires about 68 times a second.
    assert np.diff(np.flatnonzero(np.diff(np.sign(spikes)) > 0))[-1] * 0.02 == approx(14.6, abs=0.1)
    orbit = ready.kepler(span=(0, 2 * np.pi))
    np.testing.assert_allclose(true_solution(orbit)([2 * np.pi])[0], orbit.y0, atol=1e-9)
    susceptible = true_solution(ready.sir(span=(0, 400)))([400])[0, 0]
    assert np.log(susceptible / 0.99) == approx(-3 * (1 - susceptible), abs=1e-8)
    prey, predator = true_solution(ready.lotka_volterra())([10])[0]
    assert prey - 3 * np.log(prey) + predator - 1.5 * np.log(predator) == approx(2)
    assert ready.lorenz63().field(0, [72**0.5, 72**0.5, 27], (10, 28, 8 / 3)) == approx(
        0, abs=1e-12
    )
    assert ready.lorenz96().field(0, jnp.arange(5.0), 8)[2] == (3 - 0) * 1 - 2 + 8
    neuron = ready.fitzhugh_nagumo()
    assert neuron.field(0, neuron.y0, neuron.args) == approx(np.array([1, 1 / 3]))


def test_on_a_mesh_a_positive_state_is_reflected():
    problem = pj.Problem(lambda t, y, _: -3 * y, 1.0, (0, 1), positive=True)
    assert pj.solve(problem, method=pj.Euler(), noise=None, dt=0.5).ys.tolist() == [[1, 0.5, 0.25]]
