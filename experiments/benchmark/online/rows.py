"""An online run as rows of a table: one for the run, one for each lifetime, or one for each point of its curve."""

from typing import Any

import numpy as np

from timely_env.baselines.online.result import BUDGET_SPLIT
from timely_env.experiments.benchmark import caveats
from timely_env.experiments.benchmark.records import OnlineRecord
from timely_env.tasks.registry import tier_of

Row = dict[str, Any]
LIFETIME_COLUMNS = ("task", "policy", "seed", "steps", "lifetime", "regret", "floor_regret", *BUDGET_SPLIT, "caveats")


def run_row(record: OnlineRecord) -> Row:
    """Its row of `results.csv`. New columns go last, for programs that read them by their place."""
    result = record["result"]
    low, high = result["interval"] or (None, None)
    return (
        _names(record)
        | {"steps": record["steps"], "score": result["score"], "score_low": low, "score_high": high}
        | {key: result.get(key) for key in ("regret", "lifetimes", *BUDGET_SPLIT)}
        | caveats.columns(record)
        | {"tier": tier_of(record["run"]["task"])}
    )


def lifetime_rows(record: OnlineRecord) -> list[Row]:
    """A finished run's rows of `lifetimes.csv`. Its score is 1 - sum(regret) / sum(floor_regret)."""
    totals, rows = record["totals"], []
    for place, (regrets, gaps) in enumerate(zip(totals["regrets"], totals["gaps"], strict=True)):
        split: tuple[float | None, ...] = (None, None, None)
        if "budget_regrets" in totals:
            priced = totals["budget_regrets"][place]
            split = (regrets[-1] - priced, priced, max(totals["excess_samples"][place], 0.0))
        cells = (*_names(record).values(), record["steps"], place, regrets[-1], gaps[-1], *split)
        rows.append(dict(zip(LIFETIME_COLUMNS, (*cells, caveats.columns(record)["caveats"]), strict=True)))
    return rows


def curve_rows(record: OnlineRecord) -> list[Row]:
    """A finished run's score so far, and a lifetime's mean regret so far, after each number of steps."""
    totals = record["totals"]
    regrets, gaps = (np.mean(totals[key], axis=0).tolist() for key in ("regrets", "gaps"))
    return [
        _names(record) | {"steps": steps, "score": 1 - regret / gap if gap else None, "regret": regret}
        for steps, regret, gap in zip(totals["steps"], regrets, gaps, strict=True)
    ]


def _names(record: OnlineRecord) -> Row:
    return {key: record["run"][key] for key in ("task", "policy", "seed")}
