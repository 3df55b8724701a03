"""The command reference, from the parser that `timely --help` prints."""

import argparse
import re
from collections.abc import Iterator
from typing import Any

from timely_env.experiments.cli import build_parser

from .markdown import code, table


def reference() -> str:
    """A table of the commands, and a section for each."""
    commands = next(one for one in _actions(build_parser()) if isinstance(one.choices, dict))
    summaries = {choice.dest: choice.help for choice in vars(commands)["_choices_actions"]}
    rows = [[f"[`timely {name}`](#timely-{name})", summary] for name, summary in summaries.items()]
    parts = [table(["command", "what it does"], rows)]
    for name, parser in commands.choices.items():
        parts += _command(name, parser)
    return "\n\n".join(parts)


def _actions(holder: Any) -> list[Any]:
    """The arguments of a parser, or of one of its groups. argparse has no public way to list them."""
    actions = vars(holder).get("_group_actions", vars(holder)["_actions"])
    return [one for one in actions if one.dest != "help" and one.help != argparse.SUPPRESS]


def _command(name: str, parser: argparse.ArgumentParser) -> Iterator[str]:
    needed = [_form(one) for one in _actions(parser) if one.required]
    yield f"## timely {name}"
    yield f"```text\n{' '.join(['timely', name, *needed, '[options]'])}\n```"
    yield _with_options(parser.description or "")
    positional, optional, *groups = vars(parser)["_action_groups"]
    yield _table(_actions(positional) + _actions(optional))
    for group in groups:
        yield f"**{group.title[0].upper()}{group.title[1:]}.** {_with_options(group.description or '')}".strip()
        yield _table(_actions(group))


def _table(actions: list[Any]) -> str:
    return table(["argument", "meaning"], [[code(_form(one)), _help(one)] for one in actions])


def _help(action: Any) -> str:
    choices = f": {code(*action.choices)}" if action.choices else ""
    text = (action.help or "") % vars(action)
    return _with_options(text.replace("<", "&lt;").replace("*", r"\*").replace("$", r"\$")) + choices


def _with_options(text: str) -> str:
    """With each option as code, which keeps it on one line."""
    return re.sub(r"(?<![\w`-])--[a-z][a-z-]*[a-z]", r"`\g<0>`", text)


def _form(action: Any) -> str:
    """An argument as it is typed."""
    value = action.metavar or action.dest.upper()
    values = {0: "", "?": f"[{value}]", "*": f"[{value} ...]", "+": f"{value} ..."}.get(action.nargs, value)
    return f"{', '.join(action.option_strings)} {values}".strip()
