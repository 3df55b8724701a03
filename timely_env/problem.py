"""`Problem`: a task id with a user's keywords applied. It fixes the system, the spaces, `max_wait` and the reward.

Environments, baselines and scores are all made from one, which is why they agree.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from timely_env import checks
from timely_env.dynamics.base import Dynamics, Reward
from timely_env.dynamics.simulator import Simulator
from timely_env.model.system import FIELDS, System
from timely_env.model.system_file import as_system
from timely_env.tasks import TASKS, task_id, task_like
from timely_env.theory.optimum import Optimum, best_plan, iid_approximation, longest_wait, optimum_of, released_plan
from timely_env.theory.renewal.theorems import constant_wait_mses
from timely_env.theory.rules import Plan
from timely_env.theory.simulated.rule_evaluation import measured_rate
from timely_env.theory.solution_cache import stored
from timely_env.theory.value_functions.base import ValueFunction

MOST_SOJOURNS = 1e6
#: The steps times processes that measure a tabulated optimum's rate.
RATE_WORK = 2**24
KEYWORDS = (*FIELDS, "system", "max_wait", "belief")


class PolicyMetadata(NamedTuple):
    """What a policy was made under, as JSON data. `chose_max_wait` is false where that is the system's default."""

    task: str
    system: dict[str, Any]
    max_wait: float
    chose_max_wait: bool
    belief: bool = False


@dataclass(frozen=True)
class Problem:
    """All that an environment, a baseline and a score must agree on."""

    system: System
    dynamics: Dynamics
    chosen_max_wait: float | None = None
    keeps: tuple[str, ...] = ()  # as in `Task`

    @property
    def best(self) -> Plan:
        """The optimum, or the best plan known: what scores 1."""
        if "score" in self.keeps:
            return released_plan(self.system, self.dynamics, lean=True)
        return best_plan(self.system, self.dynamics)

    @cached_property
    def optimum(self) -> Optimum:
        """The numbers of `best`, with their bounds."""
        return optimum_of(self.system, self.dynamics, self.best)

    @property
    def rate_solver(self) -> str:
        """The name under which `optimal_rate` is stored."""
        return f"rate-2-{self.dynamics.name}" + "-first" * ("score" in self.keeps)

    @cached_property
    def optimal_rate(self) -> tuple[float, float]:
        """Under a binding budget, the samples per unit time of `best`, and the standard error of that figure."""
        if self.best.spends_budget:
            return self.system.max_rate or 0.0, 0.0
        found = stored(
            self.rate_solver,
            self.system,
            lambda system: measured_rate(system, self.dynamics, self.best.rule, RATE_WORK),
            ["numbers"],
        )
        return tuple(found["numbers"].tolist())

    @cached_property
    def max_wait(self) -> float:
        """The wait that action 1 asks for, or under `sensing` the tick."""
        if self.chosen_max_wait is not None:
            return self.chosen_max_wait
        longest = longest_wait(self.system, self.dynamics)
        plain = iid_approximation(self.system, self.dynamics)
        return self.dynamics.default_max_wait(longest, plain.mean_busy + plain.floor_wait)

    @property
    def can_overspend(self) -> bool:
        """Whether the link is quick enough for some policy to break the budget."""
        system = self.system
        return (system.max_rate or np.inf) < (1 / system.chain.means.min() if system.link else system.service_rate)

    @property
    def samples_per_step(self) -> float:
        """The floor's mean number of samples in a step."""
        return self.dynamics.samples_per_step(self.system)

    @property
    def belief(self) -> bool:
        """Whether the agent is shown the belief in the link's states."""
        return self.dynamics.belief

    def keywords(self) -> dict[str, Any]:
        """JSON data that makes this problem on any task of its dynamics."""
        return {"system": self.system.to_dict(), "max_wait": self.chosen_max_wait, **self.dynamics.keywords()}

    def metadata(self, task: str | None = None) -> PolicyMetadata:
        """The terms of a policy made for this problem, under `task` or any id like it."""
        task = task or task_like(self.system, self.dynamics)
        return PolicyMetadata(task, self.system.to_dict(), self.max_wait, self.chosen_max_wait is not None, self.belief)

    def observation_space(self) -> Box:
        """A new observation space."""
        return self.dynamics.observation_space(self.system)

    def action_space(self) -> Any:
        """A new action space."""
        return self.dynamics.action_space(self.system)

    def to_action(self, wait: ArrayLike, process: ArrayLike | None = None) -> NDArray[Any]:
        """The action for one wait, or the batch of actions for a batch of them."""
        waits, count = np.asarray(wait, dtype=np.float64), self.system.processes
        if np.isnan(waits).any():
            raise ValueError("wait is NaN. Pass a time of 0 or more.")
        self.dynamics.check_request(self.max_wait, waits, process)
        if process is not None:
            waits, process = np.broadcast_arrays(waits, process)
            if process.dtype.kind not in "iu" or process.min() < 0 or process.max() >= count:
                raise ValueError(f"process must be a whole number from 0 to {count - 1}, got {process}.")
            process = process.ravel()
        batch = waits.shape[:-1] if waits.ndim > 1 and waits.shape[-1] == 1 else waits.shape
        actions = self.dynamics.for_user(self.dynamics.write(self.system, self.max_wait, waits.ravel(), process))
        return actions.reshape((*batch, *actions.shape[1:]))[()]

    def simulator(self, envs: int, paid: bool = True) -> Simulator:
        """A batch of systems that pays the Lagrangian reward. Where nothing reads that, `paid` may be false."""
        return Simulator(self.system, self.dynamics, envs, self.max_wait, self.reward if paid else Reward())

    def value_function(self) -> ValueFunction:
        """The optimum's relative values. It refuses where there is no exact optimum."""
        if not self.best.exact:
            raise ValueError(
                "this system's optimum is only the best known, so no value function is known. score() still works. "
                "The optimum is exact under renewal, on the timeline with feedback, for up to three processes under "
                "scheduling, and for up to two elsewhere, where a link with states must have two, and feedback."
            )
        return self.best.values

    @cached_property
    def reward(self) -> Reward:
        """The constants of the Lagrangian reward."""
        system = iid_approximation(self.system, self.dynamics)
        best = released_plan(self.system, self.dynamics, lean=False) if "reward" in self.keeps else self.best
        samples = self.dynamics.samples_per_step(system)
        # The part of the floor's error that is still in play: a hopeless process adds none.
        mses = constant_wait_mses(system, system.floor_wait)
        in_play = max(float(mses @ (1 - mses / system.stale_mses)), 1e-9 * float(mses.sum()))
        mean_step = (system.mean_busy + system.floor_wait) * samples / system.samples_per_cycle
        level = best.mse + best.price * (system.max_rate or 0.0)
        return Reward(level, best.price * self.dynamics.charged_samples(1, samples), in_play * mean_step)


def make_problem(task: str, keywords: Mapping[str, Any]) -> Problem:
    """The problem of a task id, given `System` fields, a whole `system`, `max_wait` or `belief` as keywords."""
    checks.known_keywords("keyword argument", keywords, KEYWORDS)
    dynamics, system, _, keeps = TASKS[task_id(task)]
    fields = dict(keywords)
    given, max_wait = fields.pop("system", None), fields.pop("max_wait", None)
    if given is not None:
        system = as_system(given)
    if max_wait is not None:
        max_wait = checks.positive("max_wait", max_wait)
    if (belief := fields.pop("belief", None)) is not None:
        if not isinstance(belief, bool | np.bool_):
            raise ValueError(f"belief is True or False on a bursty task, got {belief!r}. Pass it without quotes.")
        dynamics = dynamics.with_belief(bool(belief))
    system = dynamics.runs(system.replace(**fields))
    dynamics.check_keywords(max_wait, fields.get("tick"))
    for name in ("erasure", "service"):
        if name in fields and system.link and all(name in state for state in system.link):
            warnings.warn(f"{name} has no effect, as each state of the link has its own. Set it in link.", stacklevel=3)
    if max_wait and system.link and max_wait > MOST_SOJOURNS * system.chain.stays.min():
        raise ValueError(
            f"max_wait may be at most {MOST_SOJOURNS:g} stays, as each sojourn is drawn, got {max_wait:g}."
        )
    return _shared(Problem(system, dynamics, max_wait, keeps))


@lru_cache(maxsize=256)
def _shared(problem: Problem) -> Problem:
    """The first equal problem, whose cached values are then worked out only once."""
    return problem
