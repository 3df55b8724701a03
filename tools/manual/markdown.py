"""Small pieces of Markdown."""

import re
from collections.abc import Iterable, Sequence


def table(headers: Sequence[str], rows: Iterable[Sequence[str]], left: int | None = None) -> str:
    """A table whose first `left` columns hold text, and the others numbers. By default all hold text."""
    rule = [":--" if left is None or place < left else "--:" for place in range(len(headers))]
    lines = (" | ".join(_cell(cell) for cell in row) for row in (headers, rule, *rows))
    return "\n".join(f"| {line} |" for line in lines)


def _cell(text: str) -> str:
    """A number keeps its interval on its own line, by spaces that do not break."""
    text = one_line(text).replace("|", r"\|")
    return text.replace(" ", "\xa0") if re.fullmatch(r"\S+ \[\S+( \S+)?\]", text) else text


def one_line(text: str) -> str:
    """`text` without its line breaks."""
    return " ".join(text.split())


def code(*names: object) -> str:
    """Each name as code, with commas between them."""
    return ", ".join(f"`{name}`" for name in names)
