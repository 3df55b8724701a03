"""The rules of the layout that import-linter cannot state."""

import ast

from helpers import ROOT

SOURCES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8"))
    for folder in ("timely_env", "baselines", "agents", "experiments", "tools")
    for path in (ROOT / folder).rglob("*.py")
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_in(tree):
    nodes = list(ast.walk(tree))
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    named = [node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    return {*named, *(getattr(node, "attr", getattr(node, "id", "")) for node in stored)}


def test_no_private_name_crosses_a_module():
    ours = {name for tree in SOURCES.values() for name in defined_in(tree) if is_private(name)}
    for path, tree in SOURCES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        used |= {alias.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names}
        assert not used & ours - defined_in(tree), path
