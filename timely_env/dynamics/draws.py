"""All that is random in a run. None of it depends on the agent, so it is drawn in blocks of steps."""

import math
from typing import NamedTuple

import numpy as np

from timely_env.model.service_laws import Exponential, Law, Shape
from timely_env.model.system import System
from timely_env.numerics.decay import Array


class Block(NamedTuple):
    """The draws for some steps of a batch, each of shape (steps, processes or 1, environments).

    Attributes:
        service: The service time of a process's last sample in the step: its age if it arrives.
        erased: How many of its samples are erased. Without retries, that is 0 or 1.
        extra: On a timeline with retries, the time spent on its erased samples. In the renewal model, the
            next cycle's busy time, to which the retries in `erased` belong. Otherwise empty.
    """

    service: Array
    erased: Array
    extra: Array


def draw_block(
    system: System, dynamics: str, rng: np.random.Generator, steps: int, envs: int, law: Law | None = None
) -> Block:
    """Draw `steps` steps for `envs` environments, from the system's own law unless one is given."""
    law, processes = law or system._law, system.processes
    shape = (steps, 1 if dynamics == "scheduling" else processes, envs)
    service = law.draw(rng, shape)
    retries = system.feedback and dynamics != "scheduling"
    if retries:
        erased = count_erasures(rng, system.erasure, shape)
    else:
        erased = (rng.random(shape) < system.erasure).astype(np.float64)

    if dynamics == "renewal":
        counts = erased.sum(axis=1).ravel() + processes if retries else np.full(steps * envs, 1.0 * processes)
        return Block(service, erased, law.total(rng, counts).reshape(steps, 1, envs))
    if not retries:
        return Block(service, erased, np.empty((steps, 0, envs)))
    return Block(service, erased, law.total(rng, erased.ravel()).reshape(shape))


def count_erasures(rng: np.random.Generator, erasure: float, shape: Shape) -> Array:
    """Erasures before the first success, by inversion, which costs the same however near 1 `erasure` is."""
    if erasure == 0:
        return np.zeros(shape)
    counts = Exponential(-1 / math.log(erasure)).draw(rng, shape)
    return np.floor(counts, out=counts)
