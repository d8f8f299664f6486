"""A large model as arrays: the same numbers as term by term, from a program that does not grow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from probint_jax.backend.jaxprs.staging import equations_in
from probint_jax.formats.expressions.arrays import ArrayProgram
from probint_jax.formats.expressions.graph import TIME, Graph
from probint_jax.formats.sbml import network
from tests.support import shared_file

STATES, CONSTANTS = [f"y{i}" for i in range(6)], ["a", "b"]
ARITIES = {"plus": [0, 2, 3, 9], "times": [0, 2, 3], "minus": [1, 2], "divide": [2], "sin": [1],
           "lt": [2], "piecewise": [3], "max": [2], "or": [0, 2], "abs": [1]}  # fmt: skip


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.first_case_is_quick
def test_random_expressions_have_the_values_that_they_have_one_by_one(seed):
    graph, random, rules = Graph(), np.random.default_rng(seed), {}
    made = [*map(graph.symbol, [*STATES, *CONSTANTS, TIME]), *map(graph.number, [2, -0.5, 3])]
    for number in range(150):
        operation = random.choice(list(ARITIES))
        parts = random.choice(made, random.choice(ARITIES[operation])).tolist()
        rules[f"rule{number}"] = found = graph.apply(str(operation), *parts)
        made += [found, graph.symbol(f"rule{number}"), graph.apply("power", found, made[9])]
    values = dict(zip([*STATES, *CONSTANTS, TIME], random.uniform(1, 2, 9), strict=True))
    program = ArrayProgram(graph, made, rules, STATES, CONSTANTS)
    inputs = [*values.values()][:-1] + graph.evaluate(np, program.signals, rules, values)
    expected = np.array(graph.evaluate(np, made, rules, values), float)
    np.testing.assert_allclose(jax.jit(program)(jnp.array(inputs, float)), expected, 1e-7, 1e-9)


def test_the_program_does_not_grow_with_the_reactions():
    def operations(count):
        graph, names = Graph(), [f"y{i}" for i in range(count)]
        y, k = list(map(graph.symbol, names)), graph.symbol("k")
        speeds = [graph.apply("times", k, y[i], y[i - 1]) for i in range(count)]
        rates = [
            graph.apply("plus", speeds[i - 1], graph.apply("minus", speeds[i]))
            for i in range(count)
        ]
        program = ArrayProgram(graph, rates, {}, names, ["k"])
        return len(list(equations_in(jax.make_jaxpr(program)(np.ones(count + 1)).jaxpr)))

    assert operations(1000) == operations(10) < 50


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "right"), [("Fujita", 53.0838), ("Weber", -296.2018)])
def test_published_models_have_their_values_and_slopes_as_arrays(name, right, monkeypatch):
    """One has a step in time, and the other a pre-equilibration."""
    monkeypatch.setattr(network, "MAX_SCALARS", 0)
    inverse = pj.read_petab(next(shared_file("reference/petab/benchmarks").glob(f"{name}*/*.yaml")))
    likelihood = pj.log_likelihood(inverse, noise=None, rtol=1e-8, atol=1e-12)
    both = jax.jit(
        jax.value_and_grad(lambda x: likelihood({k: v * x for k, v in inverse.nominal.items()}))
    )
    assert abs(both(1.0)[0] - right) < 1e-3
    np.testing.assert_allclose(both(1.01)[1], (both(1.0101)[0] - both(1.0099)[0]) / 2e-4, 1e-3)
