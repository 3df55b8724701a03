"""A table as people save it, as cells of text that remember their line."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from timely_env.files import decode, read_small

MAX_BYTES = 256 * 2**20
MAX_COLUMNS = 2048
#: The layout is worked out from this many lines.
HEAD = 400
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
#: Stands for a space inside a cell of a space-separated table.
_GLUE = "\x1f"
_DATE_THEN_TIME = re.compile(r"(?<=\d) (?=\d{1,2}:\d\d)|(?<=\d) (?=(?:[AaPp][Mm]|[mµμun]?s|UTC)(?:\s|$))| (?=[(\[])")
_VALUE = re.compile(r"""["'\s]*[-+\u2212<]?[.,]?\d[\d.,:/'\s\x1fTZeE+-]*(?:[a-zµμ]{1,4})?["'\s]*""", re.IGNORECASE)
_TOTALS = re.compile(r"(?i)\W*(grand total|totals?|sum|mean|average|avg|median|min|max|count|summe|gesamt)\W*")


@dataclass
class Reading:
    """One file being read: what the user has settled about its layout, and the choices made, to print."""

    path: Path
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    #: What this file's options start with on the command line.
    prefix: str = "--"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def text(self) -> str:
        """The file's text."""
        text, encoding = decode(self.path, read_small(self.path, MAX_BYTES), self.encoding)
        self.notes.append(f"encoding {encoding} ({self.prefix}encoding)")
        return text

    def error(self, message: str, line: int | None = None) -> ValueError:
        """An error that names the file and the line."""
        return ValueError(f"{self.path}{f', line {line}' if line else ''}: {message}")

    def skipped(self, lines: "pd.Index[int] | list[int]", what: str) -> None:
        """Note rows that are left out."""
        if len(lines):
            listed = ", ".join(map(str, lines[:5])) + ", ..." * (len(lines) > 5)
            self.notes.append(f"skipped {len(lines):,} {what}: line{'s' * (len(lines) > 1)} {listed}")


def read_table(reading: Reading, text: str) -> pd.DataFrame:
    """The data rows as stripped text, indexed by line number. A column with no name is `column N`."""
    lines, declared = text.rstrip().split("\n"), None
    if found := re.fullmatch(r'(?i)"?sep=(.)"?', lines[0].strip(" ")):  # Excel's hint
        lines[0], declared = "#", found[1]
    lines[: reading.skip_rows or 0] = ["#"] * min(reading.skip_rows or 0, len(lines))
    head = {place: line for place, line in enumerate(lines[:HEAD]) if line.strip() and not _is_comment(line)}
    if not any(re.search(r"\d", line) for line in head.values()):
        raise reading.error("it has too few rows of numbers. Give a table, or the output of ping.")
    delimiter = DELIMITERS.get(reading.delimiter or "", reading.delimiter) or declared or _delimiter(reading, head)
    if delimiter != "\0" and len(delimiter) != 1:
        raise reading.error(f"{reading.prefix}delimiter must be one character, or one of {', '.join(DELIMITERS)}.")
    rows = {place: _split(line, delimiter) for place, line in head.items()}
    first, names = _layout(reading, rows, lines, delimiter)
    name = {value: key for key, value in DELIMITERS.items()}.get(delimiter, repr(delimiter))
    reading.notes.append(
        f"{'one column' if delimiter == chr(0) else f'separated by {name}'} ({reading.prefix}delimiter)"
    )

    width = max(len(names), *(len(row) for place, row in rows.items() if place >= first))
    if width > MAX_COLUMNS:
        raise reading.error(
            f"it has more than {MAX_COLUMNS:,} columns, which is the limit. Put one reading on each row."
        )
    table = _cells(reading, lines, first, delimiter, width)
    spare = table.iloc[:, len(names) :].ne("").any(axis=1)
    if names and spare.any():
        if delimiter == "," and not reading.delimiter:
            raise reading.error(
                f"it has more fields than the header, as decimal commas would make it. Quote such numbers, or pass "
                f"{reading.prefix}delimiter comma to match the names from the left.",
                spare.idxmax(),
            )
        reading.notes.append(f"rows have more fields than the header's {len(names)}: names are matched from the left")
    names += [""] * (width - len(names))
    table.columns = [
        name if name and name not in names[:place] else f"{name} column {place + 1}".strip()
        for place, name in enumerate(names)
    ]
    return _data_rows(reading, table, names)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "//", "%"))


def _is_value(cell: str) -> bool:
    return len(cell) < 64 and _VALUE.fullmatch(cell) is not None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(_DATE_THEN_TIME.sub(_GLUE, line).split())
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.replace(_GLUE, " ").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(reading: Reading, head: dict[int, str]) -> str:
    """The first delimiter that most rows with numbers have, or NUL for a single column."""
    numeric = [line for line in head.values() if re.search(r"\d", line)]
    body = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in numeric[len(numeric) // 4 :]]
    for name, delimiter in DELIMITERS.items():
        having = [line for line in body if (len(_split(line, " ")) > 1 if name == "space" else delimiter in line)]
        if len(having) <= len(body) / 2:
            continue
        if name == "comma" and reading.decimal != "point":
            if sum(bool(re.fullmatch(r"[^,]*\s[^,]*(\d,\d[^,]*)+", line)) for line in having) == len(having):
                words = [line for line in head.values() if not re.search(r"\d,\d", line) and len(line.split()) > 1]
                if reading.decimal or (words and "," not in words[-1]):
                    continue  # spaces between the cells, and decimal commas in them
            if all(re.fullmatch(r"[-+]?[\d.]+,\d+(?:[eE][-+]?\d+)?( ?[a-zµμ]+)?", line) for line in having):
                titles = [line for line in head.values() if not _is_value(line.split(",")[0])]
                if reading.decimal or (titles and "," not in titles[-1]):
                    return "\0"
                if not titles and not any("." in line for line in having):
                    raise reading.error(
                        f"{having[0]!r} may be one number or two. Pass {reading.prefix}decimal comma for one, or "
                        f"{reading.prefix}delimiter comma for two."
                    )
        return delimiter
    return "\0"


def _layout(reading: Reading, rows: dict[int, list[str]], lines: list[str], delimiter: str) -> tuple[int, list[str]]:
    """The place of the first data row, and the names in the header above it, if there is one."""
    rows = {place: row for place, row in rows.items() if row}
    late = list(rows.values())[len(rows) // 2 :]
    counts = Counter(column for row in late for column, cell in enumerate(row) if _is_value(cell))
    usual = {column for column, count in counts.items() if count > len(late) / 2} or set(counts)

    def is_data(row: list[str]) -> bool:
        filled = [row[column] for column in usual if column < len(row) and row[column]]
        return 2 * sum(map(_is_value, filled)) > len(filled) and (len(row) > 1 or usual == {0})

    places = list(rows)
    # A title may hold a number where the data do, so data start where the next rows look like data too.
    flags = [is_data(rows[place]) for place in places]
    start = next((n for n, flag in enumerate(flags) if flag and not _header_follows(rows, places, flags, n)), None)
    if start is None:
        raise reading.error(f"found no rows of numbers. Check {reading.prefix}delimiter and {reading.prefix}skip-rows.")
    first, above = places[start], places[:start]
    above = [place for place in above if not re.fullmatch(r"[-=_+|:\s]+", lines[place])]
    names: list[str] = []
    used = []
    if (
        len(above) > 1
        and all(re.fullmatch(r"[(\[]?([a-zµμ°%/]{1,4}|-|)[)\]]?", c, re.I) for c in rows[above[-1]])
        and (
            len(rows[above[-2]]) >= max(len(rows[above[-1]]), len(rows[first]))
            and re.search(r"(?i)\b[mµμun]?s(ec)?\b", lines[above[-1]])
        )
    ):
        units = rows[above[-1]] + [""] * len(rows[above[-2]])
        names = [
            f"{name} ({unit.strip('()[]')})" if unit else name
            for name, unit in zip(rows[above[-2]], units, strict=False)
        ]
        used = above[-2:]
    elif above and 2 * len(rows[above[-1]]) > len(rows[first]):
        names, used = rows[above[-1]], above[-1:]
    elif first > (reading.skip_rows or 0) and _is_comment(lines[first - 1]):  # as numpy.savetxt writes a header
        commented = _split(lines[first - 1].lstrip("#%/ "), delimiter)
        names, used = (commented, [first - 1]) if len(commented) == len(rows[first]) else ([], [])
    if names and len(rows[first]) == len(names) + 1 and lines[first].startswith('"1"'):  # R's row names
        names = ["row", *names]
    if delimiter == " " and len(names) > max(len(rows[place]) for place in places[start:]):
        raise reading.error(
            "the header has more words than the rows have fields. Quote names that hold spaces, or pass "
            f"{reading.prefix}skip-rows {used[-1] + 1} and give columns by number.",
            used[-1] + 1,
        )
    titles = [place + 1 for place in range(first) if place not in used and lines[place].strip()]
    reading.skipped(titles, f"above the table ({reading.prefix}skip-rows)")
    reading.notes.append(f"header on line {used[0] + 1}" if used else "no header")
    return first, list(names)


def _header_follows(rows: dict[int, list[str]], places: list[int], flags: list[bool], n: int) -> bool:
    """Whether a row that looks like data has a header soon after it: a row of words, wider than itself."""
    for later in range(n + 1, min(n + 8, len(places))):
        row = rows[places[later]]
        if not flags[later] and len(row) > len(rows[places[n]]) and not any(map(_is_value, row)):
            return True
    return False


def _cells(reading: Reading, lines: list[str], first: int, delimiter: str, width: int) -> pd.DataFrame:
    body, comments = lines[first:], []
    for place, line in enumerate(body):
        if line[:1] in "#/% " and _is_comment(line):
            body[place] = ""
            comments.append(first + place + 1)
    reading.skipped(comments, "comments")
    text = "\n".join(body)
    if delimiter == " " and _DATE_THEN_TIME.search(text, 0, 50_000):
        text = _DATE_THEN_TIME.sub(_GLUE, text)
    try:
        table = pd.read_csv(
            io.StringIO("\n".join([(delimiter if delimiter != "\0" else "\x1e").join(["x"] * width), text])),
            sep={" ": r"\s+", "\0": "\x1e"}.get(delimiter, delimiter),
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            on_bad_lines="error",
        ).iloc[1:]
    except pd.errors.ParserError as error:
        found = re.search(r"(?:line|row) (\d+)", str(error))
        cause = "it has more fields than the rows above" if "fields" in str(error) else "a quote is never closed"
        line = first + int(found[1]) - ("fields" in str(error)) if found else None
        raise reading.error(f"{cause}. Mend the row, or pass {reading.prefix}delimiter.", line) from None
    starts = np.arange(len(table))
    if len(table) != len(body):  # some quoted cell spans lines
        spans = table.map(lambda cell: cell.count("\n")).sum(axis=1).to_numpy()
        starts += np.cumsum(spans) - spans
    cleaned = {column: [cell.strip().replace(_GLUE, " ") for cell in table[column].tolist()] for column in table}
    return pd.DataFrame(cleaned, index=first + 1 + starts, dtype=object).drop(index=comments, errors="ignore")


def _data_rows(reading: Reading, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Without blank rows, repeats of the header, and totals at the foot."""
    cells = table.to_numpy()
    blank = (cells == "").all(axis=1)
    repeated = (cells == np.array(names, dtype=object)).all(axis=1) & ~blank
    reading.skipped(table.index[blank], "blank rows")
    reading.skipped(table.index[repeated], "repeats of the header")
    table = table[~blank & ~repeated]
    end = len(table)
    while end and _TOTALS.fullmatch(next(cell for cell in table.iloc[end - 1] if cell)):
        end -= 1
    if 0 < len(table) - end < 8:
        reading.skipped(table.index[end:], "rows of totals")
        table = table.iloc[:end]
    return table


def pick_column(reading: Reading, table: pd.DataFrame, wanted: str, option: str) -> str:
    """The column that a user named, in any letter case and with or without its unit, or numbered from 1."""
    for form in (str.strip, str.casefold, lambda name: re.sub(r"\s*[(\[].*", "", name).casefold()):
        matches = [name for name in table.columns if form(name) == form(wanted.strip())]
        if len(matches) == 1:
            return str(matches[0])
    if wanted.isdecimal() and 1 <= int(wanted) <= table.shape[1]:
        return str(table.columns[int(wanted) - 1])
    raise reading.error(f"it has no one column {wanted!r}. Give {option} one of: {listed(table.columns)}.")


def listed(names: "pd.Index[str] | list[str]") -> str:
    """Names from a file, quoted, for a message."""
    return ", ".join(repr(name[:40]) for name in names[:16]) + ", ..." * (len(names) > 16)
