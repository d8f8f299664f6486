"""Where a member that walks is, and what passes between the two halves of its turn."""

from typing import NamedTuple

import jax.numpy as jnp

from ..backend import Count, Flag, Scalar, Vector
from ..noise import Interpolant, Memory
from .bracketing import Bracket, Flags, Values
from .control import Pace
from .event_tracking import EventReadings, EventState
from .hold import Cut, Hold
from .scales import Scales
from .scheme import Estimates
from .status import Status
from .stiffness import is_surely_stiff


class WalkState(NamedTuple):
    """The state of one member's time loop between two turns.

    Attributes:
        point: The last point of the mesh that it has reached.
        steps, saves: How many it has taken, and made.
        has_pending_step: Whether it has an accepted step whose saves are yet to be made.
        pending_y: The end of that step. None if each turn for its saves gives that again.
        next_dt: The length allowed for the step after that one.
        ideal: The length that would have suited the last accepted step.
        stiffness: How strongly the recent trials suggest that the problem is stiff.
        peaks: On fixed steps, the largest size so far of each component and of its noise.
        passed: On fixed steps, the start of the first one with a switch inside it, or NaN.
        decays: The sum of the stiff method's `Flow.decay`. Infinite if it is the last resort.
        scales: The sizes that set the components' floors, if `atol` does not.
        lost: In float32, what rounding has taken from `y`.
    """

    t: Scalar
    y: Vector
    memory: Memory
    point: Count
    steps: Count
    saves: Count
    pace: Pace
    has_pending_step: Flag
    pending_y: Vector | None
    next_dt: Scalar
    ideal: Scalar
    stiffness: Count
    status: Count
    event_state: EventState | None
    peaks: tuple[Vector, Vector] | None
    passed: Scalar | None = None
    scales: Scales | None = None
    lost: Vector | None = None
    decays: Scalar | None = None
    hold: Hold | None = None
    cut: Cut | None = None

    @property
    def needs_other_method(self) -> Flag:
        """Whether the member should run again with the other method, stiff or explicit.

        That is so if an explicit method has failed as stiffness could explain, or a stiff one has
        not been shown to be needed.
        """
        if self.decays is not None:
            is_sure = (self.status == Status.OK) & is_surely_stiff(self.decays, self.steps)
            return ~is_sure & (self.decays != jnp.inf)
        has_failed = (self.status != Status.OK) & (self.status != Status.CHATTER)
        return has_failed & (self.stiffness > 0)


class Trial(NamedTuple):
    """The result of trying the first `part` of a step, which ends at `y`.

    Attributes:
        path: The dense output up to `y`, if saves are read from it.
        estimates: Those of its error, if there is a tolerance.
        end_values: The values of the events' conditions at `y`.
        curve: An interpolant in which to search, if the method gives no dense output.
    """

    y: Vector
    memory: Memory
    part: Scalar
    path: Interpolant | None
    estimates: Estimates | None
    lost: Vector | None
    end_values: Values | None = None
    curve: Interpolant | None = None


class Finding(NamedTuple):
    """What the search of a trial's path has found.

    Attributes:
        bracket, sizes: The events' part of the search.
        leader: Which of all that is watched sets the time of the cut. None without derivatives.
        slowness: The reciprocal of its slope there.
    """

    cut: Cut
    bracket: Bracket
    sizes: Values
    leader: Flags | None = None
    slowness: Scalar | None = None


class Verdict(NamedTuple):
    """What is decided from a trial.

    Attributes:
        is_saving, is_tested: Whether the turn was for a save, and whether for a whole step.
        error_ratio: Its error, in tolerances.
        fault: The status that its failure would give.
        amplitude: The size of its noise, if that is watched.
        speed: How much a reset has changed the slope, in tolerances for each unit of time.
        aim: If it is positive, the length with which to try again, although the error would do.
        scales: Those after the trial, should it be accepted.
    """

    is_used: Flag
    is_saving: Flag
    is_tested: Flag
    error_ratio: Scalar
    fault: Count
    looks_stiff: Flag
    amplitude: Vector | None
    readings: EventReadings | None = None
    speed: Scalar | None = None
    aim: Scalar | None = None
    finding: Finding | None = None
    decay: Scalar | None = None
    scales: Scales | None = None
