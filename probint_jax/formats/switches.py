"""Where a model's expressions jump: at times that are known, or where a margin crosses zero."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .equations import Equations
from .graph import TIME, Expression
from .operations import COMPARISONS

# How an expression depends on the time, in rising order of complexity.
_CONSTANT, _LINEAR, _TIMED, _OF_THE_STATE = range(4)


class Switches(NamedTuple):
    """Each is zero at a switch in time. The `linear` ones have one root, which is worked out."""

    linear: list[Expression]
    others: list[Expression]


def switches_in(equations: Equations) -> Switches:
    graph, kinds, found = equations.graph, dict[Expression, int](), Switches([], [])
    in_field = set(graph.needed(equations.rates.values(), equations.rules))
    for expression in graph.needed(equations.dynamics, equations.rules):
        name, parts, content = graph.nodes[expression]
        sources = [kinds[x] for x in graph.sources(expression, equations.rules)]
        own = _LINEAR if content == TIME else _OF_THE_STATE * (content in equations.rates)
        kinds[expression] = _kind(name, sources) if sources else own
        if kinds[expression] != _TIMED:
            continue
        if name in COMPARISONS and (max(sources) == _LINEAR or expression in in_field):
            found[max(sources) != _LINEAR].append(graph.apply("minus", *parts))
        elif name in ("floor", "ceiling", "rem", "quotient") and expression in in_field:
            turns = graph.apply("divide", *parts) if parts[1:] else parts[0]
            found.others.append(
                graph.apply("sin", graph.apply("times", graph.number(math.pi), turns))
            )
    return found


def _kind(operation: str, sources: Sequence[int]) -> int:
    is_scaled = sum(sources) == _LINEAR and (
        operation == "times" or (operation == "divide" and sources[0])
    )
    if max(sources) != _LINEAR or is_scaled or operation in ("plus", "minus", "symbol"):
        return max(sources)
    return _TIMED


def margin_of(equations: Equations, test: Expression) -> Expression:
    """A number that is positive where the test holds, and is continuous if that can be had."""
    graph, margins = equations.graph, dict[Expression, Expression]()
    apply = graph.apply
    for expression in graph.needed([test], equations.rules):
        name, parts, _ = graph.nodes[expression]
        inner = [margins[x] for x in graph.sources(expression, equations.rules)]
        if name in ("gt", "geq", "lt", "leq"):
            margin = apply("minus", *(parts if name[0] == "g" else reversed(parts)))
        elif name in ("eq", "neq"):
            gap = apply("abs", apply("minus", *parts))
            margin = gap if name == "neq" else apply("minus", gap)
        elif inner and name in ("and", "or", "not", "symbol"):
            margin = apply(
                {"and": "min", "or": "max", "not": "minus", "symbol": "plus"}[name], *inner
            )
        elif name == "xor" and inner:
            margin = apply("minus", apply("times", *(apply("minus", x) for x in inner)))
        else:
            margin = apply("piecewise", graph.number(1), expression, graph.number(-1))
        margins[expression] = margin
    return margins[test]
