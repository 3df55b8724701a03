"""Decodes a text file a block of lines at a time, so that a large log is never in memory twice."""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from timely_env.utils.files import encoding_of, plain

BLOCK, HEAD_BYTES, LONGEST_LINE = 2**22, 2**21, 2**23


class Block(NamedTuple):
    """Whole lines, from the one numbered `first`. If it is `open`, the file ends here, with no line end."""

    first: int
    text: str
    open: bool


class Text:
    """A text file. `head` is how it starts, and `lines` about how many it has. If `cut`, its last line is not whole."""

    def __init__(self, path: Path, content: bytes, encoding: str | None = None, cut: bool = False) -> None:
        self._path, self._content, self.cut, self.size = path, content, cut, len(content)
        self.encoding = encoding_of(path, content, encoding)
        self.head = plain(self._decoder().decode(content[:HEAD_BYTES])).rstrip("\x1a\0")
        self.lines = self.count(b"\n") or self.count(b"\r")

    def _decoder(self) -> codecs.IncrementalDecoder:
        return codecs.getincrementaldecoder(self.encoding)()

    def count(self, mark: bytes) -> int:
        """About how often an ASCII character occurs, without decoding the text."""
        return self._content.count(mark)

    def whole(self) -> str:
        """All of it."""
        return plain(self._decoder().decode(self._content)).rstrip("\x1a\0")

    def blocks(self) -> Iterator[Block]:
        """Every line. A block does not end inside quotes, if a few lines less will avoid it. This can be done once."""
        content, self._content = self._content, b""
        decoder, rest, first, count = self._decoder(), "", 1, max(len(content) // BLOCK, 1)
        for place in range(count - 1):
            text = rest + decoder.decode(content[place * BLOCK : (place + 1) * BLOCK])
            body = text.rstrip("\r")  # a line end may lie across two blocks
            text, held = plain(body), text[len(body) :]
            end = _outside_quotes(text)
            if len(text) - end > LONGEST_LINE:
                raise ValueError(
                    f"{self._path}, line {first}: it is over {LONGEST_LINE // 2**20} MiB, which is the limit."
                )
            rest = text[end + 1 :] + held
            if end >= 0:
                yield Block(first, text[:end].rstrip("\0"), False)
                first += text.count("\n", 0, end + 1)
        text = plain(rest + decoder.decode(content[(count - 1) * BLOCK :])).rstrip("\x1a\0")
        if body := text.rstrip():
            end = text.find("\n", len(body))
            yield Block(first, text if end < 0 else text[:end], end < 0)


def _outside_quotes(text: str) -> int:
    last = end = text.rfind("\n")
    quotes = text.count('"', 0, max(end, 0))
    for _ in range(100):
        if quotes % 2 == 0 or end < 0:
            return end if end >= 0 else last
        before = text.rfind("\n", 0, end)
        quotes, end = quotes - text.count('"', max(before, 0), end), before
    return last
