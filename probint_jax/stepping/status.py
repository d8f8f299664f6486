"""How a member's run ended."""

import enum


class Status(enum.IntEnum):
    """The codes in `Ensemble.status`.

    Attributes:
        OK: The member reached the end of the span.
        NOT_FINITE: Its state became infinite or NaN.
        NO_ROOT: An implicit step had no root that is continuous in the step size.
        INVALID_INPUT: A traced mesh or dose time was one that would otherwise raise an error.
        OUT_OF_STEPS: It took `max_steps` steps without reaching the end.
        STEP_TOO_SMALL: No step met the tolerances, however short.
        CHATTER: Its events fired again and again without headway, as for a ball coming to rest, or
            it went to and fro across a switch in a slide that could not be followed.
        HISTORY_FULL: More steps lay within a delay than there is room for. Under a trace, that
            is 1,024 unless `max_steps` is given.
        NEGATIVE_DELAY: A delay was negative or NaN, or a traced span ran backwards.
        QUEUE_FULL: More than eight firings of an SBML event were waiting for their delay.
    """

    OK = 0
    NOT_FINITE = 1
    NO_ROOT = 2
    INVALID_INPUT = 3
    OUT_OF_STEPS = 4
    STEP_TOO_SMALL = 5
    CHATTER = 6
    HISTORY_FULL = 7
    NEGATIVE_DELAY = 8
    QUEUE_FULL = 9
