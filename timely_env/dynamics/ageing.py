"""The physics that every dynamics shares, as parts from which each builds its compiled step.

A process ages until some moment of the step, drops to its sample's service time if that sample arrives, and ages
on to the end of the step. A dynamics only says when that moment is.
The innermost loops run over environments and have no calls or branches, so that they compile to SIMD.
"""

import numpy as np
from numpy.typing import NDArray

from timely_env.numerics.decay import Array
from timely_env.numerics.elementary import decay, undecay
from timely_env.numerics.jit import helper

#: Entries of `constants`. Each process's decay rate follows them, then its variance over that rate, and then
#: whatever else the dynamics needs.
FEEDBACK, ERASURE, MEAN_BUSY, MAX_WAIT, MAX_RATE, LEVEL, CHARGE, SCALE, PROCESSES, RATES = range(10)
#: Rows of `state`. Sets of one row a process follow them: its age, `ramp` of that age (kept so as not to compute it
#: twice), and without feedback the age that the sensor believes. The dynamics' own rows come last.
LAST_BUSY, NEXT_SAMPLES, CHOICE, MOMENT, SAMPLED, ARRIVED, SCRATCH, AGES = range(8)
#: Rows of `out`. The dynamics' own infos follow them.
WAIT, DURATION, ERROR, SAMPLES, BUSY, COST, REWARD, OUTPUTS = range(8)

Observations = NDArray[np.float32]


@helper
def begin(constants: Array, state: Array, actions: Array, out: Array, samples: int) -> bool:
    """Read the waits, and clear the step's sums. If an action is NaN, change nothing and return False."""
    invalid = False
    for value in actions.flat:
        invalid |= value != value
    if not invalid:
        half_wait = constants[MAX_WAIT] / 2
        for n in range(state.shape[1]):
            out[WAIT, n] = (min(max(actions[n, 0], -1.0), 1.0) + 1) * half_wait
        for n in range(state.shape[1]):
            out[ERROR, n] = out[BUSY, n] = 0.0
            out[SAMPLES, n] = samples
            state[SAMPLED, n] = 1.0
    return not invalid


@helper
def advance(constants: Array, state: Array, out: Array, k: int, service: Array) -> None:
    """Age process `k` up to its moment, and add the exact integral of its MSE to the error."""
    processes = int(constants[PROCESSES])
    rate, weight, age, ramp = constants[RATES + k], constants[RATES + processes + k], AGES + k, AGES + processes + k
    for n in range(state.shape[1]):
        peak = state[age, n] + state[MOMENT, n]
        state[age, n] = service[n] if state[ARRIVED, n] else peak
        out[ERROR, n] += weight * (decay(rate * peak)[1] - state[ramp, n])
        state[ramp, n] = decay(rate * state[age, n])[1]


@helper
def finish(constants: Array, state: Array, out: Array, k: int) -> None:
    """Age process `k` from its moment to the end of the step."""
    processes = int(constants[PROCESSES])
    rate, weight, age, ramp = constants[RATES + k], constants[RATES + processes + k], AGES + k, AGES + processes + k
    for n in range(state.shape[1]):
        state[age, n] += max(out[DURATION, n] - state[MOMENT, n], 0.0)
        reached = decay(rate * state[age, n])[1]
        out[ERROR, n] += weight * (reached - state[ramp, n])
        state[ramp, n] = reached


@helper
def believe(constants: Array, state: Array, out: Array, k: int, service: Array) -> None:
    """Update the age whose freshness is process `k`'s mean freshness, given no word of erasures."""
    rate, erasure, age = constants[RATES + k], constants[ERASURE], AGES + 2 * int(constants[PROCESSES]) + k
    for n in range(state.shape[1]):
        older = max(state[age, n] + state[MOMENT, n] - service[n], 0.0)
        state[SCRATCH, n] = erasure * decay(rate * older)[0]
    for n in range(state.shape[1]):
        state[SCRATCH, n] = undecay(state[SCRATCH, n]) * (1 / rate) + service[n]
    for n in range(state.shape[1]):
        refreshed = state[SCRATCH, n] + max(out[DURATION, n] - state[MOMENT, n], 0.0)
        state[age, n] = refreshed if state[SAMPLED, n] else state[age, n] + out[DURATION, n]


@helper
def pay(constants: Array, state: Array, out: Array) -> None:
    """End the step with its cost and its reward."""
    level, charge, scale, max_rate = constants[LEVEL], constants[CHARGE], constants[SCALE], constants[MAX_RATE]
    for n in range(state.shape[1]):
        state[LAST_BUSY, n] = out[BUSY, n]
        out[COST, n] = out[SAMPLES, n] - max_rate * out[DURATION, n] if max_rate else 0.0
        out[REWARD, n] = (level * out[DURATION, n] - out[ERROR, n] - charge) / scale


@helper
def show_time(constants: Array, state: Array, row: int, observations: Observations, column: int) -> None:
    """Show a time x as x / (x + mean busy time)."""
    unit = constants[MEAN_BUSY]
    for n in range(state.shape[1]):
        observations[n, column] = state[row, n] / (state[row, n] + unit)


@helper
def show_ages(constants: Array, state: Array, observations: Observations, column: int) -> None:
    """Show the ages as the sensor knows them, from `column` on."""
    processes = int(constants[PROCESSES])
    first = AGES if constants[FEEDBACK] else AGES + 2 * processes
    for k in range(processes):
        show_time(constants, state, first + k, observations, column + k)
