"""Models with switches, as users write them. Each has a step for SciPy that skips none of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.integrate import solve_ivp

import probint_jax as pj

_MEALS = pj.Forcing([0, 7, 7.5, 12, 12.75, 19, 20], [0, 8, 0, 6, 0, 5, 0], kind="step")
_SYNAPSES = np.array([[0, -1.5, -0.75], [-0.75, 0, -1.5], [-1.5, -0.75, 0]])
_CATCH = (0.5, 0.1, 0.1, 0.4, 0.3, 0.0, 0.0)


def _infusion(t, y, _):
    central, tissue = y
    exchange = 0.4 * central - 0.2 * tissue
    return [jnp.where(t % 24 < 1, 10, 0) - 2 * central / (1 + central) - exchange, exchange]


def _school_terms(t, y, _):
    susceptible, infected = y
    cases = jnp.where(t % 91 < 77, 0.3, 0.15) * susceptible * infected
    return [0.01 * (1 - susceptible - infected) - cases, cases - 0.1 * infected]


def _paced_cell(t, y, _):
    v, w = y
    stimulus = jnp.where(t - 40 * jnp.floor(t / 40) < 0.5, 3, 0)
    return [v - v**3 / 3 - w + stimulus, 0.08 * (v + 0.7 - 0.8 * w)]


def _meals(t, y, _):
    glucose, insulin = y
    return [_MEALS(t % 24) + 1 - 0.2 * glucose * (1 + insulin), 0.1 * glucose - 0.5 * insulin]


def _relay(t, y, _):
    return [y[1], -0.1 * y[1] - jnp.sin(y[0]) - 0.5 * jnp.sign(y[0]) + 0.3 * jnp.cos(t)]


def _gene_ring(t, y, _):
    return jnp.where(jnp.roll(y, 1) < 0.5, 1, 0) - y * (1 + 0.2 * y)


def _flash(t, y, _):
    light = 100 * jnp.exp(-(((t % 10 - 3) / 0.02) ** 2))
    return [light * (1 - y[0]) - y[0] * y[1], y[0] - 0.3 * y[1]]


def _stiff_pulses(t, y, _):
    binding = 1e4 * (y[0] ** 2 - y[1])
    return [jnp.where(t % 10 < 0.5, 4, 0) - 0.3 * y[0] - binding, binding]


def _weekly_catch(t, y, _):
    prey, predators = y
    catch = jnp.array(_CATCH)[jnp.floor(t).astype(int) % 7]
    return [prey * (1 - 0.1 * prey - predators - catch), predators * (0.5 * prey - 0.6)]


def _impacts(t, y, _):
    wall = lax.cond(y[0] > 0.5, lambda: 400 * (y[0] - 0.5) + 2 * y[1], lambda: 0.0)
    return [y[1], jnp.cos(0.8 * t) - y[0] - 0.2 * y[1] - wall]


def _tanks(t, y, _):
    rain = jnp.array([1.5, 0.1, 2.5, 0.3])[jnp.searchsorted(jnp.array([3.0, 9, 11]), t)]
    spill = 2 * jnp.maximum(y[0] - 2, 0) + 0.3 * jnp.sqrt(y[0])
    return [rain - spill, spill - jnp.minimum(0.5 * y[1], 0.9)]


def _gears(t, y, _):
    gear = jnp.floor(y[1] / 4) + 1
    return [y[1], 3 / gear - 0.001 * y[1] ** 2]


def _saturation(t, y, _):
    return [y[1], jnp.clip(-4 * y[0] - 0.5 * y[1], -1, 1)]


def _rough_patch(t, y, _):
    return [y[1], -jnp.sin(y[0]) - 2 * y[1] * jnp.maximum(0, 1 - abs(y[0] - 0.5) / 0.02)]


def _thin_wall(t, y, _):
    return [y[1], -0.1 * y[0] + 2000 * (y[0] - 1) * jnp.exp(-(((y[0] - 1) / 0.05) ** 2))]


def _threshold_neurons(t, y, _):
    return jax.nn.relu(_SYNAPSES @ y + 1) - y


def _chua(t, y, _):
    diode = -5 / 7 * y[0] - 3 / 14 * (abs(y[0] + 1) - abs(y[0] - 1))
    return [15.6 * (y[1] - y[0] - diode), y[0] - y[1] + y[2], -28 * y[1]]


def _limiting_nutrient(t, y, _):
    growth = y[0] * jnp.minimum(y[1] / (0.5 + y[1]), y[2] / (0.2 + y[2]))
    return [
        growth - 0.3 * y[0],
        0.3 * (1.2 + jnp.sin(t) - y[1]) - growth,
        0.3 * (1 - y[2]) - growth,
    ]


def _resonance(t, y, _):
    return [
        1 + 0.3 * jnp.sin(y[0]),
        30 / (1 + ((y[0] - 7) / 0.003) ** 2) - 0.2 * y[1] + jnp.cos(y[0]),
    ]


def _true_gears(end):
    """In each gear the speed is a tanh, and the distance its integral."""
    distance, speed, drag = 0, 1, 0.001
    for gear in range(1, 9):
        top = np.sqrt(3 / gear / drag)
        first = np.arctanh(speed / top)
        last = min(np.arctanh(4 * gear / top), first + drag * top * end)
        distance += np.log(np.cosh(last) / np.cosh(first)) / drag
        speed, end = top * np.tanh(last), end - (last - first) / (drag * top)
        if end < 1e-9:
            return distance, speed
    raise ValueError("The time is past the last gear.")


def _true_gene_ring(ts):
    """SciPy's solution, started anew at each switch, which it locates as an event."""
    t, y, ys = 0, np.array([0.9, 0.2, 0.1]), np.empty((len(ts), 3))
    is_low, events = y < 0.5, [lambda t, y, _, i=i: y[i] - 0.5 for i in range(3)]
    options = {"rtol": 1e-13, "atol": 1e-16, "max_step": 0.02, "dense_output": True}
    while t < 20:
        for event, rises in zip(events, is_low, strict=True):
            event.terminal, event.direction = True, 1 if rises else -1
        part = solve_ivp(
            lambda t, y, made: made - y * (1 + 0.2 * y),
            *((t, 20), y, "DOP853"),
            events=events,
            args=[np.roll(is_low, 1)],
            **options,
        )
        ys[ts >= t] = part.sol(ts[ts >= t]).T
        t, y, is_low = part.t[-1], part.y[:, -1], is_low ^ [len(x) > 0 for x in part.t_events]
    return ys


# On these two, a solver that steps across the switches is too rough to judge ours by.
EXACT = {"gears": lambda ts: np.array([*map(_true_gears, ts)]), "ring of genes": _true_gene_ring}
SWITCHED = {
    "daily infusion": (pj.Problem(_infusion, [0.0, 0], (0, 240)), 0.25),
    "school terms": (pj.Problem(_school_terms, [0.9, 0.01], (0, 730)), 2.0),
    "paced cell": (pj.Problem(_paced_cell, [-1.2, -0.6], (0, 200)), 0.1),
    "meals from a table": (pj.Problem(_meals, [3.0, 0.6], (0, 96)), 0.1),
    "relay": (pj.Problem(_relay, [1.0, 0], (0, 20)), 0.05),
    "ring of genes": (pj.Problem(_gene_ring, [0.9, 0.2, 0.1], (0, 20)), 0.05),
    "flashes of light": (pj.Problem(_flash, [0.1, 0.1], (0, 50)), 0.01),
    "stiff pulses": (pj.Problem(_stiff_pulses, [1.0, 1], (0, 40)), 0.1),
    "a weekly catch": (pj.Problem(_weekly_catch, [2.0, 0.5], (0, 42)), 0.1),
    "impacts": (pj.Problem(_impacts, [0.0, 0], (0, 25)), 0.01),
    "tanks that spill": (pj.Problem(_tanks, [1.0, 0.5], (0, 20)), 0.05),
    "gears": (pj.Problem(_gears, [0.0, 1], (0, 30)), 0.05),
    "saturating controller": (pj.Problem(_saturation, [3.0, 0], (0, 40)), 0.01),
    "rough patch": (pj.Problem(_rough_patch, [2.0, 0], (0, 30)), 0.004),
    "thin wall": (pj.Problem(_thin_wall, [-4.0, 0], (0, 40)), 0.01),
    "threshold neurons": (pj.Problem(_threshold_neurons, [0.2, 0.1, 0.4], (0, 40)), 0.02),
    "Chua's circuit": (pj.Problem(_chua, [0.7, 0, 0], (0, 8)), 0.005),
    "limiting nutrient": (pj.Problem(_limiting_nutrient, [0.1, 1, 1], (0, 40)), 0.02),
    "narrow resonance": (pj.Problem(_resonance, [0.0, 1], (0, 20)), 0.002),
}
