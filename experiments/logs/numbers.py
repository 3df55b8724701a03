"""A column of text as numbers, and the units of time that headers and cells name."""

import re

import numpy as np
import pandas as pd

from timely_env.experiments.logs.reading import MISSING, Reading
from timely_env.numerics.decay import Array

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ns": "ns|nsecs?|nanos|nanoseconds?",
    "us": "[uµμæ]s|[uµμ]secs?|micros|microseconds?",  # a DOS code page's micro sign reads as æ
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "days?",
}
_CLUTTER = str.maketrans({"\u2212": "-", "\xa0": None, "\u202f": None, "\u2009": None, "'": None, "\u2019": None})
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"


def words(name: str) -> list[str]:
    """The words of a column's name, in lower case: `DelayMs`, `delay_ms` and `delay (ms)` have the same."""
    split = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[mun]s\b)", " ", name)
    return re.findall(r"[^\W\d_]+", split.lower())


def unit_in(name: str) -> str | None:
    """The last unit of time that a name holds. The s of m/s is none, nor a `min` that may mean least."""
    found = words(re.sub(r"(?<=\b\w)/\w+", "", name))
    if not re.search(r"(?i)[(\[]min|^min$|^(t|time|elapsed)[\W_]*min$", name):
        found = [word for word in found if word != "min"]
    units = [unit for word in found for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word)]
    return units[-1] if units else None


def is_missing(cells: "pd.Series[str]") -> "np.ndarray":
    """Which cells say that there is no value."""
    return np.fromiter(map(MISSING.__contains__, map(str.lower, cells.tolist())), bool, len(cells))


def looks_numeric(cells: "pd.Series[str]") -> bool:
    """Whether most of a column's first values are numbers, however they are spelled."""
    given = [cell for cell in cells[cells != ""].head(200).tolist() if cell.lower() not in MISSING]
    pattern = r"[-+]?[.,]?\d[\d.,]*(?: \d{3}[\d.,]*)*(?:e[-+]?\d+)? ?[a-zµμ%°]{0,4}"
    numbers = [cell for cell in given if re.fullmatch(pattern, cell.translate(_CLUTTER), re.IGNORECASE)]
    dates = [cell for cell in numbers if re.fullmatch(r"\d\d?\.\d\d?\.(\d\d|\d{4})", cell)]
    return 2 * (len(numbers) - len(dates)) > len(given)


def read_numbers(reading: Reading, table: pd.DataFrame, column: str) -> tuple[Array, Array | None]:
    """A column's numbers, NaN where missing. If cells name units of time, also the seconds in each one's unit."""
    cells = table[column]
    given = ~is_missing(cells)
    values, seconds = np.full(len(cells), np.nan), None
    texts, lines = cells[given].tolist(), cells.index[given]
    joined = "\n".join(texts)
    if not joined.isascii() or " " in joined or "'" in joined:
        joined = re.sub(r"(?<=\d) (?=\d{3}(?!\d))", "", joined.translate(_CLUTTER))
    if joined.lower() != joined.upper():  # some cell has a letter
        joined, scales = _strip_units(joined)
        if scales is not None and len(scales) == len(texts):
            seconds = np.full(len(cells), np.nan)
            seconds[given] = scales
    if _has_decimal_commas(reading, table, column, joined):
        joined = re.sub(rf"(?m)^{_GROUPED.format('.')}(?=,|$)", lambda found: found[0].replace(".", ""), joined)
        joined = joined.replace(",", ".")
        reading.notes.append(f"{column!r} has decimal commas ({reading.prefix}decimal)")
    elif "," in joined:
        joined = re.sub(rf"(?m)^{_GROUPED.format(',')}(?=\.|$)", lambda found: found[0].replace(",", ""), joined)
        reading.notes.append(f"commas in {column!r} mark thousands ({reading.prefix}decimal)")
    plain = joined.split("\n") if texts else []
    try:
        values[given] = np.array(plain, dtype=np.float64)
    except ValueError:
        values[given] = pd.to_numeric(pd.Series(plain if len(plain) == len(texts) else texts), errors="coerce")
    wrong = np.flatnonzero(~np.isfinite(values[given]))
    if wrong.size:
        raise reading.error(
            f"{texts[wrong[0]][:40]!r} in column {column!r} is not a number. Mend the cell, or leave it empty.",
            lines[wrong[0]],
        )
    return values, seconds


def _strip_units(joined: str) -> tuple[str, Array | None]:
    """The cells without their units of time, and the seconds in each: NaN where a cell names none."""
    parts = re.findall(r"(?im)^(.*?)(?:(?<=\d) ?([a-zµμ]+))?$", joined)
    units = {word: unit_in(word) for word in {word for _, word in parts}}
    if not any(units.values()):
        return joined, None
    bare = "\n".join(number if units[word] else number + word for number, word in parts)
    return bare, np.array([SECONDS.get(units[word] or "", np.nan) for _, word in parts])


def _has_decimal_commas(reading: Reading, table: pd.DataFrame, column: str, joined: str) -> bool:
    if reading.decimal:
        return reading.decimal == "comma"
    # A mark is surely decimal where what follows it is not a group of three digits, or nothing comes before.
    sure = (
        r"(?m)^[-+]?(?:[\d{1}]*[{0}](?:\d{{1,2}}|\d{{4,}})|(?:0|\d{{4,}}|[\d{1}]*[{1}]\d{{3}})?[{0}]\d+)"
        r"(?:[eE][-+]?\d+)?$"
    )
    nearby = "\n".join(table.head(2000).to_numpy().ravel().tolist())
    for text in (joined[:200_000], nearby):
        commas, points = (len(re.findall(sure.format(*marks), text)) for marks in (",.", ".,"))
        if commas or points:
            return commas > points and ("," in joined or "." in joined)
    if "," not in joined or re.search(r",\d{3},", joined):
        return False
    if table.attrs["delimiter"] != "," and all("," in cell for cell in joined.split("\n", 2000)[:2000]):
        return True  # three decimals in every row; whole numbers would not all lie between 1,000 and 999,999
    line = table.index[table[column].str.contains(",")][0]
    raise reading.error(
        f"{table[column][line]!r} may have a decimal comma or a thousands comma. Pass {reading.prefix}decimal comma "
        f"or {reading.prefix}decimal point.",
        line,
    )
