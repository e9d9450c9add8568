"""Writes the frozen files of the newest format version, and their answers. Do not run it once that is released."""

import json
from pathlib import Path

import numpy as np

from shift_edge import Camera, Config, Mapper, mapfile
from shift_edge.evaluation.scenes import Box, Plane, Scene, body_pose, camera_pose

FROZEN = Path(__file__).with_name("frozen")
CAMERA = Camera(80, 60, 60, 60, 39.5, 29.5)
BOXES = [Box((x, 1.6 * (-1) ** x, 1.0), (0.7, 0.7, 2.0)) for x in range(3, 60, 3)]
SCENE = Scene([Plane((0, 0, 0.02), (0, 0, 1)), Plane((0, 2.53, 0), (0, -1, 0)), *BOXES])
CHANGE = body_pose((100.03, -20, 3), 25, 2)


def fly(color):
    """Flies until the pool evicts, and changes the world frame on the way. Returns the map and its track."""
    mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 2, "map.voxel_size": 0.2, "map.color": color}))
    image, world, track = np.full((60, 80, 3), (200, 60, 40), np.uint8), np.eye(4), []
    while mapper.stats()["blocks_evicted"] < 25:
        pose = camera_pose((0.6 * len(track), 0.01, 1.3), 6, 10)
        if len(track) == 10:
            mapper.reanchor(world := CHANGE)
        mapper.integrate_depth(SCENE.depth_u16(pose, CAMERA), world @ pose, CAMERA, color=image)
        track.append((CHANGE @ pose)[:3, 3])
    mapper.update_esdf()
    return mapper, np.array(track)


def rounded(values):
    return np.round(np.asarray(values, float), 5).tolist()


def answers(mapper, track):
    random, stats, (vertices, triangles) = np.random.default_rng(0), mapper.stats(), mapper.mesh()
    points = np.round(random.choice(track, 60) + random.uniform(-1.4, 1.4, (60, 3)), 2).tolist()
    found = {"stats": [{key: stats[key] for key in ("frames", "blocks_used", "blocks_evicted", "markers")}]}
    found["queries"], found["paths"] = [], []
    for point in points:
        answer = mapper.query(point)
        distance = rounded(answer.distance[0]) if answer.known[0] else None
        found["queries"].append({"point": point, "distance": distance, "gradient": rounded(answer.gradient[0])})
    for waypoints in [*np.reshape(points[:12], (-1, 2, 3)), *(track[-at - 3 : -at] for at in range(1, 16, 3))]:
        for unknown in ("blocked", "free"):
            case = {"waypoints": rounded(waypoints), "radius": 0.2, "unknown": unknown}
            result = mapper.check_path(**case)
            found["paths"].append(case | {"clear": result.clear, "min_distance": rounded(result.min_distance)})
    found["mesh"] = [{"vertices": len(vertices), "triangles": len(triangles), "mean": rounded(vertices.mean(axis=0))}]
    if mapper.config["map.color"]:
        chosen = rounded(random.choice(vertices, 10))
        found["colors"] = [{"vertex": vertex, "color": mapper.colors(vertex)[0].tolist()} for vertex in chosen]
    return found


if __name__ == "__main__":
    for suffix in ("", "-color"):
        mapper, track = fly(color=bool(suffix))
        mapper.save(path := FROZEN / f"version-{mapfile.VERSION}{suffix}.shiftmap", {"note": "frozen"})
        lists = {key: ",\n  ".join(map(json.dumps, rows)) for key, rows in answers(mapper, track).items()}
        text = ",\n".join(f'"{key}": [\n  {rows}\n]' for key, rows in lists.items())
        path.with_suffix(".json").write_text(f"{{\n{text}\n}}\n")
