"""Each process alone, with a link of its own and a charge per sample: Whittle's relaxation.

Alone and with feedback, a process does best to sample whenever its age is past a threshold. The charge at
which an age is that threshold is the age's *index*, and the process's least cost is then the MSE expected
at the next delivery.
"""

import numpy as np

from timely_env.model.system import System
from timely_env.numerics.decay import Array, ramp, staleness
from timely_env.theory.renewal.busy import turn_span

POINTS = 1024


class Relaxation:
    """Each process's index and least cost, on one row of ages for each."""

    def __init__(self, system: System) -> None:
        rates, variances, law = system.decay_rates[:, None], system.variances[:, None], system.law
        self._most_rate = min(system.service_rate, system.max_rate or np.inf)
        self._unit = min(law.mean, 1 / float(rates.max()))
        self._spacing = np.log1p(30 / rates.min() / self._unit) / (POINTS - 1)
        ages = np.minimum(self._unit * np.expm1(self._spacing * np.arange(POINTS)), 30 / rates)

        # An epoch runs from the age of the last service, through max(that, threshold), for one more turn.
        times, chances = law.atoms
        turn = turn_span(system.replace(feedback=True))
        waited, stale, ramped = (np.empty_like(ages) for _ in range(3))
        for k, rate in enumerate(rates):
            younger = np.searchsorted(times, ages[k])
            below = np.concatenate([[0.0], np.cumsum(chances)])[younger]
            for table, of in ((waited, np.positive), (stale, staleness), (ramped, ramp)):
                sums = np.concatenate([[0.0], np.cumsum(chances * of(rate * times))])
                table[k] = below * of(rate * ages[k]) - sums[younger]
        stale += law.transforms(rates)[0]
        error = variances / rates * (ramped + turn.ramp[:, None] + stale * turn.stale[:, None])
        self._costs = variances * staleness(turn.log_decay[:, None] + rates * ages)
        indices = (self._costs * (waited / rates + turn.mean) - error) * (1 - system.erasure)
        self._indices = np.maximum.accumulate(indices, axis=1)

    def index(self, ages: Array) -> Array:
        """Each process's index at `ages`, of shape (K, n)."""
        place = np.minimum(np.log1p(ages / self._unit) / self._spacing, POINTS - 1.001)
        cells = place.astype(np.intp)
        place -= cells
        cells += POINTS * np.arange(len(ages))[:, None]
        low = self._indices.take(cells)
        return low + place * (self._indices.take(cells + 1) - low)

    def lower_bound(self) -> float:
        """An MSE that no schedule beats, with or without feedback.

        Any schedule takes at most min(service_rate, max_rate) samples per unit time, so for any charge, its
        MSE is at least the sum of the least costs less the charge on that many. A least cost is concave in
        the charge, so a chord between two of its points keeps the bound safe.
        """
        top = max(float(self._indices.max()), 1e-300)
        charges = np.concatenate([[0.0], top * np.geomspace(1e-30, 1, 20_000)])
        total = sum(np.interp(charges, *row) for row in zip(self._indices, self._costs, strict=True))
        return float(np.max(total - charges * self._most_rate))
