"""Root finding with the bracket found automatically."""

from collections.abc import Callable
from functools import cache


def rising_root(function: Callable[[float], float], guess: float, tolerance: float = 1e-13) -> float:
    """The least x >= 0 at which an increasing `function` reaches 0, to a relative `tolerance`.

    `guess` is positive and only sets the scale at which the search starts.
    """
    from scipy.optimize import brentq  # slow to import, and not needed to register the tasks

    function = cache(function)
    if function(0.0) >= 0:
        return 0.0
    low, high = 0.0, guess
    for _ in range(200):
        if function(high) >= 0:
            return float(brentq(function, low, high, xtol=1e-300, rtol=tolerance, maxiter=500, disp=False))
        low, high = high, 2 * high
    raise ArithmeticError(f"found no root below {high:g}. Check that the system's fields share one unit.")
