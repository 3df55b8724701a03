"""Picks the events of one host from the output of a tool that probed several."""

import numpy as np
import pandas as pd

from timely_env.experiments.fitting.logs.link_check import several_links_error
from timely_env.experiments.fitting.logs.probe_tools.events import REPLY, REQUEST
from timely_env.experiments.fitting.logs.reading import Reading
from timely_env.experiments.fitting.logs.row_filter import matching_labels


def select_host(reading: Reading, events: pd.DataFrame, wanted: dict[str, str]) -> pd.DataFrame:
    """The events of the host that `--where` picks, or of the only one. A line with no host is of the last named."""
    spelled = events["host"].cat.categories.tolist()
    full = {part: name for name in spelled if " (" in name for part in (name, *name[:-1].split(" (", 1))}
    for name in spelled:  # one address, or one name, may be spelled with several of the other
        full[name] = full.get(name[:-1].partition(" (")[2] or name, name)
    names = [name for name in dict.fromkeys(full[name] for name in spelled) if name]
    places = {name: place for place, name in enumerate(names)}
    numbered = np.array([places.get(full[name], np.nan) for name in spelled], np.float32)
    hosts = pd.Series(numbered[events["host"].cat.codes]).ffill().bfill().fillna(-1).to_numpy(np.int32)
    probed = np.unique(hosts[np.isin(events["kind"], (REPLY, REQUEST)) & (hosts >= 0)])
    picked = matching_labels(reading, "host", [names[place] for place in probed], wanted)
    if picked is None and probed.size > 1:
        raise several_links_error(reading, "host", [names[place] for place in probed])
    if picked is None:
        return events
    events = events[np.isin(hosts, probed[picked])]
    if picked.sum() > 1:  # each keeps its own sequence numbers
        events = events.iloc[np.argsort(hosts[np.isin(hosts, probed[picked])], kind="stable")]
    return events
