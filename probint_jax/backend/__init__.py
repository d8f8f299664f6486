"""Compilers, derivatives of loops, and caches. Each choice made here changes rounding only."""

from .aliases import Count, Flag, HostOrDevice, Real, Scalar, Times, Vector
from .derivatives.implicit import tangent_only, with_root_derivatives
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
