"""Runs each member with the explicit or the stiff method, as it proves to need.

A member that proves stiff starts again, so each has the path of one method throughout. Likewise the
host compiles the code for slides only once a member has chattered, and makes more room for the past
only once a member has run out of it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array

from ..algebra.traced_field import NoJacobianError
from ..backend import HostOrDevice
from ..backend.cache.fingerprint import ByFingerprint
from ..methods import Rosenbrock
from ..stepping.control import AdaptiveSteps
from ..stepping.status import Status
from ..switching.survey import Roughness
from .member.health import Health
from .member.job import Job, Members
from .pilot import expects_stiffness, refuted
from .tiles import Rows, Total


class Pass(NamedTuple):
    """The results of running some members, with a total for each thread or program."""

    health: Health
    totals: list[Total]
    rows: Rows


# It runs the wanted members with the job's own method. The others keep the given rows.
Runner: TypeAlias = Callable[[Job, Members, Rows | None], Pass]
_chatters = ByFingerprint[bool]()


def with_fallback(run: Runner, job: Job, members: Members, is_traced: bool) -> Pass:
    while True:
        found, scheme = _with_slides(run, job, members, is_traced), job.scheme
        rows = min(8 * scheme.history_rows, scheme.max_history_rows)
        is_settled = is_traced or rows <= scheme.history_rows
        if is_settled or not found.health.statuses[Status.HISTORY_FULL]:
            return found
        job = job.with_scheme(history_rows=rows)


def _with_slides(run: Runner, job: Job, members: Members, is_traced: bool) -> Pass:
    if (
        not (is_traced or _chatters.get(job.fingerprint, bool))
        and Roughness.MANY_JUMPS in job.scheme.roughness
    ):
        found = _with_stiff_method(run, job.with_scheme(expects_slides=False), members, False)
        if not found.health.statuses[Status.CHATTER]:
            return found
        _chatters.set(job.fingerprint, True)
    return _with_stiff_method(run, job, members, is_traced)


def _with_stiff_method(run: Runner, job: Job, members: Members, is_traced: bool) -> Pass:
    if not (job.scheme.detects_stiffness and job.falls_back):
        return run(job, members, None)
    if is_traced or not expects_stiffness(job, members):
        return _explicit_first(run, job, members, None, is_traced)
    try:
        first = run(_on_trial(job, is_last_resort=False), members, None)
    except NoJacobianError:
        return _explicit_first(run, job, members, None, False)
    unsure = np.array(first.rows.stats.stiff)
    if not unsure.any():
        return _joined([first], ~unsure)
    if unsure.mean() > 0.25:
        refuted(job)
    rest = _explicit_first(run, job, members._replace(wanted=unsure), first.rows, False)
    return _joined([first, rest], np.asarray(rest.rows.stats.stiff) | ~unsure)


def _explicit_first(
    run: Runner, job: Job, members: Members, kept: Rows | None, is_traced: bool
) -> Pass:
    first = run(job, members, kept)
    flags = first.rows.stats.stiff.copy()  # type: ignore[union-attr]
    if not (is_traced or flags.any()):
        return first
    wanted, rows = members._replace(wanted=flags), _with_stiff(first.rows, None)
    try:
        if is_traced:
            return _joined([first, run(_settled(job, method=Rosenbrock()), wanted, rows)], flags)
        return _joined([first, run(_on_trial(job, is_last_resort=True), wanted, first.rows)], flags)
    except NoJacobianError:
        return _joined([first, run(_settled(job), wanted, rows)], flags & False)


def _on_trial(job: Job, is_last_resort: bool) -> Job:
    """The job with the stiff method, which hands back members that may not need it.

    If it `is_last_resort`, it keeps them all. One program serves both.
    """
    assert isinstance(job.controller, AdaptiveSteps)
    controller = job.controller._replace(is_last_resort=np.bool_(is_last_resort))
    return job.with_scheme(method=Rosenbrock())._replace(controller=controller)


def _settled(job: Job, **changes: object) -> Job:
    """The job with a method that keeps its members."""
    assert job.scheme.tolerance is not None
    tolerance = dataclasses.replace(job.scheme.tolerance, detects_stiffness=False)
    return job.with_scheme(tolerance=tolerance, **changes)


def _joined(passes: list[Pass], stiff: HostOrDevice) -> Pass:
    """Combines passes with different methods into one result, with these `stiff` flags.

    Each pass has written its members into the rows of the one before.
    """
    health = functools.reduce(Health.merge, (x.health for x in passes))
    totals = [total for x in passes for total in x.totals]
    switched: Array = stiff.sum(dtype=np.int32)  # type: ignore[assignment]
    return Pass(health._replace(switched=switched), totals, _with_stiff(passes[-1].rows, stiff))


def _with_stiff(rows: Rows, stiff: HostOrDevice | None) -> Rows:
    return rows._replace(stats=rows.stats._replace(stiff=stiff))  # type: ignore[arg-type]
