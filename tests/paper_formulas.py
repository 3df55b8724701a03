"""The paper's formulas as printed, in 60 digits. They share no code with the package."""

import mpmath as mp

mp.mp.dps = 60


def lower_gamma(x, shape):
    return mp.gammainc(shape, 0, x, regularized=True)


class Paper:
    """With `series`, Theorem 1 sums over the number of samples in an epoch. Without, it uses one Erlang law."""

    def __init__(self, system, series=False):
        self.count, self.mu, self.eps = system.processes, mp.mpf(system.service_rate), mp.mpf(system.erasure)
        self.rates = [2 * mp.mpf(theta) for theta in system.theta]
        self.variances = [sigma2 / s for sigma2, s in zip(system.sigma2, self.rates, strict=True)]
        self.miss = 0 if system.feedback else self.eps
        self.samples = self.count / (1 - self.eps) if system.feedback else self.count
        self.max_rate = system.max_rate
        self.terms = [(1, self.count, self.mu * self.count / self.samples)]
        if series and system.feedback:
            k, eps = self.count, self.eps
            weights = {n: mp.binomial(n - 1, k - 1) * eps ** (n - k) * (1 - eps) ** k for n in range(k, 400)}
            self.terms = [(weight, n, self.mu) for n, weight in weights.items() if weight > 1e-13]

    def mean_wait(self, tau):  # H
        return sum(w * (tau * lower_gamma(r * tau, n) - n / r * lower_gamma(r * tau, n + 1)) for w, n, r in self.terms)

    def decay(self, tau, s):  # F with feedback, L without
        return sum(
            w * (mp.exp(-s * tau) * lower_gamma(r * tau, n) + (r / (s + r)) ** n * (1 - lower_gamma((s + r) * tau, n)))
            for w, n, r in self.terms
        )

    def margin(self, tau):  # G
        def carried(s):
            return ((1 - self.miss) / (1 - self.miss * self.decay(tau, s))) ** 2 if self.miss else 1

        pairs = zip(self.variances, self.rates, strict=True)
        return sum(c * (1 - self.mu / (self.mu + s) * carried(s) * mp.exp(-s * tau)) for c, s in pairs)

    def error_and_length(self, tau):
        length, error = (self.mean_wait(tau) + self.samples / self.mu) / (1 - self.miss), 0
        for c, s in zip(self.variances, self.rates, strict=True):
            once = self.decay(tau, s)
            error += c * (length - self.mu / (s + self.mu) / s * (1 - (1 - self.miss) * once / (1 - self.miss * once)))
        return error, length

    def mse(self, tau):
        return mp.fdiv(*self.error_and_length(tau))

    def forced(self, steps):
        needed = self.samples / self.max_rate - self.samples / self.mu if self.max_rate else 0
        return bisect(lambda tau: self.mean_wait(tau) - needed, steps) if needed > 0 else mp.mpf(0)

    def solution(self):
        """The threshold and its MSE, from the theorems' fixed point."""
        tau = max(bisect(lambda tau: self.margin(tau) - self.mse(tau), 45), self.forced(45))
        return float(tau), float(self.mse(tau))

    def nested_bisection(self, steps=22):
        """Algorithm 1. Its p falls as beta grows, so p > 0 raises the lower bound."""
        low, high, forced = mp.mpf(0), sum(self.variances), self.forced(steps)
        for _ in range(steps):
            beta = (low + high) / 2
            tau = max(bisect(lambda x, beta=beta: self.margin(x) - beta, steps), forced)
            error, length = self.error_and_length(tau)
            low, high = (beta, high) if error - beta * length > 0 else (low, beta)
        return float(tau), float(beta)


def bisect(rising, steps):
    low, high = mp.mpf(0), mp.mpf(1) / 64
    if rising(low) >= 0:
        return low
    while rising(high) < 0:
        low, high = high, 2 * high
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return (low + high) / 2
