"""PEtab's formulas against SymPy's own values, and formulas at their singular points."""

import jax
import libsbml
import numpy as np
import pytest
from petab.v1.math import sympify_petab

import probint_jax as pj
from probint_jax.formats.expressions.graph import Graph
from probint_jax.formats.petab.formulas import formula
from tests.formats.models import model_file
from tests.support import approx

VALUES = {"a": 1.3, "b": 0.7, "pi": 2.0, "avogadro": 0.4, "e3": 1.5}
FUNCTIONS = "abs cos cot coth csc csch exp ln log log10 log2 sec sech sign sin sinh sqrt tan tanh"
FORMULAS = [
    *(f"{name}(a)" for name in FUNCTIONS.split()),
    *(f"arc{name}(b)" for name in ("cos", "sin", "tan", "cot", "sinh", "tanh", "sech", "csch")),
    *(f"arc{name}(a)" for name in ("sec", "csc", "cosh", "coth")),
    "log(a, 3) + pow(a, b) + min(a, b) * max (a, 2)",
    "a^b^pi",
    "(a^b)^pi",
    "a^(b)^pi",
    "a^-b^pi",
    "a^sqrt(b)^2",
    "-a^2 - -b",
    "2^-a*b",
    "pi * avogadro + 1e3 * e3 + 2.5e-1",
    "piecewise(a, a > b && !(b >= 1), pi, true || false, 3)",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_a_formula_means_what_petab_says(text):
    graph, right = Graph(), sympify_petab(text)
    expression = formula(graph, text, {})
    right = float(right.subs({x: VALUES[x.name] for x in right.free_symbols}))
    assert graph.evaluate(np, [expression], {}, VALUES)[0] == approx(right, rel=1e-13)


def function_of(folder, text, rules=None):
    """The formula, as a function of V and n."""
    rules = {"out": text, **(rules or {})}
    model = pj.read_sbml(
        model_file(folder / "m.xml", None, {"V": 0, "n": 0, **dict.fromkeys(rules, 0)}, rules=rules)
    )
    return lambda x: model.output("out")(0.0, np.zeros(1), {"V": x[0], "n": x[1]})[0]


@pytest.mark.parametrize(
    ("text", "at", "value", "slope"),
    [
        ("0.1 * (V + 40) / (1 - exp(-(V + 40) / 10))", -40, 1, 0.05),
        ("(2.5 - 0.1 * V) / (exp(2.5 - 0.1 * V) - 1)", 25, 1, 0.05),
        ("0.1 * (25 - V) / (exp((25 - V) / 10) - 1)", 25, 1, 0.05),
        ("-1 * (V + 47) / (exp(-0.1 * (47 + V)) + -1)", -47, 10, 0.5),
        ("(1 - exp(-n * V / 4))^-1 * n^2 * V * (3 - exp(-n * V / 4))", 0, 16, 8),
        ("gap / bottom", 3, 2, -0.5),
    ],
)
def test_a_gate_has_its_limit_and_its_slope(tmp_path, text, at, value, slope):
    rate = function_of(tmp_path, text, {"gap": "V - 3", "bottom": "exp(gap / n) - 1"})
    for shift in 0, 1e-13:
        found, slopes = jax.value_and_grad(rate)(np.array([at + shift, 2.0]))
        assert (found, slopes[0]) == approx((value, slope), rel=1e-10)
    written = text.replace("gap / bottom", "(V - 3) / (exp((V - 3) / n) - 1)").replace("^", "**")
    for v in at + np.array([-30, -0.19, 0.05, 0.9, 1.1, 50]):
        right = eval(written, {"V": v, "n": 2.0, "exp": np.exp})
        assert rate(np.array([v, 2.0])) == approx(right, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "slopes"),
    [
        ("piecewise(n * (V - 1)^n, V > 1, V)", [1, 0]),
        ("piecewise(V, V <= 1, n * hidden)", [1, 0]),
        ("piecewise(piecewise(n * ln(V), n > 0, 0), V > 0, n / V, V != 0, n)", [0, 1]),
        ("max(V - 1, 0)^n + sqrt(max(V - n, 0)) + V", [1, 0]),
        ("V^n / (1 + V^n)", [0, 0]),
    ],
)
def test_a_guarded_formula_has_finite_slopes(tmp_path, text, slopes):
    function = function_of(tmp_path, text, {"hidden": "sqrt(V - 1)"})
    for mode in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(mode(function)(np.array([0, 0.5])), slopes)


def composed(path, levels, copies, is_circular=False):
    """Each level holds some `copies` of the next, and the last a decay."""
    document = libsbml.SBMLDocument(libsbml.SBMLNamespaces(3, 2, "comp", 1))
    document.setPackageRequired("comp", True)
    inner = (document.getPlugin("comp").createModelDefinition() for _ in range(levels))
    models = [document.createModel(), *inner]
    for level, model in enumerate(models):
        model.setId(f"m{level}")
        for copy in range(copies if level < levels else is_circular):
            part = model.getPlugin("comp").createSubmodel()
            part.setId(f"s{copy}"), part.setModelRef(f"m{min(level + 1, levels)}")
    y, rule = models[-1].createParameter(), models[-1].createRateRule()
    y.setId("y"), y.setValue(1), y.setConstant(False)
    rule.setVariable("y"), rule.setMath(libsbml.parseL3Formula("-y"))
    libsbml.writeSBMLToFile(document, str(path))
    return path


def test_submodels_are_flattened_unless_they_have_no_end(tmp_path):
    model = pj.read_sbml(composed(tmp_path / "m.xml", 2, 2))
    assert sorted(model.states) == [f"s{i}__s{j}__y" for i in (0, 1) for j in (0, 1)]
    with pytest.raises(ValueError, match="over 200,000 elements"):
        pj.read_sbml(composed(tmp_path / "m.xml", 30, 3))
    with pytest.raises(ValueError, match="contains itself"):
        pj.read_sbml(composed(tmp_path / "m.xml", 1, 1, is_circular=True))
