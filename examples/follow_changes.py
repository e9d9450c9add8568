"""Keeps a copy of the service's obstacles, as a planner with its own collision checker would.

python examples/follow_changes.py [ADDRESS] [SECONDS]
"""

import sys
import time

from shift_edge import Client, ShiftError
from shift_edge.surfaces import BlockSurface, Key


def follow(client: Client, seconds: float) -> None:
    blocks: dict[Key, BlockSurface] = {}
    cursor, end = None, time.monotonic() + seconds
    while time.monotonic() < end:
        changes = client.changes(cursor)
        if changes.is_full:  # the first reply, or the map is in a new epoch
            blocks.clear()
        for key in changes.evicted:
            blocks.pop(key, None)
        blocks.update((block.key, block) for block in changes.blocks)
        cursor = changes.cursor
        if not changes.has_more:  # only now is the copy whole, and as new as its age says
            obstacles = sum(len(block.obstacles) for block in blocks.values())
            triangles = sum(len(block.triangles) for block in blocks.values())
            print(f"{obstacles} obstacle voxels and {triangles} triangles, {changes.age_s:.2f} s old", flush=True)
            time.sleep(0.5)


if __name__ == "__main__":
    try:
        with Client(sys.argv[1] if sys.argv[1:] else None) as connection:
            follow(connection, float(sys.argv[2]) if sys.argv[2:] else 10)
    except ShiftError as error:
        sys.exit(str(error))
