"""One small network that all the sources share, for a task whose action has a priority for each.

Each source has a copy of the hidden layer that sees its own entries of the observation, and gives its priority. Its
weights are the shared ones plus a small part of its own, as the observation does not show how the sources differ. The
critic is a sum of such copies. The layers stay plain ones with many zeros, so the policy saves like any other.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.utils.parametrize import register_parametrization

#: The pace at which a source's own weights learn, against the shared ones, which have the data of every source.
OWN_PACE = 0.5


class _Tiled(torch.nn.Module):
    """A table whose entry at each of `places` is the weight numbered `kinds`, plus a part of its own. Others are 0."""

    def __init__(self, shape: tuple[int, ...], places: Any, kinds: Any, spread: float) -> None:
        super().__init__()
        self._shape, self._places, self._kinds, self._spread = (
            shape,
            torch.as_tensor(places),
            torch.as_tensor(kinds),
            spread,
        )

    def right_inverse(self, table: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self._spread * torch.randn(int(self._kinds.max()) + 1), torch.zeros(len(self._kinds))

    def forward(self, shared: torch.Tensor, own: torch.Tensor) -> torch.Tensor:
        entries = shared[self._kinds] + OWN_PACE * own
        return torch.zeros(self._shape).flatten().scatter(0, self._places, entries).reshape(self._shape)


def share_among_sources(policy: Any, owners: NDArray[Any], units: int) -> None:
    """Tie the weights of an SB3 actor and critic that have one hidden layer each, of `units` for each source."""
    sources = int(owners.max()) + 1
    source_of, unit_of = np.divmod(np.arange(sources * units), units)
    rank = np.array([np.count_nonzero(owners[:column] == owner) for column, owner in enumerate(owners)])
    rows, columns = np.nonzero(source_of[:, None] == owners)
    hidden = np.arange(source_of.size)

    def tile(layer: Any, name: str, places: Any, kinds: Any, spread: float) -> None:
        register_parametrization(layer, name, _Tiled(tuple(getattr(layer, name).shape), places, kinds, spread))

    for net in (policy.mlp_extractor.policy_net, policy.mlp_extractor.value_net):
        tile(net[0], "weight", rows * owners.size + columns, rank[columns] * units + unit_of[rows], 0.5)
        tile(net[0], "bias", hidden, unit_of, 0.5)
    tile(policy.action_net, "weight", source_of * hidden.size + hidden, unit_of, 0.01)
    tile(policy.action_net, "bias", np.arange(sources), np.zeros(sources, np.int64), 0.0)
    tile(policy.value_net, "weight", hidden, unit_of, 0.01)
    policy.optimizer = policy.optimizer_class(policy.parameters(), **policy.optimizer_kwargs)
