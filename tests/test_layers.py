"""Imports point down only: cli > (ros, view) > (service, recordings, export, evaluation) > library > core."""

import ast
import os
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

from shift_edge._moved import MOVED

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "shift_edge"
MAX_FILES_PER_FOLDER = 20
SOURCE_SUFFIXES = (".c", ".h", ".py", ".sh", ".js")
LIBRARY = 1
LAYERS = {
    "__main__": 5,
    "cli": 4,
    "ros": 3,
    "view": 3,
    "service": 2,
    "recordings": 2,
    "export": 2,
    "evaluation": 2,
    "_core": 0,
}


def imports():
    """Yields (part of shift_edge, full name that it imports) for every import, also those inside functions."""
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


def test_imports_make_no_cycle():
    sorter = TopologicalSorter()
    for importer, imported in inner_imports():
        sorter.add(importer, imported)
    order = list(sorter.static_order())  # raises CycleError
    assert order[-1] in ("__main__", "__init__")


def test_only_the_library_touches_the_core():
    users = {part for part, name in imports() if name.startswith(("cffi", "shift_edge._core"))}
    assert users
    assert not users & LAYERS.keys()


def test_the_package_imports_nothing_by_an_old_path():
    old_paths = tuple(f"{old}." for old in MOVED)
    assert not [(part, name) for part, name in imports() if f"{name}.".startswith(old_paths)]


def test_no_folder_holds_over_20_source_files():
    counts = {}
    for folder, subfolders, files in os.walk(ROOT):
        generated = ("build", "dist", "site", "node_modules")
        subfolders[:] = [name for name in subfolders if not name.startswith(".") and name not in generated]
        if "pyvenv.cfg" in files:
            subfolders.clear()
        counts[os.path.relpath(folder, ROOT)] = sum(name.endswith(SOURCE_SUFFIXES) for name in files)
    assert counts["shift_edge/mapper"] > 0
    assert not {folder: count for folder, count in counts.items() if count > MAX_FILES_PER_FOLDER}
