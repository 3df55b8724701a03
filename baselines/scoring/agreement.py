"""Checks, in every score, that the simulated floor and optimum agree with what is claimed for them.

A score uses both as control variates, which carries any error in their claimed values into every policy's result.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from timely_env.theory.simulated.estimators import Estimate, ratio
from timely_env.theory.simulated.rollout import Totals

#: A figure disagrees with its claim past so many standard errors.
ERRORS = 5.5
#: The share of the gain by which the claimed optimum may err, beyond its stated error.
GAIN_SLACK = 0.02
#: The share by which the optimal policy may overspend. It is charged for that, as any policy is.
RATE_SLACK = 0.01
#: Delays that a run cannot meet are worth a warning once they hold this share of the MSE.
NOTABLE_TAIL = 0.1


class Claims(NamedTuple):
    """What is claimed for the floor and the optimum.

    Attributes:
        error: How far `optimal_mse` may lie from the truth.
        optimal_rate: Under a binding budget, the optimum's samples per unit time and its standard error.
        unseen_share: Gives the share of the MSE that comes from events too rare for these runs to meet.
    """

    floor_mse: float
    floor_rate: float
    optimal_mse: float
    error: float
    price: float
    max_rate: float | None
    optimal_rate: tuple[float, float] | None
    unseen_share: Callable[[], float]


class Agreement(NamedTuple):
    """Whether each policy's claims held, and a warning for the user if something is amiss."""

    floor: bool = True
    optimal: bool = True
    warning: str | None = None


class _Figure(NamedTuple):
    """A simulated figure and its claim. `size` is what a share of it is a share of, and `slack` the stated error."""

    policies: tuple[str, ...]
    name: str
    found: Estimate
    claimed: float
    size: float
    slack: float = 0.0

    def excess(self, edge: float) -> float:
        """By what share it misses its claim, beyond what chance and the stated error allow."""
        # One run's whole weight is allowed too, as a skewed sum's standard error is too small when the sum is.
        noise = ERRORS * self.found.error + np.abs(self.found.residuals).max() / self.found.residuals.size
        return float(abs(self.found.value - self.claimed) - noise - self.slack) / self.size - edge

    def __str__(self) -> str:
        return f"{self.name} is {self.found.value:.5g} +- {self.found.error:.2g}, where {self.claimed:.5g} is claimed"


def check_claims(claims: Claims, floor: Totals, optimal: Totals, rounds: float) -> Agreement:
    """Compare the runs with the claims. A run is `rounds` long, and may end anywhere in a pattern that repeats."""
    edge = 2 / rounds
    missed = [figure for figure in _figures(claims, floor, optimal) if figure.excess(edge) > 0]
    if not missed:
        return Agreement()
    unseen = claims.unseen_share()
    if wrong := [figure for figure in missed if figure.excess(edge) > unseen]:
        # Where one policy's own figure is off, that explains the difference between the two as well.
        blamed = [figure for figure in wrong if len(figure.policies) == 1] or wrong
        policies = {policy for figure in blamed for policy in figure.policies}
        return Agreement(
            "floor" not in policies,
            "optimal" not in policies,
            f"the simulation contradicts what is claimed for this task: {'; '.join(map(str, blamed))}. Those claims "
            "were not used as control variates, but the score's scale rests on them. Trust only the MSE and the rate.",
        )
    if unseen < NOTABLE_TAIL:
        return Agreement()
    return Agreement(
        warning=f"these runs are too short to meet the longest delays, which hold much of the MSE: {missed[0]}. So "
        "the score's interval does not hold. Use more steps, or delays with a lighter tail."
    )


def _figures(claims: Claims, floor: Totals, optimal: Totals) -> Iterator[_Figure]:
    """Plain estimates come first, as a control variate that is built from the solver agrees with it by design."""
    mse, gain, budget = claims.floor_mse, claims.floor_mse - claims.optimal_mse, claims.max_rate or 0.0
    slack = claims.error + GAIN_SLACK * abs(gain)
    yield _Figure(("floor",), "the floor's MSE", ratio(floor.error, floor.duration), mse, mse)
    yield _Figure(("floor",), "the floor's rate", floor.rate(), claims.floor_rate, claims.floor_rate)
    priced = optimal._replace(controlled=None).penalised(claims.price)
    found = priced._replace(value=priced.value - claims.price * budget)
    yield _Figure(("optimal",), "the optimal MSE", found, claims.optimal_mse, mse, slack)
    rate = optimal.rate()
    if claims.optimal_rate:
        claimed, error = claims.optimal_rate
        yield _Figure(("optimal",), "the optimal rate", rate, claimed, budget, ERRORS * error + 1e-3 * budget)
    if budget and rate.value > budget:
        yield _Figure(("optimal",), "the optimal rate", rate, budget, budget, RATE_SLACK * budget)
    high, low = floor.penalised(claims.price), optimal.penalised(claims.price)
    found = Estimate(high.value - low.value, high.residuals - low.residuals)
    yield _Figure(("floor", "optimal"), "the optimum's gain over the floor", found, gain, mse, slack)
