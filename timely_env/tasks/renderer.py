"""The `rgb_array`, `human` and `ansi` modes of an environment. What they show comes from the task's `View`."""

from typing import Any, Protocol

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from timely_env.numerics.decay import Array

RENDER_MODES = ["human", "rgb_array", "ansi"]
RENDER_FPS = 4


class View(Protocol):
    """Shows the first copy of a running simulator."""

    def restart(self, simulator: Any) -> None:
        """Begin an episode."""

    def record(self, out: Array) -> None:
        """Take in a step."""

    def text(self) -> str:
        """The present state, for a terminal."""

    def draw(self, figure: Any) -> None:
        """Draw the present state on a Matplotlib figure, which holds the last frame."""


class Renderer:
    """Turns a view into text, a picture or a window."""

    def __init__(self, mode: str, view: View) -> None:
        self._mode, self._view, self._started = mode, view, False
        self._figure: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_figure": None}  # a copy opens its own

    def restart(self, simulator: Any) -> None:
        """Begin an episode."""
        self._view.restart(simulator)
        self._started = True
        if self._mode == "human":
            self.render()

    def record(self, out: Array) -> None:
        """Take in a step."""
        self._view.record(out)
        if self._mode == "human":
            self.render()

    def render(self) -> str | NDArray[np.uint8] | None:
        """Text, a picture, or nothing once a window has been brought up to date."""
        if not self._started:
            raise ResetNeeded("Call reset() before render().")
        if self._mode == "ansi":
            return self._view.text()
        self._figure = self._figure or self._open()
        self._view.draw(self._figure)
        canvas = self._figure.canvas
        if self._mode == "rgb_array":
            canvas.draw()
            return np.array(canvas.buffer_rgba())[..., :3].copy()
        canvas.draw_idle()
        if canvas.required_interactive_framework:  # without a display there is no window to pace
            canvas.manager.show()
            canvas.start_event_loop(1 / RENDER_FPS)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._figure is not None and self._mode == "human":
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def _open(self) -> Any:
        if self._mode == "human":
            from matplotlib import pyplot

            return pyplot.figure(figsize=(6.4, 3.6), dpi=100)
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        return FigureCanvasAgg(Figure(figsize=(6.4, 3.6), dpi=100)).figure
