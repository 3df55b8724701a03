"""Detects the delimiter of a text table, and tells a comma between cells from a decimal comma."""

import re

from timely_env.experiments.fitting.logs.formats.csv_cells import is_value, last_quarter, split_cells
from timely_env.experiments.fitting.logs.reading import Reading

#: In the order in which they are tried. A table of one column has a delimiter that no text holds.
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
ONE_COLUMN = "\x02"


def detect_delimiter(reading: Reading, head: dict[int, str]) -> str:
    """The first delimiter that most rows with numbers have."""
    numeric = [line for line in head.values() if re.search(r"\d", line)]
    body = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in last_quarter(numeric)]
    for name, delimiter in DELIMITERS.items():
        having = [line for line in body if (len(split_cells(line, " ")) > 1 if name == "space" else delimiter in line)]
        if len(having) <= len(body) / 2:
            continue
        if name == "comma" and reading.decimal != "point":
            if _has_spaces_and_decimal_commas(reading, list(head.values()), having):
                continue
            if all(re.fullmatch(r"[-+]?[\d.]+,\d+(?:[eE][-+]?\d+)?( ?[a-zµμ]+)?", line) for line in having):
                titles = [line for line in head.values() if not is_value(line.split(",")[0])]
                if reading.decimal or (titles and "," not in titles[-1]):
                    return ONE_COLUMN
                if not titles and not any("." in line for line in having):
                    raise reading.error(
                        f"{having[0]!r} may be one number or two. Pass {reading.prefix}decimal comma for one, or "
                        f"{reading.prefix}delimiter comma for two."
                    )
        return delimiter
    return ONE_COLUMN


def _has_spaces_and_decimal_commas(reading: Reading, head: list[str], rows: list[str]) -> bool:
    """Whether rows such as `12:00:00 21,5` have spaces between their cells. The line above the data breaks a tie."""
    if not all(re.fullmatch(r"[^,]*\s[^,]*(\d,\d[^,]*)+", line) for line in rows):
        return False
    marked = [word for line in rows for word in line.split() if "," in word]
    if not all(re.fullmatch(r"[-+\u2212]?[\d.]+,\d+([eE][-+]?\d+)?[^\d,]*|[\dT:.-]+:\d\d,\d+", one) for one in marked):
        return False
    above = [line for line in head[: len(head) - len(rows)] if not re.search(r"\d,\d", line)]
    if reading.decimal or (above and len(above[-1].split()) > 1 and "," not in above[-1]):
        return True
    return not (above and "," in above[-1]) and not all(":" in word for word in marked)
