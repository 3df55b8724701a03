"""`fit`'s options, checked before any work is done."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from timely_env import checks
from timely_env.experiments.fitting.service import LAWS
from timely_env.experiments.logs.names import SECONDS
from timely_env.experiments.logs.reading import Reading
from timely_env.files import PathLike, refuse_existing

LAYOUT = ("encoding", "delimiter", "decimal", "skip_rows", "sheet")


def layout_of(given: dict[str, Any], start: str) -> dict[str, Any]:
    layout = {name: given.get(start + name) for name in LAYOUT}
    if layout["skip_rows"] is not None:
        layout["skip_rows"] = checks.whole("skip-rows", layout["skip_rows"], 0)
    if layout["decimal"] is not None:
        checks.one_of("decimal", layout["decimal"], ("point", "comma"))
    return layout | {"sheet": name_of(layout["sheet"])}


def conditions_of(where: Any) -> list[str]:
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
    given = [] if mark is None else np.atleast_1d(mark).tolist()
    try:
        return [] if given == ["none"] else [float(one) for one in given] or None
    except ValueError:
        raise ValueError(f"--mark takes a number, or none alone, got {mark!r}.") from None


def name_of(column: str | int | None) -> str | None:
    return None if column is None else str(column)


def check_choices(**given: str | None) -> None:
    choices = {"law": LAWS, "missing": ("lost", "skip"), "date_order": ("dmy", "mdy", "ymd")}
    for name, value in given.items():
        if value is not None:
            checks.one_of(name, value, choices.get(name, tuple(SECONDS)))


def guard(outputs: list[PathLike | None], sources: list[Any], force: bool) -> None:
    """Before any work, see that nothing will be lost."""
    taken = [Path(source).resolve() for source in sources if isinstance(source, str | os.PathLike)]
    for option, path in zip(("--out", "--plot"), outputs, strict=True):
        if path is not None:
            if Path(path).resolve() in taken:
                raise ValueError(f"{option} {path} is one of the logs, or the other output. Choose another name.")
            if Path(path).is_dir() or (option == "--plot" and Path(path).suffix.lower() != ".png"):
                raise ValueError(f"{option} {path} is a folder or has the wrong ending. Name a file, .png for a plot.")
            if not force:
                refuse_existing(Path(path), f"Choose another {option}, or pass --force to overwrite it.")
            taken.append(Path(path).resolve())
