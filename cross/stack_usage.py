"""Checks the core's worst-case stack use against the limit in shift.h. `make stack` builds the input and runs this.

Each folder holds gcc's reports from -fcallgraph-info=su and -fdump-ipa-cgraph. The worst case is the largest sum of
frame sizes along a call chain. Recursion and frames of unbounded size have no worst case, so they are errors.
"""

import argparse
import re
import sys
from collections import defaultdict
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

LIMIT_BYTES = 64 * 1024
EXTERNAL_BYTES = 8 * 1024  # assumed for a call that leaves the core: libm, mem*, the dynamic linker, the caller's clock
INDIRECT = "__indirect_call"  # gcc's name for the target of a call through a pointer


class NoBound(Exception):
    """The reports give no upper bound on the stack."""


@dataclass
class CallGraph:
    """A static function is named FILE:NAME."""

    frames: dict[str, int] = field(default_factory=dict)
    callees: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))


def plain_name(function: str) -> str:
    """The name without its file, and without a suffix such as .constprop.0."""
    return function.rpartition(":")[2].partition(".")[0]


def read_reports(folder: Path, suffix: str) -> str:
    if not (paths := sorted(folder.rglob(f"*{suffix}"))):
        raise NoBound(f"there is no *{suffix} report")
    return "\n".join(path.read_text() for path in paths)


def read_call_graph(folder: Path) -> CallGraph:
    graph, calls = CallGraph(), read_reports(folder, ".ci")
    for function, label in re.findall(r'node: \{ title: "(.*?)" label: "(.*?)" \}', calls):  # others have a shape
        frame = re.search(r"(\d+) bytes \((static|dynamic,bounded)\)", label)
        if not frame:
            raise NoBound(f"the frame of {plain_name(function)} has no fixed size")
        graph.frames[function] = max(int(frame[1]), graph.frames.get(function, 0))
    if not graph.frames:
        raise NoBound("the reports list no function")
    for caller, callee in re.findall(r'edge: \{ sourcename: "(.*?)" targetname: "(.*?)"', calls):
        graph.callees[caller].add(callee)

    # A pointer may lead to any function whose address is taken, or out of the core.
    symbols = re.findall(r"(?m)^(\S+)/\d+ .*\n((?:  .*\n)+)", read_reports(folder, ".cgraph"))
    taken = {plain_name(name) for name, details in symbols if "Address is taken" in details}
    graph.frames[INDIRECT] = 0
    graph.callees[INDIRECT] = {"callback", *(function for function in graph.frames if plain_name(function) in taken)}
    return graph


def deepest_chain(graph: CallGraph) -> tuple[int, list[str]]:
    """The bytes that the deepest call chain uses, and its functions."""
    try:
        callees_first = list(TopologicalSorter({name: graph.callees[name] for name in graph.frames}).static_order())
    except CycleError as error:
        raise NoBound(f"recursion: {' > '.join(map(plain_name, reversed(error.args[1])))}") from None
    deepest: dict[str, tuple[int, list[str]]] = {}
    for function in callees_first:
        below, chain = max((deepest[callee] for callee in graph.callees[function]), default=(0, []))
        deepest[function] = graph.frames.get(function, EXTERNAL_BYTES) + below, [function.rpartition(":")[2], *chain]
    return max(deepest.values())


def check(folder: Path) -> bool:
    try:
        used, chain = deepest_chain(read_call_graph(folder))
    except NoBound as error:
        print(f"FAILED {folder}: {error}")
        return False
    fits = used < LIMIT_BYTES
    print(f"{'ok' if fits else 'FAILED'} {folder}: {used} of {LIMIT_BYTES} bytes, in {' > '.join(chain)}")
    return fits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    results = [check(folder) for folder in parser.parse_args().folders]
    sys.exit(0 if all(results) else 1)
