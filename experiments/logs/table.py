"""A table as people save it, as cells of text that remember their line."""

import io
import re

import numpy as np
import pandas as pd

from timely_env.experiments.logs.layout import GLUE, INNER_SPACE, Layout, find_layout, is_comment
from timely_env.experiments.logs.reading import Reading, listed

MAX_COLUMNS = 2048
#: Rows times columns. Short rows are padded, so one long row could otherwise fill the memory.
MAX_CELLS = 10**8
_TOTALS = re.compile(r"(?i)\W*(grand total|totals?|sum|mean|average|avg|median|min|max|count|summe|gesamt)\W*")


def read_table(reading: Reading, text: str) -> pd.DataFrame:
    """The data rows as stripped text, indexed by line number. A column with no name is `column N`."""
    lines = text.rstrip().split("\n")
    layout = find_layout(reading, lines)
    table, names = _cells(reading, lines, layout), layout.names
    spare = table.iloc[:, len(names) :].ne("").any(axis=1)
    if names and spare.any():
        # Only a whole table that is wider than its header can be matched safely, and never one with commas.
        if not reading.delimiter and (layout.delimiter == "," or spare.mean() < 0.5):
            raise reading.error(
                "it has more fields than the header, as decimal commas or unquoted text would make it. Quote such "
                f"cells, or pass {reading.prefix}delimiter to match the names from the left.",
                spare.idxmax(),
            )
        reading.notes.append(f"rows have more fields than the header's {len(names)}: names are matched from the left")
    names = names + [""] * (table.shape[1] - len(names))
    table.columns = [
        name if name and name not in names[:place] else f"{name} column {place + 1}".strip()
        for place, name in enumerate(names)
    ]
    table.attrs["delimiter"] = layout.delimiter
    return _data_rows(reading, table, names)


def _cells(reading: Reading, lines: list[str], layout: Layout) -> pd.DataFrame:
    first, body, comments = layout.first, lines[layout.first :], []
    for place, line in enumerate(body):
        if line[:1] in "#/% " and is_comment(line):
            body[place] = ""
            comments.append(first + place + 1)
    reading.skipped(comments, "comments")
    text = "\n".join(body)
    if layout.delimiter == " " and INNER_SPACE.search(text, 0, 50_000):
        text = INNER_SPACE.sub(GLUE, text)
    table = _parse(reading, text, layout, max(len(layout.names), 1), len(body))
    starts = np.arange(len(table))
    if len(table) != len(body):  # some quoted cell spans lines
        spans = table.map(lambda cell: cell.count("\n")).sum(axis=1).to_numpy()
        starts += np.cumsum(spans) - spans
    tidy = (lambda cell: cell.replace(GLUE, " ").strip()) if GLUE in text else str.strip
    cleaned = {column: np.fromiter(map(tidy, table[column].tolist()), object, len(table)) for column in table}
    return pd.DataFrame(cleaned, index=first + 1 + starts, dtype=object).drop(index=comments, errors="ignore")


def _parse(reading: Reading, text: str, layout: Layout, width: int, rows: int) -> pd.DataFrame:
    """pandas takes the table's width from its first line, so it gets one of ours, widened until all rows fit."""
    while width <= MAX_COLUMNS and width * rows <= MAX_CELLS:
        try:
            return pd.read_csv(
                io.StringIO(layout.delimiter.join('"x"' for _ in range(width)) + "\n" + text),
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            ).iloc[1:]
        except pd.errors.ParserError as error:
            wider, row = re.search(r"saw (\d+)", str(error)), re.search(r"row (\d+)", str(error))
            if not wider:
                raise reading.error(
                    "a quote is never closed. Mend the row.", row and layout.first + int(row[1])
                ) from None
            width = int(wider[1])
    raise reading.error(f"it has over {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells, which is the limit. Cut it down.")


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
