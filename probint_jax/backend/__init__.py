"""All that knows about a compiler or a device. Each choice made here changes rounding only."""

from .aliases import Count, Flag, HostOrDevice, Real, Scalar, Times, Vector
from .derivatives.primitive import compiled, fold, guarded_step, run_to_end
from .derivatives.sealed import sealed
from .jaxprs.staging import gate_derivatives, only_where
from .loops.open_loop import run_iterations, run_passes
from .loops.recurrences import (
    for_each_direction,
    for_each_stage,
    for_each_update,
    halves_and_whole,
    when_any,
    while_needed,
)
from .loops.tables import Entry, Table, rows_before
from .members import any_member, heartbeat
from .records import STATIC, record
from .vector import eps_of, finite_or_zero, is_finite, row_of, select, weighted_sum, with_row

__all__ = [
    "STATIC",
    "Count",
    "Entry",
    "Flag",
    "HostOrDevice",
    "Real",
    "Scalar",
    "Table",
    "Times",
    "Vector",
    "any_member",
    "compiled",
    "eps_of",
    "finite_or_zero",
    "fold",
    "for_each_direction",
    "for_each_stage",
    "for_each_update",
    "gate_derivatives",
    "guarded_step",
    "halves_and_whole",
    "heartbeat",
    "is_finite",
    "only_where",
    "record",
    "row_of",
    "rows_before",
    "run_iterations",
    "run_passes",
    "run_to_end",
    "sealed",
    "select",
    "weighted_sum",
    "when_any",
    "while_needed",
    "with_row",
]
