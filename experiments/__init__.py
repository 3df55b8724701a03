"""The command line, benchmark runs, figures and the report."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from timely_env.experiments.simulation.signals import Simulation, simulate

__all__ = ["Simulation", "simulate"]


def __getattr__(name: str) -> Any:
    if name in __all__:  # on demand, so that the command line starts quickly
        from timely_env.experiments.simulation import signals as simulation

        return getattr(simulation, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
