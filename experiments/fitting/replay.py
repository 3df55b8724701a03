"""A policy's MSE on the timeline, with the link playing a log in its own order."""

import math

import numpy as np
import pandas as pd

from timely_env.baselines.acting import actor
from timely_env.baselines.reference import baseline_for
from timely_env.decay import Array
from timely_env.draws import Block
from timely_env.problem import Problem
from timely_env.system import System
from timely_env.theory.rollout import Size, roll_out

#: The log is played as a loop, by this many runs that start evenly spread round it.
RUNS = 256
BURN_IN = 64


def replayed_mse(system: System, policy: str, delays: Array, own_losses: bool) -> float:
    """A baseline's MSE where each sample takes the log's next delay, and is lost where that is NaN.

    A lost packet holds the link as long as the one before it. Without `own_losses`, losses are drawn
    independently at the system's erasure.
    """
    lost = np.isnan(delays)
    if not own_losses:
        delays = np.tile(delays[~lost], math.ceil(2**18 / (~lost).sum()))
        lost = np.random.default_rng(0).random(delays.size) < system.erasure
    turns = _turns(pd.Series(delays).ffill().bfill().to_numpy(), lost, system.feedback)
    processes, count = system.processes, len(turns.service)
    runs = min(RUNS, count)
    # Whole passes, so that every delay counts equally.
    length = math.ceil(count / processes) if count * runs <= 2**21 else math.ceil(2 * count / runs / processes)
    places = np.arange(runs) * count // runs + np.arange(processes)[:, None]

    def source(system: System, dynamics: str, rng: np.random.Generator, steps: int, envs: int) -> Block:
        nonlocal places
        picks = (places + processes * np.arange(steps)[:, None, None]) % count
        places = places + processes * steps
        return Block(*(part[picks] for part in turns))

    problem = Problem(system, "timeline")
    simulator = problem.simulator(runs)
    simulator.source = source
    totals = roll_out(simulator, actor(baseline_for(policy, problem), problem), Size(runs, BURN_IN, length), 0)
    return totals.penalised(0.0)[0]


def _turns(service: Array, lost: Array, feedback: bool) -> Block:
    """The log as a flat list of turns. With feedback, a turn ends at each packet that arrived."""
    if not feedback:
        return Block(service, lost.astype(np.float64), np.zeros(service.size))
    count = int((~lost).sum())
    turn = (np.cumsum(~lost) - ~lost) % count
    return Block(service[~lost], np.bincount(turn, lost, count), np.bincount(turn, service * lost, count))
