"""Writing files so that nothing is lost, and reading users' files within limits."""

import codecs
import os
import re
import uuid
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def refuse_existing(path: Path, fix: str = "Choose another name, or pass overwrite=True.") -> None:
    """Stop before `path` is overwritten."""
    if path.exists():
        raise FileExistsError(f"{path} already exists. {fix}")


def write_whole(path: Path, content: bytes | str) -> None:
    """Write `path` so that it holds either its old content or all of the new, whenever the process dies.

    The content goes to a hidden draft first. An error is of the system's own type, and names `path`, not the draft.
    """
    draft = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        cause = f"{error.filename} is not a folder" if isinstance(error, FileExistsError) else error.strerror or error
        named = type(error)(
            f"cannot write {path}: {cause}. Choose a path in a folder that you can write to, and that has room."
        )
        named.errno = error.errno
        raise named from None
    finally:
        if os.path.lexists(draft):  # on a read-only disk, even removing a missing file is an error
            draft.unlink()


def read_small(path: Path, most: int) -> bytes:
    """The content of a file of at most `most` bytes."""
    with path.open("rb") as file:
        content = file.read(most + 1) if path.stat().st_size <= most else None
    if content is None or len(content) > most:
        raise ValueError(f"{path} is larger than {most / 2**20:g} MiB, which is the limit. Use a smaller file.")
    return content


def check_version(path: Path, found: Any, newest: int) -> None:
    """Refuse a format that this release cannot read."""
    if type(found) is not int or found < 1:
        raise ValueError(f"{path} needs a format version, such as format = {newest}, and has {found!r}.")
    if found > newest:
        raise ValueError(f"{path} has format {found}, and this release reads up to {newest}. Upgrade Timely.")


def decode(path: Path, content: bytes) -> str:
    """A text file's text, with plain line ends."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive. Save or unpack it as plain text.")
    return plain(content.decode(encoding_of(path, content), "replace")).rstrip("\x1a\0")


def encoding_of(path: Path, content: bytes, given: str | None = None, holes: int = 0) -> str:
    """As given or marked, else UTF-8, else Windows-1252.

    The last character may be cut short. NULs may pad the end, and fill so many `holes` before it.
    """
    marked, start = next((name for mark, name in _MARKS if content.startswith(mark)), None), content[:512]
    if marked is None and (start := start.partition(bytes(4))[0]).count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    cause = f"is not text in {given or marked}. Save it as UTF-8."
    for name in [str(given or marked)] if given or marked else ["utf-8", "cp1252", "latin-1"]:
        try:
            b"a".decode(name, "ignore")  # refuses a codec that is not for text
            decoder, found, text = codecs.getincrementaldecoder(name)(), 0, ""
            for first in range(0, len(content), 2**22):
                text = text[-1:] + decoder.decode(content[first : first + 2**22])
                if "\0" in text and (found := found + len(re.findall("\0[^\0\x1a]", text))) > holes:
                    cause = "holds NUL bytes, so it is damaged, or is not text. Save it as UTF-8 text."
                    raise UnicodeError
            return name
        except LookupError:
            raise ValueError(f"unknown encoding {name!r}. Give one such as utf-8 or cp1252.") from None
        except UnicodeError:
            continue
    raise ValueError(f"{path} {cause}")


def plain(text: str) -> str:
    """With plain line ends, and no byte order marks."""
    text = text.replace("\ufeff", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
