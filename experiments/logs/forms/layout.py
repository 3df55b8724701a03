"""Working out a table's layout from its first lines: the delimiter, the header and where the data start."""

import csv
import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from timely_env.experiments.logs.cells import MISSING
from timely_env.experiments.logs.names import COUNTER, SENT, TIME, says
from timely_env.experiments.logs.reading import Reading

HEAD = 400
#: In the order in which they are tried. A table of one column has a delimiter that no text holds.
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
ONE_COLUMN = "\x02"
#: Stands for a space inside a cell of a space-separated table: before a time of day, a unit or a bracket.
GLUE = "\x01"
_AFTER = r"(?<=\d )(?=(?:[AaPp][Mm]|[mµμun]?s|UTC)(?:\s|$))|(?=[(\[])"
#: Each starts with the space itself, which makes the search quick.
UNIT_SPACE, INNER_SPACE = (
    re.compile(rf" (?:{_AFTER})"),
    re.compile(rf" (?:{_AFTER}|(?<=\d )(?=\d\d?(?::\d\d|\.\d\d\.\d\d\s)))"),
)
#: A spreadsheet's error, such as #DIV/0!, is no comment.
COMMENT = re.compile(r"(?m)^[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|//|%).*")
#: The name of a column of row names, which is neither a delay nor a signal.
ROW_NAMES = "row"
_VALUE = re.compile(r"""["'\s]*[-+\u2212<]?[.,]?\d[\d.,:/'\sTZ+-]*(?:e[-+]?\d+)? ?[a-zµμ]{0,4}["'\s]*""", re.IGNORECASE)
_SPOILED = re.compile(r"(?i)[-+]?inf(inity)?|#.*[!?]|.*\s[-+]?\d+[.,]?\d+")
_UNIT = re.compile(r"(?i)[(\[]?[a-zµμ°%/-]{0,5}[)\]]?")

Rows = dict[int, list[str]]


class Layout(NamedTuple):
    """`first` is the place of the first data line, and `names` is empty where there is no header."""

    delimiter: str
    first: int
    names: list[str]
    #: Finds the spaces that lie inside cells, in a table that spaces separate.
    glue: re.Pattern[str] | None


def find_layout(reading: Reading, lines: list[str]) -> Layout:
    """The layout of a table, where the user has not given it."""
    hint = re.fullmatch(r'(?i)"?sep=(.)"?', lines[0].strip(" "))  # Excel's
    top = max(reading.skip_rows or 0, bool(hint))
    head = {top + n: line for n, line in enumerate(lines[top : top + HEAD]) if line.strip() and not COMMENT.match(line)}
    if not any(re.search(r"\d", line) for line in head.values()):
        raise reading.error("it has too few rows of numbers. Give a table, or the output of ping.")
    delimiter = (
        DELIMITERS.get(reading.delimiter or "", reading.delimiter) or (hint and hint[1]) or _delimiter(reading, head)
    )
    if len(delimiter) != 1:
        raise reading.error(f"{reading.prefix}delimiter must be one character, or one of {', '.join(DELIMITERS)}.")
    name = {mark: name for name, mark in DELIMITERS.items()}.get(delimiter, repr(delimiter))
    reading.notes.append(
        f"{'one column' if delimiter == ONE_COLUMN else f'separated by {name}'} ({reading.prefix}delimiter)"
    )

    glue: re.Pattern[str] | None = None
    for glue in (UNIT_SPACE, INNER_SPACE) if delimiter == " " else (None,):
        rows = {place: row for place, line in head.items() if (row := split(line, delimiter, glue))}
        first = _first_data_row(reading, rows)
        names, used = _header(rows, first)
        # A date and its time of day are one cell only if the header has one name for them.
        if len(names) >= len(rows[first]) if used else first == min(rows):
            break
    if glue and not any(glue.search(line) for place, line in head.items() if place >= first):
        glue = None
    if not names and first > top and COMMENT.match(lines[first - 1]):  # as numpy.savetxt writes a header
        commented = split(lines[first - 1].lstrip("#%/ "), delimiter)
        if delimiter == " " and len(commented) < len(rows[first]):
            glue, rows = INNER_SPACE, {place: split(head[place], delimiter) for place in rows}
        names, used = (commented, [first - 1]) if len(commented) == len(rows[first]) else ([], [])
    if names and _has_row_names(reading, names, [row for n, row in rows.items() if n >= first], lines[first]):
        names = [ROW_NAMES, *names]
        reading.notes.append(f"each row starts with its name, as R writes it ({reading.prefix}skip-rows {first})")
    if delimiter == " " and len(names) > max(len(row) for place, row in rows.items() if place >= first):
        raise reading.error(
            "the header has more words than the rows have fields. Quote names that hold spaces, or pass "
            f"{reading.prefix}skip-rows {used[-1] + 1} and give columns by number.",
            used[-1] + 1,
        )
    titles = [place + 1 for place in range(first) if place not in used and lines[place].strip()]
    reading.skipped(titles, f"above the table ({reading.prefix}skip-rows)")
    reading.notes.append(f"header on line {used[0] + 1}" if used else "no header")
    return Layout(delimiter, first, names, glue)


def is_cut(lines: list[str], layout: Layout) -> bool:
    """Whether the last of these lines is only the start of one like the others."""
    *before, last = (split(line, layout.delimiter, layout.glue) for line in lines)
    before = [row for row in before[1:] if row]
    if len(before) < 5 or not last or COMMENT.match(lines[-1]):
        return False
    if len(last) < min(map(len, before)) or (lines[-1].count('"') % 2 and not lines[-2].count('"') % 2):
        return True
    cell, others = last[-1], {row[len(last) - 1] for row in before if len(row) >= len(last)}
    if not re.search(r"\d", cell) or len(others) < len(before) / 4:  # a label
        return cell not in others and any(other.startswith(cell) for other in others)
    # Any run of digits at the start of a number is alike, and so is one after its mark, unless all have one length.
    fixed = len({len(other.lstrip("-+0123456789")) for other in others}) == 1
    shape, *shapes = (
        re.sub(r"\d" if fixed else r"\d+", "0", re.sub(r"^[-+]?\d+", "0", one)) for one in (cell, *others)
    )
    return shape not in shapes and any(other.startswith(shape) for other in shapes)


def _has_row_names(reading: Reading, names: list[str], rows: list[list[str]], line: str) -> bool:
    """R names every column but the first, whose cells all differ."""
    starts = [row[0] for row in rows]
    if Counter(map(len, rows)).most_common(1)[0][0] != len(names) + 1 or len(set(starts)) < 0.9 * len(starts):
        return False
    if line.lstrip().startswith('"') and not re.search(r"\d[-/.:]\d", starts[0]):
        return True
    if any(map(_is_value, starts)) and not all(map(str.isdecimal, starts)):
        return False  # times or readings
    if says(names[0], COUNTER | TIME | SENT):  # then the first column, or the second, must rise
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


def _are_decimals(lines: list[str]) -> bool:
    """Whether each word with a comma is one number."""
    marked = [word for line in lines for word in line.split() if "," in word]
    return all(re.fullmatch(r"[-+]?[\d.]+,\d+([eE][-+]?\d+)?|[\d:.]+:\d\d,\d+", word) for word in marked) and not all(
        ":" in word for word in marked
    )


def _is_value(cell: str) -> bool:
    return len(cell) < 64 and _VALUE.fullmatch(cell) is not None


def split(line: str, delimiter: str, glue: re.Pattern[str] | None = INNER_SPACE) -> list[str]:
    """One line's cells, less any empty ones at its end."""
    if delimiter == " ":
        line = " ".join((glue.sub(GLUE, line) if glue else line).split())
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.replace(GLUE, " ").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(reading: Reading, head: dict[int, str]) -> str:
    """The first delimiter that most rows with numbers have."""
    numeric = [line for line in head.values() if re.search(r"\d", line)]
    body = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in numeric[len(numeric) // 4 :]]
    for name, delimiter in DELIMITERS.items():
        having = [line for line in body if (len(split(line, " ")) > 1 if name == "space" else delimiter in line)]
        if len(having) <= len(body) / 2:
            continue
        if name == "comma" and reading.decimal != "point":
            if sum(bool(re.fullmatch(r"[^,]*\s[^,]*(\d,\d[^,]*)+", line)) for line in having) == len(having):
                words = [line for line in head.values() if not re.search(r"\d,\d", line) and len(line.split()) > 1]
                titled = any("," in line for line in words)
                if reading.decimal or (words and "," not in words[-1]) or (_are_decimals(having) and not titled):
                    continue  # spaces between the cells, and decimal commas in them
            if all(re.fullmatch(r"[-+]?[\d.]+,\d+(?:[eE][-+]?\d+)?( ?[a-zµμ]+)?", line) for line in having):
                titles = [line for line in head.values() if not _is_value(line.split(",")[0])]
                if reading.decimal or (titles and "," not in titles[-1]):
                    return ONE_COLUMN
                if not titles and not any("." in line for line in having):
                    raise reading.error(
                        f"{having[0]!r} may be one number or two. Pass {reading.prefix}decimal comma for one, or "
                        f"{reading.prefix}delimiter comma for two."
                    )
        return delimiter
    return ONE_COLUMN


def _first_data_row(reading: Reading, rows: Rows) -> int:
    places, cells = list(rows), list(rows.values())
    late = cells[len(cells) // 2 :]
    counts = Counter(column for row in late for column, cell in enumerate(row) if _is_value(cell))
    usual = {column for column, count in counts.items() if count > len(late) / 2} or set(counts)

    def is_data(row: list[str]) -> bool:
        filled = [row[column] for column in usual if column < len(row) and row[column]]
        return 2 * sum(map(_is_value, filled)) > len(filled) and (len(row) > 1 or usual == {0})

    def is_words(row: list[str], width: int) -> bool:
        return len(row) >= width and not any(map(_is_spoiled, row))

    for start, row in enumerate(cells):
        # A title may hold a number where the data do, but a wider row of words soon follows it.
        if is_data(row) and not any(is_words(later, len(row) + 1) for later in cells[start + 1 : start + 8]):
            # Rows with bad cells are still data, if a header stands right above them.
            top = next((n for n in range(start, 0, -1) if not any(map(_is_spoiled, cells[n - 1]))), start)
            return places[top if top and is_words(cells[top - 1], len(row)) else start]
    raise reading.error(
        f"it is not a table with rows of numbers, nor ping's output. Turn it into CSV, "
        f"or check {reading.prefix}delimiter and {reading.prefix}skip-rows."
    )


def _is_spoiled(cell: str) -> bool:
    """Whether a cell is a value, or what is left of one."""
    return _is_value(cell) or bool(cell.strip("-") and cell.lower() in MISSING) or bool(_SPOILED.fullmatch(cell[:64]))


def _header(rows: Rows, first: int) -> tuple[list[str], list[int]]:
    """The names above the data, joined to any row of units under them, and the places of those rows."""
    above = [place for place, row in rows.items() if place < first and not re.fullmatch(r"[-=_+|:\s]+", "".join(row))]
    width = len(rows[first])
    if len(above) > 1:
        names, units = rows[above[-2]], rows[above[-1]]
        timed = width > 1 or re.fullmatch(r"(?i)\W*[mµμun]?s(ec)?\W*", units[0])
        if timed and len(names) >= max(len(units), width) and all(map(_UNIT.fullmatch, units)):
            units = [f" ({unit.strip('()[]')})" if unit else "" for unit in units] + [""] * len(names)
            return [name + unit for name, unit in zip(names, units, strict=False)], above[-2:]
    return (rows[above[-1]], above[-1:]) if above and 2 * len(rows[above[-1]]) > width else ([], [])
