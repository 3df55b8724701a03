"""The system: the processes, the link and the sampling budget."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from timely_env import checks
from timely_env.model.service_field import IN_TIME_UNITS, Service, as_service, make_law
from timely_env.model.service_laws import Law
from timely_env.numerics.decay import Array

MAX_PROCESSES = 1000
MAX_RETRY = 0.999
#: theta / service_rate and max_rate / service_rate. Past these, float64 no longer holds the solution.
RATIO_RANGE = (1e-12, 1e6)


@dataclass(frozen=True, init=False)
class System:
    """K Ornstein-Uhlenbeck processes, sampled by one sensor over a slow, lossy link.

    Args:
        theta: Each process's rate of mean reversion, per unit time. Up to 1,000 processes.
        sigma2: Each process's squared volatility. Its variance is `sigma2 / (2 theta)`.
        service_rate: One over a sample's mean service time: the paper's mu. 1 unless `service` sets it.
        erasure: The probability that a sample is lost: the paper's epsilon.
        max_rate: The budget in samples per unit time, the paper's f_max, or None for no budget.
        feedback: Whether the sensor learns of each erasure at once.
        service: The law of the service time. `"exponential"` or `"constant"`; a dict such as
            `{"law": "gamma", "shape": 2}`, `{"law": "lognormal", "log_std": 1.5}` or
            `{"law": "lomax", "shape": 3}`; or, in time units, `{"law": "uniform", "low": 0, "high": 2}`,
            `{"law": "discrete", "values": [...], "probabilities": [...]}` or
            `{"law": "sample", "values": [...]}`.
    """

    theta: tuple[float, ...]
    sigma2: tuple[float, ...]
    service_rate: float
    erasure: float
    max_rate: float | None
    feedback: bool
    service: Service

    def __init__(
        self,
        theta: ArrayLike,
        sigma2: ArrayLike,
        service_rate: float | None = None,
        erasure: float = 0.0,
        max_rate: float | None = None,
        feedback: bool = True,
        service: str | Mapping[str, Any] = "exponential",
    ) -> None:
        service = as_service(service)
        if service_rate is not None:
            service_rate = checks.positive("service_rate", service_rate)
        if service_rate is None or service["law"] in IN_TIME_UNITS:
            service_rate = 1 / make_law(service, service_rate).mean
        vars(self).update(
            theta=checks.positives("theta", theta, MAX_PROCESSES),
            sigma2=checks.positives("sigma2", sigma2, MAX_PROCESSES),
            service_rate=service_rate,
            erasure=_erasure(erasure),
            max_rate=_max_rate(max_rate),
            feedback=_feedback(feedback),
            service=service,
        )
        if len(self.theta) != len(self.sigma2):
            raise ValueError(
                f"theta has {len(self.theta)} entries and sigma2 has {len(self.sigma2)}. "
                "Give one of each for every process."
            )
        if self.retry_chance > MAX_RETRY and self.service["law"] not in ("exponential", "gamma", "constant"):
            raise ValueError(
                f"erasure can be at most {MAX_RETRY} with feedback and {self.service['law']} service, got "
                f"{self.erasure:g}: each retry is drawn. Lower it, or use gamma service."
            )
        self._check_scales()

    def _check_scales(self) -> None:
        low, high = RATIO_RANGE
        for theta, sigma2 in zip(self.theta, self.sigma2, strict=True):
            if not low <= theta / self.service_rate <= high:
                raise ValueError(
                    f"theta / service_rate must be from {low:g} to {high:g}, got "
                    f"{theta / self.service_rate:g}. Give both in the same time unit."
                )
            if not 1e-100 < sigma2 / theta < 1e100:
                raise ValueError(f"sigma2 / theta is {sigma2 / theta:g}. Rescale the signal's unit.")
        if not 1e-30 < self.service_rate < 1e30:
            raise ValueError(f"service_rate is {self.service_rate:g}. Rescale the time unit.")
        if self.max_rate is not None and self.max_rate / self.service_rate < low:
            raise ValueError(
                f"max_rate must be at least {low:g} times service_rate, got {self.max_rate:g}. "
                "Give both in the same time unit."
            )

    def replace(self, **fields: Any) -> "System":
        """A copy with some fields changed."""
        checks.known_keywords("System field", fields, FIELDS)
        kept = {name: getattr(self, name) for name in FIELDS}
        if "service" in fields and as_service(fields["service"])["law"] in IN_TIME_UNITS:
            del kept["service_rate"]
        return System(**(kept | fields)) if fields else self

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON data, such that `System(**system.to_dict()) == system`."""
        fields = {name: getattr(self, name) for name in FIELDS}
        return fields | {"theta": list(self.theta), "sigma2": list(self.sigma2), "service": self.service.to_data()}

    @property
    def processes(self) -> int:
        """The number of processes: the paper's K."""
        return len(self.theta)

    @property
    def decay_rates(self) -> Array:
        """How fast each estimate goes stale: 2 theta."""
        return 2 * np.array(self.theta)

    @property
    def variances(self) -> Array:
        """Each process's variance, which is its MSE with no sample at all."""
        return np.array(self.sigma2) / self.decay_rates

    @cached_property
    def law(self) -> Law:
        """The law of the service time, as an object that draws from it."""
        return make_law(self.service, self.service_rate)

    @property
    def retry_chance(self) -> float:
        """The chance that a sample is taken again within its cycle."""
        return self.erasure if self.feedback else 0.0

    @property
    def miss_chance(self) -> float:
        """The chance that a cycle leaves a process without a new sample."""
        return 0.0 if self.feedback else self.erasure

    @property
    def samples_per_cycle(self) -> float:
        """The mean number of samples in one pass over the processes."""
        return self.processes / (1 - self.retry_chance)

    @property
    def mean_busy(self) -> float:
        """The mean total service time of one pass over the processes."""
        return self.samples_per_cycle / self.service_rate

    @property
    def floor_wait(self) -> float:
        """The least constant wait per cycle that meets the budget."""
        if self.max_rate is None:
            return 0.0
        return max(self.samples_per_cycle / self.max_rate - self.mean_busy, 0.0)


FIELDS = tuple(field.name for field in dataclasses.fields(System))


def checked(system: Any) -> System:
    """`system`, if it is one."""
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, got {system!r:.40}. A task's is gym.make(task).unwrapped.system.")
    return system


def _erasure(value: Any) -> float:
    erasure = checks.number("erasure", value)
    if not 0 <= erasure < 1:
        mend = "Pass one such as 0.3."
        if 1 < erasure < 100:
            mend = f"For {erasure:g}%, pass {erasure / 100:g}."
        raise ValueError(f"erasure is a probability below 1, got {erasure:g}. {mend}")
    return erasure


def _max_rate(value: Any) -> float | None:
    if value is None or checks.number("max_rate", value) == math.inf:
        return None
    if not value > 0:
        raise ValueError(
            f"max_rate must be positive, got {value:g}. For no budget, pass None (none on the command line)."
        )
    return float(value)


def _feedback(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"feedback must be True or False, got {value!r}. Pass it without quotes.")
    return bool(value)
