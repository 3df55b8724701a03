"""Checks `fit`'s options for reading the logs, and puts them in the form that the readers take."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from timely_env.experiments.fitting.link.service_distribution import LAWS
from timely_env.experiments.fitting.logs.column_names import SECONDS
from timely_env.experiments.fitting.logs.reading import Reading
from timely_env.experiments.fitting.logs.timestamps.date_order import ORDERS
from timely_env.utils import checks

LAYOUT = ("encoding", "delimiter", "decimal", "skip_rows", "sheet")


def layout_of(given: dict[str, Any], start: str) -> dict[str, Any]:
    """One log's layout options, whose keywords begin with `start`."""
    layout = {name: given.get(start + name) for name in LAYOUT}
    if layout["skip_rows"] is not None:
        layout["skip_rows"] = checks.whole("skip-rows", layout["skip_rows"], 0)
    if layout["decimal"] is not None:
        checks.one_of("decimal", layout["decimal"], ("point", "comma"))
    return layout | {"sheet": name_of(layout["sheet"])}


def conditions_of(where: Any) -> list[str]:
    """`where` as a list of `COLUMN=VALUE`."""
    if isinstance(where, Mapping):
        return [f"{name}={value}" for name, value in where.items()]
    conditions = [where] if isinstance(where, str) else list(where)
    for condition in conditions:
        if not isinstance(condition, str) or "=" not in condition:
            raise ValueError(f"--where takes COLUMN=VALUE, such as host=gateway, got {condition!r}.")
    return conditions


def check_conditions(first: Reading, second: Reading) -> None:
    """Each `--where` must pick rows in some log."""
    for condition in first.unmatched.keys() & second.unmatched.keys():
        raise ValueError(" ".join(str(one.error(one.unmatched[condition])) for one in (first, second)))
    for reading in (first, second):
        for condition, why in reading.unmatched.items():
            told = reading.warnings if why.startswith("no row") else reading.notes
            told.append(f"--where {condition} picks no rows of {reading.path}, so it applies only to the other log")


def marks_of(mark: Any) -> list[float] | None:
    """The values that stand for no reading, or None to find them."""
    given = [] if mark is None else np.atleast_1d(mark).tolist()
    try:
        return [] if given == ["none"] else [float(one) for one in given] or None
    except ValueError:
        raise ValueError(f"--mark takes a number, or none alone, got {mark!r}.") from None


def name_of(column: str | int | None) -> str | None:
    """A column's name or number, as text."""
    return None if column is None else str(column)


def check_choices(**given: str | None) -> None:
    """Refuse an option that is not one of its choices."""
    choices = {"law": LAWS, "missing": ("lost", "skip"), "date_order": ORDERS}
    for name, value in given.items():
        if value is not None:
            checks.one_of(name, value, choices.get(name, tuple(SECONDS)))
