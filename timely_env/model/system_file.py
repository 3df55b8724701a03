"""Reads and writes a `System` as a TOML file."""

import json
import os
import re
import textwrap
import tomllib
from collections.abc import Mapping, Sequence
from itertools import accumulate, islice
from pathlib import Path
from typing import Any

from timely_env.model.service_field import MAX_VALUES
from timely_env.model.system import FIELDS, System
from timely_env.utils import checks
from timely_env.utils.files import PathLike, check_version, decode, read_small, refuse_existing, write_whole

#: Format 2 adds `link` and `tick`. A file without them is written as format 1, which older releases read.
FORMAT = 2
MAX_BYTES = 8 * 2**20
#: How deep lists and tables may nest, and how many parts a dotted key may have. A system needs four.
MAX_DEPTH = 16
#: Keys, tables and lists together. A system needs a few hundred at most.
MAX_ENTRIES = 10_000
#: The characters of one number or bare key.
MAX_WORD = 200
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+(?:"{3,5})?|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+(?:'{3,5})?|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
#: What word processors put in place of quotes, spaces and hyphens.
_TYPOGRAPHY = str.maketrans({"\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\xa0": " ", "\u2212": "-"})
SystemLike = System | Mapping[str, Any] | PathLike


class NotASystem(TypeError, ValueError):
    """Callers may catch it as either: the solvers promise a `TypeError`, and `gym.make` a `ValueError`."""


def as_system(value: SystemLike) -> System:
    """A `System` from itself, from a dict of its fields or from a system file."""
    if isinstance(value, str | os.PathLike):
        return load_system(value)
    if isinstance(value, Mapping):
        checks.known_keywords("System field", value, FIELDS)
        return System(**value)
    if not isinstance(value, System):
        raise NotASystem(
            f"system must be a System, a dict of its fields or a file, got {value!r:.40}. A task's is "
            "gym.make(task).unwrapped.system."
        )
    return value


def read_toml(path: Path) -> dict[str, Any]:
    """A system file's keys and values, as people really save them."""
    text = decode(path, read_small(path, MAX_BYTES)).translate(_TYPOGRAPHY)
    text = re.sub(r"(?m)^```\w* *$", "", text)  # the fences of a block that was copied from Markdown
    _check_limits(path, text)
    try:
        return tomllib.loads(re.sub(r"(?i)(=\s*)(true|false)\b", lambda found: found[0].lower(), text))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}. Write lines such as erasure = 0.3.") from None


def load_system(path: PathLike) -> System:
    """Read a system file, as `save_system` and `timely fit` write.

    Args:
        path: A TOML file of up to 8 MiB. Its keys are `format` and the fields of `System`, in any letter case.

    Returns:
        The `System`.

    Raises:
        ValueError: If the file is not valid, or is from a newer release.
        OSError: If it cannot be read.
    """
    path = Path(path)
    fields = read_toml(path)
    fields = _lowered(path, fields)
    check_version(path, fields.pop("format", None), FORMAT)
    try:
        checks.known_keywords("key", fields, FIELDS)
        for name in ("theta", "sigma2"):
            if name not in fields:
                raise ValueError(f"{name} is missing. Add a line such as {name} = [0.5], above any [service].")
        return System(**fields)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def save_system(system: SystemLike, path: PathLike, *, comments: Sequence[str] = (), overwrite: bool = False) -> None:
    """Write a system file, which `gym.make(task, system=path)` and `--system` take.

    Args:
        system: A `System`, a dict of its fields, or the path of another system file.
        path: The TOML file to write.
        comments: Lines to put at its head.
        overwrite: Whether the file may be there already.

    Raises:
        FileExistsError: If it is there, and `overwrite` is false.

    Examples:
        >>> from timely_env import load_system, save_system
        >>> save_system({"theta": 0.5, "sigma2": 1, "erasure": 0.3}, "system.toml")
        >>> load_system("system.toml").erasure
        0.3
    """
    if not overwrite:
        refuse_existing(Path(path))
    system = as_system(system)
    fields = system.to_dict() | {"service": None, "link": None}
    lines = ["# " + "".join(c if c.isprintable() else " " for c in comment) for comment in comments]
    lines += [
        _line(key, value)
        for key, value in {"format": FORMAT if system.link or system.tick else 1, **fields}.items()
        if value is not None
    ]
    lines += ["", "[service]", *(_line(key, value) for key, value in system.service.items())]
    for state in system.link or ():
        lines += ["", "[[link]]", *(_line(key, value) for key, value in state.items() if key != "service")]
        if "service" in state:
            lines += ["[link.service]", *(_line(key, value) for key, value in state["service"].items())]
    write_whole(Path(path), "\n".join(lines) + "\n")


def _check_limits(path: Path, text: str) -> None:
    """Refuse a file that would exhaust the parser, whose time and memory grow with the square of a key's depth."""

    def refuse(fault: str) -> ValueError:
        return ValueError(f"{path} {fault}, which is the limit. Write lines such as erasure = 0.3.")

    bare = _STRING_OR_COMMENT.sub("_", text)
    brackets = re.finditer(r"[\[\]{}]", bare)
    depths = accumulate(1 if found[0] in "[{" else -1 for found in islice(brackets, 2 * MAX_ENTRIES))
    if max(depths, default=0) > MAX_DEPTH or re.search(rf"\.(?:[^.=,\n]*+\.){{{MAX_DEPTH - 1}}}", bare):
        raise refuse(f"has keys or lists nested more than {MAX_DEPTH} deep")
    if sum(map(bare.count, "=[{")) > MAX_ENTRIES:
        raise refuse(f"has more than {MAX_ENTRIES:,} keys, tables and lists")
    if re.search(rf"(?<!\w)\w{{{MAX_WORD + 1}}}", bare):
        raise refuse(f"has a number or a key of more than {MAX_WORD} characters")
    if any(items.count(",") > MAX_VALUES for items in re.split(r"[\[\]]", bare, maxsplit=2 * MAX_ENTRIES)):
        raise refuse(f"has a list of more than {MAX_VALUES:,} values")


def _line(key: str, value: Any) -> str:
    """JSON spells numbers, booleans, plain names and lists of them just as TOML does."""
    return textwrap.fill(f"{key} = {json.dumps(value)}", 100, subsequent_indent="    ", break_on_hyphens=False)


def _lowered(path: Path, table: dict[str, Any], depth: int = 0) -> dict[str, Any]:
    lowered = {}
    for key, value in table.items():
        if key.strip().lower() in lowered:
            raise ValueError(f"{path} gives {key} twice. Keep one.")
        if depth < 2 and isinstance(value, list):
            value = [_lowered(path, item, depth + 1) if isinstance(item, dict) else item for item in value]
        lowered[key.strip().lower()] = (
            _lowered(path, value, depth + 1) if isinstance(value, dict) and depth < 2 else value
        )
    return lowered
