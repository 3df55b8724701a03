"""Reads CSV and other delimited text into a table, once `csv_layout` has found the delimiter and the header.

Arrow parses each block of lines. pandas parses a block whose rows differ in width, which Arrow refuses.
"""

import csv
import io
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from timely_env.experiments.fitting.logs.formats import csv_cells
from timely_env.experiments.fitting.logs.formats.csv_layout import HEAD_LINES, Layout, find_layout, is_truncated
from timely_env.experiments.fitting.logs.formats.text_blocks import Block, Text
from timely_env.experiments.fitting.logs.reading import Reading
from timely_env.experiments.fitting.logs.text_table import make_table, to_arrow, to_mask

_TOTALS = re.compile(r"(?i)\W*(grand total|totals?|sum|mean|average|avg|median|min|max|count|summe|gesamt)\W*")


def read_delimited(reading: Reading, text: Text) -> pd.DataFrame:
    """The data rows, without blank ones, comments, repeats of the header, a footer or a last line cut off."""
    layout = find_layout(reading, text.head.rstrip().split("\n")[: (reading.skip_rows or 0) + HEAD_LINES + 1])
    blocks, lines, left_out = [], [], dict[str, list[Any]]()
    for block in text.blocks():
        if body := _body(reading, block, layout, text.cut):
            columns, numbers, dropped = _data_rows(reading, body, layout)
            blocks.append(columns)
            lines.append(numbers)
            reading.check_size(rows=block.first + len(numbers), columns=max(map(len, blocks)))
            for what, some in dropped.items():
                left_out.setdefault(what, []).append(some)
            empty = sum(len(some) for found in left_out.values() for some in found)
            reading.check_empty_rows(empty, sum(map(len, lines)))
    if not sum(map(len, lines)):
        raise reading.error("it has too few rows of numbers. Give a table, or the output of ping.")
    for what, found in left_out.items():
        reading.skipped(np.concatenate(found), what)
        reading.breaks += np.concatenate(found)[:1000].tolist() if what != "blank rows" else []
    width = max(len(layout.names), *map(len, blocks))
    joined = [
        pa.chunked_array(
            [one[place] if place < len(one) else pa.repeat("", len(one[0])) for one in blocks], pa.string()
        )
        for place in range(width)
    ]
    start, stop = (next(some for some in order if len(some)) for order in (lines, lines[::-1]))
    even = stop[-1] - start[0] + 1 == len(joined[0])
    index = pd.RangeIndex(start[0], stop[-1] + 1) if even else pd.Index(np.concatenate(lines), dtype=np.int32)
    table = make_table(reading, layout.names + [""] * (width - len(layout.names)), joined, index)
    table.attrs["delimiter"] = layout.delimiter
    _check_width(reading, table, layout)
    _number_as_in_the_file(reading, table, layout)
    return _without_footer(reading, table)


def _body(reading: Reading, block: Block, layout: Layout, cut: bool) -> Block | None:
    first, text, _ = block
    if (above := layout.first + 1 - first) > 0:
        lines = text.split("\n", above)
        if len(lines) <= above:
            return None
        first, text = first + above, lines[-1]
    if block.open and (cut or is_truncated(text[-100_000:].split("\n")[-200:], layout)):
        reading.skipped([first + text.count("\n")], "last line, which is cut off")
        text = text.rpartition("\n")[0]
    return Block(first, text, False)


def _data_rows(reading: Reading, block: Block, layout: Layout) -> tuple[list[pa.Array], Any, dict[str, Any]]:
    """A block's columns, their lines, and the lines left out, by why."""
    comments: Any = np.empty(0, np.int32)
    text = block.text
    if "#" in text or "%" in text or "//" in text or "`" in text:
        lines = pc.split_pattern(pa.array([text]), "\n").flatten()
        starts = np.flatnonzero(to_mask(pc.match_substring_regex(lines, r"^\s*(#|%|//|```)")))
        comments = (
            starts[[bool(csv_cells.COMMENT.match(line)) for line in lines.take(starts).to_pylist()]] + block.first
        )
        text = csv_cells.COMMENT.sub("", text) if comments.size else text
    if layout.inner_spaces:
        text = layout.inner_spaces.sub(csv_cells.SPACE_PLACEHOLDER, text)
    count = text.count("\n") + 1
    columns, places = _parse_with_arrow(reading, text, layout.delimiter, count), np.arange(count, dtype=np.int32)
    if columns is None:
        columns = _parse_with_pandas(reading, text, layout, block.first, count)
        spans = sum(pc.count_substring(cells, "\n").to_numpy() for cells in columns)  # of quoted cells
        places = (np.arange(len(columns[0])) + np.cumsum(spans) - spans).astype(np.int32)
    if layout.inner_spaces:
        columns = [pc.replace_substring(cells, csv_cells.SPACE_PLACEHOLDER, " ") for cells in columns]
    columns, lines = [pc.utf8_trim_whitespace(cells) for cells in columns], block.first + places
    blank, repeated = (_rows_of(columns, names) for names in ([], layout.names))
    dropped = {
        "comments": comments,
        "blank rows": np.setdiff1d(lines[blank], comments),
        "repeats of the header": lines[repeated & ~blank],
    }
    kept = ~(blank | repeated)
    if kept.all():
        return columns, lines, dropped
    return [cells.filter(pa.array(kept)) for cells in columns], lines[kept], dropped


def _rows_of(columns: list[pa.Array], names: list[str]) -> Any:
    """Which rows hold just these cells."""
    found = np.ones(len(columns[0]), bool)
    for place, cells in enumerate(columns):
        if found.any():
            found &= to_mask(pc.equal(cells, names[place] if place < len(names) else ""))
    return found


def _parse_with_arrow(reading: Reading, text: str, delimiter: str, count: int) -> list[pa.Array] | None:
    """None unless every line is one row, and all are of one width."""
    if not delimiter.isascii() or (delimiter != " " and delimiter + ' "' in text):
        return None
    if delimiter == " " and (any(gap in text for gap in ("  ", "\t", "\n ", " \n")) or text != text.strip(" ")):
        if '"' in text:
            return None
        lines = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([text]), "\n").flatten())
        text = "\n".join(pc.binary_join(pc.ascii_split_whitespace(lines), " ").to_pylist())
    example = text[:100_000].lstrip("\n").partition("\n")[0]
    names = [str(place) for place in range(len(next(csv.reader([example], delimiter=delimiter), None) or [""]))]
    reading.check_size(rows=count, columns=len(names))
    content = text.encode() + b"\n"
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return [cells.combine_chunks() for cells in table.columns] if len(table) == count else None


def _parse_with_pandas(reading: Reading, text: str, layout: Layout, first: int, count: int) -> list[pa.Array]:
    """pandas takes the table's width from its first line, so it gets one of ours, widened until all rows fit."""
    width = max(len(layout.names), 1)
    while True:
        reading.check_size(rows=10 * count, columns=width)  # it needs far more memory for a cell
        try:
            table = pd.read_csv(
                io.StringIO(layout.delimiter.join('"x"' for _ in range(width)) + "\n" + text + "\n"),
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                engine="c" if layout.delimiter.isascii() else "python",
            ).iloc[1:]
            return [pa.array(table[place], pa.string()).fill_null("") for place in table]
        except pd.errors.ParserError as error:
            wider, row = re.search(r"saw (\d+)", str(error)), re.search(r"row (\d+)", str(error))
            if not wider:
                raise reading.error("a quote is never closed. Fix the row.", row and first - 1 + int(row[1])) from None
            width = int(wider[1])


def _check_width(reading: Reading, table: pd.DataFrame, layout: Layout) -> None:
    spare = np.zeros(len(table), bool)
    for name in table.columns[len(layout.names) :] if layout.names else ():
        spare |= to_mask(pc.not_equal(to_arrow(table[name]), ""))
    if spare.any():
        # Only a whole table that is wider than its header can be matched safely, and never one with commas.
        if not reading.delimiter and (layout.delimiter == "," or spare.mean() < 0.5):
            line = table.index[spare.argmax()]
            above = f"If the lines above are no header, pass {reading.prefix}skip-rows {line - 1}."
            fix = above if spare.mean() > 0.5 else "If two lines have run together, fix or remove this one."
            raise reading.error(
                f"it has more fields than the header. {fix} Otherwise quote any decimal commas or text, or pass "
                f"{reading.prefix}delimiter to match the names from the left.",
                line,
            )
        reading.notes.append(
            f"rows have more fields than the header's {len(layout.names)}: names are matched from the left "
            f"({reading.prefix}skip-rows {layout.first}, and give columns by number)"
        )


def _number_as_in_the_file(reading: Reading, table: pd.DataFrame, layout: Layout) -> None:
    """With no header, a cell such as `22 ms` between spaces counts as two columns."""
    if layout.inner_spaces and not layout.names:
        spans = [len(csv_cells.split_cells(cell, " ", None)) or 1 for cell in table.iloc[0]]
        table.columns = [f"column {place + 1}" for place in np.cumsum(spans) - spans]
        reading.fields = np.repeat(table.columns, spans).tolist()


def _without_footer(reading: Reading, table: pd.DataFrame) -> pd.DataFrame:
    """Without totals at the foot, nor closing words such as `End of file` in a first column of numbers or times."""
    last_rows = table.tail(12).to_numpy()[::-1].tolist()
    starts_with_value = sum(map(bool, last_rows[-1])) > 1 and csv_cells.is_value(last_rows[-1][0])

    def is_footer(row: list[str]) -> bool:
        only_words = not any(row[1:]) and re.match(r"\W*[^\W\d]{3}", row[0]) and not csv_cells.is_data_cell(row[0])
        return bool(_TOTALS.fullmatch(next(cell for cell in row if cell)) or (starts_with_value and only_words))

    count = next((place for place, row in enumerate(last_rows) if not is_footer(row)), 0)
    reading.skipped(table.index[len(table) - count :], "rows of totals or words below the table")
    return table.iloc[: len(table) - count]
