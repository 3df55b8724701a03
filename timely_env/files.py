"""Writing files so that nothing is lost, and checking the version of those that are read."""

import os
import uuid
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def refuse_existing(path: Path, mend: str = "Choose another name, or pass overwrite=True.") -> None:
    """Stop before `path` is overwritten."""
    if path.exists():
        raise FileExistsError(f"{path} already exists. {mend}")


def write_whole(path: Path, content: bytes | str) -> None:
    """Write `path` so that it holds either its old content or all of the new, whenever the process dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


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
