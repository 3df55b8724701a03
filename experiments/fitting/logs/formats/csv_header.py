"""Finds where a text table's data start, and which row above them names the columns.

Loggers write titles, settings and rows of units around the header, so both are worked out from the data below.
"""

import re
from collections import Counter
from itertools import pairwise

from timely_env.experiments.fitting.logs.column_kinds import CLOCK_PATTERN
from timely_env.experiments.fitting.logs.column_names import COUNTER, DELAY, SENT, TIME, fold, has_word, unit_spelled
from timely_env.experiments.fitting.logs.formats.csv_cells import Rows, is_data_cell, is_value, last_quarter
from timely_env.experiments.fitting.logs.reading import Reading

_SHORT_WORD = re.compile(r"(?i)[(\[]?[a-zµμ°%/-]{0,5}[)\]]?")
#: What a row under the names may say of a column: its unit, its type or its format.
_ANNOTATION = re.compile(
    r"(?i)[(\[].*[)\]]|.*[%°℃²³].*|[^ ]{1,8}/[^ ]{1,6}|.*\b[a-z]+\^?-\d\b.*|deg(rees?)?[ _]?\w*|units?:?|\d+[sdn]"
    r"|[mµμunkh]?(s|sec|m|v|a|w|g|pa|bar|hz|l)|(milli|micro|nano)?seconds?|c|f|k|rn|ts|pp[mbt]|dbm?|lux|psu|ntu|utc"
    r"|bytes|volts?|celsius|percent|meters?|knots|none|n/a|-+|smp|string|text|(float|u?int)\d*|integer|double|long"
    r"|[ymdhs]{2,4}([-/.: T][ymdhs]{2,4})+"
)
#: A table above the header, such as one of calibration constants, has at most so many rows.
_PREAMBLE_ROWS = 8


def first_data_row(reading: Reading, rows: Rows) -> int:
    """The place of the first row of data: the first that has values where the later rows have."""
    places, cells = list(rows), list(rows.values())
    late = last_quarter(cells)
    counts = Counter(column for row in late for column, cell in enumerate(row) if is_value(cell))
    usual = {column for column, count in counts.items() if count > len(late) / 2} or set(counts)

    timed = [column for column, cell in enumerate(late[0][:50]) if _cell_kind(cell) == "time"]

    def is_data(row: list[str]) -> bool:
        if row == ["", *map(str, range(len(row) - 1))]:
            return False  # pandas' header for columns that have no names
        filled = [row[column] for column in usual if column < len(row) and row[column]]
        values = sum(map(is_value, filled))
        if len(row) == len(late[0]) and values:  # a bad cell does not make a header of the first row
            has_time = any(row[n][:1].isdigit() and _cell_kind(row[n]) == "time" for n in timed)
            if has_time or all(map(is_data_cell, row)):
                return True
        return 2 * values > len(filled) and (len(row) > 1 or usual == {0})

    def is_words(row: list[str], width: int) -> bool:
        return len(row) >= width and not any(map(is_data_cell, row))

    for start, row in enumerate(cells):
        # A title may hold a number where the data do, but a wider row of words soon follows it.
        if is_data(row) and not any(is_words(later, len(row) + 1) for later in cells[start + 1 : start + 8]):
            # Rows with bad cells are still data, if a header stands right above them.
            top = next((n for n in range(start, 0, -1) if not any(map(is_data_cell, cells[n - 1]))), start)
            return places[_past_preamble(rows, top if top and is_words(cells[top - 1], len(row)) else start)]
    raise reading.error(
        f"it is not a table with rows of numbers, nor ping's output. Turn it into CSV, "
        f"or check {reading.prefix}delimiter and {reading.prefix}skip-rows."
    )


def _cell_kind(cell: str) -> str:
    if not cell or (is_data_cell(cell) and not re.search(r"\d", cell)):
        return ""
    if re.search(rf"{CLOCK_PATTERN}|\d[-/]\w+[-/]\d|\d\.\d+\.\d|\d{{6}}[_T]\d", cell[:64]):
        return "time"
    return "number" if is_value(cell) else "text"


def _past_preamble(rows: Rows, start: int) -> int:
    """Where the data start, counted among `rows`, if the rows from `start` on only look like data.

    A logger's settings may hold numbers just where the data do. They are known by the header that follows them.
    """
    places, cells = list(rows), list(rows.values())
    late = last_quarter(cells)
    width = Counter(map(len, late)).most_common(1)[0][0]
    columns = [Counter(_cell_kind(row[n]) for row in late[:40] if n < len(row)) for n in range(min(width, 50))]
    kinds = {
        n: kind for n, found in enumerate(columns) for kind in ("time", "number") if found[kind] > 0.9 * found.total()
    }

    def is_like_data(row: list[str]) -> bool:
        return all(n < len(row) and _cell_kind(row[n]) == kind for n, kind in kinds.items())

    def is_header(row: list[str]) -> bool:
        if len(row) < max(width, 2) or len(set(row)) < 0.7 * len(row):
            return False
        words = [n for n in kinds if _cell_kind(row[n]) == "text"]
        # Columns may be named by numbers, such as depths, beside one named as the time.
        return 2 * len(words) > len(kinds) or any(kinds[n] == "time" and has_word(row[n], TIME) for n in words)

    above, data_rows = cells[:start], 0
    has_header = bool(above) and is_header(above[-1])
    for n in range(start, len(cells) - len(late) if kinds else 0):
        data_rows += is_like_data(cells[n])
        if data_rows > _PREAMBLE_ROWS or (cells[n] in above and is_header(cells[n])):
            break
        if n + 1 < len(cells) and is_header(cells[n]):
            after_blank = n > 0 and places[n] > places[n - 1] + 1
            known = any(has_word(cell, TIME | DELAY) for cell in cells[n])
            if not has_header or not data_rows or (after_blank and known):
                start, data_rows, has_header = n + 1, 0, True
                while start < len(cells) - 1 and not any(map(is_value, cells[start])) and _is_annotation(cells[start]):
                    start += 1
    while 0 < start < len(cells) - 1 and _only_annotates(cells[start]):
        start += 1
    return start


def _only_annotates(row: list[str]) -> bool:
    """Whether a row that seems to hold values is of units, as `none, m s-1` is, or of formats, as `5s, 20d, 14n` is."""
    kinds = set(map(_cell_kind, row))
    formats = all(re.fullmatch(r"\d+[sdn]", cell) for cell in row) and len({cell[-1] for cell in row}) > 1
    return formats or (
        len(row) > 1 and kinds - {""} == {"text"} and all(_ANNOTATION.fullmatch(one) for one in row if one)
    )


def _is_annotation(row: list[str]) -> bool:
    """Whether a row may describe the columns that a row above it names."""
    filled = [cell[:64] for cell in row if cell]
    described = 2 * sum(bool(_ANNOTATION.fullmatch(cell)) for cell in filled) >= len(filled)
    return described or all(map(_SHORT_WORD.fullmatch, filled)) or len(set(filled)) < len(filled) or not any(row[:2])


def _naming_score(row: list[str]) -> int:
    """Names are all different, and are not units, numbers, or labels such as `Serial:`."""
    names = {cell for cell in row if cell and not is_value(cell) and not cell.endswith((":", "="))}
    names = {cell for cell in names if not _ANNOTATION.fullmatch(cell[:64])}
    familiar = any(has_word(cell, TIME | DELAY | COUNTER) for cell in names) or {"min", "max"} <= set(map(fold, names))
    return len(names) + 2 * familiar


def find_header(rows: Rows, first: int) -> tuple[list[str], list[int]]:
    """The columns' names, and the places of the rows that they come from. Both are empty if there is no header."""
    above = [place for place, row in rows.items() if place < first and not re.fullmatch(r"[-=_+|:\s]+", "".join(row))]
    width = len(rows[first])
    # The names are in the last row above the data, or in an earlier one if only annotations lie between.
    options = [above[-1:]] if above and 2 * len(rows[above[-1]]) > width else []
    for count in range(2, min(len(above), 5) + 1):
        names, *below = (rows[place] for place in above[-count:])
        if not _is_annotation(below[0]) or (width == 1 and not re.fullmatch(r"(?i)\W*[mµμun]?s(ec)?\W*", below[0][0])):
            break
        if 2 * sum(map(is_value, below[0])) > len(below[0]) and not _only_annotates(below[0]):
            break  # the values of a table of settings, whose names are not the data's
        if len(names) >= max(width, *map(len, below)):
            options.append(above[-count:])
    if not options:
        return [], []

    def rank(used: list[int]) -> tuple[int, bool]:
        """In a tie, a last row of only short words is one of units."""
        return _naming_score(rows[used[0]]), len(used) == 2 and all(map(_SHORT_WORD.fullmatch, rows[used[1]]))

    used = max(options, key=rank)
    return _with_units(rows[used[0]], [rows[place] for place in used[1:]]), used


def _with_units(names: list[str], annotations: list[list[str]]) -> list[str]:
    """One row of short units is added to the names. Of other annotations, only units of time and date formats are."""
    plain_units = len(annotations) == 1 and all(map(_SHORT_WORD.fullmatch, annotations[0]))
    found = []
    for place, name in enumerate(names):
        cells = [row[place].strip("()[]") for row in annotations if place < len(row) and row[place]]
        # A row that says how each column was sampled has `Min` for the least, and leaves the times blank.
        units = [
            cell for cell in cells if plain_units or (unit_spelled(cell) and cell != "Min") or "yy" in cell.lower()
        ]
        found.append(f"{name} ({units[0]})" if units else name)
    return found


def has_row_names(reading: Reading, names: list[str], rows: list[list[str]], line: str) -> bool:
    """R names every column but the first, whose cells all differ."""
    starts = [row[0] for row in rows]
    if Counter(map(len, rows)).most_common(1)[0][0] != len(names) + 1 or len(set(starts)) < 0.9 * len(starts):
        return False
    if line.lstrip().startswith('"') and not re.search(r"\d[-/.:]\d", starts[0]):
        return True
    if any(map(is_value, starts)) and not all(map(str.isdecimal, starts)):
        return False  # times or readings
    if has_word(names[0], COUNTER | TIME | SENT):  # then the first column, or the second, must rise
        seconds = [row[1] for row in rows if len(row) > 1]
        return bool(re.search(r"\d[-/:]\d", seconds[0])) or _rises(seconds)
    if _rises(starts) or reading.delimiter:
        return _rises(starts)
    raise reading.error(
        "each row has one more field than the header, so the first may be its name, as R writes it. Add the missing "
        f"name to the header, or pass {reading.prefix}delimiter to match the names from the left."
    )


def _rises(cells: list[str]) -> bool:
    if not all(re.fullmatch(r"\d+([.,]\d+)?", cell) for cell in cells):
        return False
    return all(low <= high for low, high in pairwise(float(cell.replace(",", ".")) for cell in cells))
