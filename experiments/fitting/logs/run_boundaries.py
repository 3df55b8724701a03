"""Finds where one run of measurements ends and the next starts, in a table that has no column to say so."""

import numpy as np
import pandas as pd

from timely_env.experiments.fitting.logs.column_names import SEQUENCE, has_word
from timely_env.experiments.fitting.logs.numbers import coerce_numbers
from timely_env.experiments.fitting.logs.reading import Reading


def run_starts(reading: Reading, table: pd.DataFrame) -> np.ndarray:
    """The rows at which a new section starts: after one of a few comments or headers, or where a count starts again."""
    starts = np.unique(table.index.searchsorted(reading.breaks))
    found = [starts[(starts > 0) & (starts < len(table))] if starts.size <= 16 else starts[:0]]
    for name in table:
        if has_word(name, SEQUENCE) and len(table) > 1:
            numbers = coerce_numbers(table[name])
            again = np.flatnonzero((numbers[1:] <= np.fmin.reduce(numbers) + 1) & (numbers[:-1] > numbers[1:] + 8)) + 1
            found.append(again[numbers[again - 1] < 2**16 - 1000])
    return np.unique(np.concatenate(found))
