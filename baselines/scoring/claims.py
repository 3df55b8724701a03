"""Checks, in every score, that the simulated floor and optimum agree with what is claimed for them.

A score uses both as control variates, which carries any error in their claimed values into every policy's result.
"""

from collections.abc import Iterator
from typing import NamedTuple

from timely_env.monte_carlo.agreement import ERRORS, RATE_SLACK, Figure
from timely_env.monte_carlo.estimators import difference, ratio
from timely_env.monte_carlo.rollout import RolloutSize, Totals
from timely_env.tasks.problem import Problem

#: The share of the gain by which the claimed optimum may err, beyond its stated error.
GAIN_SLACK = 0.02
#: Delays that a run cannot meet are worth a warning once they hold this share of the MSE.
NOTABLE_TAIL = 0.1


class Agreement(NamedTuple):
    """Whether each policy's claims held, and a warning for the user if something is amiss."""

    floor: bool = True
    optimal: bool = True
    warning: str | None = None


def check_claims(problem: Problem, floor: Totals, optimal: Totals, size: RolloutSize) -> Agreement:
    """Compare the two references' runs with the claims."""
    edge = 2 * problem.profile.period / size.length  # a run may end anywhere in a pattern that repeats
    missed = [(names, figure) for names, figure in _figures(problem, floor, optimal) if figure.excess(edge) > 0]
    if not missed:
        return Agreement()
    unseen = problem.references.unseen_share(size.envs * size.length)
    if wrong := [(names, figure) for names, figure in missed if figure.excess(edge) > unseen]:
        # Where one policy's own figure is off, that explains the difference between the two as well.
        blamed, figures = zip(*([one for one in wrong if len(one[0]) == 1] or wrong), strict=True)
        return Agreement(
            not any("floor" in names for names in blamed),
            not any("optimal" in names for names in blamed),
            f"the simulation contradicts what is claimed for this task: {'; '.join(map(str, figures))}. Those claims "
            "were not used as control variates, but the score's scale rests on them. Trust only the MSE and the rate.",
        )
    if unseen < NOTABLE_TAIL:
        return Agreement()
    return Agreement(
        warning=f"these runs are too short to meet the longest delays, which hold much of the MSE: {missed[0][1]}. So "
        "the score's interval does not hold. Use more steps, or delays with a lighter tail."
    )


def priced_gain(problem: Problem) -> float:
    """The floor's priced regret. That is its MSE less the optimal one, if it spends any budget that binds."""
    known = problem.references
    return known.floor_mse - known.optimal_mse + known.price * (known.floor_rate - (problem.max_rate or 0.0))


def _figures(problem: Problem, floor: Totals, optimal: Totals) -> Iterator[tuple[tuple[str, ...], Figure]]:
    """Each with the policies that it tests. An MSE is a plain one, as a control variate agrees with its own solver."""
    known, budget, gain = problem.references, problem.max_rate or 0.0, priced_gain(problem)
    size, (mse_slack, rate_slack) = abs(known.floor_mse) or 1.0, (ERRORS * one for one in known.floor_errors)
    yield ("floor",), Figure("the floor's MSE", ratio(floor.error, floor.duration), known.floor_mse, size, mse_slack)
    yield ("floor",), Figure("the floor's rate", floor.rate(), known.floor_rate, known.floor_rate or 1.0, rate_slack)
    if known.best == "floor":
        return
    slack = known.error + GAIN_SLACK * abs(gain)
    priced, rate = optimal._replace(controlled=None).penalised(known.price), optimal.rate()
    found = priced._replace(value=priced.value - known.price * budget)
    yield ("optimal",), Figure("the optimal MSE", found, known.optimal_mse, size, slack)
    if known.price:
        claimed, error = known.optimal_rate
        yield ("optimal",), Figure("the optimal rate", rate, claimed, budget, ERRORS * error + 1e-3 * budget)
    if budget and rate.value > budget:
        yield ("optimal",), Figure("the optimal rate", rate, budget, budget, RATE_SLACK * budget)
    found = difference(floor.penalised(known.price), optimal.penalised(known.price))
    yield (
        ("floor", "optimal"),
        Figure("the optimum's gain over the floor", found, gain, size, slack + ERRORS * known.gain_error),
    )
