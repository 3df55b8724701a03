"""The API reference, from the docstrings. It reads the source without importing it, so it needs no extra."""

import re
import shutil
import tempfile
import textwrap
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import griffe

from .markdown import one_line

ROOT = Path(__file__).parents[2]
#: The public interface is the `__all__` of each of these.
MODULES = ("", "baselines", "agents", "wrappers", "offline", "experiments", "jax")
#: The classes behind `gym.make` and `gym.make_vec`.
ENVIRONMENTS = ("env.TimelyEnv", "vector_env.TimelyVectorEnv", "online.env.OnlineEnv", "online.env.OnlineVectorEnv")
JAX_ENVIRONMENT = "jax.environment.TimelyJaxEnv"
#: Classes that users are handed, and never import.
RETURNED = ("baselines.deployment.trial.Trial", "baselines.deployment.trial_result.TrialResult")
_TITLES = {"parameters": "Arguments", "attributes": "Attributes", "raises": "Raises", "warns": "Warns"}


@cache
def package() -> Any:
    """Griffe's model of the source, read from a copy that has the installed shape."""
    with tempfile.TemporaryDirectory() as folder:
        top, ignore = Path(folder, "timely_env"), shutil.ignore_patterns("__pycache__", "*.npz", "*.gz")
        shutil.copytree(ROOT / "timely_env", top, ignore=ignore)
        for name in ("baselines", "agents", "experiments"):
            shutil.copytree(ROOT / name, top / name, ignore=ignore)
        return griffe.load("timely_env", search_paths=[folder], try_relative_path=False, allow_inspection=False)


def arguments(path: str) -> dict[str, str]:
    """What the docstring of `timely_env.<path>` says of each argument."""
    parts = (part for part in _sections(package()[path]) if part.kind.value == "parameters")
    return {entry.name: one_line(entry.description) for part in parts for entry in part.value}


def reference() -> str:
    """A section for each public module, one for the environments, and one for the trial."""
    parts = []
    for module in (package()[name] if name else package() for name in MODULES):
        parts.append(f"## {module.path}")
        for name in sorted(map(str, module.exports), key=lambda name: (module[name].is_class, name)):
            parts += _entry(module[name], name)
    for title, paths in (("The environments", (*ENVIRONMENTS, JAX_ENVIRONMENT)), ("The trial", RETURNED)):
        parts.append(f"## {title}")
        for path in paths:
            parts += _entry(package()[path], path.rpartition(".")[2])
    return "\n\n".join(parts)


def _entry(thing: Any, name: str, level: str = "###") -> Iterator[str]:
    yield f"{level} class {name}" if thing.is_class else f"{level} {name}"
    kinds = {part.kind.value for part in _sections(thing)}
    if thing.is_function or "parameters" in kinds:  # users do not construct the other classes
        yield f"```py\n{_signature(thing, name)}\n```"
    yield from map(_section, _sections(thing))
    members = {} if not thing.is_class else thing.members if _has_public_base(thing) else thing.all_members
    for method in members.values():
        # A method is public if its docstring says what it takes or what it returns.
        if method.is_function and {"parameters", "returns"} & {part.kind.value for part in _sections(method)}:
            yield from _entry(method, f"{name}.{method.name}", "####")


def _has_public_base(thing: Any) -> bool:
    """Then its inherited methods are in the reference already."""
    return any(base.path.partition(".")[2] in ENVIRONMENTS for base in thing.mro())


def _sections(thing: Any) -> list[Any]:
    options: dict[str, Any] = {"warnings": False, "returns_multiple_items": False, "returns_named_value": False}
    return thing.docstring.parse("google", **options) if thing.docstring else []


def _signature(thing: Any, name: str) -> str:
    shown: list[str] = []
    for parameter in thing.parameters:
        kind = parameter.kind.name
        if kind == "keyword_only" and not any(part.startswith("*") for part in shown):
            shown.append("*")
        if kind.startswith("var"):
            shown.append(("*" if kind == "var_positional" else "**") + parameter.name)
        elif parameter.name != "self":
            shown.append(parameter.name + ("" if parameter.default is None else f"={_default(parameter.default)}"))
    shown = [part.replace("'", '"') for part in shown]
    line = f"{name}({', '.join(shown)})"
    return line if len(line) <= 80 else f"{name}(\n    " + ",\n    ".join(shown) + ",\n)"


def _default(value: Any) -> str:
    """A default, with the name of a constant replaced by its value."""
    if isinstance(value, griffe.ExprName) and value.canonical_path.startswith("timely_env."):
        return str(getattr(package()[value.canonical_path.partition(".")[2]], "value", value))
    return str(value)


def _section(part: Any) -> str:
    kind = part.kind.value
    if kind == "text":
        return re.sub(r"(?m)^## (.*)\n", r"**\1.** ", part.value)
    if kind == "examples":
        texts = (f"```pycon\n{text}\n```" if what.value == "examples" else text for what, text in part.value)
        return "\n\n".join(["**Example**", *texts])
    if kind in ("returns", "yields"):
        return _wrapped(f"**{kind.capitalize()}.** {part.value[0].description}")
    if kind not in _TITLES:
        raise SystemExit(f"The API page has no form for a docstring's {kind} section. Add one in {__file__}.")
    entries = (f"- `{getattr(entry, 'name', None) or entry.annotation}`: {entry.description}" for entry in part.value)
    return f"**{_TITLES[kind]}**\n\n" + "\n".join(_wrapped(entry, "  ") for entry in entries)


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(one_line(text), 120, subsequent_indent=indent, break_on_hyphens=False)
