"""A policy's MSE on the timeline, with the link playing a log in its own order."""

import math

import numpy as np
from numpy.typing import NDArray

from timely_env.baselines.reference import baseline_for
from timely_env.dynamics import TIMELINE
from timely_env.dynamics.draws import Block
from timely_env.model.system import System
from timely_env.numerics.decay import Array
from timely_env.problem import Problem
from timely_env.theory.simulated.rollout import Size, roll_out

#: The log is played as a loop, by this many runs that start evenly spread round it.
RUNS = 256
BURN_IN = 64


def replayed_mse(system: System, policy: str, delays: Array, own_losses: bool) -> float:
    """A baseline's MSE where each sample takes the log's next delay, and is lost where that is NaN.

    The log does not say how long a lost packet held the link, so that is drawn from the other delays.
    Without `own_losses`, the losses too are drawn, at the system's erasure.
    """
    lost, rng = np.isnan(delays), np.random.default_rng(0)
    if not own_losses:
        delays = np.tile(delays[~lost], math.ceil(2**18 / (~lost).sum()))
        lost = rng.random(delays.size) < system.erasure
    unknown = np.isnan(delays)
    turns = _turns(np.where(unknown, rng.choice(delays[~unknown], delays.size), delays), lost, system.feedback)
    processes, count = system.processes, len(turns.service)
    runs = min(RUNS, count)
    # Whole passes, so that every delay counts equally.
    length = math.ceil(count / processes) if count * runs <= 2**21 else math.ceil(2 * count / runs / processes)
    places = np.arange(runs) * count // runs + np.arange(processes)[:, None]

    def source(system: System, rng: np.random.Generator, steps: int, envs: int) -> Block:
        nonlocal places
        picks = (places + processes * np.arange(steps)[:, None, None]) % count
        places = places + processes * steps
        return Block(*(part[picks] for part in turns))

    problem = Problem(system, TIMELINE)
    simulator = problem.simulator(runs)
    simulator.source = source
    totals = roll_out(
        simulator, lambda seen: baseline_for(policy, problem)(seen).astype(float), Size(runs, BURN_IN, length), 0
    )
    return totals.penalised(0.0)[0]


def _turns(service: Array, lost: NDArray[np.bool_], feedback: bool) -> Block:
    """The log as a flat list of turns. With feedback, a turn ends at each packet that arrived."""
    if not feedback:
        return Block(service, lost.astype(np.float64), np.zeros(service.size))
    count = int((~lost).sum())
    turn = (np.cumsum(~lost) - ~lost) % count
    retries, time_lost = (np.bincount(turn, part, count).astype(np.float64) for part in (lost, service * lost))
    return Block(service[~lost], retries, time_lost)
