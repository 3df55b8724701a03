"""One log being read: the user's options for it, the choices made, and its errors."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from timely_env.files import decode, read_small

MAX_BYTES = 256 * 2**20
#: Cells that say that there is no value, in lower case.
MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "#n/a",
        "nan",
        "null",
        "none",
        "nil",
        "-",
        "--",
        "\u2013",
        "\u2014",
        "?",
        "*",
        "lost",
        "timeout",
        "unknown",
        "unavailable",
    ]
)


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
    #: The text of a log that is no file.
    content: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def text(self) -> str:
        """The file's text."""
        if self.content is not None:
            return self.content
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


def listed(names: "pd.Index[str] | list[str]") -> str:
    """Names from a file, quoted, for a message."""
    return ", ".join(repr(name[:40]) for name in names[:16]) + ", ..." * (len(names) > 16)
