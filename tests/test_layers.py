"""Imports point down only: cli > (service, recordings, export, evaluation) > library > core."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "shift_edge"
LIBRARY = 1
LAYERS = {"__main__": 4, "cli": 3, "service": 2, "recordings": 2, "export": 2, "evaluation": 2, "_core": 0}


def imports():
    """Each (part of shift_edge, full name that it imports), wherever in a file the import stands."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((parts[1], alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                yield from ((parts[1], f"{base}.{alias.name}") for alias in node.names)


def inner_imports():
    pairs = {(part, name.split(".")[1]) for part, name in imports() if name.startswith("shift_edge.")}
    assert ("cli", "mapper") in pairs
    return {(importer, imported) for importer, imported in pairs if importer != imported}


def test_no_import_points_up():
    assert not [(a, b) for a, b in inner_imports() if LAYERS.get(a, LIBRARY) < LAYERS.get(b, LIBRARY)]


def test_imports_make_no_circle():
    sorter = TopologicalSorter()
    for importer, imported in inner_imports():
        sorter.add(importer, imported)
    order = list(sorter.static_order())  # raises CycleError
    assert order[-1] in ("__main__", "__init__")


def test_only_the_library_touches_the_core():
    users = {part for part, name in imports() if name.startswith(("cffi", "shift_edge._core"))}
    assert users
    assert not users & LAYERS.keys()
