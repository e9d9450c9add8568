"""Queries a running service as a planner would, about the wall that send_frames.py has sent.

python examples/plan.py [ADDRESS]
"""

import sys

import numpy as np

from shift_edge import Client, ShiftError

START, GOALS = (0.5, 0.0, 1.0), [(2.0, 0.0, 1.0), (4.0, 0.0, 1.0), (0.5, 3.0, 1.0)]
RADIUS = 0.3
MAX_AGE_S = 0.5


def plan(client: Client) -> None:
    # Ask for many points at once: a round trip costs far more than a point.
    points = np.array([(1.5, 0.0, 1.0), (2.5, 0.0, 1.0), (-5.0, 0.0, 1.0)])
    answer = client.query(points)
    for point, known, distance, gradient in zip(points, answer.known, answer.distance, answer.gradient, strict=True):
        found = f"{distance:.2f} m, and the gradient is {gradient.round(2)}" if known else "unknown"
        print(f"Distance at {point}: {found}")

    # A path through space that has not been seen is blocked.
    for goal in GOALS:
        path = client.check_path([START, goal], RADIUS)
        found = "clear" if path.first_blocked is None else f"blocked at {path.first_blocked.round(2)}"
        print(f"Path to {goal}: {found}")

    # An optimizer's inner loop needs no round trips: a grid answers as the service does.
    grid = client.grid(low=(0.0, -1.0, 0.0), high=(3.0, 1.0, 2.0))
    print(f"Distance at {points[1]}, from a grid: {grid.query(points[1]).distance[0]:.2f} m")

    if answer.age_s > MAX_AGE_S:
        print(f"The ESDF is {answer.age_s:.1f} s old: a vehicle should hold its position.")
    if grid.epoch != answer.epoch:
        print("The map was reset between the two answers: plan again.")


if __name__ == "__main__":
    try:
        with Client(sys.argv[1] if len(sys.argv) > 1 else None) as client:
            plan(client)
    except ShiftError as error:
        sys.exit(str(error))
