"""One slot as text or as a picture: each source's age, link and battery, and who has just sent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from timely_env.slotted.chains import AGE, CHARGE, LINK, Chain

MOST_LINES = 16
#: From Okabe and Ito's colours, which stay apart for colour-blind readers.
SENT, RESTED = "#0072B2", "#B8B8B8"


def _parts(chain: Chain, state: int) -> dict[int, tuple[int, int]]:
    return {part.kind: (int(part.values[state]), part.full) for part in chain.parts}


def _headline(chains: Sequence[Chain], states: NDArray[Any]) -> str:
    return f"sum of the costs {sum(chain.cost[state] for chain, state in zip(chains, states, strict=True)):.4g}"


def text(chains: Sequence[Chain], states: NDArray[Any], sent: NDArray[np.bool_]) -> str:
    """A line for each of the first sources."""
    lines = [_headline(chains, states)]
    for k, chain in enumerate(chains[:MOST_LINES]):
        names = {AGE: "age" if chain.has_age else "state", LINK: "link state", CHARGE: "charge"}
        shown = "  ".join(f"{names[kind]} {value:<3}" for kind, (value, _) in _parts(chain, states[k]).items())
        lines.append(f"source {k:<3} {shown}{'  sent' * bool(sent[k])}".rstrip())
    return "\n".join([*lines, *[f"and {len(chains) - MOST_LINES} more"] * (len(chains) > MOST_LINES)]) + "\n"


def draw(chains: Sequence[Chain], states: NDArray[Any], sent: NDArray[np.bool_], figure: Any) -> None:
    """A bar for each age, above a strip each for the links' states and the batteries' charges."""
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    parts = [_parts(chain, state) for chain, state in zip(chains, states, strict=True)]
    strips = [
        strip
        for strip in ((LINK, "link\nstate", "Oranges"), (CHARGE, "charge", "Greens"))
        if any(strip[0] in own for own in parts)
    ]
    layout = {"left": 0.11, "right": 0.98, "bottom": 0.13, "top": 0.91, "hspace": 0.1}
    ages, *panels = figure.subplots(
        1 + len(strips), sharex=True, squeeze=False, height_ratios=[7] + [1] * len(strips), gridspec_kw=layout
    )[:, 0]
    ages.bar(range(len(parts)), [own[AGE][0] for own in parts], color=np.where(sent, SENT, RESTED))
    ages.set_ylim(0, max(max(own[AGE][1] for own in parts) / 2, *(1.2 * own[AGE][0] for own in parts)))
    ages.set_ylabel("age" if all(chain.has_age for chain in chains) else "age or state")
    ages.set_title(_headline(chains, states), loc="left", fontsize=10)
    ages.legend(handles=[Patch(color=SENT, label="has just sent")], loc="upper right", fontsize=8, frameon=False)
    for panel, (kind, label, colours) in zip(panels, strips, strict=True):
        shares = [[own[kind][0] / own[kind][1] if kind in own else np.nan for own in parts]]
        panel.imshow(shares, aspect="auto", cmap=colours, vmin=-0.15, vmax=1.4)
        panel.set(yticks=[0], yticklabels=[label])
        for k, own in enumerate(parts if len(parts) <= MOST_LINES else ()):
            panel.text(k, 0, own[kind][0] if kind in own else "", ha="center", va="center", fontsize=8)
    figure.axes[-1].set(xlabel="source", xlim=(-0.5, len(parts) - 0.5))
    figure.axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
