"""The formulas in PEtab's tables, which the `petab` library parses."""

import sympy
from petab.v1.math import sympify_petab

from ..expressions.graph import TIME, Definitions, Expression, Graph
from ..expressions.operations import OPERATIONS

LONGEST_FORMULA = 20_000
# SymPy's names that differ from MathML's by more than their case, or by "a" for "arc".
_NAMES = {
    "add": "plus",
    "mul": "times",
    "pow": "power",
    "equality": "eq",
    "unequality": "neq",
    "lessthan": "leq",
    "greaterthan": "geq",
    "strictlessthan": "lt",
    "strictgreaterthan": "gt",
}


def formula(graph: Graph, text: str, bound: Definitions) -> Expression:
    """The expression for a formula, in which the `bound` names stand for other expressions."""
    if len(text) > LONGEST_FORMULA:
        raise ValueError(f"a formula has over {LONGEST_FORMULA:,} characters.")
    try:
        tree = sympify_petab(text.replace("**", "^"), evaluate=False)
        return _translated(graph, tree, {"time": graph.symbol(TIME), **bound})
    except (ValueError, AssertionError, TypeError, RecursionError) as error:
        cause = "it is too deep" if isinstance(error, RecursionError) else str(error)[-200:]
        raise ValueError(f"cannot read the formula {text[:80]!r}: {cause}") from None


def _translated(graph: Graph, tree: sympy.Basic, bound: Definitions) -> Expression:
    if tree.is_Symbol:
        return bound.get(str(tree), graph.symbol(str(tree)))
    if tree.is_Atom:
        return graph.number(float(bool(tree) if tree.is_Boolean else tree))
    terms = [x for pair in tree.args for x in pair.args] if tree.is_Piecewise else tree.args
    parts, name = [_translated(graph, x, bound) for x in terms], type(tree).__name__.lower()
    if name == "log":
        return graph.apply("ln" if len(parts) == 1 else name, *reversed(parts))
    if name == "pow" and terms[1] == -1:
        return graph.apply("divide", graph.number(1), parts[0])
    if name == "ite":
        return graph.apply("piecewise", parts[1], parts[0], parts[2])
    inverse = "arc" + name.removeprefix("a")
    is_inverse = name.startswith("a") and inverse in OPERATIONS
    return graph.apply(inverse if is_inverse else _NAMES.get(name, name), *parts)
