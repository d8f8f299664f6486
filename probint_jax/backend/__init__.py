"""All that knows about XLA or a device. Each choice made here changes results by rounding only."""

from .aliases import Count, Flag, HostOrDevice, Real, Scalar, Times
from .batching import each_member
from .calls import sealed
from .derivatives import run_to_end
from .fields import apply_to_vector
from .kernel import as_kernel
from .layout import computed_once, row_of
from .loops import (
    for_each_direction,
    for_each_stage,
    for_each_update,
    only_if,
    when_any,
    whole_and_halves,
)
from .open_loop import Entry, run_turns
from .vector import Vector, select, weighted_sum

__all__ = [
    "Count",
    "Entry",
    "Flag",
    "HostOrDevice",
    "Real",
    "Scalar",
    "Times",
    "Vector",
    "apply_to_vector",
    "as_kernel",
    "computed_once",
    "each_member",
    "for_each_direction",
    "for_each_stage",
    "for_each_update",
    "only_if",
    "row_of",
    "run_to_end",
    "run_turns",
    "sealed",
    "select",
    "weighted_sum",
    "when_any",
    "whole_and_halves",
]
