"""The controller, the root search and the event logic, as plain functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from probint_jax.model.events import Trigger
from probint_jax.model.tolerance import Tolerance
from probint_jax.stepping.control import AdaptiveSteps, StepProposal, limited_after_jump
from probint_jax.stepping.error_test import StepStats, tangent_tested
from probint_jax.stepping.roots.bracketing import Bracket, Crossing, RootFunctions, first_crossing
from probint_jax.stepping.roots.events import EventLogic
from probint_jax.stepping.scheme import Estimates, Scheme
from probint_jax.switching.enclosure import Enclosure
from tests.support import approx

ONE, NO = np.float64(1), np.False_
STEPS = AdaptiveSteps(100 * ONE, 10 * ONE, np.int32(99), np.int32(0))


@pytest.mark.parametrize(
    ("left", "allowed", "is_retry", "length", "hits"),
    [(50, 2, False, 2, False), (50, 20, False, 10, False), (2.05, 2, False, 2.05, True),
     (2.05, 2, True, 2, False), (10.2, 10, False, 10, False), (1, 2, True, 1, True)],
)  # fmt: skip
def test_a_proposal_keeps_its_bounds_and_leaves_no_sliver(left, allowed, is_retry, length, hits):
    found = STEPS.propose(ONE, left * ONE, allowed * ONE, np.bool_(is_retry))
    assert (found.length, found.hits_breakpoint) == (approx(length), hits)


@pytest.mark.parametrize(
    ("tried", "error_ratio", "last_ideal", "ideal", "allowed"),
    [
        ((1, False, 1, False), 2.0**-4, 1, 1.6, 1.6),
        ((1, False, 1, False), 0.0, 1, 6, 6),
        ((1, False, 1, False), np.inf, 0.1, 0.1, 0.1),
        ((1, False, 1, True), 2.0**-4, 1, 1.6, 1),  # No growth just after a rejection.
        ((1, False, 1, False), 1.0, 1, 0.8, 0.64),  # A fall is expected to go on.
        ((1, True, 5, False), 2.0**-4, 5, 1.6, 5),  # A breakpoint is no evidence.
    ],
)
def test_the_next_length(tried, error_ratio, last_ideal, ideal, allowed):
    proposal = StepProposal(*(jnp.asarray(x if isinstance(x, bool) else x * ONE) for x in tried))
    found = STEPS.adapt(proposal, jnp.asarray(error_ratio), 4, last_ideal * ONE)
    assert found == approx((ideal, allowed), rel=1e-5)


@pytest.mark.parametrize(("error", "is_sound"), [(1e-7, True), (1e-5, False)])
def test_a_tangent_s_error_rejects_a_step_whose_value_passes(error, is_sound):
    scheme = Scheme(None, pj.Tsit5(), None, None, False, Tolerance(1e-6 * ONE, None))
    stats, ends = StepStats(~NO, 0.1 * ONE, np.int32(0), NO, NO), (jnp.ones(1), jnp.ones(1))
    found = tangent_tested(scheme, stats, ends, ends, Estimates([jnp.full(1, error)], None), ~NO)
    assert found.is_sound == is_sound and found.error_ratio == approx(error / 1e-6, rel=0.02)


def test_a_jump_limits_the_next_step():
    assert limited_after_jump(ONE, 1e4 * ONE) == approx(0.01) and limited_after_jump(ONE, ONE) == 1


@pytest.mark.parametrize(
    ("function", "direction", "root"),
    [
        (lambda t: (t - 0.7) ** 2 - 1e-12, 0, 0.7 - 1e-6),
        (lambda t: (t - 0.7) ** 2 - 1e-12, 1, 0.7 + 1e-6),
        (lambda t: (t - 0.7) ** 2 + 1e-12, 0, None),
        (lambda t: 3 - jnp.tan(40 * t), -1, np.arctan(3) / 40),
        (lambda t: 0.5 - jax.scipy.special.i0e(300 * (t - 0.7)), -1, 0.7 - 0.876842 / 300),
    ],
)
def test_the_first_crossing(function, direction, root):
    @jax.jit
    def search(zero, one):
        def values(t):
            return function(t)[None]

        line = Enclosure(lambda t, _: [values(t)], zero, one, [[jnp.zeros(0)] * 2])
        no, first = jnp.zeros(1, bool), values(zero)
        functions = RootFunctions(
            values, line.between, 1, np.array([direction]), no, no, one, one / 1e14
        )
        bracket = first_crossing(functions, first, jnp.sign(first), jnp.array(True)).bracket
        return bracket.high, functions.firing(bracket)[0]

    assert search(0 * ONE, ONE) == (approx(root or 1, rel=1e-8), root is not None)


def anything(t, y, args, then=None):
    return y


def crossed(logic, state, near, far):
    near, far = jnp.array(near), jnp.array(far)
    bracket = Bracket(ONE, ONE, near, far, jnp.sign(near), NO, 0)
    return logic.advanced(state, Crossing(bracket, abs(state.values)), 0 * near, 1e-16 * ONE, NO)


def reviewed(logic, state, after):
    return logic.reviewed(state, state.values + state.levels, jnp.array(after))


def test_events_at_one_time_fire_in_turn_and_set_off_others():
    logic = EventLogic([pj.Event(anything), pj.Event(anything, direction=1), pj.Event(anything)])
    state = reviewed(logic, logic.init(-jnp.ones(3)), [-1.0, -1, -1])
    state, fired = crossed(logic, state, [-1e-16, -1e-16, -1], [1e-16, 1e-16, -1]), []
    while state.must_review:
        fired.append(int(state.firing.argmax()))
        state = reviewed(logic, state, [1e-16, 1e-16, 1.0])
    assert fired == [0, 1, 2] and state.counts.tolist() == [1, 1, 1]


@pytest.mark.parametrize("is_persistent", [True, False])
def test_a_trigger_that_turns_false_before_its_turn_fires_only_if_it_persists(is_persistent):
    logic = EventLogic([Trigger(anything, anything, is_persistent)] * 2)
    state = crossed(logic, logic.init(-jnp.ones(2)), [-1e-16] * 2, [1e-16] * 2)
    assert reviewed(logic, state, [-1.0, -1]).pending.tolist() == [False, is_persistent]


def test_a_condition_on_its_zero_fires_again_only_if_it_is_carried_on_at_a_later_time():
    logic = EventLogic([pj.Event(anything, reset=anything, direction=1)])
    state = reviewed(logic, crossed(logic, logic.init(-jnp.ones(1)), [-1e-16], [1e-16]), [1e-16])
    assert state.values == 0 and not reviewed(logic, state, [1.0]).pending
    assert reviewed(logic, crossed(logic, state, [0.0], [0.0]), [1.0]).pending
