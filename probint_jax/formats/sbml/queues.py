"""SBML's delayed events, as prompt ones that keep a queue in the state.

When its trigger turns true, an event joins its queue, in order of the time at which it is due. It
takes its values along if they are those of that moment. Another event carries out the queue's head.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..expressions.graph import TIME, Expression, Graph

# The firings of one event that may wait at a time.
MAX_WAITING = 8


class SbmlEvent(NamedTuple):
    """An SBML event. Its assignments are to symbols, in those symbols' own units.

    `repeats` and `overflows` are as in `Trigger`.
    """

    test: Expression
    assignments: dict[str, Expression]
    fires_at_start: bool = False
    is_persistent: bool = True
    uses_trigger_values: bool = False
    priority: Expression | None = None
    repeats: bool = False
    overflows: bool = False


def queued(graph: Graph, name: str, event: SbmlEvent, delay: Expression) -> list[SbmlEvent]:
    """The events that stand for a delayed one. The first makes its assignments."""
    apply, number, now = graph.apply, graph.number, graph.symbol(TIME)
    # One that is not persistent is cancelled before it can be set off again.
    slots, count = range(MAX_WAITING if event.is_persistent else 1), f"waiting({name})"
    carried = event.assignments if event.uses_trigger_values else {}
    entering = {"due": apply("plus", now, delay)} | {f"new {k}": x for k, x in carried.items()}

    def cell(column: str, slot: int) -> Expression:
        return graph.symbol(f"{column}({name}, {slot})")

    def is_taken(slot: int) -> Expression:
        return apply("gt", graph.symbol(count), number(slot + 0.5))

    def stays(slot: int) -> Expression:
        return apply("and", is_taken(slot), apply("leq", cell("due", slot), entering["due"]))

    joined, left = (
        {count: apply("plus", graph.symbol(count), number(change))} for change in (1, -1)
    )
    for column, new in entering.items():
        for slot in slots:
            later = [stays(slot - 1), cell(column, slot - 1)] if slot else []
            target = str(graph.nodes[cell(column, slot)].content)
            joined[target] = apply("piecewise", cell(column, slot), stays(slot), new, *later)
            left[target] = cell(column, min(slot + 1, slots[-1]))
    at_once = functools.partial(SbmlEvent, priority=number(np.inf))
    is_due = apply("and", is_taken(0), apply("geq", now, cell("due", 0)))
    made = event.assignments | {k: cell(f"new {k}", 0) for k in carried}
    return [
        SbmlEvent(is_due, made | left, False, False, priority=event.priority, repeats=True),
        at_once(event.test, joined, event.fires_at_start),
        at_once(is_taken(len(slots)), {}, overflows=True)
        if event.is_persistent
        else at_once(apply("not", event.test), {count: number(0)}),
    ]
