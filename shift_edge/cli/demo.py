"""shift-edge demo"""

from argparse import ArgumentParser, Namespace

from ..evaluation.flights import room_flight, yard_flight
from ..evaluation.runs import fuse_frames
from ..mapper import Mapper
from .map_summary import budget_warnings
from .output import Result, columns, vector
from .settings_flags import add_settings_flags, load_config


def configure(parser: ArgumentParser) -> None:
    add_settings_flags(parser)


def run(arguments: Namespace) -> Result:
    config = load_config(arguments)
    flight, story = (
        (room_flight(), "camera through a furnished room")
        if config.kind == "camera"
        else (yard_flight(), "LiDAR across a yard")
    )
    mapper = Mapper(config)
    fused = fuse_frames(mapper, flight)
    answer, truth = mapper.query(flight.probes), flight.scene.distance(flight.probes)

    points, rows = [], [("point (m)", "mapped", "true", "error")]
    for point, known, distance, true in zip(flight.probes, answer.known, answer.distance, truth, strict=True):
        points.append({"point": point, "known": known, "distance": distance, "true_distance": true})
        mapped, error = (f"{distance:.3f}", f"{distance - true:+.3f}") if known else ("unknown", "")
        rows.append((vector(point, 2), mapped, f"{true:.3f}", error))
    simd, voxel_size = mapper.stats()["simd"], config["map.voxel_size"]
    data = {
        "frames": fused.frames,
        "simd": simd,
        "ms_per_frame": fused.ms_per_frame,
        "voxel_size": voxel_size,
        "points": points,
    }
    summary = [
        f"Flew a simulated {story}: {fused.frames} frames at {fused.ms_per_frame:.1f} ms a frame ({simd}).",
        f"Distances to the nearest surface, in metres, from {voxel_size:g} m voxels:",
        *columns(rows, "<>>>"),
    ]
    return Result(data, summary, budget_warnings(mapper))
