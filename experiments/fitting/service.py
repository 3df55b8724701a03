"""From measured delays to a service law, with warnings where the model fits them badly."""

import math
from typing import Any

import numpy as np

from timely_env.model.service_field import PARAMETERS
from timely_env.model.system import System
from timely_env.numerics.decay import Array

LAWS = tuple(law for law in PARAMETERS if law != "discrete")
#: A longer log is stored as a discrete law on at most this many times.
MOST_VALUES = 4000
#: A family whose quantiles are off by more than this share of the mean gets a warning.
MISFIT = 0.2


def fit_service(delays: Array, law: str) -> dict[str, Any]:
    """The `System` fields for these delays: the sample itself, or a family that keeps their mean."""
    if law == "sample":
        return {"service": _sample(delays)}
    if law == "uniform":
        half = min(math.sqrt(3) * delays.std(), delays.mean())
        return {"service": {"law": law, "low": delays.mean() - half, "high": delays.mean() + half}}
    service: dict[str, Any] = {"law": law}
    if law in ("gamma", "lognormal") and (delays.min() == 0 or np.ptp(delays) == 0):
        raise ValueError(f"--law {law} needs delays that vary and are above 0. Use --law sample.")
    if law == "lognormal":
        service["log_std"] = np.log(delays).std()
    if law in ("gamma", "lomax"):
        from scipy import stats  # slow to import

        some = delays[:: max(delays.size // 100_000, 1)] / np.median(delays[delays > 0])
        service["shape"] = min(getattr(stats, law).fit(some, floc=0)[0], 1e6)
    return {"service": service, "service_rate": 1 / delays.mean()}


def _sample(delays: Array) -> dict[str, Any]:
    if delays.size <= MOST_VALUES:
        return {"law": "sample", "values": delays}
    values, counts = np.unique(delays, return_counts=True)
    if values.size > MOST_VALUES:
        # Each bin stands at its own mean. Half are of equal chance, and half of equal ratio, for the tail.
        even = np.quantile(delays, np.linspace(0, 1, MOST_VALUES // 2 - 1))
        bins = np.searchsorted(np.union1d(even, np.geomspace(values[1], values[-1], MOST_VALUES // 2)), values)
        sums, counts = np.bincount(bins, values * counts), np.bincount(bins, counts)
        values, counts = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
    return {"law": "discrete", "values": values, "probabilities": counts / delays.size}


def tail_warnings(delays: Array) -> list[str]:
    """A warning if a few delays carry the mean."""
    found = []
    top = np.sort(delays)[-max(math.isqrt(delays.size), 10) - 1 :]
    if top[0] > 0 and (spread := float(np.log(top[1:] / top[0]).mean())) >= 1:  # Hill's estimator
        found.append(
            f"the longest delays fall off like a law with no finite mean (tail index {1 / spread:.2f}), so the "
            "advice rests on a few of them. Log for longer, or count very late packets as lost."
        )
    return found


def law_warnings(system: System, delays: Array) -> list[str]:
    """A warning if a fitted family misses the delays' spread, on which the gain from waiting rests."""
    chances = 1 - (np.arange(delays.size) + 0.5) / delays.size
    some = slice(None, None, max(delays.size // 10_000, 1))
    distance = np.abs(system.law.exceeded(chances[some]) - np.sort(delays)[some]).mean() / delays.mean()
    if distance <= MISFIT:
        return []
    return [
        f"the {system.service['law']} law fits badly: its quantiles are off by {distance:.0%} of the mean delay. "
        "Leave --law out to use the delays as they are."
    ]
