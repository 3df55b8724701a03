"""A column of timestamps, as seconds."""

import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from timely_env.experiments.logs.numbers import SECONDS, is_missing, looks_numeric, read_numbers, unit_in, words
from timely_env.experiments.logs.reading import Reading
from timely_env.numerics.decay import Array

_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?"
_DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
    r"|\d{1,2}[-. ]+[A-Za-z]{3,9}[-., ]+\d{2,4}|[A-Za-z]{3,9}\.? +\d{1,2},? +\d|\d{8}T\d{4}"
)
_DIGITS = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){1,2})?"
DAY = 86400.0


def kind_of(cells: "pd.Series[str]") -> str | None:
    """`date`, `clock` or `timestamp` for a column of those, else None."""
    given = cells[cells != ""].head(50).tolist()
    dated, timed = (
        2 * sum(bool(re.search(part, cell)) for cell in given) > len(given) for part in (_DATE, _CLOCK + r"|\dT\d{4}")
    )
    return (
        "timestamp" if dated and timed else "clock" if timed else "date" if dated and not looks_numeric(cells) else None
    )


def read_times(
    reading: Reading, table: pd.DataFrame, column: str, unit: str | None, order: str | None, option: str = "--time-unit"
) -> Array:
    """Seconds from some origin. `unit` is that of plain numbers, and `order` is `dmy`, `mdy` or `ymd`."""
    cells = table[column]
    if (absent := is_missing(cells)).any():
        raise reading.error(
            f"column {column!r} has no time here. Fill it in, or remove the row.", table.index[absent][0]
        )
    kind = kind_of(cells)
    if kind is None:
        return _from_numbers(reading, table, column, unit, option)
    if re.search(r":\d\d,\d", cells.iloc[0]):
        cells = cells.str.replace(r"(?<=:\d\d),", ".", regex=True)
    if kind != "clock":
        return _from_dates(reading, cells, order)
    seconds = _from_dates(reading, "2000-01-01 " + cells, None)
    midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
    if midnights[-1]:
        reading.notes.append(f"the times have no date: {midnights[-1]} jumps back are taken as midnights")
    return seconds + DAY * midnights


def _from_numbers(reading: Reading, table: pd.DataFrame, column: str, unit: str | None, option: str) -> Array:
    values, own_units = read_numbers(reading, table, column)
    if own_units is not None and not np.isnan(own_units).any():
        return values * own_units
    unit, size = unit or unit_in(column), float(np.median(values))
    serial = 30_000 < values.min() < values.max() < 70_000  # as a spreadsheet counts days
    if unit is None and serial and {"date", "datetime"} & set(words(column)):
        unit = "d"
    if unit is None:
        if serial and np.median(np.diff(np.unique(values))) < 0.05:
            raise reading.error(f"{column!r} may hold spreadsheet dates. Pass {option} d if so, or {option} s.")
        if table[column].head(1000).str.fullmatch(_DIGITS).all():
            reading.notes.append(f"times are dates in digits, the year first ({option})")
            return _from_dates(reading, table[column].str.ljust(14, "0"), None)
        unit = (
            "ns" if size > 1e17 else "us" if size > 1e14 else "ms" if size > 1e11 else "s"
        )  # by the size of Unix times
    reading.notes.append(f"times are in {unit} ({option})")
    return (values - values[0]) * SECONDS[unit]


def _from_dates(reading: Reading, cells: "pd.Series[str]", order: str | None) -> Array:
    example = cells.iloc[0]
    if found := re.match(r"\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d\d)(?!\d)", example):
        orders = [order] if order else ["dmy"] if found[1] == "." else ["dmy", "mdy"]
        year = "%Y" if len(found[2]) == 4 else "%y"
        parts = {"dmy": ("%d", "%m", year), "mdy": ("%m", "%d", year), "ymd": ("%y", "%m", "%d")}
        rest = _format_of("2000-01-13" + example[found.end() :])
        readings = {
            name: _parse(cells, rest and rest.replace("%Y-%m-%d", found[1].join(parts[name])), name) for name in orders
        }
    else:
        readings = {
            "": _parse(
                cells, "ISO8601" if re.fullmatch(r"\d{4}-\d\d-\d\d[^APap]*", example) else _format_of(example), ""
            )
        }
    whole = {name: seconds for name, seconds in readings.items() if not np.isnan(seconds).any()}
    if not whole:
        line = max(cells.index[np.isnan(seconds)][0] for seconds in readings.values())
        raise reading.error(
            f"{cells[line][:40]!r} is not a time. Write it as 2026-01-31 12:00:00, or check --date-order.", line
        )
    if len(whole) == 2 and not np.allclose(whole["dmy"], whole["mdy"], rtol=0, atol=1e-3):
        raise reading.error(
            f"{example!r} may put the day or the month first. Pass --date-order dmy or --date-order mdy.",
            cells.index[0],
        )
    name, seconds = next(iter(whole.items()))
    if name and len(whole) == 1:
        reading.notes.append(f"dates are {name} (--date-order)")
    return seconds


def _format_of(example: str) -> str | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return guess_datetime_format(example)


def _parse(cells: "pd.Series[str]", layout: str | None, order: str) -> Array:
    """Seconds after the first, NaN where a cell is no time. Cells that break the layout are read one by one."""
    times = pd.to_datetime(cells, format=layout or "%Y", errors="coerce", utc=True)
    odd = times.isna()
    if odd.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            lenient = cells[odd].where(cells[odd].str.contains(_DATE))
            if order in ("dmy", "mdy"):  # pandas would swap day and month in any cell where they do not fit
                month = lenient.str.extract(r"^\d+\D(\d+)" if order == "dmy" else r"^(\d+)")[0]
                lenient = lenient.where(pd.to_numeric(month) <= 12)
            if lenient.notna().all():
                others = pd.to_datetime(
                    lenient,
                    format="mixed",
                    dayfirst=order == "dmy",
                    yearfirst=order == "ymd",
                    errors="coerce",
                    utc=True,
                )
                times = pd.concat([times[~odd], others]).reindex(cells.index) if not odd.all() else others
            else:
                return np.where(odd & cells.index.isin(lenient.index[lenient.isna()]), np.nan, 0.0)
    known = times.dropna()
    return (times - known.iloc[0]).dt.total_seconds().to_numpy() if len(known) else np.full(len(cells), np.nan)
