"""Tells from a column's first cells whether it holds dates, times of day, timestamps or network addresses."""

import re

import pandas as pd

from timely_env.experiments.fitting.logs.numbers import looks_numeric
from timely_env.experiments.fitting.logs.text_table import first_values

CLOCK_PATTERN = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?"
DATE_PATTERN = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
    r"|\d{1,2}[-/. ]+[A-Za-z]{3,9}[-/., ]+\d{2,4}|[A-Za-z]{3,9}\.? +\d{1,2},? +\d|\d{8}T\d{4}"
)
_ADDRESS = r"(\d{1,3}\.){3}\d{1,3}(:\d+)?|[\da-fA-F]*::[\da-fA-F:]*|([\da-fA-F]{1,4}:){5,7}[\da-fA-F]{1,4}"


def column_kind(cells: pd.Series) -> str | None:
    """`date`, `clock`, `timestamp` or `address` for a column of those, else None."""
    given = [cell[:80] for cell in first_values(cells, 50)]
    if given and all(re.fullmatch(_ADDRESS, cell) for cell in given):
        return "address"
    dated, timed = (
        2 * sum(bool(re.search(part, cell)) for cell in given) > len(given)
        for part in (DATE_PATTERN, CLOCK_PATTERN + r"|\dT\d{4}")
    )
    return (
        "timestamp" if dated and timed else "clock" if timed else "date" if dated and not looks_numeric(cells) else None
    )
