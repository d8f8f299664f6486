"""SBML's `delay` function, as constraints that read the past.

Each delayed value is an algebraic state, so that outputs, triggers and assignments can read it.
"""

from collections.abc import Collection
from typing import NamedTuple

from ..expressions.graph import TIME, Definitions, Expression, Graph


class Delayed(NamedTuple):
    """The `value` as it was a `lag` ago."""

    value: Expression
    lag: Expression


def past_of(name: str, index: int) -> str:
    """The symbol for a state as it was at one of the model's lags."""
    return f"past{index}({name})"


def before_start(name: str) -> str:
    """The symbol for a state's history, which is its first value before any events."""
    return f"before({name})"


def states_read(
    graph: Graph,
    delayed: Delayed,
    rules: Definitions,
    starts: Definitions,
    states: Collection[str],
    algebraic: Collection[str],
) -> list[str]:
    """The states whose past a delayed value needs, if their history is a constant."""
    read = [x for x in graph.free_symbols([delayed.value], rules) if x != TIME]
    if any(x in algebraic for x in read):
        raise ValueError(
            "the model has a `delay` of a value that another delay or an algebraic rule sets, "
            "which is not supported. Write it with one delay, or with an assignment rule."
        )
    nodes = (graph.nodes[x] for x in graph.needed([delayed.value], rules))
    if any(str(x.content).startswith("rateOf(") for x in nodes):
        raise ValueError("the model has a `delay` of a `rateOf`, which is not supported.")
    if TIME in graph.free_symbols(map(graph.symbol, read), starts):
        raise ValueError(
            "the model has a `delay` of a value whose initial assignment reads the time, which is "
            "not supported. Use `Problem(history=...)` for such a past."
        )
    return [x for x in read if x in states]


def shifted(
    graph: Graph, delayed: Delayed, rules: Definitions, names: dict[str, str]
) -> Expression:
    """The delayed value, from the symbols with these new `names` and the time a lag ago."""
    changes = {old: graph.symbol(new) for old, new in names.items()}
    changes[TIME] = graph.apply("minus", graph.symbol(TIME), delayed.lag)
    return graph.substituted(delayed.value, rules, changes)
