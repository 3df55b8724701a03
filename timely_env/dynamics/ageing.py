"""The physics of one step, for every dynamics and any batch size, compiled by Numba.

Under every dynamics a process ages until some moment of the step, drops to its sample's service time if
that sample arrives, and ages on to the end of the step. The dynamics only say when that moment is.
The innermost loops run over environments and have no calls or branches, so that they compile to SIMD.
"""

import numpy as np
from numpy.typing import NDArray

from timely_env.dynamics.base import RENEWAL, SCHEDULING, TIMELINE
from timely_env.numerics.decay import Array
from timely_env.numerics.elementary import compiled, decay, inlined, undecay

#: Entries of `constants`. Each process's decay rate, then its variance over that rate, follow them.
DYNAMICS, FEEDBACK, ERASURE, MEAN_BUSY, MAX_WAIT, MAX_RATE, LEVEL, CHARGE, SCALE, PROCESSES = range(10)
#: Rows of `state`. Three sets of one row a process follow them: its age, `ramp` of that age (kept so as not
#: to compute it twice), and without feedback the age that the sensor believes.
LAST_BUSY, NEXT_SAMPLES, CHOICE, MOMENT, SAMPLED, ARRIVED, SCRATCH, AGES = range(8)
#: Rows of `out`.
WAIT, DURATION, ERROR, SAMPLES, BUSY, COST, REWARD, OUTPUTS = range(8)


@inlined
def _advance(state: Array, out: Array, age: int, ramp: int, rate: float, weight: float, service: Array) -> None:
    """Age one process up to its moment, and add the exact integral of its MSE to the error."""
    for n in range(state.shape[1]):
        peak = state[age, n] + state[MOMENT, n]
        state[age, n] = service[n] if state[ARRIVED, n] else peak
        out[ERROR, n] += weight * (decay(rate * peak)[1] - state[ramp, n])
        state[ramp, n] = decay(rate * state[age, n])[1]


@inlined
def _finish(state: Array, out: Array, age: int, ramp: int, rate: float, weight: float) -> None:
    """Age one process from its moment to the end of the step."""
    for n in range(state.shape[1]):
        state[age, n] += max(out[DURATION, n] - state[MOMENT, n], 0.0)
        reached = decay(rate * state[age, n])[1]
        out[ERROR, n] += weight * (reached - state[ramp, n])
        state[ramp, n] = reached


@inlined
def _believe(state: Array, out: Array, age: int, rate: float, erasure: float, service: Array) -> None:
    """Update the age whose freshness is the mean freshness, given no word of erasures."""
    for n in range(state.shape[1]):
        older = max(state[age, n] + state[MOMENT, n] - service[n], 0.0)
        state[SCRATCH, n] = erasure * decay(rate * older)[0]
    for n in range(state.shape[1]):
        state[SCRATCH, n] = undecay(state[SCRATCH, n]) * (1 / rate) + service[n]
    for n in range(state.shape[1]):
        refreshed = state[SCRATCH, n] + max(out[DURATION, n] - state[MOMENT, n], 0.0)
        state[age, n] = refreshed if state[SAMPLED, n] else state[age, n] + out[DURATION, n]


@compiled
def observe(constants: Array, state: Array, observations: NDArray[np.float32]) -> None:
    """Show each time x as x / (x + mean busy time)."""
    processes = (constants.size - PROCESSES) // 2
    shows_busy = int(constants[DYNAMICS] != SCHEDULING)
    first_age = AGES if constants[FEEDBACK] else AGES + 2 * processes
    unit = constants[MEAN_BUSY]
    for column in range(observations.shape[1]):
        row = LAST_BUSY if column < shows_busy else first_age + column - shows_busy
        for n in range(state.shape[1]):
            observations[n, column] = state[row, n] / (state[row, n] + unit)


@compiled
def step(
    constants: Array,
    state: Array,
    service: Array,
    erased: Array,
    extra: Array,
    row: int,
    actions: Array,
    observations: NDArray[np.float32],
    out: Array,
) -> bool:
    """Take one step on `row` of a block of draws. If an action is NaN, change nothing and return False."""
    invalid = False
    for value in actions.ravel():
        invalid |= value != value
    if invalid:
        return False

    dynamics, feedback = int(constants[DYNAMICS]), constants[FEEDBACK] != 0
    processes, envs = (constants.size - PROCESSES) // 2, state.shape[1]
    retries = feedback and dynamics != SCHEDULING

    half_wait = constants[MAX_WAIT] / 2
    for n in range(envs):
        out[WAIT, n] = (min(max(actions[n, 0], -1.0), 1.0) + 1) * half_wait
    for n in range(envs):
        out[ERROR, n] = out[BUSY, n] = 0.0
        out[SAMPLES, n] = service.shape[1]
        state[SAMPLED, n] = 1.0
    if retries:
        for k in range(processes):
            for n in range(envs):
                out[SAMPLES, n] += erased[row, k, n]

    if dynamics == RENEWAL:  # the step holds the busy time that the agent saw, and a new one is drawn
        for n in range(envs):
            state[MOMENT, n] = out[DURATION, n] = out[WAIT, n] + state[LAST_BUSY, n]
            out[SAMPLES, n], state[NEXT_SAMPLES, n] = state[NEXT_SAMPLES, n], out[SAMPLES, n]
            out[BUSY, n] = extra[row, 0, n]
    else:
        for k in range(service.shape[1]):
            for n in range(envs):
                out[BUSY, n] += service[row, k, n] + (extra[row, k, n] if retries else 0.0)
        for n in range(envs):
            out[DURATION, n] = out[WAIT, n] + out[BUSY, n]
            state[MOMENT, n] = out[DURATION, n] if dynamics == SCHEDULING else out[WAIT, n]
    if dynamics == SCHEDULING:
        for n in range(envs):
            best, choice = actions[n, 1], 0
            for k in range(1, processes):
                choice = k if actions[n, 1 + k] > best else choice
                best = max(best, actions[n, 1 + k])
            state[CHOICE, n] = choice

    for k in range(processes):
        draw = 0 if dynamics == SCHEDULING else k
        if dynamics == TIMELINE:
            for n in range(envs):
                state[MOMENT, n] += service[row, k, n] + (extra[row, k, n] if retries else 0.0)
        elif dynamics == SCHEDULING:
            for n in range(envs):
                state[SAMPLED, n] = state[CHOICE, n] == k
        for n in range(envs):
            state[ARRIVED, n] = state[SAMPLED, n] * (retries | (erased[row, draw, n] == 0))
        rate, weight = constants[PROCESSES + k], constants[PROCESSES + processes + k]
        age, ramp, belief = AGES + k, AGES + processes + k, AGES + 2 * processes + k
        _advance(state, out, age, ramp, rate, weight, service[row, draw])
        if dynamics == TIMELINE and k < processes - 1:  # any other moment is the end of the step
            _finish(state, out, age, ramp, rate, weight)
        if not feedback and dynamics != RENEWAL:
            _believe(state, out, belief, rate, constants[ERASURE], service[row, draw])

    level, charge, scale, max_rate = (constants[LEVEL], constants[CHARGE], constants[SCALE], constants[MAX_RATE])
    for n in range(envs):
        state[LAST_BUSY, n] = out[BUSY, n]
        out[COST, n] = out[SAMPLES, n] - max_rate * out[DURATION, n] if max_rate else 0.0
        out[REWARD, n] = (level * out[DURATION, n] - out[ERROR, n] - charge) / scale
    observe(constants, state, observations)
    return True
