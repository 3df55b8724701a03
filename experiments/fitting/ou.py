"""An Ornstein-Uhlenbeck process fitted to readings at any times, by its exact likelihood."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize

from timely_env.experiments.logs.reading import listed
from timely_env.numerics.decay import Array, staleness

#: Twice the fall in log-likelihood at the ends of a 95% interval: chi-square with one degree of freedom.
CHI_SQUARE = 3.841
#: The same against a random walk, whose law is Dickey and Fuller's: the square of their 5% point, 2.86.
UNIT_ROOT = 8.18
#: The largest 4% of normal steps hold a quarter of the sum of squares. Past this share, they are jumps.
JUMPY = 0.8


@dataclass(frozen=True)
class ProcessFit:
    """The estimates, with 95% intervals. A process `reverts` and `remembers` if the data can show that it does."""

    theta: float
    theta_interval: tuple[float, float]
    sigma2: float
    sigma2_interval: tuple[float, float]
    reverts: bool
    remembers: bool
    jumps: bool


def fit_process(times: Array, values: Array) -> ProcessFit:
    """Maximise the likelihood of each reading given the one before, over the mean, theta and sigma2.

    For an even step, this is least-squares AR(1) with an intercept. The interval of theta is by profile likelihood.
    """
    count, before, moves = len(times) - 1, values[:-1] - values.mean(), np.diff(values)
    # Steps of equal length enter only through a few sums.
    gaps, group = np.unique(np.diff(times).astype(np.float32), return_inverse=True)
    gaps = gaps.astype(np.float64)
    n, x, d, xx, xd, dd = (
        np.bincount(group, part) for part in (np.ones(count), before, moves, before**2, before * moves, moves**2)
    )

    @cache
    def profile(log_theta: float) -> tuple[float, float]:
        """Minus twice the log-likelihood at the best mean and sigma2, and that sigma2."""
        theta = math.exp(log_theta)
        pull = staleness(theta * gaps)
        weight = 2 * theta / (pull * (2 - pull))  # sigma2 over a step's variance
        drift = (weight * pull * (d + pull * x)).sum() ** 2 / (weight * n * pull**2).sum()
        sigma2 = max(float((weight * (dd + pull * (2 * xd + pull * xx))).sum() - drift) / count, 1e-300)
        return count * math.log(sigma2) - float((n * np.log(weight)).sum()), sigma2

    # Outside these, the record is too short or its steps too long to tell one theta from another.
    slowest, fastest = math.log(0.1 / (times[-1] - times[0])), math.log(5 / float(np.median(np.diff(times))))
    scan = np.linspace(slowest, fastest, 12)
    near = int(np.argmin([profile(point)[0] for point in scan]))
    bounds = scan[max(near - 1, 0)], scan[min(near + 1, len(scan) - 1)]
    best = optimize.minimize_scalar(lambda point: profile(point)[0], bounds=bounds, options={"xatol": 1e-6}).x
    least, sigma2 = profile(best)

    def excess(point: float) -> float:
        return profile(point)[0] - least - CHI_SQUARE

    low, high = (
        optimize.brentq(excess, best, end, xtol=1e-5) if excess(end) > 0 else end for end in (slowest, fastest)
    )
    # The sampling error of a variance, together with the part that the doubt in theta adds.
    own = math.sqrt(2 * CHI_SQUARE / count)
    down, up = (math.hypot(own, math.log(profile(end)[1] / sigma2)) for end in (low, high))
    sizes = np.sort(moves**2 / staleness(math.exp(best) * np.diff(times)))
    return ProcessFit(
        theta=math.exp(best),
        theta_interval=(math.exp(low) if low > slowest else 0.0, math.exp(high) if high < fastest else math.inf),
        sigma2=sigma2,
        sigma2_interval=(sigma2 * math.exp(-down), sigma2 * math.exp(up)),
        reverts=bool(profile(slowest)[0] - least > UNIT_ROOT),
        remembers=bool(high < fastest),
        jumps=bool(sizes[-max(count // 25, 2) :].sum() > JUMPY * sizes.sum()),
    )


def process_warnings(fits: dict[str, ProcessFit]) -> list[str]:
    """What in these fits, by name, the model describes badly."""
    found = []
    if jumpy := [name for name, fit in fits.items() if fit.jumps]:
        found.append(
            f"a few large jumps set the fit of {listed(jumpy)}. If they are faults, empty those cells, or pass "
            "--mark with the value that stands for no reading."
        )
    if drifting := [name for name, fit in fits.items() if not fit.reverts]:
        found.append(
            f"no measurable mean reversion in {listed(drifting)}: a random walk fits as well, so theta is a rough "
            "guess. The advice hardly depends on theta while delays are far shorter than 1 / theta."
        )
    if noisy := [name for name, fit in fits.items() if not fit.remembers and not fit.jumps]:
        found.append(f"the readings of {listed(noisy)} look independent, so theta may be far larger. Log more often.")
    return found
