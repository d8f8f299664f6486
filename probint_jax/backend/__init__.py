"""All that knows about XLA or a device. Each choice made here changes results by rounding only."""

from .aliases import Count, Flag, HostOrDevice, Real, Scalar
from .batching import each_member
from .calls import sealed
from .fields import apply_to_vector
from .kernel import as_kernel
from .layout import computed_once, row_of
from .loops import for_each_direction, for_each_stage, for_each_update, only_if, whole_and_halves
from .vector import Vector, select, weighted_sum

__all__ = [
    "Count",
    "Flag",
    "HostOrDevice",
    "Real",
    "Scalar",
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
    "sealed",
    "select",
    "weighted_sum",
    "whole_and_halves",
]
